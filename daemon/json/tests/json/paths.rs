//! Reading by path.

use localcached_json::{Error, Mapping, Path, Query};

use crate::support::{get, path, try_get};

#[test]
fn every_type_can_cross_threads() {
    fn check<T: Send + Sync + Clone + std::fmt::Debug + 'static>() {}
    check::<(Error, Mapping, Path, Query)>();
}

#[test]
fn the_root_gives_the_stored_bytes() {
    assert!(Path::root().is_root() && path("$").is_root() && !path("$.a").is_root());
    assert_eq!(get(" { \"a\" : 1.10 }\n", "$"), " { \"a\" : 1.10 }\n");
}

#[test]
fn a_value_that_is_not_json_is_reported_whatever_the_path() {
    for stored in ["", "hello", r#"{"a":1,"b":[[tru]]}"#, "1 2", "01", "\u{feff}1", "\"\n\""] {
        for at in ["$", "$.a", "$..a"] {
            assert_eq!(try_get(stored, at), Err(Error::NotJson), "{stored} at {at}");
        }
    }
    assert_eq!(localcached_json::get(b"\"\xff\"", &Path::root(), 9), Err(Error::NotJson));
}

#[test]
fn a_singular_path_gives_one_value_or_none() {
    let document = r#"{"a":{"b":[1,null,{"c d":[2]}]}}"#;
    assert_eq!(get(document, "$.a.b[1]"), "null");
    assert_eq!(get(document, "$['a'] .b[ -1 ][\"c d\"]"), "[2]");
    for at in ["$.b", "$.a.b[3]", "$.a.b[-4]", "$.a[0]", "$.a.b.c", "$.a.b[0].c"] {
        assert_eq!(try_get(document, at), Ok(None), "{at}");
    }
}

