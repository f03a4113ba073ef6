//! Credentials, roles, and pages of other origins.

use std::io::Write;
use std::process::Stdio;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tempfile::TempDir;

use crate::support::{Daemon, Http, binary};

fn guarded() -> (Daemon, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (
        Daemon::start(&[
            "--http",
            "0",
            "--credentials",
            folder.path().join("file").to_str().unwrap(),
        ]),
        folder,
    )
}

fn manage(daemon: &Daemon, words: &str, input: &str) -> String {
    let mut command = binary();
    command.args(words.split(' ')).arg("--socket").arg(daemon.socket());
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap().trim().into()
}

fn with_key(daemon: &Daemon, name: &str, options: &str) -> Http {
    daemon.http().with("X-API-Key", &manage(daemon, &format!("key create {name} {options}"), ""))
}

#[test]
fn credentials_come_in_any_of_three_headers_and_never_in_a_url() {
    let (daemon, _folder) = guarded();
    manage(&daemon, "user add ann", "pass:wörd\n");
    let (http, key) = (daemon.http(), manage(&daemon, "key create k", ""));
    let basic =
        |pair: &str| http.with("Authorization", &format!("Basic {}", STANDARD.encode(pair)));
    for right in [
        basic("ann:pass:wörd"),
        basic(&format!(":{key}")),
        http.with("X-API-Key", &key),
        http.with("Authorization", &format!("apikey {key}")),
    ] {
        right.expect(&[("GET ping", "", 200)]);
    }
    for wrong in [
        basic("ann:pass"),
        http.with("X-API-Key", "lck_0"),
        http.with("Authorization", "Bearer x"),
        http.clone(),
    ] {
        wrong.expect(&[("GET ping", "", 401)]);
    }
    assert!(http.get("ping").header("www-authenticate").unwrap().starts_with("Basic"));
    http.expect(&[(&format!("GET ping?api_key={key}"), "", 401)]);
    assert_eq!(http.get("/healthz").header("connection"), Some("close"));
    assert!(!daemon.log().contains(&key));
}

#[test]
fn every_operation_needs_the_role_and_the_region_that_it_says() {
    let (daemon, _folder) = guarded();
    let (reader, writer) =
        (with_key(&daemon, "r", "--role reader"), with_key(&daemon, "w", "--role writer"));
    let limited = with_key(&daemon, "l", "--role admin --regions own");
    let (document, mut open) = (daemon.http().get("openapi.json").json(), Vec::new());
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let Some(needs) = operation["description"].as_str() else {
                open.push(request);
                continue;
            };
            daemon.http().expect(&[(&request, "", 401)]);
            let is_refused = |http: &Http| http.send(&request, "").status == 403;
            assert_eq!(is_refused(&reader), !needs.contains("reader"), "{request}");
            assert_eq!(is_refused(&writer), needs.contains("admin"), "{request}");
            assert_eq!(
                is_refused(&limited),
                path.contains("{region}") || path.ends_with("shutdown"),
                "{request}"
            );
        }
    }
    assert_eq!(
        open,
        ["GET /", "GET /api/v1/openapi.json", "GET /dashboard/file", "GET /healthz", "GET /readyz"]
    );

    let mut events = limited.get("events");
    events.chunk().unwrap();
    writer.expect(&[
        ("PUT cache/secret/k", "", 204),
        ("PUT cache/default/a:secret:k", "", 204),
        ("PUT cache/own/k", "", 204),
    ]);
    limited.expect(&[
        ("POST regions", r#"{"name":"other"}"#, 403),
        ("GET events?topic=r:secret", "", 403),
    ]);
    let told = ["stats", "regions", "/metrics"].map(|path| limited.get(path).text());
    for text in told.into_iter().chain([String::from_utf8(events.chunk().unwrap()).unwrap()]) {
        assert!(text.contains("own") && !text.contains("secret"), "{text}");
    }
}

#[test]
fn a_revocation_ends_a_stream_and_an_upload() {
    let (daemon, _folder) = guarded();
    let http = with_key(&daemon, "k", "--role writer");
    let upload = http.with("Content-Length", "2").begin("PUT cache/r/k");
    let mut events = http.get("events");
    events.chunk().unwrap();
    manage(&daemon, "key revoke k", "");
    assert!(events.chunk().is_err());
    assert_eq!(crate::support::Response::from(upload).status, 401);
}

#[test]
fn a_page_of_another_origin_can_neither_read_nor_write() {
    let daemon = Daemon::start_with_http(&["--http-hosts", "cache.example"]);
    let http = daemon.http();
    http.expect(&[("PUT cache/r/k", "kept", 204)]);
    for (name, value) in [
        ("Host", "rebound.example"),
        ("Host", "localhost.rebound.example:80"),
        ("Host", "127.0.0.1.rebound.example"),
        ("Origin", "http://other.example"),
        ("Origin", "http://localhost:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ] {
        let foreign = http.with(name, value);
        for request in [
            "GET cache/r/k",
            "POST regions/r/purge",
            "POST shutdown",
            "OPTIONS cache/r/k",
            "GET /metrics",
        ] {
            foreign.expect(&[(request, "", 403)]);
        }
    }
    for host in ["Cache.Example:8080", "[::1]:1", "192.0.2.1"] {
        let own = http
            .with("Host", host)
            .with("Origin", &format!("https://{host}"))
            .with("Sec-Fetch-Site", "same-origin");
        let response = own.get("cache/r/k");
        assert_eq!(response.header("access-control-allow-origin"), None);
        assert_eq!(response.text(), "kept");
    }
    http.with("Sec-Fetch-Site", "cross-site").expect(&[("GET /", "", 200)]);
}
