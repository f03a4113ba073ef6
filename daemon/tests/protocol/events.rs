//! What subscribers are told, and when.

use std::io::Write;
use std::thread;

use crate::bytes::*;
use crate::support::{Daemon, Raw, frame, set_frame, str_frame, wait_until};

fn subscriber(daemon: &Daemon, topics: &[&str]) -> Raw {
    let mut raw = daemon.raw();
    topics.iter().for_each(|topic| assert_eq!(raw.call(&str_frame(0x20, topic)), DONE));
    raw
}

/// A push as `type topic key`, or `lagged`.
#[track_caller]
fn describe((first, push): (u8, Vec<u8>)) -> String {
    assert_eq!(first, PUSH);
    if push == [0x15] {
        return "lagged".into();
    }
    let mut rest = &push[2..];
    let [topic, key] = [(); 2].map(|()| {
        let length = u16::from_le_bytes(*rest.first_chunk().unwrap());
        rest.split_off(..2 + usize::from(length)).unwrap()[2..].escape_ascii()
    });
    assert_eq!((push[0], rest.len()), (OK, 8));
    format!("{} {topic} {key}", push[1])
}

/// The pushes so far. A last event on a topic of its own shows that there are no more.
fn told(raw: &mut Raw) -> Vec<String> {
    raw.send(&[str_frame(0x20, "t:end:*"), set("end:of:the:pushes", b"1")].concat());
    let pushes =
        std::iter::repeat_with(|| raw.receive()).filter(|frame| *frame != DONE).map(describe);
    pushes.take_while(|push| !push.ends_with("end:of:the:pushes")).collect()
}

fn write_all(raw: &mut Raw, requests: &[Vec<u8>]) {
    requests.iter().for_each(|request| assert_eq!(raw.call(request), DONE));
}

/// Pipelines SETs of `a:b:0` and onward, and takes all their replies.
fn burst(daemon: &Daemon, count: usize) {
    let mut raw = daemon.raw();
    let requests: Vec<_> =
        (0..count).flat_map(|number| set(format!("a:b:{number}"), b"1")).collect();
    let mut sending = raw.0.try_clone().unwrap();
    let sender = thread::spawn(move || sending.write_all(&requests).unwrap());
    assert!((0..count).all(|_| raw.receive() == DONE));
    sender.join().unwrap();
}

#[test]
fn sets_and_deletes_are_told_in_order() {
    let daemon = Daemon::start(&[]);
    let mut raw = subscriber(&daemon, &["t:a:b"]);
    write_all(
        &mut daemon.raw(),
        &[set("a:b:1", b"1"), set("a:b:2:x", b"1"), del("a:b:1"), set("a:b:1", b"2")],
    );
    assert_eq!(
        told(&mut raw),
        ["2 t:a:b a:b:1", "2 t:a:b a:b:2:x", "1 t:a:b a:b:1", "2 t:a:b a:b:1"]
    );
}

#[test]
fn a_pattern_matches_whole_parts_and_overlapping_ones_tell_once() {
    let daemon = Daemon::start(&["--keys", "any"]);
    let events = ["2 t:a:b a:b:1", "2 t:a:bb a:bb:1", "2 t:aa:b aa:b:1", "2 r:default loose"];
    let cases: [(&[&str], &[&str]); 6] = [
        (&["t:a:b"], &events[..1]),
        (&["t:a:*"], &events[..2]),
        (&["t:*"], &events[..3]),
        (&["r:default"], &events[3..]),
        (&["r:*"], &events[3..]),
        (&["t:a:b", "t:a:b", "t:a:*", "t:*", "r:*", "r:default"], &events),
    ];
    let subscribers = cases.map(|(topics, expected)| (subscriber(&daemon, topics), expected));
    write_all(&mut daemon.raw(), &["a:b:1", "a:bb:1", "aa:b:1", "loose"].map(|key| set(key, b"1")));
    for (mut raw, expected) in subscribers {
        assert_eq!(told(&mut raw), expected);
    }
}

#[test]
fn env_topics_have_three_parts() {
    let daemon = Daemon::start(&["--keys", "env"]);
    let mut raw = subscriber(&daemon, &["t:e:a:b", "t:f:a:*"]);
    assert_eq!(refusal(raw.call(&str_frame(0x20, "t:a:b"))), BAD_PAYLOAD);
    write_all(&mut daemon.raw(), &["e:a:b:1", "e:a:c:1", "f:a:c:1"].map(|key| set(key, b"1")));
    assert_eq!(told(&mut raw), ["2 t:e:a:b e:a:b:1", "2 t:f:a:c f:a:c:1"]);
}

#[test]
fn only_the_lowest_flag_suppresses_the_event() {
    let daemon = Daemon::start(&[]);
    let mut raw = subscriber(&daemon, &["t:a:b"]);
    write_all(
        &mut daemon.raw(),
        &[1, 254, 255].map(|flags| set_frame(1, flags, format!("a:b:{flags}"), b"1", 0)),
    );
    assert_eq!(stat(&mut daemon.raw(), Stat::Keys), 3);
    assert_eq!(told(&mut raw), ["2 t:a:b a:b:254"]);
}

