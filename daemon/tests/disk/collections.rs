//! Lists, sets and sorted sets on the disk.

use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, MODES, SYNC, expect, noise, restart, run, settle, succeeds};
use crate::support::{Reply, Resp, wait_until};

/// For each type: its name, two commands that fill the key `K`, one that reads it, and the reply to that.
const TYPES: [[&str; 5]; 5] = [
    ["string", "SET K a", "APPEND K b", "GET K", "ab"],
    ["hash", "HSET K h 1", "HSET K h 2", "HGETALL K", "[h 2]"],
    ["list", "RPUSH K b", "LPUSH K a", "LRANGE K 0 -1", "[a b]"],
    ["set", "SADD K s gone", "SREM K gone", "SMEMBERS K", "[s]"],
    ["zset", "ZADD K 2 y", "ZADD K -inf z", "ZRANGE K 0 -1 WITHSCORES", "[z -inf y 2]"],
];

/// Each key, with the types that it has first and last.
fn pairs() -> impl Iterator<Item = (String, [&'static str; 5], [&'static str; 5])> {
    TYPES.into_iter().flat_map(|old| TYPES.map(|new| (format!("{}-{}", old[0], new[0]), old, new)))
}

#[test]
fn a_key_changes_from_any_type_to_any_other_within_a_batch_and_across_batches() {
    for (mode, is_one_batch) in MODES.into_iter().flat_map(|mode| [(mode, true), (mode, false)]) {
        let (data, restored) = (Data::new(), Data::new());
        let mut daemon = data.start(&[&mode[..], &["--max-keys", "3"]].concat());
        let mut resp = daemon.resp();
        for (key, old, new) in pairs() {
            let steps = [old[1], old[2], "DEL K", new[1], new[2]].map(|it| it.replace('K', &key));
            // A count waits for the commit.
            let steps: Vec<_> = match is_one_batch {
                true => ["MULTI"]
                    .into_iter()
                    .chain(steps.iter().map(|it| &**it))
                    .chain(["EXEC"])
                    .collect(),
                false => vec![
                    &steps[0], "DBSIZE", &steps[1], "MULTI", &steps[2], &steps[3], "EXEC",
                    "DBSIZE", &steps[4],
                ],
            };
            steps.iter().for_each(|step| assert!(!resp.say(step).contains('-'), "{step}"));
        }
        let check = |resp: &mut Resp| {
            for (key, _, [name, _, _, read, reply]) in pairs() {
                expect(resp, &[(&format!("TYPE {key}"), name), (&read.replace('K', &key), reply)]);
            }
            expect(resp, &[("DBSIZE", "25")]);
        };
        check(&mut resp);
        restart(&mut daemon, SIGKILL);
        check(&mut daemon.resp());
        expect(&mut daemon.resp(), &[("COMPACT", "OK")]);
        restart(&mut daemon, SIGTERM);
        check(&mut daemon.resp());
        succeeds(run(&daemon, &["backup", &data.beside("backup")]));
        succeeds(restored.restore(&data.beside("backup")));
        check(&mut restored.start(&[]).resp());
    }
}

#[test]
fn warming_brings_each_type_into_memory_at_the_size_that_it_had() {
    let (data, restored) = (Data::new(), Data::new());
    let daemon = data.start(&[]);
    let mut resp = daemon.resp();
    for at in 0..500 {
        for start in ["RPUSH list", "SADD set", "ZADD zset 1"] {
            resp.say(&format!("{start} {at}"));
        }
    }
    let sizes =
        |resp: &mut Resp| ["list", "zset"].map(|it| resp.say(&format!("MEMORY USAGE {it}")));
    succeeds(run(&daemon, &["backup", &data.beside("backup")]));
    succeeds(restored.restore(&data.beside("backup")));
    let copy = restored.start(&[]);
    wait_until("it has warmed up", || copy.log().contains("warmed up"));
    expect(&mut copy.resp(), &[("LINDEX list 499", "499"), ("ZRANK zset 1", "1")]);
    assert!(copy.client().is_member("set", "499").unwrap());
    assert_eq!((sizes(&mut copy.resp()), copy.number("/disk/loads")), (sizes(&mut resp), 0));
}

