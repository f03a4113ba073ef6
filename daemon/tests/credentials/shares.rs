//! What one user may take of a limit that all share.

use crate::guarded::Guarded;

#[test]
fn a_user_has_a_quarter_of_the_patterns_however_many_connections_it_opens() {
    let guarded = Guarded::start();
    let [greedy, modest] = ["greedy", "modest"].map(|name| guarded.add_key(name));
    let [mut first, mut second, mut other] =
        [&greedy, &greedy, &modest].map(|key| guarded.resp_as(key));
    for number in 0..256 {
        first.succeeds(&format!("PSUBSCRIBE {number}*"));
    }
    other.succeeds("PSUBSCRIBE theirs*");
    for pattern in ["new*", "theirs*"] {
        assert!(second.call(&format!("PSUBSCRIBE {pattern}")).contains("a user takes at most 256"));
    }

    second.succeeds("PSUBSCRIBE 0*");
    first.succeeds("PUNSUBSCRIBE 0*");
    second.fails("PSUBSCRIBE new*", "ERR");
    first.succeeds("PUNSUBSCRIBE 1*");
    second.succeeds("PSUBSCRIBE new*");
}

#[test]
fn an_admin_may_take_all_the_patterns() {
    let guarded = Guarded::start();
    let mut admin = guarded.admin();
    for number in 0..1024 {
        admin.succeeds(&format!("PSUBSCRIBE {number}*"));
    }
    assert!(admin.call("PSUBSCRIBE new*").contains("the daemon takes at most 1,024"));
}
