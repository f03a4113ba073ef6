//! Writing by path.

use localcached_json::Error;

use crate::support::{set, set_mapped};

#[test]
fn the_root_takes_the_bytes_as_given_whatever_was_there() {
    assert_eq!(set("not JSON", "$", " [1E5, -0]\n").unwrap(), " [1E5, -0]\n");
}

#[test]
fn a_bad_value_is_refused_with_its_offset() {
    for at in ["$", "$.a"] {
        let message = set("{}", at, "[1,]").unwrap_err().to_string();
        assert_eq!(message, "invalid JSON at offset 3: expected a value");
        assert!(set("{}", at, r#"1,"admin":true"#).is_err());
    }
}

#[test]
fn a_stored_value_that_is_not_json_is_not_edited() {
    assert_eq!(set("", "$.a", "1"), Err(Error::NotJson));
}

#[test]
fn what_an_edit_does_not_touch_keeps_its_bytes() {
    let with = |value: &str| {
        format!(
            r#"{{ "z": [1.10, 1e400, -0, 1E5, 123456789012345678901234567890], "d": 1, "d": 2,
              "n": {{"$serde_json::private::Number": "1"}}, "s": "\ud800\/\u00e9", "a": {value} ,
              "r": {{"$serde_json::private::RawValue": "[]"}} }}"#
        )
    };
    assert_eq!(set(&with("[0]"), "$.a", " 2.50\n").unwrap(), with("2.50"));
}

#[test]
fn a_missing_member_is_added_last_with_the_objects_on_its_way() {
    assert_eq!(set("{\"z\":1\n}", "$.a", "2").unwrap(), "{\"z\":1,\"a\":2\n}");
    assert_eq!(set("[{ }]", "$[-1].a.b.c", "2").unwrap(), r#"[{"a":{"b":{"c":2}} }]"#);
    assert_eq!(set("{}", r#"$['"\n\u0001']"#, "2").unwrap(), r#"{"\"\n\u0001":2}"#);
    assert_eq!(set_mapped("{}", None, "$.a.b", "2").unwrap(), r#"{"a":{"b":2}}"#);
}

#[test]
fn a_path_that_cannot_be_made_names_the_segment_at_fault() {
    for (at, expected) in [
        ("$.list[1]", "2 of the path: the index is outside the array"),
        ("$.list[-2].a", "2 of the path: the index is outside the array"),
        ("$.list.a", "2 of the path: the value there is not an object"),
        ("$.list[0].a", "3 of the path: the value there is not an object"),
        ("$.new.deeper[0]", "3 of the path: there is no array there"),
        ("$[0]", "1 of the path: there is no array there"),
    ] {
        let message = set(r#"{"list":[null]}"#, at, "1").unwrap_err().to_string();
        assert_eq!(message, format!("cannot follow segment {expected}"));
    }
}

#[test]
fn every_match_is_replaced_once() {
    assert_eq!(set("[1,2,3]", "$[2,0,2]", "[]").unwrap(), "[[],2,[]]");
    assert_eq!(set(r#"{"a":{"a":1},"b":{"a":2}}"#, "$..a", "0").unwrap(), r#"{"a":0,"b":{"a":0}}"#);
}

#[test]
fn a_filter_does_not_write_to_a_neighbouring_id() {
    let ids = "[9007199254740992,9007199254740993]";
    assert_eq!(set(ids, "$[?@ == 9007199254740993]", "0").unwrap(), "[9007199254740992,0]");
}

#[test]
fn only_the_duplicate_that_is_read_is_replaced() {
    assert_eq!(set(r#"{"a":1,"a":2}"#, "$.a", "3").unwrap(), r#"{"a":1,"a":3}"#);
}

#[test]
fn any_other_path_must_match_something() {
    assert_eq!(set("{}", "$..a", "1"), Err(Error::NoMatch));
    assert_eq!(set_mapped("{}", None, "$.*", "1"), Err(Error::NoMatch));
}
