//! What is too long is reported, and never held.

use std::io::{self, Read};

use localcached_records::bounds::{MAX_COLUMNS, MAX_RUNAWAY_QUOTES, START_BYTES};
use localcached_records::{Reader, Record, Settings, Step};

use crate::support::{assert_like, read, read_from, read_with, settings};

#[test]
fn a_record_over_the_bound_is_reported_and_passed() {
    let small = Settings { max_record_bytes: 100, ..settings() };
    for long in [101, 1 << 20].map(|len| "x".repeat(len)) {
        assert_like(
            &read_with(format!("id,a\n1,{long}\n2,b"), &small),
            &["2! …longer than 100", "2 {"],
        );
        let lines = format!("{{\"id\":\"{long}\"}}\n{{\"id\":2}}");
        assert_like(&read_with(lines, &small), &["1! …longer than 100", "2 {"]);
    }
    let endless = "[{\"id\":\"".as_bytes().chain(io::repeat(b'x'));
    assert_like(&read_from(endless, &small), &["stop: line 1: …longer than 100"]);
}

#[test]
fn an_unclosed_quote_does_not_read_on_to_the_end() {
    let endless = "id,a\n1,\"open\n2,b\n".as_bytes().chain(io::repeat(b'\n'));
    let (mut reader, mut record) = (Reader::open(endless, &settings()).unwrap(), Record::default());
    assert!(matches!(reader.read(&mut record), Ok(Step::Bad(_))));
    assert_eq!((reader.read(&mut record), &*record.key), (Ok(Step::Record), &b"2"[..]));
}

#[test]
fn rows_are_not_read_again_without_end() {
    let met = read(format!("id,a\n{}", "x\",\"y\n".repeat(1000)));
    assert_like(&met[MAX_RUNAWAY_QUOTES..], &["stop: …too many quotes"]);
}

#[test]
fn a_header_is_bounded() {
    assert_like(
        &read(format!("id{}\n", ",a".repeat(MAX_COLUMNS))),
        &["stop: …at most 16384 columns"],
    );
    assert_like(
        &read(format!("id,{}\n", "a".repeat(START_BYTES))),
        &["stop: …no header was found"],
    );
    assert_like(&read(format!("id,a\n1,b{}c\n", ",".repeat(2 * MAX_COLUMNS))), &["2! the row has"]);
}

#[test]
fn a_source_that_fails_is_not_taken_to_have_ended() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("the cable is out"))
        }
    }
    let file = format!("id,a\n{}2,cu", "1,whole\n".repeat(50_000));
    let met = read_from(file.as_bytes().chain(Broken), &settings());
    assert_like(&met[49_999..], &["1 {", "stop: line 50002: …the cable is out"]);
}