#[test]
fn expiry_eviction_and_a_delete_of_nothing_are_not_told() {
    let daemon = Daemon::start(&["--max-keys", "2"]);
    let (mut raw, mut writer) = (subscriber(&daemon, &["t:a:b"]), daemon.raw());
    write_all(&mut writer, &[set_frame(1, 1, "a:b:brief", b"1", 1)]);
    wait_until("it expires", || stat(&mut writer, Stat::Keys) == 0);
    write_all(&mut writer, &["a:b:1", "a:b:2", "a:b:3"].map(|key| set_frame(1, 1, key, b"1", 0)));
    assert_eq!(stat(&mut writer, Stat::Evictions), 1);
    assert_eq!(writer.call(&del("a:b:brief")), MISSING);
    assert_eq!(told(&mut raw), [""; 0]);
}

#[test]
fn a_change_can_be_read_by_the_time_it_is_told() {
    let daemon = Daemon::start(&[]);
    let (mut raw, mut writer, reader) =
        (subscriber(&daemon, &["t:a:b"]), daemon.raw(), daemon.client());
    for number in 0..500 {
        let value = number.to_string();
        writer.send(&set("a:b:c", value.as_bytes()));
        assert_eq!(describe(raw.receive()), "2 t:a:b a:b:c");
        assert_eq!(reader.peek("a:b:c").unwrap().as_deref(), Some(value.as_bytes()));
        writer.send(&del("a:b:c"));
        assert_eq!(describe(raw.receive()), "1 t:a:b a:b:c");
        assert!(reader.peek("a:b:c").unwrap().is_none());
        assert_eq!([writer.receive(), writer.receive()], [DONE, DONE]);
    }
}

#[test]
fn a_backlog_comes_before_the_reply_to_unsubscribe_and_no_push_after_it() {
    let daemon = Daemon::start(&[]);
    let mut raw = subscriber(&daemon, &["t:a:b", "t:a:b", "t:x:y"]);
    burst(&daemon, 30_000);
    raw.send(&str_frame(0x21, "t:a:b"));
    assert!((0..30_000).all(|_| raw.receive().0 == PUSH));
    assert_eq!(raw.receive(), DONE);
    assert_eq!(raw.call(&str_frame(0x21, "t:never:subscribed")), DONE);
    write_all(&mut daemon.raw(), &[set("a:b:c", b"1"), set("x:y:z", b"1")]);
    assert_eq!(told(&mut raw), ["2 t:x:y x:y:z"]);
}

#[test]
fn a_topic_is_freed_with_its_last_subscriber() {
    let daemon = Daemon::start(&[]);
    let (mut first, second) =
        (subscriber(&daemon, &["t:a:b", "t:a:c"]), subscriber(&daemon, &["t:a:b"]));
    assert_eq!(stat(&mut first, Stat::Topics), 2);
    write_all(&mut first, &[str_frame(0x21, "t:a:b"), str_frame(0x21, "t:a:c")]);
    assert_eq!(stat(&mut first, Stat::Topics), 1);
    drop(second);
    wait_until("the topic is freed", || stat(&mut first, Stat::Topics) == 0);
}

#[test]
fn a_flush_sends_subscribers_the_lagged_notice() {
    let daemon = Daemon::start(&[]);
    let (mut raw, mut writer) = (subscriber(&daemon, &["t:a:b", "t:*"]), daemon.raw());
    write_all(&mut writer, &[frame(0x4a, &[]), set("a:b:c", b"1"), PING.to_vec()]);
    assert_eq!(told(&mut raw), ["lagged", "2 t:a:b a:b:c"]);
}

#[test]
fn a_subscriber_that_keeps_reading_loses_nothing_of_a_burst() {
    let daemon = Daemon::start(&[]);
    let mut raw = subscriber(&daemon, &["t:a:b"]);
    thread::scope(|scope| {
        scope.spawn(|| burst(&daemon, 10_000));
        for number in 0..10_000 {
            assert_eq!(describe(raw.receive()), format!("2 t:a:b a:b:{number}"));
        }
    });
    assert_eq!(stat(&mut raw, Stat::Lagged), 0);
}

#[test]
fn a_subscriber_that_stops_blocks_no_writer_and_is_told_of_every_gap() {
    const COUNT: usize = 50_000;
    let daemon = Daemon::start(&["--pubsub-capacity", "100"]);
    let mut raw = subscriber(&daemon, &["t:a:b"]);
    burst(&daemon, COUNT);

    let (mut next, mut warned, mut missed) = (0, false, 0);
    while next < COUNT {
        let push = describe(raw.receive());
        if let Some(number) = push.strip_prefix("2 t:a:b a:b:") {
            let skipped = number.parse::<usize>().unwrap().checked_sub(next).expect("in order");
            assert_eq!(skipped > 0, warned, "at {number}");
            (next, missed) = (next + skipped + 1, missed + skipped);
        }
        warned = push == "lagged";
    }
    assert!(missed > 0);
    assert_eq!(stat(&mut raw, Stat::Lagged), missed as u64);
}

#[test]
fn pushes_come_only_between_replies_on_a_shared_connection() {
    let daemon = Daemon::start(&[]);
    let (mut raw, value) = (subscriber(&daemon, &["t:a:b"]), vec![b'v'; 300_000]);
    write_all(&mut raw, &[set("big:value:1", &value)]);
    raw.send(&get("big:value:1").repeat(30));
    burst(&daemon, 1000);
    let (pushes, replies): (Vec<_>, Vec<_>) =
        (0..1030).map(|_| raw.receive()).partition(|frame| frame.0 == PUSH);
    assert!(replies == vec![found(1, &value); 30]);
    assert!(
        pushes
            .into_iter()
            .map(describe)
            .eq((0..1000).map(|number| format!("2 t:a:b a:b:{number}")))
    );
}
