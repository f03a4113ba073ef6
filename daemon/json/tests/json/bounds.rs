//! Each bound, from both sides.

use localcached_json::bounds::*;
use localcached_json::{Error, Mapping, Path, Query};

use crate::support::{array_of, get, holds, nested, path, set, try_get};

/// `make(limit)` parses, and `make(limit + 1)` is too many.
#[track_caller]
fn limited<T>(limit: usize, parse: fn(&[u8]) -> Result<T, Error>, make: impl Fn(usize) -> String) {
    assert_eq!(parse(make(limit).as_bytes()).err(), None);
    let error = parse(make(limit + 1).as_bytes()).err();
    assert!(matches!(error, Some(Error::TooMany { limit: l, .. }) if l == limit), "{error:?}");
}

#[test]
fn paths_are_bounded() {
    limited(MAX_PATH_BYTES, Path::parse, |n| format!("$.{}", "a".repeat(n - 2)));
    limited(MAX_PATH_NESTING, Path::parse, |n| format!("${}{}", "[?@".repeat(n), "]".repeat(n)));
    for opening in ["(", "length("] {
        limited(MAX_PATH_NESTING, Path::parse, |n| {
            let (opening, closing) = (opening.repeat(n - 1), ")".repeat(n - 1));
            format!("$[?{opening}@{closing}{}]", if opening.starts_with('l') { "==1" } else { "" })
        });
    }
    limited(MAX_REGEXES, Path::parse, |n| format!("${}", "[?match(@,'a')]".repeat(n)));
}

#[test]
fn queries_are_bounded() {
    limited(MAX_QUERY_BYTES, Query::parse, |n| format!("$={}", "[".repeat(n - 2)));
    limited(MAX_CONDITIONS, Query::parse, |n| vec!["$=1"; n].join(","));
    limited(MAX_PATH_BYTES, Query::parse, |n| format!("$=1,$.{}=1", "a".repeat(n - 2)));
    limited(MAX_REGEXES, Query::parse, |n| vec!["$[?match(@,'a')]=1"; n].join(","));
}

