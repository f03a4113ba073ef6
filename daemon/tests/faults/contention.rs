//! One key that everybody wants, with and without processes being stopped and killed.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use localcached_client::{Client, ConnectOptions, ErrorKind, Format};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL};

use crate::procfs::freeze;
use crate::support::{Actor, Daemon, act, wait_until};
use crate::values::{KEY, number_of, numbered, set};

/// Ends the threads of a scope, also when the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs until each of eight readers has seen the value change `changes` times.
fn race_on_one_key(len: usize, changes: u64) {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    set(&cache, KEY, numbered(0, len));
    let (acknowledged, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let read = |copies: bool| {
        let (mut buffer, mut last, mut seen) = (Vec::new(), 0, 0);
        while seen < changes && !done.load(SeqCst) {
            let least = acknowledged.load(SeqCst).max(last);
            let number = if copies {
                cache.get_into(KEY, &mut buffer).unwrap().expect("a live key is no miss");
                number_of(&buffer, len)
            } else {
                number_of(&cache.get(KEY).unwrap().expect("a live key is no miss"), len)
            };
            assert!(number >= least, "read {number} after {least}");
            seen += u64::from(number != last);
            last = number;
        }
    };
    thread::scope(|scope| {
        let _end = SetOnDrop(&done);
        scope.spawn(|| {
            for number in (1..).take_while(|_| !done.load(SeqCst)) {
                set(&cache, KEY, numbered(number, len));
                acknowledged.store(number, SeqCst);
            }
        });
        let readers: Vec<_> = (0..8).map(|at| scope.spawn(move || read(at % 2 == 0))).collect();
        wait_until("no reader is starved", || readers.iter().all(|reader| reader.is_finished()));
    });
}

#[test]
fn readers_of_a_small_value_under_a_busy_writer_see_it_whole_and_fresh() {
    race_on_one_key(64, 100);
}

#[test]
fn readers_of_a_mebibyte_under_a_busy_writer_see_it_whole_and_fresh() {
    race_on_one_key(1 << 20, 20);
}

#[test]
fn reads_give_a_whole_value_a_miss_or_an_error_whoever_is_stopped_or_killed() {
    if act(|socket| {
        let options = ConnectOptions::new().socket(socket);
        let cache = Client::connect_with(&options).unwrap();
        static HITS: AtomicU64 = AtomicU64::new(0);
        let load = thread::spawn(move || {
            for number in 0.. {
                let outcome = match number % 16 {
                    0 => cache.set(KEY, numbered(number, 4096), Format::Raw).map(|()| None),
                    _ => cache.get(KEY),
                };
                match outcome {
                    Ok(None) => {}
                    Ok(Some(value)) => {
                        number_of(&value, 4096);
                        HITS.fetch_add(1, SeqCst);
                    }
                    Err(error) => assert!(
                        matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Timeout),
                        "{error}"
                    ),
                }
            }
        });
        while Actor::hear().is_some() {
            let wanted = HITS.load(SeqCst) + 100;
            wait_until("reads hit", || HITS.load(SeqCst) > wanted || load.is_finished());
            Actor::tell(if load.is_finished() { "failed" } else { "reading" });
        }
    }) {
        return;
    }
    let mut daemon = Daemon::start(&[]);
    let mut clients = [(); 3].map(|()| Actor::spawn(&daemon.socket()));
    let all_read = |clients: &mut [Actor]| {
        clients.iter_mut().for_each(|client| assert_eq!(client.ask("progress"), "reading"));
    };
    for step in 0..24 {
        all_read(&mut clients);
        clients.rotate_left(1);
        match step % 4 {
            0 => clients[0] = Actor::spawn(&daemon.socket()),
            1 => {
                freeze(clients[0].pid());
                all_read(&mut clients[1..]);
                clients[0].signal(SIGCONT);
            }
            2 => {
                freeze(daemon.pid());
                thread::sleep(Duration::from_millis(10));
                daemon.signal(SIGCONT);
            }
            _ => {
                daemon.end_with(SIGKILL);
                daemon.launch();
            }
        }
    }
    all_read(&mut clients);
}
