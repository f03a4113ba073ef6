//! From requests to the cache's operations.

use std::time::Duration;

use localcached_protocol::request::{self, Put, Remove};

use crate::cache::{Action, Condition, Expiry, Format, Op, Version};

#[inline]
pub(super) fn put<'a>(put: &Put<'a>) -> Op<'a> {
    let action = Action::Put {
        value: put.value,
        format: Format::from_code(put.format).expect("the decoder takes only known formats"),
        expiry: Expiry::given(ttl(put.ttl_ms)),
        condition: match put.condition {
            request::Condition::Always => Condition::Always,
            request::Condition::Absent => Condition::Absent,
            request::Condition::Version(version) => Condition::Version(Version(version)),
        },
    };
    ruled(put.key, action, put.quiet)
}

pub(super) fn remove<'a>(remove: &Remove<'a>) -> Op<'a> {
    ruled(remove.key, Action::Remove, remove.quiet)
}

/// An operation whose key must follow the key rule.
#[inline]
pub(super) fn ruled<'a>(key: &'a [u8], action: Action<'a>, quiet: bool) -> Op<'a> {
    Op { ruled: true, quiet, ..Op::new(key, action) }
}

#[inline]
pub(super) fn ttl(ttl_ms: u64) -> Option<Duration> {
    (ttl_ms != 0).then(|| Duration::from_millis(ttl_ms))
}