#[test]
fn mappings_are_bounded() {
    limited(MAX_MAPPING_BYTES, Mapping::parse, |n| format!(r#"{{"":"{}"}}"#, "a".repeat(n - 7)));
    limited(MAX_RENAMES, Mapping::parse, |n| {
        format!("{{{}}}", (0..n).map(|i| format!(r#""{i}":"{i}""#)).collect::<Vec<_>>().join(","))
    });
}

#[test]
fn a_large_regular_expression_is_refused_wherever_it_is_written() {
    let deep = "(".repeat(40) + &")".repeat(40);
    for regex in [&"a".repeat(MAX_REGEX_BYTES + 1), "((a{99}){99}){99}", &deep] {
        let error = Path::parse(format!("$[?match(@,'{regex}')]").as_bytes()).unwrap_err();
        assert!(error.to_string().ends_with("too large"), "{error}");
        assert_eq!(
            try_get(&format!(r#"["{regex}"]"#), "$[?match(@,@)]"),
            Err(Error::RegexTooLarge)
        );
    }
}

#[test]
fn whatever_is_stored_can_be_read_again() {
    let deepest = set("", "$", &nested(MAX_DEPTH)).unwrap();
    assert_eq!(get(&deepest, "$[0]"), nested(MAX_DEPTH - 1));
    serde_json::from_str::<serde_json::Value>(&deepest).unwrap();
    for depth in [MAX_DEPTH + 1, 1_000_000] {
        assert_eq!(set("", "$", &nested(depth)), Err(Error::TooDeep));
        assert_eq!(try_get(&nested(depth), "$"), Err(Error::NotJson));
        assert_eq!(try_get(&nested(depth), "$[0]"), Err(Error::NotJson));
    }
    for at in ["$[0]", "$[*]"] {
        assert!(set("[0]", at, &nested(MAX_DEPTH - 1)).is_ok());
        assert_eq!(set("[0]", at, &deepest), Err(Error::TooDeep));
    }
    assert!(set("{}", &format!("${}", ".a".repeat(MAX_DEPTH)), "1").is_ok());
    assert_eq!(set("{}", &format!("${}", ".a".repeat(MAX_DEPTH + 1)), "1"), Err(Error::TooDeep));
}

#[test]
fn results_may_fill_max_bytes_and_no_more() {
    let document = br#"{"a":[1,22]}"#;
    let mapping = Mapping::parse(br#"{"a":"longer"}"#).unwrap();
    let exact = |run: &dyn Fn(usize) -> Result<Vec<u8>, Error>| {
        let len = run(usize::MAX).unwrap().len();
        assert!(run(len).is_ok());
        assert_eq!(run(len - 1), Err(Error::TooLarge { max_bytes: len - 1 }));
    };
    for at in ["$", "$.a", "$..*", "$..b"] {
        exact(&|max| localcached_json::get(document, &path(at), max).map(Option::unwrap));
    }
    for at in ["$", "$.a", "$.b.c", "$.*[*]"] {
        for mapping in [&mapping, &Mapping::default()] {
            exact(&|max| localcached_json::set(Some(document), &path(at), document, mapping, max));
        }
    }
}

#[test]
fn an_edit_that_would_fill_a_terabyte_is_refused() {
    let many = array_of("0", 1 << 19);
    assert!(matches!(set(&many, "$[*]", &array_of("0", 1 << 20)), Err(Error::TooLarge { .. })));
}

#[test]
fn paths_that_blow_up_are_stopped() {
    let mut random = fastrand::Rng::with_seed(1);
    let letters: String = (0..100_000).map(|_| random.choice(['a', 'b']).unwrap()).collect();
    let regexes: Vec<_> = (0..10_000).map(|n| format!(r#""a{n}""#)).collect();
    for (document, at) in [
        (nested(100), format!("${}.a", "[0,0,0]".repeat(90))),
        (nested(100), format!("${}.a", "..*".repeat(20))),
        (array_of("0", 20), format!("${}.a{}", "[?$".repeat(12), "]".repeat(12))),
        (array_of("0", 10_000), "$[?count($.*) == 0]".to_owned()),
        (format!("[{}]", array_of("0", 10_000)), "$[0][?$ != $]".to_owned()),
        (format!(r#"["{letters}"]"#), "$[?search(@, 'a[ab]{200}c')]".to_owned()),
        (format!("[{}]", regexes.join(",")), "$[?match('', @)]".to_owned()),
    ] {
        assert!(matches!(try_get(&document, &at), Err(Error::TooCostly { .. })), "{at}");
        assert!(matches!(set(&document, &at, "1"), Err(Error::TooCostly { .. })), "{at}");
        let found =
            Query::parse(format!("{at}=1").as_bytes()).unwrap().matches(document.as_bytes());
        assert!(matches!(found, Err(Error::TooCostly { .. })), "{at}");
    }
}

#[test]
fn ordinary_queries_pass_on_eight_mebibytes() {
    let user =
        r#"{"id":1234567,"name":"Ann Lee","age":30,"roles":["a","b"],"home":{"zip":"01234"}}"#;
    let users = array_of(user, (8 << 20) / (user.len() + 1));
    let document = format!(r#"{{"limit":25,"users":{users}}}"#);
    for at in [
        "$.users[-1].name",
        "$.users[*]['id','name']",
        "$.users[::-1].home.zip",
        "$..zip",
        "$..[?@.zip == '01234']",
        "$.users[?@.age > $.limit && @.home.zip == '01234' && length(@.roles) == 2].id",
        r"$.users[?match(@.name, '\\p{Lu}\\w+ L.*')].id",
    ] {
        assert!(get(&document, at).len() > 2, "{at}");
    }
    assert!(set(&document, "$.users[*].age", "31").is_ok());
    assert!(!holds("$..name LIKE %x%", &document));

    let digits = array_of("0", 4 << 20);
    assert_eq!(get(&digits, "$[*]").len(), digits.len());
    assert_eq!(get(&digits, "$..a"), "[]");
    assert_eq!(get(&digits, "$[?@ > 5]"), "[]");
    assert!(!holds("$ CONTAINS 1", &digits) && !holds("$[*]>5", &digits));

    let text = format!(r#"["{}"]"#, "a".repeat(8 << 20));
    assert_eq!(get(&text, "$[?search(@, '(a+)+b')]"), "[]");
    assert!(!holds(&format!("$[0] LIKE {}%b%", "%aaa".repeat(1000)), &text));
}

#[test]
fn the_deepest_evaluation_fits_a_quarter_of_a_threads_stack() {
    let deepest = || {
        let down = ".*".repeat(120);
        let at = format!("${down}[?${down}[?${down}[?${down}[?$ == $]]]]");
        assert_eq!(get(&nested(MAX_DEPTH), &at), format!("[{}]", nested(6)));
    };
    std::thread::Builder::new().stack_size(512 << 10).spawn(deepest).unwrap().join().unwrap();
}

#[test]
fn a_repeated_unicode_class_is_affordable_on_a_small_document() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut name = || (0..20).map(|_| random.alphanumeric()).collect::<String>();
    let names =
        format!("[{}]", (0..200).map(|_| format!("{:?}", name())).collect::<Vec<_>>().join(","));
    assert_eq!(get(&names, r"$[?match(@, '\\w{3,20}')]"), names);
}
