//! Runs the Lua scripts of Redis clients, as Redis 7.0 does.
//!
//! This crate is part of the localcached daemon and is not an interface for other programs. It knows no
//! keys and no sockets: a script's commands go to a [`Host`] as RESP, and its own reply is RESP too.
//!
//! | Part | Job |
//! |---|---|
//! | `engine` | The [`Engine`]: one interpreter, with its cache of compiled scripts. |
//! | `shebang` | The `#!lua` line. |
//! | `reply` | RESP to Lua values, and back. |
//! | `library` | All that a script can call. It is read-only, so no script leaves anything for the next. |
//! | `run` | What lasts for one run of a script. |
//! | `lua` | A safe layer over Lua's C interface. No other module has unsafe code. |

mod engine;
mod library;
#[allow(unsafe_code)]
mod lua;
mod reply;
mod run;
mod shebang;

pub use self::engine::{Call, Engine, Script, Sha, sha1_hex};
pub use self::run::{ErrorLine, Host, Stop};

/// The release of Redis that scripts are told of, and the same as a number.
const REDIS_VERSION: (&str, u32) = ("7.0.0", 0x07_00_00);
/// What a script may allocate, with the garbage that has not been collected yet.
const MAX_RUN_BYTES: usize = 128 << 20;
/// How deep tables may nest in a reply, in JSON or in MessagePack.
const MAX_DEPTH: usize = 1000;
