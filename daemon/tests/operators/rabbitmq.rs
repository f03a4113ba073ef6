//! The AMQP sink against a real broker.

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use crate::broker::Broker;
use crate::support::{Daemon, wait_until};

#[test]
fn records_reach_a_broker_that_starts_late_hangs_and_is_killed() {
    let (mut broker, folder) = (Broker::prepare(), tempfile::tempdir().unwrap());
    let sinks =
        format!("default={}?queue=changes,*=file:{}/log", broker.url(), folder.path().display());
    let daemon = Daemon::start_with_resp(&["--sinks", &sinks]);
    let (mut resp, mut written) = (daemon.resp(), 0);
    let mut write_more = || {
        for _ in 0..100 {
            assert_eq!(resp.say(&format!("SET {written} v")), "OK");
            written += 1;
        }
        wait_until("the file has them", || daemon.number("/sinks/1/delivered") == written);
    };
    let until_failing =
        || wait_until("the failure shows", || daemon.report()["sinks"][0]["failure"].is_string());
    let until_confirmed =
        |count| wait_until("the broker confirms", || daemon.number("/sinks/0/delivered") == count);

    write_more();
    until_failing();
    broker.launch();
    until_confirmed(100);

    broker.signal(SIGSTOP);
    write_more();
    until_failing();
    broker.signal(SIGCONT);
    until_confirmed(200);

    broker.kill();
    write_more();
    broker.launch();
    until_confirmed(300);

    let (taken, mut next) = (broker.take("changes"), 0);
    for (route, record) in &taken {
        let key: u64 = record["key"].as_str().unwrap().parse().unwrap();
        // A batch that was not confirmed comes again.
        assert!(key <= next && route == "default.inserted" && record["payload"] == "v", "{record}");
        next += u64::from(key == next);
    }
    assert_eq!((next, daemon.number("/sinks/0/dropped")), (300, 0));
    resp.call(&[&b"SET"[..], b"escaped sixfold", &vec![0; 3 << 20]]);
    resp.say("SET after v");
    until_confirmed(301);
    assert_eq!(daemon.number("/sinks/0/dropped"), 1);
    assert!(!format!("{} {}", daemon.log(), daemon.report()).contains("SECRET"));
}
