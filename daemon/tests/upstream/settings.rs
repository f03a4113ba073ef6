//! Credentials, TLS, refused settings, and what operators are shown.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::servers::Redis;
use crate::support::{Daemon, binary, wait_until};
use crate::{near, read, until_cached};

#[test]
fn credentials_are_used_and_never_shown() {
    let redis = Redis::start("user ann on >right/SECRET ~* +@all\nuser default off");
    let url = |password| format!("redis://ann:{password}@{}/2", redis.address());
    let right = near(&url("right%2FSECRET"), &["--log-level", "trace"]);
    assert_eq!(right.resp().say("SET k v"), "OK");
    let mut direct = redis.connect();
    assert_eq!(
        ["AUTH ann right/SECRET", "SELECT 2", "GET k"].map(|it| direct.say(it)),
        ["OK", "OK", "v"]
    );

    let wrong =
        Daemon::start_with_resp(&["--upstream", &url("wrongSECRET"), "--log-level", "trace"]);
    wait_until("the failure is logged", || wrong.log().contains("cannot use the upstream"));
    for daemon in [right, wrong] {
        let shown = [
            daemon.log(),
            daemon.report().to_string(),
            daemon.resp().say("INFO"),
            daemon.resp().say("GET k"),
        ];
        assert!(!shown.concat().contains("SECRET"), "{shown:?}");
    }
}

#[test]
fn tls_checks_the_server_and_shows_a_client_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: String| {
        fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let [authority, stranger] = ["ours", "other"].map(|name| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    });
    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    let identity = save("identity", certificate.pem() + &key.serialize_pem());
    let (trusted, untrusted) =
        (save("trusted", authority.pem()), save("untrusted", stranger.pem()));
    let files =
        format!("tls-cert-file {identity}\ntls-key-file {identity}\ntls-ca-cert-file {trusted}");
    let redis = Redis::start(&format!("tls-port {{free}}\n{files}"));
    redis.say("SET k v");
    let url = format!(
        "rediss://127.0.0.1:{}",
        redis.connect().call(&["CONFIG", "GET", "tls-port"]).items()[1]
    );

    until_cached(
        &near(&url, &["--upstream-ca", &trusted, "--upstream-cert", &identity]).client(),
        "k",
        "v",
    );
    let doubter = Daemon::start(&[
        "--upstream",
        &url,
        "--upstream-ca",
        &untrusted,
        "--upstream-cert",
        &identity,
    ]);
    wait_until("the failure is logged", || doubter.log().contains("invalid peer certificate"));
    assert_eq!(read(&doubter.client(), "k"), "error");
}

#[test]
fn wrong_settings_stop_the_start_without_quoting_a_password() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("file"), "upstream = redis://:SECRET@127.0.0.1:1").unwrap();
    for (flags, named) in [
        ("--upstream redis+unix://:SECRET@/none --data-dir data", "would miss the changes"),
        ("--upstream redis://:SECRET@127.0.0.1:port", "a port must be a number"),
        ("--upstream redis+unix:///none --max-staleness 1ms", "--max-staleness"),
        ("--upstream redis+unix:///none --upstream-ca file", "rediss://"),
        ("--serve-stale", "--serve-stale needs an --upstream"),
        ("--config file", "line 1"),
    ] {
        let output = binary()
            .args(["--socket", "./socket"])
            .args(flags.split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2)
                && message.contains(named)
                && !message.contains("SECRET"),
            "{message}"
        );
    }
    assert!(!folder.path().join("data").exists());
}

#[test]
fn the_state_hit_ratio_and_invalidations_are_shown_everywhere() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let mut resp = daemon.resp();
    resp.say("SET k v");
    wait_until("its invalidation comes", || daemon.number("/upstream/invalidations") == 1);
    (0..4).for_each(|_| _ = resp.say("GET k"));
    for shown in [resp.say("REPLINFO"), resp.say("INFO")] {
        for line in [
            "state:fresh",
            "hit_ratio:0.7500",
            "invalidations:1",
            &format!("primaries:{}", redis.address()),
        ] {
            assert!(shown.contains(&format!("upstream_{line}\r\n")), "{shown}");
        }
    }
    let stats = binary().arg("stats").arg("--socket").arg(daemon.socket()).output().unwrap().stdout;
    assert!(String::from_utf8(stats).unwrap().contains("fresh, 75.0% of reads local"));
    assert_eq!(Daemon::start_with_resp(&[]).resp().say("REPLINFO"), "upstream_enabled:0\r\n");
}

#[test]
fn a_server_that_quotes_the_login_does_not_get_the_password_into_the_log() {
    let redis = Redis::start("rename-command HELLO \"\"");
    let daemon = Daemon::start(&["--upstream", &format!("redis://:SECRET@{}", redis.address())]);
    wait_until("the failure is logged", || daemon.log().contains("cannot use the upstream"));
    assert!(!format!("{} {}", daemon.log(), daemon.report()).contains("SECRET"));
}
