//! What a transaction does where Redis 7.0 is no guide.

use crate::replies::show;
use crate::support::Daemon;

#[test]
fn a_message_to_oneself_never_lands_inside_the_reply_to_exec() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut client = daemon.resp();
    for command in ["HELLO 3", "SUBSCRIBE news", "MULTI", "PUBLISH news hello", "ECHO after"] {
        client.say(command);
    }
    let mut heard = [client.call(&["EXEC"]), client.receive()].map(|reply| show(&reply));
    heard.sort();
    assert_eq!(heard, [r#"[Integer(1) "after"]"#, r#"push["message" "news" "hello"]"#]);
}

#[test]
fn a_transaction_can_neither_subscribe_nor_log_in() {
    const REFUSAL: &str = "-ERR Command not allowed inside a transaction";
    let daemon = Daemon::start_with_resp(&[]);
    let mut client = daemon.resp();
    for command in ["SUBSCRIBE a", "PSUBSCRIBE a", "UNSUBSCRIBE", "PUNSUBSCRIBE", "AUTH default a"]
    {
        client.say("MULTI");
        assert_eq!(client.say(command), REFUSAL);
        assert!(client.say("EXEC").starts_with("-EXECABORT"));
    }
    client.say("MULTI");
    client.say("HELLO 3 AUTH default a");
    assert_eq!(client.say("EXEC"), format!("[{REFUSAL}]"));
}
