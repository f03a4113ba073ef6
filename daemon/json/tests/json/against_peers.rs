//! Seeded input, compared with serde_json and serde_json_path.

use localcached_json::Path;
use serde_json::Value;
use serde_json_path::JsonPath;

use crate::random::{self, for_seeds};
use crate::support::{get, set, try_get};

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn json_is_what_serde_json_takes_for_json() {
    for_seeds(50_000, |random| {
        let whole = random::document(random, 2);
        let text = random::damaged(random, &whole, "[]{},:\"\\ \n\u{c}0-+.eEtu");
        let expected = serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
        assert_eq!(set("", "$", &text).is_ok(), expected, "{text}");
        for at in ["$", "$.a", "$..a"] {
            assert_eq!(try_get(&text, at).is_ok(), expected, "{text}");
        }
    });
}

#[test]
fn a_path_is_what_serde_json_path_takes_for_one() {
    for_seeds(50_000, |random| {
        let whole = random::path(random);
        let text = random::damaged(random, &whole, "[]().,:'\"\\ 0-*?@$!=&a");
        // It allows no blank before `..`, and does not check regular expressions.
        let ours = Path::parse(text.as_bytes()).map(drop).map_err(|error| error.to_string());
        if !text.contains(" ..") && !ours.as_ref().is_err_and(|e| e.contains("regular exp")) {
            assert_eq!(ours.is_ok(), JsonPath::parse(&text).is_ok(), "{text}: {ours:?}");
        }
    });
}

#[test]
fn paths_select_what_serde_json_path_selects() {
    for_seeds(30_000, |random| {
        let (document, at) = (random::document(random, 3), random::path(random));
        let tree = parse(&document);
        let expected: Vec<_> =
            JsonPath::parse(&at).unwrap().query(&tree).into_iter().cloned().collect();
        let is_singular = try_get("0", &at) == Ok(None);
        let expected = if is_singular { expected.first().cloned() } else { Some(expected.into()) };
        let found = try_get(&document, &at).unwrap();
        assert_eq!(found.as_deref().map(parse), expected, "{at} in {document}");
    });
}

#[test]
fn edits_replace_what_serde_json_path_selects() {
    for_seeds(10_000, |random| {
        let (document, at) = (random::document(random, 3), random::path(random));
        let tree = parse(&document);
        let matches = JsonPath::parse(&at).unwrap().query_located(&tree);
        let mut expected = tree.clone();
        for location in matches.locations() {
            if let Some(value) = expected.pointer_mut(&location.to_json_pointer()) {
                *value = "new".into();
            }
        }
        match set(&document, &at, r#""new""#) {
            Ok(added) if matches.is_empty() => assert_eq!(get(&added, &at), r#""new""#),
            Ok(edited) => assert_eq!(parse(&edited), expected, "{at} in {document}"),
            Err(error) => assert!(matches.is_empty(), "{at} in {document}: {error}"),
        }
    });
}
