//! What a reader in another process can rely on.

use std::time::{Duration, Instant};

use localcached_client::{Client, ConnectOptions, DelOptions, Format, SetOptions};
use nix::sys::signal::Signal;

use crate::common::*;
use crate::support::{Actor, Daemon, PATIENCE, act, wait_until};

fn connect(socket: &std::path::Path) -> Client {
    Client::connect_with(&ConnectOptions::new().socket(socket).timeout(PATIENCE)).unwrap()
}

/// A value that tells its key and round in every word, and whose size class varies.
fn stamped(key: usize, round: u32) -> Vec<u8> {
    [key as u32, round].map(u32::to_le_bytes).concat().repeat(1 + (round as usize * 37 + key) % 300)
}

#[test]
fn reads_are_whole_and_fresh_through_overwrites_growth_and_shrinking() {
    const ACKNOWLEDGED: &str = "a:acknowledged:round";
    let live = keys("a:live", 32);
    if act(|socket| {
        let (cache, mut buffer) = (connect(socket), Vec::new());
        Actor::tell("reading");
        while let Ok(least) = read(&cache, ACKNOWLEDGED).unwrap().parse::<u32>() {
            let check = |at, value: &[u8]| {
                let round = u32::from_le_bytes(value[4..8].try_into().unwrap());
                assert!(round >= least && value == stamped(at, round), "key {at}, round {round}");
            };
            for (at, value) in cache.get_many(&live).unwrap().into_iter().enumerate() {
                check(at, &value.unwrap());
                check(at, &cache.get(&live[at]).unwrap().unwrap());
                cache.get_into(&live[at], &mut buffer).unwrap().unwrap();
                check(at, &buffer);
            }
        }
    }) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let (cache, passing, mut round) = (daemon.socket_client(), keys("a:passing", 20_000), 0);
    let mut overwrite = || {
        round += 1;
        let entries: Vec<_> =
            live.iter().enumerate().map(|(at, key)| (key, stamped(at, round))).collect();
        cache.set_many(&entries, Format::Raw, SetOptions::new()).unwrap();
        write(&cache, ACKNOWLEDGED, round.to_string());
    };
    overwrite();
    let mut reader = Actor::spawn(&daemon.socket());
    assert_eq!(reader.listen(), "reading");
    for _ in 0..3 {
        let small = daemon.number("/index/slots");
        for some in passing.chunks(250) {
            fill(&cache, some, b"1");
            overwrite();
        }
        let large = daemon.number("/index/slots");
        assert!(large > small);
        for some in passing.chunks(250) {
            cache.del_many(some, DelOptions::new()).unwrap();
            overwrite();
        }
        wait_until("the table shrinks", || {
            overwrite();
            daemon.number("/index/slots") < large / 4
        });
    }
    write(&cache, ACKNOWLEDGED, "finished");
    assert!(reader.finish().success());
    assert!(daemon.number("/reads/arena_hits") > 1000);
}

/// Answers each key that it hears with the key's value, from the arena alone.
fn peek_on_request(socket: &std::path::Path) {
    let cache = connect(socket);
    while let Some(key) = Actor::hear() {
        Actor::tell(cache.peek(&key).unwrap().as_deref().unwrap_or(b"miss").escape_ascii());
    }
}

#[test]
fn an_acknowledged_write_delete_or_flush_shows_at_once_in_another_process() {
    if act(peek_on_request) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let (cache, mut reader) = (daemon.socket_client(), Actor::spawn(&daemon.socket()));
    for round in 0..300 {
        write(&cache, KEY, round.to_string());
        assert_eq!(reader.ask(KEY), round.to_string());
        match round % 3 {
            0 => continue,
            1 => assert!(cache.del(KEY).unwrap()),
            _ => cache.flush().unwrap(),
        }
        assert_eq!(reader.ask(KEY), "miss");
    }
}

