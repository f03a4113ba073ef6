//! Values, hashes and documents.

use localcached_client::Format;
use serde_json::json;

use crate::support::Daemon;

#[test]
fn what_is_put_is_read_from_the_arena_and_never_served_as_a_page() {
    let daemon = Daemon::start_with_http(&[]);
    let (http, client) = (daemon.http(), daemon.client());
    for (sent, body, format, served) in [
        ("text/html", &b"<script>1</script>"[..], Format::Raw, "application/octet-stream"),
        ("image/svg+xml", b"", Format::Raw, "application/octet-stream"),
        ("Application/JSON; charset=utf-8", b"[1.50]", Format::Json, "application/json"),
        ("application/msgpack", b"\x90", Format::MessagePack, "application/msgpack"),
    ] {
        assert_eq!(http.with("Content-Type", sent).send("PUT cache/default/k", body).status, 204);
        let value = client.get("k").unwrap().unwrap();
        assert_eq!((&*value, value.format()), (body, format));
        let response = http.get("cache/0/k");
        assert_eq!(response.header("content-type"), Some(served));
        assert_eq!(response.header("x-content-type-options"), Some("nosniff"));
        assert!(response.header("content-security-policy").unwrap().contains("sandbox"));
        assert_eq!(response.header("etag"), Some(&*format!("\"{}\"", value.version())));
        assert_eq!(response.bytes(), body);
    }
    http.with("Content-Type", "application/json").expect(&[("PUT cache/default/k", "{", 400)]);
    assert_eq!(http.send("HEAD cache/default/k", "").header("content-length"), Some("1"));
    http.expect(&[
        ("DELETE cache/default/k", "", 204),
        ("DELETE cache/default/k", "", 404),
        ("GET cache/default/k", "", 404),
        ("GET cache/unmade/k", "", 404),
        ("GET cache/no%20name/k", "", 400),
        ("POST cache/default/k", "", 405),
        ("GET nothing", "", 404),
    ]);
}

#[test]
fn any_key_and_any_field_can_be_addressed() {
    let daemon = Daemon::start_with_http(&[]);
    let (http, client) = (daemon.http(), daemon.client().region("r").unwrap());
    let spelled_as_routes = ["mget", "mset", "mdel", "search", "genericsearch", "hash", "-", "a+b"];
    let encoded: [(&str, &[u8]); 6] = [
        ("a%2Fb%2Fhash", b"a/b/hash"),
        ("%FF%00", b"\xff\0"),
        ("%25%3F", b"%?"),
        ("-?key=", b""),
        ("-?key=..", b".."),
        ("-?key=a+/%26", b"a /&"),
    ];
    for (path, key) in spelled_as_routes.map(|key| (key, key.as_bytes())).into_iter().chain(encoded)
    {
        for base in ["cache", "json"] {
            http.expect(&[(&format!("PUT {base}/r/{path}"), "7", 204)]);
            assert_eq!(&*client.get(key).unwrap().unwrap(), b"7");
            assert_eq!(http.get(&format!("{base}/r/{path}")).text(), "7");
            http.expect(&[(&format!("DELETE {base}/r/{path}"), "", 204)]);
        }
    }
    http.expect(&[
        ("PUT cache/r/-/hash/-?key=.&field=", "v", 204),
        ("GET cache/r/k?key=other", "", 400),
    ]);
    assert_eq!(&*client.get_field(".", "").unwrap().unwrap(), b"v");
}

