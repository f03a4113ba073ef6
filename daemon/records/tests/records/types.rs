//! Cells as numbers, booleans and null.

use localcached_records::{Decimal, Settings};

use crate::support::{assert_like, notes_with, read_with, settings};

/// The cell as JSON, or the message about it.
fn typed(cell: &str, delimiter: char, decimal: Option<Decimal>) -> String {
    let file = format!("id{delimiter}a\nk{delimiter}\"{cell}\"\n");
    let met = read_with(file, &Settings { types: true, decimal, ..settings() }).remove(0);
    met.strip_prefix(r#"k {"id":"k","a":"#).map_or(&*met, |rest| rest.trim_end_matches('}')).into()
}

#[test]
fn a_number_keeps_its_digits() {
    for number in ["0", "-7", "1.50", "1.234", "1E+5", "12345678901234567890123.000"] {
        assert_eq!(typed(number, ',', None), number);
    }
    assert_eq!(["TRUE", "false", ""].map(|cell| typed(cell, ',', None)), ["true", "false", "null"]);
}

#[test]
fn what_json_would_not_write_as_a_number_stays_a_string() {
    for text in [
        "01234",
        "+49",
        "1.",
        ".5",
        "-",
        "1e",
        "NaN",
        "1,2,3",
        "10.0.0.1",
        "1 234",
        "2024-01-02",
        "５",
    ] {
        assert_eq!(typed(text, ';', None), format!("{text:?}"));
    }
}

#[test]
fn a_number_that_depends_on_the_decimal_mark_asks_for_it() {
    for (cell, delimiter) in
        [("12,5", ';'), ("1,234", ','), ("1,234.5", ','), ("1.234,5", ';'), ("1.234", ';')]
    {
        assert_like(&[typed(cell, delimiter, None)], &["2! in the column \"a\"…--decimal"]);
    }
    let with = |decimal, cell| typed(cell, ';', Some(decimal));
    let cells = ["12,5", "1.234", "-1.234,50", "1\u{a0}234,5", "1.5"];
    assert_eq!(
        cells.map(|cell| with(Decimal::Comma, cell)),
        ["12.5", "1234", "-1234.50", "1234.5", "\"1.5\""]
    );
    assert_eq!(
        ["1,234.5", "1.234", "12,5"].map(|cell| with(Decimal::Point, cell)),
        ["1234.5", "1.234", "\"12,5\""]
    );
}

#[test]
fn named_columns_stay_strings() {
    let text = |name: &str, types| Settings { types, text_fields: vec![name.into()], ..settings() };
    assert_eq!(read_with("id,zip\n1,99501\n", &text("ZIP", true)), [r#"1 {"id":1,"zip":"99501"}"#]);
    assert_like(&read_with("id,zip\n", &text("zap", true)), &["stop: --text-fields names \"zap\""]);
    assert_like(&read_with("id,zip\n", &text("zip", false)), &["stop: …need --types"]);
}

#[test]
fn a_column_of_both_numbers_and_strings_is_noted() {
    let notes = notes_with("id,a,b\n1,5,\n2,$5,x\n", &Settings { types: true, ..settings() });
    assert_like(&[notes], &["the column \"a\" …on line 2, but a string on line 3"]);
}
