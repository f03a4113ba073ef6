//! Renaming attributes.

use localcached_json::{Error, Mapping};

use crate::support::set_mapped;

const SWAP: &str = r#"{"a":"b","b":"a"}"#;
const A_TO_B: &str = r#"{"a":"b"}"#;

fn store(mapping: &str, document: &str) -> Result<String, Error> {
    set_mapped(mapping, None, "$", document)
}

#[test]
fn only_top_level_names_change() {
    let stored = store(A_TO_B, r#" {"z":"a", "\u0061" : {"a":1.10},"c":0}"#);
    assert_eq!(stored.unwrap(), r#" {"z":"a", "b" : {"a":1.10},"c":0}"#);
    assert_eq!(store(A_TO_B, r#"[{"a":1}]"#).unwrap(), r#"[{"a":1}]"#);
}

#[test]
fn names_change_all_at_once() {
    assert_eq!(store(SWAP, r#"{"a":1,"b":2}"#).unwrap(), r#"{"b":1,"a":2}"#);
    assert_eq!(store(r#"{"a":"b","b":"c"}"#, r#"{"a":1,"b":2}"#).unwrap(), r#"{"b":1,"c":2}"#);
    assert_eq!(store(r#"{"a":"a"}"#, r#"{"a":1}"#).unwrap(), r#"{"a":1}"#);
}

#[test]
fn duplicate_members_are_all_renamed() {
    assert_eq!(store(A_TO_B, r#"{"a":1,"a":2}"#).unwrap(), r#"{"b":1,"b":2}"#);
}

#[test]
fn a_rename_never_overwrites() {
    for document in [r#"{"a":1,"b":2}"#, r#"{"\u0062":2,"a":1}"#] {
        let message = store(A_TO_B, document).unwrap_err().to_string();
        assert_eq!(message, r#"renaming "a" would overwrite the attribute "b""#);
    }
    assert_eq!(store(A_TO_B, r#"{"b":2}"#).unwrap(), r#"{"b":2}"#);
}

#[test]
fn a_collision_is_reported_in_one_short_line() {
    let name = r"é\n".repeat(500);
    let error = store(&format!(r#"{{"a":"{name}"}}"#), &format!(r#"{{"a":1,"{name}":2}}"#));
    let message = error.unwrap_err().to_string();
    assert!(message.len() < 200 && !message.contains('\n'), "{message}");
}

#[test]
fn an_edit_renames_the_first_name_of_its_path_and_nothing_else() {
    let edit = |mapping, document, at| set_mapped(mapping, document, at, r#"{"a":9}"#).unwrap();
    assert_eq!(edit(A_TO_B, None, "$.a.a"), r#"{"b":{"a":{"a":9}}}"#);
    assert_eq!(edit(SWAP, Some(r#"{"b":1,"a":2}"#), "$.a"), r#"{"b":{"a":9},"a":2}"#);
    assert_eq!(edit(A_TO_B, Some(r#"{"b":[1]}"#), "$['x','a'][*]"), r#"{"b":[{"a":9}]}"#);
}

#[test]
fn a_mapping_is_written_back_in_its_own_order() {
    let mapping = Mapping::parse(br#" { "z" : "\"\n", "\u0061" : "" } "#).unwrap();
    assert_eq!(mapping.to_json(), r#"{"z":"\"\n","a":""}"#);
    assert_eq!(mapping, Mapping::parse(br#"{"a":"","z":"\"\n"}"#).unwrap());
    assert_ne!(mapping, Mapping::parse(br#"{"a":"","z":"y"}"#).unwrap());
    assert!(!mapping.is_empty() && Mapping::default().is_empty());
    assert_eq!(Mapping::default().to_json(), "{}");
}

#[test]
fn a_bad_mapping_is_refused_with_its_offset() {
    for (text, expected) in [
        ("[]", 0),
        (r#"{"a":1}"#, 5),
        (r#"{"a":{"b":"c"}}"#, 5),
        (r#"{"a":"c","b":"c"}"#, 13),
        (r#"{"a":"b","a":"c"}"#, 9),
        (r#"{"a":"\ud800"}"#, 5),
    ] {
        match Mapping::parse(text.as_bytes()) {
            Err(Error::InvalidMapping { offset, .. }) => assert_eq!(offset, expected, "{text}"),
            other => panic!("{text}: {other:?}"),
        }
    }
    assert!(matches!(Mapping::parse(b"{"), Err(Error::InvalidJson { offset: 1, .. })));
}
