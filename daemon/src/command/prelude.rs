//! What the files of commands share.

pub use localcached_syntax::Args;

pub use super::failure::{Failure, Replied};
pub use super::out::Out;
pub use super::table::{Command, flag, uses};
pub use super::word::{self, Word, integer};
pub use crate::cache::{
    Delegation, Effect, EventClasses, Expiry, Format, KeyUse, Misses, Naming, Operation, Part,
    Refusal, Result, Transaction,
};
