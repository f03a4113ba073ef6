//! A peer that is limited to one region starts in it.

use crate::guarded::Guarded;
use crate::wire::Wire;

/// The user `ann` is limited to `mine`. The key `k` holds the name of its region. Gives an admin too.
fn daemon() -> (Guarded, Wire) {
    let guarded = Guarded::start();
    guarded.add_user("ann --role writer --regions mine", "secret");
    let mut admin = guarded.admin();
    for region in ["mine", "theirs", "default"] {
        admin.succeeds(&format!("RSELECT {region}"));
        admin.succeeds(&format!("SET k {region}"));
    }
    (guarded, admin)
}

#[test]
fn every_way_of_logging_in_leads_to_the_region() {
    let (guarded, mut admin) = daemon();
    let key = guarded.add_key("job --regions mine");
    for login in ["AUTH ann secret", "HELLO 3 AUTH ann secret", &format!("AUTH {key}")] {
        let mut wire = guarded.resp();
        wire.write(&format!("{login}\r\nGET k\r\n"));
        assert!(!wire.reply().starts_with('-'));
        assert_eq!(wire.reply(), "mine");
        assert!(wire.call("CLIENT INFO").contains(" region=mine "));
        assert!(wire.call("INFO keyspace").contains("db0:keys=1,"));
    }
    let mut text = guarded.text_as("ann secret");
    assert_eq!([text.say("GET k"), text.call("GET k")], ["mine"; 2]);
    assert_eq!(admin.call("CLIENT KILL USER ann"), "1");
    assert_eq!(text.rest(), "");
}

#[test]
fn database_zero_is_the_region() {
    let (guarded, _) = daemon();
    let mut wire = guarded.resp_as("ann secret");
    assert_eq!([wire.call("SELECT 0"), wire.call("GET k")], ["OK", "mine"]);
    let replies = ["MULTI", "SELECT 0", "GET k", "EXEC"].map(|command| wire.call(command));
    assert_eq!(replies[3], "[OK mine]");
    #[cfg(feature = "scripts")]
    assert_eq!(wire.call("EVAL redis.call('select',0);return(redis.call('get','k')) 0"), "mine");
    for command in ["SELECT 1", "RSELECT default", "RSELECT 0", "COPY k c DB 0"] {
        wire.fails(command, "NOPERM");
    }
}

#[test]
fn a_later_login_keeps_only_a_region_that_was_chosen() {
    let (guarded, _) = daemon();
    let wide = format!("AUTH {}", guarded.add_key("wide"));
    let mut wire = guarded.resp_as("ann secret");
    for (command, region) in [
        (&*wide, "default"),
        ("RSELECT theirs", "theirs"),
        (&wide, "theirs"),
        ("AUTH ann secret", "mine"),
        ("SELECT 0", "mine"),
        (&wide, "default"),
    ] {
        wire.succeeds(command);
        assert_eq!(wire.call("GET k"), region, "{command}");
    }
}