#[test]
fn reads_go_on_wherever_a_busy_daemon_is_stopped() {
    if act(peek_on_request) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let (cache, mut reader) = (daemon.socket_client(), Actor::spawn(&daemon.socket()));
    write(&cache, KEY, "steady");
    assert_eq!(reader.ask(KEY), "steady");
    let churn: Vec<_> =
        keys("a:passing", 40_000).into_iter().flat_map(|key| [key, KEY.into()]).collect();
    let writer = std::thread::spawn(move || fill(&cache, &churn, b"steady"));
    loop {
        stop(daemon.pid());
        assert_eq!([reader.ask(KEY), reader.ask("a:b:none")], ["steady", "miss"]);
        daemon.signal(Signal::SIGCONT);
        if writer.is_finished() {
            return writer.join().unwrap();
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_deadline_holds_while_the_daemon_is_stopped() {
    if act(peek_on_request) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let (cache, mut reader) = (daemon.socket_client(), Actor::spawn(&daemon.socket()));
    assert_eq!(reader.ask(KEY), "miss");
    // The time doubles until the machine is quick enough to stop the daemon within it.
    for ttl in (0..8).map(|doublings| Duration::from_millis(200 << doublings)) {
        let earliest = Instant::now() + ttl;
        cache.set_with(KEY, "brief", Format::Raw, SetOptions::new().ttl(ttl)).unwrap();
        let latest = Instant::now() + ttl;
        stop(daemon.pid());
        if reader.ask(KEY) == "brief" {
            std::thread::sleep(latest.saturating_duration_since(Instant::now()));
            return assert_eq!(reader.ask(KEY), "miss");
        }
        assert!(Instant::now() >= earliest, "it expired early");
        daemon.signal(Signal::SIGCONT);
    }
    panic!("the entry was never seen");
}

/// Borrows the value of each key that it hears, and answers whether all that it holds are intact.
fn hold_on_request(socket: &std::path::Path) {
    let (cache, mut held) = (connect(socket), Vec::new());
    while let Some(key) = Actor::hear() {
        held.extend(cache.get(key).unwrap().map(|value| (value.to_vec(), value)));
        let intact = held.iter().filter(|(copy, value)| value.is_borrowed() && *copy == **value);
        Actor::tell(format!("{} intact", intact.count()));
    }
}

#[test]
fn borrowed_bytes_stay_through_overwrite_delete_eviction_and_flush() {
    if act(hold_on_request) {
        return;
    }
    let daemon = Daemon::start(&["--max-memory", "4MiB"]);
    let (cache, mut reader) = (daemon.client(), Actor::spawn(&daemon.socket()));
    for (at, key) in ["a:b:overwritten", "a:b:deleted", "a:b:evicted"].into_iter().enumerate() {
        write(&cache, key, [at as u8 + 1; 1000]);
        assert_eq!(reader.ask(key), format!("{} intact", at + 1));
    }
    write(&cache, "a:b:overwritten", [9; 1000]);
    assert!(cache.del("a:b:deleted").unwrap());
    // Keys that are written three times are as hot as the one that was read, so they displace it.
    for round in 0..8 {
        let flood: Vec<_> = keys(&format!("a:{round}"), 4000)
            .into_iter()
            .flat_map(|key| [key.clone(), key.clone(), key])
            .collect();
        fill(&cache, &flood, &vec![0xee; [1000, 100, 1000, 3000][round % 4]]);
    }
    assert!(cache.get("a:b:evicted").unwrap().is_none());
    assert_eq!(reader.ask("a:b:none"), "3 intact");

    write(&cache, "a:b:flushed", [4; 1000]);
    assert_eq!(reader.ask("a:b:flushed"), "4 intact");
    cache.flush().unwrap();
    wait_until("the memory is swept", || daemon.number("/index/entries") == 0);
    fill(&cache, &keys("a:after", 8000), &[0xdd; 1000]);
    assert_eq!(reader.ask("a:b:none"), "4 intact");
}

#[test]
fn a_reader_that_is_stopped_or_killed_while_it_borrows_blocks_nobody() {
    if act(hold_on_request) {
        return;
    }
    let daemon = Daemon::start(&["--max-memory", "4MiB"]);
    let cache = daemon.client();
    write(&cache, KEY, [1; 1000]);
    let [mut stopped, mut killed] = [(); 2].map(|()| Actor::spawn(&daemon.socket()));
    assert_eq!([stopped.ask(KEY), killed.ask(KEY)], ["1 intact"; 2]);
    stop(stopped.pid());
    killed.signal(Signal::SIGKILL);

    // Several times the budget, so the memory around the pinned chunk must be reused.
    fill(&cache, &vec![KEY.to_owned(); 20_000], &[2; 1000]);
    assert_eq!(*cache.get(KEY).unwrap().unwrap(), [2; 1000]);
    wait_until("only the stopped reader's pin is left", || daemon.number("/readers/pins") == 1);
    stopped.signal(Signal::SIGCONT);
    assert_eq!(stopped.ask("a:b:none"), "1 intact");
}
