//! Collections of every type.

use serde_json::json;

use crate::support::Daemon;

#[test]
fn each_type_shows_its_length_and_its_first_elements() {
    let daemon = Daemon::start_with_http(&[]);
    let (http, mut resp) = (daemon.http(), daemon.resp());
    resp.call(&[&b"RPUSH"[..], b"list", b"b", b"\xff", b"a"]);
    for command in ["SADD set <a>", "ZADD zset inf a 0.1 b -inf c", "HSET hash f v", "SET text a"] {
        resp.say(command);
    }
    for (key, length, elements) in [
        ("list", 3, json!(["b", { "base64": "/w==" }, "a"])),
        ("set", 1, json!(["<a>"])),
        ("zset", 3, json!([["c", "-inf"], ["b", 0.1], ["a", "inf"]])),
        ("hash", 1, json!([["f", "v"]])),
    ] {
        let mut expected = json!({ "format": key, "length": length, "elements": elements });
        assert_eq!(http.get(&format!("cache/default/{key}/elements")).json(), expected);
        expected["elements"] = json!([elements[0]]);
        assert_eq!(
            http.get(&format!("cache/default/-/elements?key={key}&limit=1")).json(),
            expected
        );
        let listed = http.get(&format!("cache/default?pattern={key}")).json();
        assert_eq!(listed["keys"], json!([{ "key": key, "format": key }]));
    }
    resp.say("EXPIRE list 100");
    let response = http.get("cache/default/list/elements");
    assert!(response.header("x-ttl-ms").is_some());
    let unchanged = http.with("If-None-Match", response.header("etag").unwrap());
    assert_eq!(unchanged.get("cache/default/list/elements").status, 304);
    http.expect(&[
        ("GET cache/default/text/elements", "", 409),
        ("GET cache/default/none/elements", "", 404),
        ("GET cache/default/list/elements?limit=10001", "", 400),
    ]);

    (0..10).for_each(|_| _ = resp.call(&["RPUSH", "long", &"x".repeat(100_000)]));
    let long = http.get("cache/default/long/elements").json();
    assert_eq!(
        (long["length"].as_u64(), long["elements"].as_array().unwrap().len()),
        (Some(10), 3)
    );
}

#[test]
fn the_other_routes_refuse_or_name_a_list_a_set_and_a_sorted_set() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    for (format, command) in [("list", "RPUSH k 1"), ("set", "SADD k 1"), ("zset", "ZADD k 1 1")] {
        daemon.resp().say(command);
        let refusal = http.get("cache/default/k").json();
        assert!(refusal["error"].as_str().unwrap().contains(&format!("holds a {format}")));
        let entry = &http.send("POST cache/default/mget", r#"{"keys":["k"]}"#).json()["entries"][0];
        assert!(entry["format"] == format && entry.get("value").is_none());
        let found = http.send("POST cache/default/genericsearch", "{}").json();
        assert_eq!(found["matches"], json!([{ "key": "k", "format": format }]));
        assert_eq!(http.send("POST json/default/search", "{}").json()["matches"], json!([]));
        http.expect(&[
            ("GET cache/default/k", "", 409),
            ("GET cache/default/k/hash", "", 409),
            ("GET cache/default/k/hash/1", "", 409),
            ("PUT cache/default/k/hash/1", "", 409),
            ("DELETE cache/default/k/hash/1", "", 409),
            ("GET json/default/k", "", 409),
            ("PUT json/default/k?path=$.a", "1", 409),
            ("PATCH cache/default/k?ttl=5m", "", 204),
            ("DELETE cache/default/k", "", 204),
        ]);
    }
}
