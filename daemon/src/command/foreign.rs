//! *Foreign* commands: those that we do not offer, and that an upstream may run for us.
//!
//! Only the upstream's own table knows their keys, so four rows stand for all of them.

use localcached_syntax::Args;

use super::failure::Failure;
use super::table::{Blocking, Command, QUOTED_BYTES};
use super::word::quoted_start;
use crate::cache::delegate::{self, Unfit};
use crate::cache::{CacheGuard, Format, Operation, RedisCommand, Role};

pub(super) const NAME: &str = "(upstream)";

const READ: Command =
    Command::read(NAME, -2, Operation::Inspect, |_, _, _| Err(Failure::SYNTAX)).only_upstream();
const WRITE: Command = READ.role(Role::Writer);
/// The upstream does the waiting, so nothing in this is looked at.
const WAITS: Blocking = Blocking { format: Format::List, timeout_at: 0, has_one_source: false };

pub const ROWS: [Command; 4] = [READ, WRITE, READ.blocking(WAITS), WRITE.blocking(WAITS)];

/// Which of [`ROWS`] stands for the command. `None` if there is no upstream that knows it.
pub fn row_of(guard: &CacheGuard<'_>, args: Args<'_>) -> Result<Option<usize>, Failure> {
    Ok(describe(guard, args)?.map(|it| usize::from(it.is_write) + 2 * usize::from(it.may_block)))
}

pub(super) fn describe(
    guard: &CacheGuard<'_>,
    args: Args<'_>,
) -> Result<Option<RedisCommand>, Failure> {
    match delegate::describe(guard, args.map(<[u8]>::to_vec)) {
        Ok(command) => Ok(Some(command)),
        Err(Unfit::Unknown) => Ok(None),
        Err(Unfit::Arity(name)) => Err(Failure::arity(&name)),
        // Clients that try a command to see whether it is offered look for these first words.
        Err(Unfit::Refused(reason)) => {
            let name = quoted_start(args.at(0), QUOTED_BYTES);
            Err(Failure::quoting("unknown command '", name, &format!("': {reason}")))
        }
    }
}
