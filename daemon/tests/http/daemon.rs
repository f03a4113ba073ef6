//! Status, the OpenAPI document and the stop.

use serde_json::{Value, json};

use crate::support::Daemon;

#[test]
fn the_daemon_tells_how_it_is_and_stops_when_asked() {
    let mut daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    http.expect(&[
        ("GET /healthz", "", 200),
        ("GET /readyz", "", 200),
        ("GET ping", "", 200),
        ("PUT cache/r/k", "v", 204),
    ]);
    http.expect(&[
        ("GET cache/r/k", "", 200),
        ("GET cache/r/none", "", 404),
        ("GET shutdown", "", 405),
    ]);
    let status = http.get("status").json();
    assert_eq!(
        json!([status["ready"], status["keys"], status["hit_ratio"]]),
        json!([true, 1, 0.5])
    );
    assert_eq!(http.get("info").json()["role"], "admin");
    assert_eq!(http.get("stats").json()["latency_ns"]["get"]["count"], 2);
    assert!(http.get("/metrics").text().contains("\nlocalcached_region_keys{region=\"r\"} 1\n"));
    http.expect(&[("POST shutdown", "", 202)]);
    assert!(daemon.wait().success() && !daemon.socket().exists());
}

#[test]
fn a_daemon_without_its_upstream_is_healthy_but_not_ready() {
    let folder = tempfile::tempdir().unwrap();
    let daemon = Daemon::start_with_http(&[
        "--upstream",
        &format!("redis+unix://{}/none", folder.path().display()),
    ]);
    daemon.http().expect(&[
        ("GET /healthz", "", 200),
        ("GET /readyz", "", 503),
        ("GET cache/r/k", "", 503),
    ]);
    assert!(daemon.http().get("/metrics").text().contains("\nlocalcached_upstream_up 0\n"));
}

#[test]
fn the_openapi_document_is_whole_and_each_of_its_operations_is_served() {
    let daemon = Daemon::start_with_http(&[]);
    let (http, mut ids) = (daemon.http(), std::collections::BTreeSet::new());
    let document = http.get("openapi.json").json();
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some(), "{reference}");
    }
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            assert!(ids.insert(operation["operationId"].to_string()));
            if !path.ends_with("shutdown") {
                let response = http.send(
                    &format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], "")),
                    "",
                );
                let status = response.status;
                let error =
                    if status >= 400 { response.json()["error"].take() } else { Value::Null };
                assert!(
                    status < 500 && !error.to_string().contains("route"),
                    "{method} {path}: {error}"
                );
                assert!(
                    status >= 400 || operation["responses"][status.to_string()].is_object(),
                    "{method} {path}"
                );
            }
        }
    }
    assert!(ids.len() > 40);
}