#[test]
fn deadlines_are_given_changed_and_shown() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    let hours = |request: &str| {
        http.expect(&[(request, "1", 204)]);
        let ms = http.get("cache/r/k").header("x-ttl-ms").map(|ms| ms.parse::<u64>().unwrap());
        ms.map(|ms| ms.div_ceil(3_600_000))
    };
    http.expect(&[("POST regions", r#"{"name":"r","default_ttl":"9h"}"#, 201)]);
    assert_eq!(hours("PUT cache/r/k"), Some(9));
    assert_eq!(hours("PUT cache/r/k?ttl=7200"), Some(2));
    assert_eq!(hours("PATCH cache/r/k?ttl=5h"), Some(5));
    assert_eq!(hours("PATCH cache/r/k?ttl=none"), None);
    assert_eq!(hours("PUT json/r/k?ttl=3h"), Some(3));
    assert_eq!(hours("PUT cache/r/k?ttl=none"), None);
    for query in ["ttl=0", "ttl=-1", "ttl=soon", "ttl=1&ttl=2", "tll=1"] {
        http.expect(&[(&format!("PUT cache/r/k?{query}"), "2", 400)]);
    }
    http.expect(&[("PATCH cache/r/k", "", 400), ("PATCH cache/r/none?ttl=1", "", 404)]);
    assert_eq!(http.get("cache/r/k").text(), "1");
}

#[test]
fn etags_make_reads_and_writes_conditional_in_memory_and_on_disk() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    for flags in [&[][..], &["--data-dir", data.to_str().unwrap(), "--max-keys", "1"]] {
        let daemon = Daemon::start_with_http(flags);
        let http = daemon.http();
        for (path, body) in [
            ("cache/r/v", "1"),
            ("json/r/d", "1"),
            ("cache/r/h/hash", r#"{"f":"1"}"#),
            ("cache/r/g/hash/f", "1"),
        ] {
            let [get, put, delete] =
                ["GET", "PUT", "DELETE"].map(|method| format!("{method} {path}"));
            http.with("If-Match", "*").expect(&[(&put, body, 412)]);
            http.with("If-None-Match", "*").expect(&[
                (&put, body, 204),
                ("PUT cache/r/evicts", "", 204),
                (&put, body, 412),
            ]);
            let first = http.get(path).header("etag").unwrap().to_owned();
            http.with("If-None-Match", &format!("\"1\", W/{first}")).expect(&[(&get, "", 304)]);
            http.with("If-Match", &format!("W/{first}")).expect(&[(&put, body, 412)]);
            http.with("If-Match", &first).expect(&[
                (&put, body, 204),
                (&put, body, 412),
                (&get, "", 412),
                (&delete, "", 412),
            ]);
            let second = http.with("If-None-Match", &first).get(path);
            assert_eq!(second.status, 200);
            http.with("If-Match", second.header("etag").unwrap()).expect(&[(&delete, "", 204)]);
            http.expect(&[(&get, "", 404), ("DELETE cache/r/evicts", "", 204)]);
        }
    }
}

#[test]
fn hashes_are_replaced_edited_and_read_by_field() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    http.expect(&[
        ("PUT cache/r/h/hash", r#"{"old":"1"}"#, 204),
        ("PUT cache/r/h/hash", r#"{"a":"1","b":"2","c":{"base64":"/w=="}}"#, 204),
        ("PATCH cache/r/h/hash", r#"{"a":null,"d":"4"}"#, 204),
        ("PUT cache/r/h/hash/%FE", "5", 204),
        ("DELETE cache/r/h/hash/b", "", 204),
        ("DELETE cache/r/h/hash/b", "", 404),
        ("GET cache/r/h/hash/b", "", 404),
        ("GET cache/r/h", "", 409),
        ("PUT cache/r/h/hash", "{}", 400),
        ("PUT cache/r/h/hash", r#"{"a":null}"#, 400),
        ("PATCH cache/r/h/hash", r#"{"a":1}"#, 400),
        ("PUT cache/r/v", "", 204),
        ("PUT cache/r/v/hash/f", "", 409),
    ]);
    let expected = json!({ "fields": { "c": { "base64": "/w==" }, "d": "4" }, "binary_fields": [[{ "base64": "/g==" }, "5"]] });
    assert_eq!(http.get("cache/r/h/hash").json(), expected);
    assert_eq!(http.get("cache/r/h/hash/c").bytes(), [0xff]);
}

#[test]
fn documents_are_read_and_written_by_path_and_keep_their_digits() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    http.expect(&[
        ("PUT json/r/d", r#"{"id":9007199254740993,"price":1.10}"#, 204),
        ("PUT json/r/d?path=$.tags", r#"["new"]"#, 204),
        ("PUT json/r/d", "{broken", 400),
        ("GET json/r/d?path=$[", "", 400),
        ("GET json/r/d?path=$.none", "", 404),
        ("PUT cache/r/text", "words", 204),
        ("GET json/r/text", "", 409),
    ]);
    assert_eq!(
        http.get("json/r/d").text(),
        r#"{"id":9007199254740993,"price":1.10,"tags":["new"]}"#
    );
    assert_eq!(http.get("json/r/d?path=$.price").text(), "1.10");
}

#[test]
fn batches_answer_for_each_key_and_a_bad_one_stores_nothing() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    let (binary, long) = (json!({ "base64": "/w==" }), "k".repeat(65_535));
    let entries = json!([{ "key": long, "value": "[]", "format": "json", "ttl": 3600 }, { "key": binary, "value": binary }]);
    let stored = http.send("POST cache/r/mset", json!({ "entries": entries }).to_string()).json();
    let keys = json!({ "keys": [long, "none", binary] }).to_string();
    let read = http.send("POST cache/r/mget", &keys).json()["entries"].take();
    assert_eq!(
        [&read[0]["value"], &read[0]["format"], &read[1], &read[2]["value"]],
        [&json!("[]"), &json!("json"), &json!(null), &binary]
    );
    assert!(read[0]["etag"] == stored["results"][0]["etag"] && read[0]["ttl_ms"].is_u64());
    let deleted = http.send("POST cache/r/mdel", &keys).json();
    assert_eq!(
        [0, 1, 2].map(|at| deleted["results"][at]["status"].as_u64().unwrap()),
        [204, 404, 204]
    );

    let with_bad = |bad| json!({ "entries": [{ "key": "good", "value": "" }, bad] }).to_string();
    http.expect(&[
        (
            "POST cache/r/mset",
            &with_bad(json!({ "key": "k", "value": "{", "format": "json" })),
            400,
        ),
        ("POST cache/r/mset", &with_bad(json!({ "key": long + "k", "value": "" })), 413),
        ("POST cache/r/mget", &json!({ "keys": vec![""; 1025] }).to_string(), 400),
        ("GET cache/r/good", "", 404),
    ]);
}
