//! The public functions, on strings.

use localcached_json::{Error, Mapping, Path, Query};

pub const MAX_BYTES: usize = 16 << 20;

pub fn path(text: &str) -> Path {
    Path::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

pub fn try_get(document: &str, at: &str) -> Result<Option<String>, Error> {
    Ok(localcached_json::get(document.as_bytes(), &path(at), MAX_BYTES)?.map(text))
}

pub fn get(document: &str, at: &str) -> String {
    try_get(document, at).unwrap().unwrap_or_else(|| panic!("nothing at {at}"))
}

pub fn set(document: &str, at: &str, value: &str) -> Result<String, Error> {
    set_mapped("{}", Some(document), at, value)
}

pub fn set_mapped(
    mapping: &str,
    document: Option<&str>,
    at: &str,
    value: &str,
) -> Result<String, Error> {
    let mapping = Mapping::parse(mapping.as_bytes()).unwrap();
    let document = document.map(str::as_bytes);
    localcached_json::set(document, &path(at), value.as_bytes(), &mapping, MAX_BYTES).map(text)
}

pub fn holds(conditions: &str, document: &str) -> bool {
    let query = Query::parse(conditions.as_bytes());
    query.unwrap_or_else(|e| panic!("{conditions}: {e}")).matches(document.as_bytes()).unwrap()
}

pub fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

pub fn array_of(element: &str, count: usize) -> String {
    format!("[{}]", vec![element; count].join(","))
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}
