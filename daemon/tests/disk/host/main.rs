//! The disk's tests that need root, util-linux and libfaketime.

#[path = "../common.rs"]
mod common;
#[path = "../../support/mod.rs"]
mod support;
#[allow(dead_code, reason = "these tests use a part")]
#[path = "../../host/wrappers.rs"]
mod wrappers;

mod clocks;
mod full;
