//! Stands in for scripts in a build without them.

use std::task::Poll;

use crate::front::resp::commands::prelude::*;

const MISSING: Failure =
    Failure::coded("ERR", "this localcached was built without the cargo feature `scripts`");

pub(super) fn refuse(_: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    Err(MISSING)
}

pub(in crate::front::resp) fn route(
    _: &RespCall<'_, '_>,
    _: &'static Row,
    _: Args<'_>,
) -> Result<&'static Row, Failure> {
    Err(MISSING)
}

pub(in crate::front::resp) fn attempt(
    _: &mut RespCall<'_, '_>,
    _: &Row,
    _: Args<'_>,
) -> Poll<Replied> {
    Err(MISSING).into()
}
