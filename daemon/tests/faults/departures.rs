//! Clients that go away, or stop listening.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use localcached_client::{Client, ConnectOptions, Event, Format, SetOptions};
use nix::sys::signal::Signal::SIGCONT;

use crate::procfs;
use crate::support::{Actor, Daemon, PATIENCE, act, wait_until};
use crate::system::fork;
use crate::values::{KEY, borrow, churn, number_of, numbered, set};

#[test]
fn five_thousand_killed_clients_leave_nothing_in_the_daemon() {
    if act(|socket| {
        let options = ConnectOptions::new().socket(socket).timeout(PATIENCE);
        let writer = Client::connect_with(&options.clone().shared_memory(false)).unwrap();
        let (mut ready, mut tell_ready) = UnixStream::pair().unwrap();
        ready.set_read_timeout(Some(PATIENCE)).unwrap();
        while let Some(rounds) = Actor::hear() {
            for round in 0..rounds.parse().unwrap() {
                // Each round's guards hold a value that the next round makes dead.
                set(&writer, KEY, numbered(round, 64 << 10));
                let mut attach = |holds: bool| {
                    let cache = Client::connect_with(&options).unwrap();
                    let _held = holds.then(|| borrow(&cache, KEY));
                    tell_ready.write_all(&[0]).unwrap();
                    loop {
                        std::thread::park();
                    }
                };
                let clients: Vec<_> = (0..50).map(|at| fork(|| attach(at % 2 == 0))).collect();
                ready.read_exact(&mut [0; 50]).unwrap();
                clients.into_iter().for_each(|client| client.kill());
            }
            Actor::tell("killed");
        }
    }) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let mut parent = Actor::spawn(&daemon.socket());
    let mut kill_rounds = |rounds: u32| {
        assert_eq!(parent.ask(rounds), "killed");
        wait_until("the daemon has forgotten them", || {
            let report = daemon.report();
            report["readers"]["attached"] == 0
                && report["connections"]["open"] == 2
                && report["memory"]["pinned_dead_bytes"] == 0
                && report["memory"]["spare_bytes"] == 0
        });
    };
    let measure = || {
        let pid = daemon.pid();
        (procfs::descriptors(pid).len(), procfs::resident_bytes(pid))
    };
    kill_rounds(1);
    let (before, used) = (measure(), daemon.number("/memory/slab_bytes"));
    (0..5).for_each(|_| kill_rounds(20));

    assert_eq!(daemon.number("/reads/arena_hits"), 2525);
    assert_eq!(daemon.number("/memory/slab_bytes"), used);
    assert!(procfs::mapped(daemon.pid(), "localcached-reader").is_empty());
    wait_until("the descriptors are back", || measure().0 <= before.0);
    // A page for each client would be 20 MB.
    assert!(measure().1 < before.1 + (2 << 20), "from {before:?} to {:?}", measure());
}

#[test]
fn a_pin_outlives_its_connection_and_its_client() {
    let daemon = Daemon::start(&[]);
    let writer = daemon.socket_client();
    set(&writer, KEY, numbered(7, 4096));
    let (held, unpinned) = (borrow(&daemon.client(), KEY), daemon.client());
    drop(unpinned);
    // Once the reader without a pin is forgotten, the daemon has looked at both.
    wait_until("only the pin is left", || {
        daemon.number("/connections/open") == 2 && daemon.number("/readers/attached") == 1
    });
    churn(&writer, KEY, 4096);
    writer.flush().unwrap();
    wait_until("the dead value is counted", || daemon.number("/memory/pinned_dead_bytes") > 0);
    assert_eq!(number_of(&held, 4096), 7);

    drop(held);
    wait_until("the pin and its reader are gone", || {
        daemon.number("/readers/attached") + daemon.number("/memory/pinned_dead_bytes") == 0
    });
}

#[test]
fn a_subscriber_paused_through_a_million_events_costs_bounded_memory_and_is_told() {
    if act(|socket| {
        let mut events = Client::connect(socket).unwrap().subscribe("t:*").unwrap();
        Actor::tell("subscribed");
        Actor::hear();
        let (mut gaps, mut received) = (0, 0);
        loop {
            match events.recv().unwrap() {
                Event::TableChanged(change) if change.key == b"a:b:last" => break,
                Event::Lagged => gaps += 1,
                _ => received += 1,
            }
        }
        Actor::tell(format!("{gaps} {received}"));
    }) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let mut subscriber = Actor::spawn(&daemon.socket());
    assert_eq!(subscriber.listen(), "subscribed");
    procfs::freeze(subscriber.pid());

    let writer = daemon.socket_client();
    let entries: Vec<_> = (0..1000).map(|number| (format!("a:b:{number}"), "1")).collect();
    let publish = |thousands| {
        (0..thousands)
            .for_each(|_| writer.set_many(&entries, Format::Raw, SetOptions::new()).unwrap());
        procfs::resident_bytes(daemon.pid())
    };
    // The queue is full well before the first reading.
    let (early, late) = (publish(200), publish(800));
    assert!(late < early + (2 << 20), "it grew from {early} to {late} bytes");
    set(&writer, "a:b:last", "1");

    subscriber.signal(SIGCONT);
    let tally = subscriber.ask("catch up");
    assert_eq!(tally, format!("1 {}", 1_000_000 - daemon.number("/events/lagged")));
}
