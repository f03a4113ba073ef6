//! Imports, exports and events.

use std::io::Write;

use serde_json::Value;

use crate::support::{Daemon, Response, wait_until};

#[test]
fn a_file_is_imported_as_it_arrives_and_an_export_restores_it() {
    let daemon = Daemon::start_with_http(&["--max-frame", "64KiB"]);
    let http = daemon.http();
    let mut upload = http
        .with("Transfer-Encoding", "chunked")
        .begin("POST regions/a/import?key_field=id&key_prefix=p:");
    let mut send = |text: &str| write!(upload, "{:x}\r\n{text}\r\n", text.len()).unwrap();
    send("id;zip\n");
    send(&(0..200_000).map(|id| format!("{id};01234\n")).collect::<String>());
    wait_until("the first rows are stored", || http.get("json/a/p:0").status == 200);
    send("last;1\n");
    send("");
    assert_eq!(Response::from(upload).json()["stored"], 200_001);

    let export = http.get("regions/a/export").bytes();
    assert_eq!(http.send("POST regions/b/import", export).json()["stored"], 200_001);
    assert_eq!(http.get("json/b/p:7").text(), r#"{"id":"7","zip":"01234"}"#);
}

#[test]
fn a_bad_or_cut_file_is_no_success() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    let partly = http.send("POST regions/a/import?key_field=id", "{\"id\":1}\n{\"other\":2}\n");
    assert_eq!(partly.status, 422);
    let summary = partly.json();
    assert!(
        summary["stored"] == 1
            && summary["bad_records"][0]["line"] == 2
            && summary["error"].is_string()
    );
    http.expect(&[
        ("POST regions/a/import?key_field=none", "id,x\n1,2\n", 400),
        ("POST regions/a/import?dry_run=perhaps", "", 400),
        ("POST regions/dry/import?key_field=id&dry_run=true", "id,x\n1,2\n", 200),
        ("GET regions/dry", "", 404),
    ]);
    let mut upload =
        http.with("Transfer-Encoding", "chunked").begin("POST regions/cut/import?key_field=id");
    upload.write_all(b"9\r\nid,x\n1,ha\r\nnot a size\r\n").unwrap();
    assert_eq!(Response::from(upload).status, 400);
    http.expect(&[("GET json/cut/1", "", 404)]);
}

#[test]
fn events_come_as_they_happen_and_a_closed_stream_unsubscribes() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    let [mut all, mut one] = ["events", "events?topic=r:b"].map(|path| http.get(path));
    let next = |stream: &mut Response| {
        let chunk = stream.chunk().unwrap();
        let event = serde_json::from_slice(chunk.strip_prefix(b"data: ").unwrap_or(b"{}"));
        event.map(|event: Value| format!("{} {}", event["event"], event["key"])).unwrap()
    };
    [&mut all, &mut one].into_iter().for_each(|stream| _ = next(stream));
    for (request, event) in [
        ("PUT cache/default/a:b:%0Adata:", r#""table_changed" "a:b:\ndata:""#),
        ("PUT cache/b/k", r#""table_changed" "k""#),
        ("DELETE cache/default/a:b:%0Adata:", r#""invalidate" "a:b:\ndata:""#),
        ("POST regions/default/purge", r#""lagged" null"#),
    ] {
        http.expect(&[(request, "", 204)]);
        assert_eq!(next(&mut all), event);
    }
    assert_eq!(next(&mut one), r#""table_changed" "k""#);
    http.expect(&[("GET events?topic=nonsense", "", 400)]);
    drop((all, one));
    wait_until("both have left", || daemon.number("/events/subscribers") == 0);
}
