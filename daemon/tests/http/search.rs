//! Listing and searching.

use std::collections::BTreeSet;

use localcached_client::{Format, SetOptions};
use serde_json::{Value, json};

use crate::support::Daemon;

#[test]
fn pages_give_each_matching_key_once() {
    let daemon = Daemon::start_with_http(&[]);
    let entries: Vec<_> =
        (0..3000).map(|number| (format!("k:{}:{number}", number % 3), "")).collect();
    daemon.client().set_many(&entries, Format::Raw, SetOptions::new()).unwrap();
    let (mut keys, mut cursor, mut pages) = (BTreeSet::new(), json!("0"), 0);
    while let Some(from) = cursor.as_str() {
        let mut page = daemon
            .http()
            .get(&format!("cache/default?pattern=k:1:*&limit=50&cursor={from}"))
            .json();
        for entry in page["keys"].as_array().unwrap() {
            assert!(keys.insert(entry["key"].as_str().unwrap().to_owned()));
        }
        (cursor, pages) = (page["cursor"].take(), pages + 1);
    }
    assert!(keys.len() == 1000 && keys.iter().all(|key| key.starts_with("k:1:")) && pages >= 10);
    daemon
        .http()
        .expect(&[("GET cache/default?limit=0", "", 400), ("GET cache/default?cursor=x", "", 400)]);
}

#[test]
fn entries_are_found_by_key_expression_and_attributes_and_projected() {
    let daemon = Daemon::start_with_http(&[]);
    let http = daemon.http();
    http.expect(&[
        ("PUT json/r/user:1", r#"{"name":"Ann","age":30,"home":{"town":"Oslo"}}"#, 204),
        ("PUT json/r/user:22", r#"{"name":"Bo","age":20}"#, 204),
        ("PUT cache/r/user:note", "plain", 204),
        ("PUT cache/r/user:hash/hash/f", "v", 204),
    ]);
    let find =
        |route: &str, wanted: Value| http.send(&format!("POST {route}"), wanted.to_string()).json();
    let keys = |route, wanted| {
        let found = find(route, wanted);
        let keys =
            found["matches"].as_array().unwrap().iter().map(|one| one["key"].as_str().unwrap());
        Vec::from_iter(keys.collect::<BTreeSet<_>>()).join(" ")
    };
    let (generic, documents) = ("cache/r/genericsearch", "json/r/search");
    assert_eq!(keys(generic, json!({ "regex": r"(?i)^USER:\d{2}$|note" })), "user:22 user:note");
    assert_eq!(keys(generic, json!({ "pattern": "*h*" })), "user:hash");
    assert_eq!(keys(generic, json!({ "key": "user:1", "where": "$.age<25" })), "");
    assert_eq!(keys(documents, json!({ "where": "$.age>25" })), "user:1");
    assert_eq!(keys(documents, json!({})), "user:1 user:22");
    assert_eq!(find(generic, json!({ "key": "user:note" }))["matches"][0]["value"], "plain");
    let projected =
        find(generic, json!({ "where": "$.age>25", "fields": ["name", "$.home.town", "none"] }));
    assert_eq!(
        projected["matches"][0]["document"],
        json!({ "name": "Ann", "$.home.town": "Oslo" })
    );
    assert_eq!(
        [1, 2].map(|limit| find(documents, json!({ "limit": limit }))["truncated"] == true),
        [true, false]
    );
    for bad in [
        json!({ "regex": "(" }),
        json!({ "regex": "(a{1000}){1000}" }),
        json!({ "where": "age" }),
        json!({ "limit": 0 }),
    ] {
        http.expect(&[(&format!("POST {generic}"), &bad.to_string(), 400)]);
    }
}
