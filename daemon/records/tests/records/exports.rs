//! The export format, there and back.

use localcached_records::export::{Writer, max_line_bytes};
use localcached_records::{Error, Kind, Reader, Record, Settings, Step};

use crate::support::{assert_like, read_with, settings};

fn keyless() -> Settings {
    Settings { key_field: None, ..settings() }
}

fn records(file: &[u8], settings: &Settings) -> Result<Vec<Record>, Error> {
    let (mut reader, mut record, mut all) =
        (Reader::open(file, settings)?, Record::default(), Vec::new());
    while reader.read(&mut record)? != Step::End {
        all.push(record.clone());
    }
    Ok(all)
}

fn two_entries() -> String {
    let mut writer = Writer::begin("shop", 1);
    writer.value(b"a", Kind::Raw, b"1", None);
    writer.value(b"b", Kind::Json, b"2", Some(5));
    writer.end();
    String::from_utf8(writer.out).unwrap()
}

#[test]
fn any_bytes_come_back_within_the_stated_length_of_line() {
    const MAX_VALUE_BYTES: usize = 1 << 20;
    let values = [
        vec![],
        (0..=255).collect(),
        "é\"\n\u{9b}".into(),
        vec![b'"'; MAX_VALUE_BYTES],
        vec![1; MAX_VALUE_BYTES],
    ];
    let name = |value: &[u8]| value[..value.len().min(65_535)].to_vec();
    let mut writer = Writer::begin("default", 1);
    for value in &values {
        writer.value(&name(value), Kind::MessagePack, value, Some(-1));
        let key = name(value);
        let mut hash = writer.collection(&key, Kind::Hash, None, false);
        hash.element(b"first", &[b'x'; 65_000]);
        hash.element(&name(value), value);
    }
    writer.end();
    let read = records(
        &writer.out,
        &Settings { max_record_bytes: max_line_bytes(MAX_VALUE_BYTES), ..keyless() },
    )
    .unwrap();
    assert_eq!(read.len(), 2 * values.len());
    for ([plain, hash], value) in read.as_chunks().0.iter().zip(&values) {
        assert!(
            plain.key == name(value)
                && plain.value == *value
                && hash.elements[1] == (name(value), value.clone())
        );
        assert_eq!(
            (plain.kind, plain.expires_at_ms, hash.kind),
            (Kind::MessagePack, Some(-1), Kind::Hash)
        );
    }
}

#[test]
fn a_large_hash_takes_several_lines() {
    let fields: Vec<_> =
        (0..20_000).map(|at| (at.to_string().into_bytes(), b"value".to_vec())).collect();
    let mut writer = Writer::begin("default", 1);
    let mut hash = writer.collection(b"h", Kind::Hash, Some(9), false);
    fields.iter().for_each(|(field, value)| hash.element(field, value));
    drop(hash);
    writer.end();
    let read = records(&writer.out, &keyless()).unwrap();
    assert!(
        read.len() > 2
            && !read[0].continues
            && read[1..].iter().all(|it| it.continues && it.kind == Kind::Hash)
    );
    assert!(read.into_iter().flat_map(|record| record.elements).eq(fields));
}

#[test]
fn a_cut_at_any_byte_is_noticed() {
    let file = two_entries();
    for len in 0..file.len() - 1 {
        assert!(records(&file.as_bytes()[..len], &keyless()).is_err(), "{len}");
    }
    assert_eq!(read_with(file.repeat(2), &keyless()), ["a 1", "b 2", "a 1", "b 2"]);
}

#[test]
fn a_missing_or_damaged_line_and_a_later_version_are_noticed() {
    let edited = |from, to| read_with(two_entries().replace(from, to), &keyless());
    let first = "{\"key\":\"a\",\"format\":\"raw\",\"value\":\"1\"}\n";
    assert_like(&edited(first, ""), &["b 2", "stop: line 3: …2 lines…has 1"]);
    assert_like(&edited("raw", "xml"), &["2! the format", "b 2"]);
    assert_like(&edited("\"1\"", "{\"base64\":\"?\"}"), &["2! …invalid base64", "b 2"]);
    let orphan = r#""hash","continues":true,"fields":[["f","v"]]"#;
    assert_like(&edited(r#""raw","value":"1""#, orphan), &["2! it continues a hash", "b 2"]);
    assert_like(&edited("export\":1", "export\":1.0"), &["stop: an export must start with"]);
    assert_like(&edited("export\":1", "export\":3"), &["stop: line 1: …version 3"]);
}

#[test]
fn every_score_comes_back_to_the_last_bit() {
    let mut random = fastrand::Rng::with_seed(1);
    let odd = [0.0, -0.0, 0.1, 5e-324, f64::MAX, f64::INFINITY, f64::NEG_INFINITY];
    let scores = (0..20_000).map(|_| f64::from_bits(random.u64(..))).filter(|it| !it.is_nan());
    let members: Vec<_> = (scores.chain(odd).enumerate())
        .map(|(at, score)| (at.to_string().into_bytes(), score.to_be_bytes().to_vec()))
        .collect();
    let mut writer = Writer::begin("default", 2);
    let mut lines = writer.collection(b"z", Kind::SortedSet, None, false);
    members.iter().for_each(|(member, score)| lines.element(member, score));
    drop(lines);
    writer.end();
    let read = records(&writer.out, &keyless()).unwrap();
    assert!(read.into_iter().flat_map(|record| record.elements).eq(members));
}

#[test]
fn elements_that_do_not_suit_their_format_are_a_bad_record() {
    for (entry, reason) in [
        (r#""list","elements":[]"#, "a hash must have"),
        (r#""list","fields":[["a","b"]]"#, "a hash must have"),
        (r#""hash","elements":[["a","b"]]"#, "a hash must have"),
        (r#""set","value":"a""#, "a hash must have"),
        (r#""raw","value":"a","elements":["a"]"#, "a hash must have"),
        (r#""list","elements":"a""#, "the elements do not suit"),
        (r#""list","elements":[1]"#, "the elements do not suit"),
        (r#""set","elements":[["a","b"]]"#, "the elements do not suit"),
        (r#""zset","elements":["a"]"#, "the elements do not suit"),
        (r#""zset","elements":[["a","nan"]]"#, "…a score is"),
        (r#""zset","elements":[["a",null]]"#, "…a score is"),
        (r#""zset","elements":[["a",1e999]]"#, "…a score is"),
        (r#""set","continues":true,"elements":["a"]"#, "it continues a set"),
    ] {
        let file = format!(
            r#"{{"localcached_export":2}}
{{"key":"k","format":"list","elements":["a"]}}
{{"key":"k","format":{entry}}}
{{"end_of_export":{{"lines":2}}}}"#
        );
        assert_like(&read_with(file, &keyless()), &["k ", &format!("3! {reason}")]);
    }
}
