//! What scripts do where Redis is no guide. The rest is compared with it in `tests/redis/scripts`.

mod bounds;
#[cfg(feature = "disk")]
mod disk;
mod long;
mod roles;
mod sandbox;

use crate::support::Resp;

/// Runs a script without keys, and gives its reply as text.
#[track_caller]
fn eval(resp: &mut Resp, script: &str) -> String {
    resp.call(&["EVAL", script, "0"]).to_string()
}

#[track_caller]
fn assert_fails(resp: &mut Resp, script: &str, reason: &str) {
    let reply = eval(resp, script);
    assert!(reply.starts_with('-') && reply.contains(reason), "{script:.200}: {reply:.300}");
}
