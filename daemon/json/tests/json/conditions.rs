//! The conditions of a search.

use localcached_json::{Error, Query};

use crate::support::holds;

/// Checks `$.v<condition>` on values that satisfy it and on values that do not.
#[track_caller]
fn check(condition: &str, yes: &[&str], no: &[&str]) {
    for (values, expected) in [(yes, true), (no, false)] {
        for value in values {
            let found = holds(&format!("$.v{condition}"), &format!(r#"{{"v":{value}}}"#));
            assert_eq!(found, expected, "{value} {condition}");
        }
    }
}

#[test]
fn all_conditions_must_hold() {
    let ann = r#"{"age":30,"roles":["admin"],"home":{"city":"New York"}}"#;
    assert!(holds("$.age>25,$.roles CONTAINS admin", ann));
    assert!(holds(" $.age >= 30 , $.home.city = New York ,$.roles contains admin ", ann));
    assert!(!holds("$.age>25,$.roles CONTAINS guest", ann));
}

#[test]
fn a_missing_attribute_satisfies_nothing() {
    for operator in ["=", "!=", "<", "<=", ">", ">=", " LIKE ", " CONTAINS "] {
        assert!(!holds(&format!("$.a{operator}null"), r#"{"b":1}"#), "{operator}");
    }
}

#[test]
fn bytes_that_are_not_json_match_nothing() {
    assert!(!holds("$.a=1", r#"{"a":1,"b":[[x]]}"#));
}

#[test]
fn one_match_of_a_path_is_enough() {
    check("[*].n>2", &[r#"[{"n":1},{"n":3}]"#], &[r#"[{"n":1}]"#, "[]"]);
    check("[*]!=1", &["[1,2]"], &["[1,1]"]);
}

#[test]
fn numbers_compare_by_exact_value() {
    check("=1", &["1.0", "10e-1", "0.01E+2"], &["1.0000000000000000001", "-1", "true"]);
    check("==0", &["-0", "0e999", "0.000"], &["1e-999"]);
    check("!=9007199254740992", &["9007199254740993"], &["9007199254740992.0"]);
    check("<-1.5", &["-2", "-1e400"], &["-1.50", "-1", "0"]);
    let nines = "9".repeat(60);
    let one_more = format!("1{}", "0".repeat(60));
    check(&format!("=10e{nines}"), &[&format!("1e{one_more}")], &[&format!("1e{nines}")]);
    check(&format!(">1e-{nines}"), &["1e-9", &format!("1e{nines}")], &[&format!("1e-{one_more}")]);
}

#[test]
fn an_operand_without_quotes_meets_imported_strings() {
    check("=42", &["42", r#""42""#, r#""42.00""#], &[r#""042""#, r#""42 ""#, "[42]"]);
    check("=01234", &[r#""01234""#], &["1234", r#""1234""#]);
    check(">25", &[r#""100""#, r#""026""#], &[r#""3""#, r#""unknown""#, r#""""#, "null"]);
    check("=true", &["true", r#""true""#], &["false", "1"]);
    check("!=null", &["0", r#""""#, "{}"], &["null", r#""null""#]);
}

#[test]
fn an_operand_in_quotes_is_only_a_string() {
    for operand in ["='1.10'", r#"="1.10""#] {
        check(operand, &[r#""1.10""#], &["1.10", r#""1.1""#]);
    }
    check("=''", &[r#""""#], &["null"]);
    check(r"='it\'s \\ \d'", &[r#""it's \\ \\d""#], &[]);
    check(r#"="\u00e9\n""#, &[r#""é\u000a""#], &[]);
}

#[test]
fn strings_order_by_code_point() {
    check(">Z", &[r#""a""#, r#""Za""#], &[r#""Z""#, "99"]);
    check(r#"<"\ud83d\ude00""#, &[r#""\uffff""#], &[r#""😀""#]);
    check(">=2024-03-01", &[r#""2024-11-05""#], &[r#""2023-12-31""#]);
}

#[test]
fn arrays_and_objects_compare_whole() {
    check(r#"={"a":[1,"],"],"b":2}"#, &[r#"{"b":2.0,"a":[1,"],"]}"#], &[r#"{"b":2}"#]);
    check("=[]", &["[ ]"], &["[1]", "{}"]);
}

#[test]
fn like_has_one_wildcard_and_an_escape() {
    check(" LIKE A%n", &[r#""An""#, r#""Ann""#], &[r#""ann""#, r#""Anna""#]);
    check(" like ab%ba", &[r#""abba""#], &[r#""aba""#]);
    check(" LIKE a_", &[r#""a_""#], &[r#""ab""#]);
    check(" LIKE 4%", &["42"], &["[4]"]);
    for pattern in [r" LIKE %0\%", r" LIKE'%0\%'", r#" LIKE "%0\\%""#] {
        check(pattern, &[r#""100%""#], &[r#""100""#]);
    }
}

#[test]
fn contains_finds_an_element_a_substring_or_a_name() {
    let yes = [r#"["x","admin"]"#, r#""sysadmins""#, r#"{"admin":false}"#];
    check(" CONTAINS admin", &yes, &[r#"["admins"]"#, r#"[["admin"]]"#, r#"{"a":"admin"}"#]);
    check(" Contains 7", &["[7.0]", r#"["7"]"#, r#""a7""#], &["7", "[77]"]);
    check(r#" CONTAINS {"a":[1]}"#, &[r#"[0,{"a":[1]}]"#], &[r#"[{"a":[]}]"#]);
}

#[test]
fn commas_and_operators_in_brackets_or_quotes_do_not_split() {
    check("['a,b=c','d'][?@.n >= 2].n=2", &[r#"{"a,b=c":[{"n":2}]}"#], &[]);
    check("='a,$.b=1'", &[r#""a,$.b=1""#], &[]);
    check("=f(a,b) 'c,d' x>y", &[r#""f(a,b) 'c,d' x>y""#], &[]);
    check("=:(", &[r#"":(""#], &[]);
    assert!(holds("$.a=O'Brien,$.b=D'Arcy", r#"{"a":"O'Brien","b":"D'Arcy"}"#));
}

#[test]
fn a_bad_condition_is_refused_with_its_offset() {
    for (text, expected) in [
        ("", 0),
        ("age>1", 0),
        ("$.a", 3),
        ("$.a=", 4),
        ("$.a=1,", 6),
        ("$.a=x,y", 6),
        ("$.a<>1", 3),
        ("$.a=>1", 3),
        ("$.a LIKES b", 4),
        (r"$.a LIKE b\", 11),
        ("$.a='b", 4),
        ("$.a='b'c", 7),
        (r#"$.a="\x""#, 5),
        ("$.a=:(,$.b=1", 4),
    ] {
        match Query::parse(text.as_bytes()) {
            Err(Error::InvalidQuery { offset, .. }) => assert_eq!(offset, expected, "{text}"),
            other => panic!("{text}: {other:?}"),
        }
    }
    assert!(matches!(Query::parse(b"$.a=1,$.=2"), Err(Error::InvalidPath { offset: 8, .. })));
}