#[test]
fn any_other_path_gives_an_array() {
    let document = r#"{"z":1,"a":[2,3,4],"m":{"z":5}}"#;
    assert_eq!(get(document, "$.*"), r#"[1,[2,3,4],{"z":5}]"#);
    assert_eq!(get(document, "$..z"), "[1,5]");
    assert_eq!(get(document, "$ ..z"), "[1,5]");
    assert_eq!(get(document, "$.a[:1]"), "[2]");
    assert_eq!(get(document, "$..missing"), "[]");
}

#[test]
fn unions_and_slices_keep_the_order_asked_for() {
    assert_eq!(get("[1,2,3]", "$[2,0,2]"), "[3,1,3]");
    assert_eq!(get("[1,2,3]", "$[::-1]"), "[3,2,1]");
    assert_eq!(get("[1,2,3]", "$[9007199254740991:-9007199254740991:-2]"), "[3,1]");
}

#[test]
fn numbers_come_back_as_written() {
    let numbers = "[1.10,1e400,-0,1E5,1e+05,123456789012345678901234567890]";
    assert_eq!(get(numbers, "$[*]"), numbers);
}

#[test]
fn filters_compare_numbers_exactly() {
    let numbers = "[9007199254740992,9007199254740993,1e400,10e399,1.0,-0]";
    assert_eq!(get(numbers, "$[?@ == 9007199254740993]"), "[9007199254740993]");
    assert_eq!(get(numbers, "$[?@ > 9e399]"), "[1e400,10e399]");
    assert_eq!(get(numbers, "$[?@ == 1 || @ == 0]"), "[1.0,-0]");
    assert_eq!(get(r#"[[{"a":1,"b":2},{"b":2.0,"a":1}]]"#, "$[?@[0] == @[-1]][0].b"), "[2]");
}

#[test]
fn names_match_however_they_are_escaped() {
    let document = r#"{"\u0061b":1,"\ud83d\ude00":2,"\\n":3,"\n":4,"":5}"#;
    assert_eq!(get(document, r"$['ab','😀','\uD83D\uDE00','\\n','\n','','a']"), "[1,2,2,3,4,5]");
}

#[test]
fn the_last_duplicate_member_answers_to_the_name() {
    assert_eq!(get(r#"{"a":1,"a":2}"#, "$.a"), "2");
    assert_eq!(get(r#"{"a":1,"a":2}"#, "$.*"), "[1,2]");
    assert_eq!(get(r#"[{"a":2},{"a":1,"a":2},{"a":2,"a":1}]"#, "$[?@ == $[0]].a"), "[2,2]");
}

#[test]
fn a_lone_surrogate_is_one_character_that_equals_only_itself() {
    let strings = r#"["\ud800","\uD800","\ud801","\ufffd"]"#;
    assert_eq!(get(strings, "$[?@ == $[0]]"), r#"["\ud800","\uD800"]"#);
    assert_eq!(get(strings, "$[?length(@) == 1]"), strings);
    assert_eq!(get(strings, r"$[?@ > '\ue000']"), r#"["\ufffd"]"#);
}

#[test]
fn match_takes_a_whole_string_and_search_a_part() {
    let strings = r#"["ab","xaby","a\nb","Éb","a&b",7]"#;
    assert_eq!(get(strings, "$[?match(@, 'a|ab')]"), r#"["ab"]"#);
    assert_eq!(get(strings, "$[?search(@, 'ab')]"), r#"["ab","xaby"]"#);
    assert_eq!(get(strings, "$[?match(@, 'a.b')]"), r#"["a&b"]"#);
    assert_eq!(get(strings, "$[?search(@, '[.&&(]')]"), r#"["a&b"]"#);
    assert_eq!(get(strings, r"$[?search(@, '^\\p{Lu}\\w$')]"), r#"["Éb"]"#);
}

#[test]
fn a_regular_expression_can_come_from_the_document() {
    let rules = r#"[{"s":"ab","r":"a."},{"s":"ab","r":"("},{"s":"ab","r":1},{"s":"b","r":"a."}]"#;
    assert_eq!(get(rules, "$[?match(@.s, @.r)]"), r#"[{"s":"ab","r":"a."}]"#);
}

#[test]
fn a_bad_path_is_refused_with_its_offset() {
    for (text, expected) in [
        ("", 0),
        ("a.b", 0),
        ("$ ", 1),
        ("$.", 2),
        ("$.1a", 2),
        ("$.first-name", 7),
        ("$[]", 2),
        ("$[01]", 2),
        ("$[-0]", 2),
        ("$[9007199254740992]", 2),
        ("$['a", 4),
        (r"$['\ud800']", 3),
        (r#"$['\"']"#, 3),
        ("$[?@.a = 1]", 7),
        ("$[?@.* == 1]", 3),
        ("$[?length(@)]", 3),
        ("$[?count(1) == 1]", 9),
        ("$[?upper(@) == 1]", 3),
        ("$[?match(@, 'a') == true]", 3),
        ("$[?match(@, 'a)|(b')]", 12),
        ("$[?match(@, '(?i)a')]", 12),
        (r"$[?match(@, '\\ba')]", 12),
    ] {
        match Path::parse(text.as_bytes()) {
            Err(Error::InvalidPath { offset, .. }) => assert_eq!(offset, expected, "{text}"),
            other => panic!("{text}: {other:?}"),
        }
    }
    assert!(Path::parse(b"$.\xff").is_err());
}

#[test]
fn two_missing_values_are_equal_in_a_filter() {
    assert_eq!(get("[1]", "$[?@.a == @.b && @.a <= @.b && @.a >= @.b && !(@.a < @.b)]"), "[1]");
}

#[test]
fn only_numbers_and_strings_have_an_order() {
    for pair in ["[[2],[1]]", "[true,false]", r#"[{"a":2},{"a":1}]"#, r#"[2,"1"]"#] {
        assert_eq!(get(pair, "$[?@ > $[1] || @ < $[1]]"), "[]");
        assert_eq!(get(pair, "$[?@ >= $[1]]"), get(pair, "$[1:]"));
    }
}
