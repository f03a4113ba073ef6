//! The metrics and the example alert rules, as promtool sees them.

use std::fs::{self, File};
use std::process::Command;

use crate::support::Daemon;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/prometheus/alerts.yml");

#[track_caller]
fn accepts(command: &mut Command) {
    let output = command.output().expect("promtool is missing: run `make test-operators`");
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_which_use_only_those() {
    let folder = tempfile::tempdir().unwrap();
    let inside = |name| folder.path().join(name).display().to_string();
    let (sink, upstream) =
        (format!("*=file:{}", inside("a\"b\\c")), format!("redis+unix://{}", inside("none")));
    let mut all = String::new();
    for flags in
        [&["--data-dir", &inside("data"), "--sinks", &sink][..], &["--upstream", &upstream]]
    {
        let daemon = Daemon::start_with_http(flags);
        daemon.http().send("PUT cache/r/k", "v");
        let metrics = daemon.http().get("/metrics").text();
        fs::write(inside("metrics"), &metrics).unwrap();
        accepts(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(File::open(inside("metrics")).unwrap()),
        );
        all += &metrics;
    }
    accepts(Command::new("promtool").args(["check", "rules", RULES]));
    let rules = fs::read_to_string(RULES).unwrap();
    let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let used: Vec<_> = words.filter(|word| word.starts_with("localcached_")).collect();
    assert!(
        used.len() >= 8 && used.iter().all(|name| all.contains(&format!("# TYPE {name} "))),
        "{used:?}"
    );
}
