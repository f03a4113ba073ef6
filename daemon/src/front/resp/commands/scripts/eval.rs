//! EVAL and its kin.

use std::task::Poll;

use localcached_script::Call;

use super::cache::{failure, script_of, with_engine};
use super::host::ScriptHost;
use crate::cache::{KeyUse, Part};
use crate::front::resp::commands::prelude::*;

/// How often a script starts again for keys that it did not declare, and what their names may take.
const MAX_RESTARTS: usize = 128;
const MAX_UNDECLARED_BYTES: usize = 64 << 10;

/// Runs a script outside MULTI. If it comes to a key that is not in memory before it has written anything, it
/// starts again once that is loaded.
#[inline(never)]
pub(in crate::front::resp) fn attempt(
    call: &mut RespCall<'_, '_>,
    command: &Row,
    args: Args<'_>,
) -> Poll<Replied> {
    let (start, mut loaded) = (call.out.len(), std::mem::take(&mut call.session.undeclared.loaded));
    let undeclared = loaded.iter().map(|(region, key)| KeyUse::read(region, key).part(Part::WHOLE));
    let keys = command.key_uses(call.region, args).chain(undeclared);
    let attempt = call.execute(command.need(), keys, |call| call.run(command, args));
    let undeclared = &mut call.session.undeclared;
    if attempt.is_pending() {
        undeclared.loaded = loaded;
        return attempt;
    }
    let is_lacking = matches!(attempt, Poll::Ready(Ok(()))) && !undeclared.lacking.is_empty();
    loaded.append(&mut undeclared.lacking);
    let bytes = loaded.iter().map(|(region, key)| region.len() + key.len()).sum::<usize>();
    if !is_lacking || undeclared.restarts == MAX_RESTARTS || bytes > MAX_UNDECLARED_BYTES {
        *undeclared = Default::default();
        return attempt;
    }
    (undeclared.loaded, undeclared.restarts) = (loaded, undeclared.restarts + 1);
    call.out.bytes().truncate(start);
    // Nothing is answered, so there is no commit to wait for.
    drop(call.client.finish_attempt(call.guard));
    call.client.waker.wake_by_ref();
    Poll::Pending
}

pub(super) fn eval(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let is_read_only = args.at(0).contains(&b'_');
    let (is_resp3, max_reply_bytes) = (call.out.is_resp3, call.out.room());
    call.session.undeclared.lacking.clear();
    // The host has the rest of the call meanwhile.
    let mut out = std::mem::take(call.out.bytes());
    let mut host = ScriptHost::new(call);
    let replied = with_engine(|engine| {
        let (script, key_count) = script_of(engine, args, &mut host)?;
        if is_read_only && script.writes == Some(true) {
            return Err(Failure::new(
                "Can not execute a script with write flag using *_ro command.",
            ));
        }
        host.may_write = !is_read_only && script.writes != Some(false);
        let call = Call { words: args.from(3), key_count, is_resp3, max_reply_bytes };
        engine.run(&script, call, &mut host, &mut out).map_err(failure)
    });
    *call.out.bytes() = out;
    replied
}