#[test]
fn deadlines_outlast_a_restart_and_the_rows_of_what_has_gone_are_swept() {
    let data = Data::new();
    let mut daemon = data.start(&["--max-keys", "1"]);
    let mut resp = daemon.resp();
    for (start, kind) in [(&["RPUSH"][..], "list"), (&["SADD"], "set"), (&["ZADD", "1"], "zset")] {
        for fate in ["expires", "replaced", "stays"] {
            let key = format!("{kind}-{fate}");
            for at in 0..if fate == "stays" { 1 } else { 100 } {
                let mut words: Vec<_> = start.iter().map(|it| it.as_bytes().to_vec()).collect();
                words.insert(1, key.clone().into());
                words.push(noise(at, 10_000));
                resp.call(&words);
            }
        }
        settle(&daemon);
        expect(
            &mut resp,
            &[
                (&format!("PEXPIRE {kind}-expires 50"), "1"),
                (&format!("SET {kind}-replaced value"), "OK"),
                (&format!("EXPIRE {kind}-stays 10000"), "1"),
            ],
        );
    }
    restart(&mut daemon, SIGKILL);
    let mut resp = daemon.resp();
    wait_until("three have expired", || resp.say("DBSIZE") == "6");
    for (kind, count) in [("list", "LLEN"), ("set", "SCARD"), ("zset", "ZCARD")] {
        let left: u64 = resp.say(&format!("TTL {kind}-stays")).parse().unwrap();
        assert!((9000..=10_000).contains(&left), "{left}");
        let [stays, expired] = ["stays", "expires"].map(|fate| format!("{count} {kind}-{fate}"));
        expect(&mut resp, &[(&stays, "1"), (&expired, "0")]);
    }
    expect(&mut resp, &[("COMPACT", "OK")]);
    restart(&mut daemon, SIGTERM);
    assert!(data.bytes() < 200_000, "{}", data.bytes());
}

#[test]
fn a_member_of_a_large_set_is_tested_without_loading_the_rest() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    let members: String = (0..40_000).map(|at| format!(" member-number-{at}")).collect();
    expect(&mut daemon.resp(), &[(&format!("SADD set{members}"), "40000"), ("RPUSH list a", "1")]);
    daemon.end_with(SIGTERM);
    let daemon = data.start(&["--max-memory", "1MiB"]);
    let client = daemon.client();
    let has = |member| client.is_member("set", member).unwrap();
    assert_eq!([has("member-number-7"), has("other")], [true, false]);
    expect(&mut daemon.resp(), &[("SADD set other", "1"), ("SREM set member-number-7", "1")]);
    assert_eq!([has("member-number-7"), has("other")], [false, true]);
    assert!(client.is_member("list", "a").is_err() && !client.is_member("none", "a").unwrap());
}

/// Each collection holds the numbers of the last so many steps.
const WINDOW: usize = 300;

/// Takes steps until the daemon dies. Returns the number of the last that was acknowledged.
fn step_on(mut resp: Resp, mut last: usize, progress: &AtomicUsize) -> usize {
    loop {
        let (new, old) = (last + 1, (last + 1).wrapping_sub(WINDOW));
        let step = format!(
            "MULTI;RPUSH list {new};LTRIM list -{WINDOW} -1;SADD set {new};SREM set {old};\
             ZADD zset {new} {new};ZREM zset {old};EXEC"
        );
        let commands = step.split(';').map(|it| Resp::encode(&Vec::from_iter(it.split(' '))));
        let request = commands.collect::<Vec<_>>();
        if resp.0.get_mut().write_all(&request.concat()).is_err() {
            return last;
        }
        let replies: Option<Vec<_>> = request.iter().map(|_| resp.try_receive()).collect();
        let Some(replies) = replies else { return last };
        assert!(replies.iter().all(|reply| !reply.to_string().contains('-')), "{replies:?}");
        last += 1;
        progress.fetch_add(1, Relaxed);
    }
}

/// How many steps the daemon has. All three collections must agree.
fn steps_kept(resp: &mut Resp) -> usize {
    for command in ["MULTI", "LRANGE list 0 -1", "SMEMBERS set", "ZRANGE zset 0 -1"] {
        resp.say(command);
    }
    let number = |reply: Reply| reply.to_string().parse::<usize>().unwrap();
    let all = resp.call(&["EXEC"]).items().into_iter().map(|it| it.items().into_iter().map(number));
    let mut all: Vec<Vec<_>> = all.map(Vec::from_iter).collect();
    all[1].sort_unstable();
    let last = all[0].last().copied().unwrap_or(0);
    let expected = Vec::from_iter(last.saturating_sub(WINDOW) + 1..=last);
    assert!(all.iter().all(|numbers| *numbers == expected), "{all:?}");
    last
}

#[test]
fn collections_that_are_written_evicted_and_loaded_at_once_outlast_a_kill() {
    for mode in MODES {
        let data = Data::new();
        let (mut daemon, mut kept) = (data.start(&[&mode[..], &["--max-keys", "2"]].concat()), 0);
        for goal in [50, 400, 170] {
            let progress = &AtomicUsize::new(0);
            let acknowledged = std::thread::scope(|scope| {
                let (resp, mut reader) = (daemon.resp(), daemon.resp());
                let writer = scope.spawn(move || step_on(resp, kept, progress));
                wait_until("enough is written", || {
                    let least = kept + progress.load(Relaxed);
                    assert!(steps_kept(&mut reader) >= least);
                    least >= kept + goal || writer.is_finished()
                });
                daemon.end_with(SIGKILL);
                writer.join().unwrap()
            });
            daemon.launch();
            let least = if mode == SYNC { acknowledged } else { kept };
            kept = steps_kept(&mut daemon.resp());
            assert!((least..=acknowledged + 1).contains(&kept), "{kept} of {acknowledged}");
        }
    }
}
