//! JSON arrays and JSON Lines.

use crate::support::{assert_like, read};

const RECORDS: [&str; 2] = [
    r#"a {"id":"a","n":[1.50,1e400,12345678901234567890123],"s":" ]\"} "}"#,
    r#"7 {"x":{"id":1},"id":7}"#,
];

#[test]
fn arrays_and_lines_give_the_same_documents_with_the_same_digits() {
    let [one, two] = RECORDS.map(|record| record.split_once(' ').unwrap().1);
    let spread = |object: &str| object.replace('{', "{\r\n  ").replace(',', " ,\r\n\t");
    let files = [
        format!("{one}\n{two}"),
        format!("\r\n {one} \r \r\u{feff}{two}\r\n\r\n"),
        format!("[{one},{two}]"),
        format!("[{one}]\n[]\n[{two},]"),
        format!("\n[\n{},\n{}\n]\n", spread(one), spread(two)),
        format!("{}\n{}\n", spread(one), spread(two)),
    ];
    for file in files {
        assert_eq!(read(&file), RECORDS, "{file:?}");
    }
}

#[test]
fn a_key_is_a_string_or_a_number_under_its_name_in_any_case() {
    let file = [
        r#"{"id":"\u00e9\n"}"#,
        r#"{"id":12.0}"#,
        r#"{"id":-1.50}"#,
        r#"{"ID":1}"#,
        r#"{"ID":1,"\u0069d":2}"#,
    ];
    assert_like(&read(file.join("\n")), &["é\n {", "12 {", "-1.50 {", "1 {", "2 {"]);
}

#[test]
fn a_bad_record_is_reported_with_its_line_and_spoils_no_other() {
    let deep = format!(r#"{{"id":1,"a":{}{}}}"#, "[".repeat(127), "]".repeat(127));
    let cases = [
        (r#"{"a":1}"#, "is missing"),
        (r#"{"id":null}"#, "is null"),
        (r#"{"id":" "}"#, "is empty"),
        (r#"{"id":[1]}"#, "neither"),
        (r#"{"id":1,"id":2}"#, "twice"),
        (r#"{"id":1,"a":NaN}"#, "invalid JSON at byte 13"),
        (r#"{"id":"\ud800"}"#, "Unicode"),
        ("[1]", "not a JSON object"),
        ("17", "not a JSON object"),
        (&deep, "nested"),
    ];
    for (bad, reason) in cases {
        let expected = ["1 {", &format!("2! …{reason}"), "3 {"];
        assert_like(&read(format!("{{\"id\":1}}\r\n{bad}\r\n{{\"id\":3}}")), &expected);
        assert_like(&read(format!("[{{\"id\":1}},\n{bad},\n{{\"id\":3}}]")), &expected);
    }
    assert_like(
        &read("{\"id\":1,\n{\"id\":2} x\n{\"id\":3}"),
        &["1! invalid", "2! invalid", "3 {"],
    );
}

#[test]
fn an_array_that_is_cut_or_broken_stops_the_reading() {
    assert_like(&read("[{\"id\":1},\n{\"id\":2}"), &["1 {", "2 {", "stop: line 2: …cut short"]);
    assert_like(&read("[{\"id\":1},\n{\"id\":\"2}]"), &["1 {", "stop: line 2: …not closed"]);
    assert_like(&read("[{\"id\":1}\n{\"id\":2}]"), &["1 {", "stop: line 2: expected a comma"]);
    assert_like(
        &read("[{\"id\":1}]\n```"),
        &["1 {", "stop: line 2: expected an array or an object"],
    );
    assert_like(&read("// note\n[{\"id\":1}]"), &["stop: …a comment"]);
}
