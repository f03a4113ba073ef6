//! Takes the input as settings and a file. Every document must be a JSON object, and the input must
//! come back from an export as it went in.
//!
//! In `daemon/`: `cargo fuzz run -s none records -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_json::{Mapping, Path};
use localcached_records::export::Writer;
use localcached_records::{Decimal, Format, Kind, Reader, Record, Settings, Step};

/// Starts that take the fuzzer past the header.
const STARTS: [&[u8]; 10] = [
    b"",
    b"id,a\n",
    b"a;ID;b\r\n",
    b"\xff\xfei\0d\0\t\0a\0\n\0",
    b"[{\"id\":1,\"a\":",
    b"{\"id\":",
    b"{\"localcached_export\":1}\n",
    b"{\"localcached_export\":1}\n{\"key\":\"k\",\"format\":\"hash\",\"fields\":[[",
    b"{\"localcached_export\":2}\n{\"key\":\"k\",\"format\":\"list\",\"elements\":[",
    b"{\"localcached_export\":2}\n{\"key\":\"k\",\"format\":\"zset\",\"elements\":[[\"m\",",
];

fuzz_target!(|input: &[u8]| {
    let [start, flags, rest @ ..] = input else { return };
    let is_set = |bit: u8| flags >> bit & 1 == 1;
    let settings = Settings {
        key_field: Some("id".into()),
        format: is_set(0).then_some(Format::Json),
        header_line: is_set(1).then_some(2),
        no_quotes: is_set(2),
        keep_spaces: is_set(3),
        types: is_set(4),
        decimal: (is_set(4) && is_set(5)).then_some(Decimal::Comma),
        max_record_bytes: if is_set(6) { 32 } else { 1 << 20 },
        ..Settings::default()
    };
    read(&[STARTS[usize::from(*start) % STARTS.len()], rest].concat(), &settings);
    there_and_back(rest);
});

fn read(file: &[u8], settings: &Settings) {
    let Ok(mut reader) = Reader::open(file, settings) else { return };
    let (mut record, mut line) = (Record::default(), 1);
    for _ in 0..=file.len() {
        let Ok(step @ (Step::Record | Step::Bad(_))) = reader.read(&mut record) else { return };
        assert!(std::mem::replace(&mut line, record.line) <= record.line);
        if step == Step::Record && record.kind == Kind::Document {
            assert!(!record.key.is_empty() && record.value.starts_with(b"{"));
            localcached_json::set(
                None,
                &Path::root(),
                &record.value,
                &Mapping::default(),
                usize::MAX,
            )
            .unwrap();
        }
    }
    panic!("there are more records than bytes");
}

fn there_and_back(bytes: &[u8]) {
    let mut writer = Writer::begin("default", 1);
    writer.value(bytes, Kind::Raw, bytes, None);
    writer.end();
    let settings = Settings { max_record_bytes: usize::MAX, ..Settings::default() };
    let (mut reader, mut record) =
        (Reader::open(&writer.out[..], &settings).unwrap(), Record::default());
    assert_eq!(reader.read(&mut record), Ok(Step::Record));
    assert!(record.key == bytes && record.value == bytes);
    assert_eq!(reader.read(&mut record), Ok(Step::End));
}
