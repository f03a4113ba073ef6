//! RSETMAP, RGETMAP and RCLEARMAP.

use crate::refused;
use crate::support::Daemon;

#[test]
fn a_mapping_is_set_read_and_cleared() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say("RGETMAP default"), "nil");
    assert_eq!(resp.say(r#"RSETMAP default {"z":"y","a":"b"}"#), "OK");
    refused(&mut resp, r#"RSETMAP default {"a":"c","b":"c"}"#, "two names");
    refused(&mut resp, "RSETMAP default [", "invalid JSON");
    assert_eq!(resp.say("RGETMAP default"), r#"{"z":"y","a":"b"}"#);

    assert_eq!(resp.say("RCLEARMAP default"), "OK");
    assert_eq!(resp.say("RGETMAP default"), "nil");
    assert_eq!(resp.say(r#"JSET k {"a":1}"#), "OK");
    assert_eq!(resp.say("GET k"), r#"{"a":1}"#);
}

#[test]
fn only_later_jsets_in_the_region_are_renamed() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for command in [
        "RCREATE people",
        "RSELECT people",
        r#"JSET earlier {"a":1}"#,
        r#"RSETMAP people {"a":"b"}"#,
        r#"JSET whole {"a":1}"#,
        "JSET part 1 $.a",
        r#"SET plain {"a":1}"#,
    ] {
        assert_eq!(resp.say(command), "OK", "{command}");
    }
    assert_eq!(resp.say("MGET earlier whole part plain"), r#"[{"a":1} {"b":1} {"b":1} {"a":1}]"#);
    assert_eq!(resp.say("JGET whole $.a"), "nil");

    let mut elsewhere = daemon.resp();
    assert_eq!(elsewhere.say(r#"JSET whole {"a":1}"#), "OK");
    assert_eq!(elsewhere.say("GET whole"), r#"{"a":1}"#);
}

#[test]
fn an_edit_does_not_swap_a_document_back() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say(r#"RSETMAP default {"a":"b","b":"a"}"#), "OK");
    assert_eq!(resp.say(r#"JSET k {"a":1,"b":2}"#), "OK");
    assert_eq!(resp.say("JSET k 3 $.a"), "OK");
    assert_eq!(resp.say("GET k"), r#"{"b":3,"a":2}"#);
}

#[test]
fn a_rename_that_would_lose_an_attribute_stores_nothing() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say(r#"RSETMAP default {"a":"b"}"#), "OK");
    assert_eq!(resp.say("JSET k {}"), "OK");
    refused(&mut resp, r#"JSET k {"a":1,"b":2}"#, "would overwrite");
    assert_eq!(resp.say("GET k"), "{}");
}
