//! Looking into replies.

use std::mem::discriminant;

use crate::support::Reply;

/// The parts of an aggregate. A map's keys and values alternate, as they do in RESP2.
pub fn items(reply: &Reply) -> Vec<&Reply> {
    match reply {
        Reply::Array(items) | Reply::Map(items) | Reply::Set(items) | Reply::Push(items) => {
            items.iter().collect()
        }
        _ => Vec::new(),
    }
}

/// The bytes of a bulk string, and nothing for any other reply.
pub fn bytes(reply: &Reply) -> &[u8] {
    if let Reply::Bulk(bytes) = reply { bytes } else { &[] }
}

pub fn same_type(one: &Reply, other: &Reply) -> bool {
    discriminant(one) == discriminant(other) && (one == other || !matches!(one, Reply::Null(_)))
}

pub fn is_status(reply: &Reply, status: &str) -> bool {
    matches!(reply, Reply::Status(text) if text == status)
}

pub fn error(reply: &Reply) -> Option<&str> {
    if let Reply::Error(text) = reply { Some(text) } else { None }
}

/// How the daemon must word an error of Redis's. What it quotes of a request cannot steer a terminal.
pub fn printable(error: &[u8]) -> String {
    String::from_utf8_lossy(error).replace(char::is_control, " ")
}

/// A form for people, which is also a key to sort by.
pub fn show(reply: &Reply) -> String {
    let parts = || items(reply).into_iter().map(show).collect::<Vec<_>>().join(" ");
    match reply {
        Reply::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Reply::Verbatim(bytes) => format!("verbatim \"{}\"", bytes.escape_ascii()),
        Reply::Array(_) => format!("[{}]", parts()),
        Reply::Set(_) => format!("set[{}]", parts()),
        Reply::Push(_) => format!("push[{}]", parts()),
        Reply::Map(_) => format!("map[{}]", parts()),
        other => format!("{other:?}"),
    }
}
