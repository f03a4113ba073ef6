//! Holds scripts to their callers' roles and regions. The server knows only the daemon's own user, and a
//! script can name any key that it likes.

use std::sync::LazyLock;

use localcached_protocol::names::DEFAULT_REGION;

use super::error::{Result, failure};
use super::keys::{REGION_PREFIX, prefix_of};
use crate::model::Role;
use crate::tier::upstream::{RedisCommand, Sender};

/// As one line, so that the lines of the script keep their numbers.
static PRELUDE: LazyLock<String> = LazyLock::new(|| {
    let lines = include_str!("confine.lua").lines().map(str::trim);
    let code: Vec<_> = lines.filter(|line| !line.starts_with("--")).collect();
    code.join(" ").replace("$RESERVED", REGION_PREFIX)
});

/// Whether it may use keys besides those that it names.
pub(super) fn is_script(command: &RedisCommand) -> bool {
    let name = command.name();
    name.starts_with(b"eval") || name.starts_with(b"fcall")
}

/// Leaves any other command as it is.
pub(super) fn confine(command: &mut RedisCommand, region: &str, sender: Sender) -> Result<()> {
    let is_free = region == DEFAULT_REGION && sender.role == Role::Admin && !sender.is_limited;
    match &*command.name() {
        b"fcall" | b"fcall_ro" if sender.is_limited => Err(failure(
            "a function could reach outside the region, so a user who is limited to regions cannot call one",
        )),
        b"evalsha" | b"evalsha_ro" if !is_free => {
            Err(failure("a script cannot be held to its region without its text; use EVAL"))
        }
        b"eval" | b"eval_ro" => {
            if !command.is_write {
                command.words[0] = b"EVAL_RO".into();
            }
            if !is_free {
                let script = &mut command.words[1];
                // A line of flags must stay the first.
                let line_end = script.iter().position(|&byte| byte == b'\n');
                let at = line_end.filter(|_| script.starts_with(b"#!")).map_or(0, |end| end + 1);
                // A region's name has no character that a Lua string would need escaped.
                script.splice(at..at, PRELUDE.replace("$PREFIX", &prefix_of(region)).into_bytes());
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
