//! JSON documents through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod linked_readers;
mod mappings;
mod search;
mod storing;

use support::Resp;

/// Checks that a command is refused with an error that has these words in it.
#[track_caller]
fn refused(resp: &mut Resp, command: &str, words: &str) {
    let reply = resp.say(command);
    assert!(reply.starts_with('-') && reply.contains(words), "{reply}");
}
