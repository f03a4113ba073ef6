//! The keyspace notifications and the invalidations that random commands give, compared command by command.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::command::Command;
use super::generator::Generator;
use super::twins::Mode;
use crate::reference::Servers;
use crate::replies::{bytes, is_status, items, show};
use crate::seed::rounds;
use crate::support::{Reply, Resp};

const ROUNDS: u64 = 100;
const COMMANDS_IN_A_ROUND: usize = 200;
const SCRIPT: &str = "return redis.pcall(unpack(ARGV))";

/// The connections to one server.
struct Side {
    /// The first tracks what it reads.
    workers: [Resp; 2],
    /// In RESP2. It gets the first worker's invalidations.
    redirected: Resp,
    redirected_id: String,
    /// In RESP3. It gets the notifications, and tracks every key.
    observer: Resp,
}

/// What one command has caused. Redis joins and reorders invalidations, so they are compared as sets.
#[derive(Debug, Default, PartialEq)]
struct Heard {
    notifications: Vec<String>,
    broadcast: BTreeSet<String>,
    redirected: BTreeSet<String>,
}

impl Side {
    fn connect(address: &str) -> Self {
        let [first, second, mut redirected, mut observer] =
            [(); 4].map(|()| Resp::connect(address));
        let redirected_id = redirected.say("CLIENT ID");
        redirected.say("SUBSCRIBE __redis__:invalidate");
        observer.say("HELLO 3");
        for command in ["CONFIG SET notify-keyspace-events KEAnm", "CLIENT TRACKING ON BCAST"] {
            assert_eq!(observer.say(command), "OK");
        }
        observer.say("PSUBSCRIBE __key*");
        Self { workers: [first, second], redirected, redirected_id, observer }
    }

    fn begin_round(&mut self, options: &str) {
        for command in ["RESET", "FLUSHALL"] {
            self.workers.iter_mut().for_each(|worker| drop(worker.say(command)));
        }
        let command = format!("CLIENT TRACKING ON REDIRECT {}{options}", self.redirected_id);
        assert_eq!(self.workers[0].say(&command), "OK");
        self.heard();
    }

    fn heard(&mut self) -> Heard {
        let mut heard = Heard::default();
        let keys = |push: &Reply| match items(push).last().expect("it has a payload") {
            Reply::Array(keys) => keys.iter().map(show).collect(),
            flush => vec![show(flush)],
        };
        for push in pushed(&mut self.observer) {
            match items(&push)[0].to_string().as_str() {
                "invalidate" => heard.broadcast.extend(keys(&push)),
                _ => {
                    heard.notifications.push(items(&push)[2..].iter().map(|it| show(it)).collect())
                }
            }
        }
        heard.redirected.extend(pushed(&mut self.redirected).iter().flat_map(keys));
        heard
    }
}

fn pushed(resp: &mut Resp) -> Vec<Reply> {
    resp.send(&["PING", "end"]);
    let is_end = |reply: &Reply| matches!(&*reply.to_string(), "end" | "[pong end]");
    std::iter::repeat_with(|| resp.receive()).take_while(|reply| !is_end(reply)).collect()
}

/// The next commands for a worker, now and then within a script or after CLIENT CACHING.
fn next(
    generator: &mut Generator,
    rng: &mut Rng,
    (mode, opting): (Mode, &str),
    redis: &mut Resp,
) -> Vec<Command> {
    let mut commands = generator.next(mode);
    commands.retain(|command| {
        let name = command.name();
        // Redis refuses a number of keys such as " 1", and yet tracks that many.
        let counts_keys =
            ["ZUNION", "ZINTER", "ZDIFF", "ZINTERCARD", "SINTERCARD"].contains(&&*name);
        let count = command.keyword(1);
        let is_miscounted =
            counts_keys && !count.parse::<u8>().is_ok_and(|it| it.to_string() == count);
        !is_miscounted
            && !name.ends_with("SUBSCRIBE")
            && !["RESET", "HELLO", "PUBLISH"].contains(&&*name)
    });
    if rng.u8(..6) == 0 {
        for command in &mut commands {
            // Redis 7.0 tracks the keys that a script declares, in place of those that it reads.
            let keys =
                redis.call(&[&["COMMAND", "GETKEYS"].map(Vec::from)[..], &command.words].concat());
            let keys: Vec<_> = items(&keys).into_iter().map(|key| bytes(key).to_vec()).collect();
            let start = ["EVAL", SCRIPT, &keys.len().to_string()].map(Vec::from);
            command.words.splice(..0, start.into_iter().chain(keys));
        }
    }
    if rng.u8(..3) == 0 {
        commands.insert(0, Command::of(&["CLIENT", "CACHING", opting]));
    }
    commands
}

#[test]
fn random_commands_give_the_notifications_and_invalidations_of_redis() {
    let servers = Servers::start();
    let mut sides = servers.addresses().map(|address| Side::connect(&address));
    let ([mut adviser, _], mut counts) = (servers.connect(), [0; 3]);
    rounds(ROUNDS, |mut rng| {
        let options = rng.choice(["", "", " NOLOOP", " OPTIN", " OPTOUT"]).unwrap();
        let opting = if options == " OPTIN" { "YES" } else { "NO" };
        sides.iter_mut().for_each(|side| side.begin_round(options));
        let (mut generator, mut modes) = (Generator::new(rng.fork()), [Mode::default(); 2]);
        let mut history = Vec::new();
        for _ in 0..COMMANDS_IN_A_ROUND {
            let worker = rng.usize(..2);
            for command in next(&mut generator, &mut rng, (modes[worker], opting), &mut adviser) {
                let [reply, _] = sides.each_mut().map(|side| {
                    command.send(&mut side.workers[worker]);
                    side.workers[worker].receive()
                });
                match command.name().as_str() {
                    "MULTI" | "DISCARD" if !is_status(&reply, "OK") => {}
                    "MULTI" => modes[worker].in_transaction = true,
                    "EXEC" | "DISCARD" => modes[worker].in_transaction = false,
                    _ => {}
                }
                history.push(format!("{worker}> {command}\n      {:.100}", show(&reply)));
            }
            let [redis, daemon] = sides.each_mut().map(Side::heard);
            assert!(
                redis == daemon,
                "{}\nwith{options}\n redis: {redis:?}\ndaemon: {daemon:?}",
                history.join("\n")
            );
            let lengths =
                [redis.notifications.len(), redis.broadcast.len(), redis.redirected.len()];
            counts = [0, 1, 2].map(|at| counts[at] + lengths[at]);
        }
    });
    assert!(counts.iter().all(|&count| count > 0), "{counts:?}");
}

#[test]
fn the_setting_and_the_options_of_tracking_are_read_as_by_redis() {
    let settings = ["KEA", "AKEnm", "gnKm$dt", "Ex", "Elg", "g$lshzxetd", "K", "Q", "KE\u{e9}"];
    let settings = settings.map(|letters| {
        format!("CONFIG SET notify-keyspace-events {letters}, CONFIG GET notify-keyspace-events")
    });
    let tracking = "CACHING YES, TRACKING, TRACKING MAYBE, TRACKING ON JUNK, TRACKING ON REDIRECT, \
        TRACKING ON REDIRECT x, TRACKING ON REDIRECT 99999, TRACKING ON REDIRECT -1, TRACKING ON PREFIX a, \
        TRACKING ON BCAST OPTIN, TRACKING ON OPTIN OPTOUT, TRACKING ON, CACHING YES, CACHING NO, CACHING X, \
        TRACKING ON BCAST, TRACKING ON OPTIN NOLOOP, CACHING NO, CACHING YES, TRACKING ON OPTOUT, \
        TRACKING OFF, TRACKING ON OPTOUT, CACHING NO, TRACKING OFF PREFIX a, \
        TRACKING ON BCAST PREFIX ab PREFIX a, TRACKING ON BCAST PREFIX b PREFIX ab, \
        TRACKING ON BCAST PREFIX abc, TRACKING ON BCAST PREFIX c NOLOOP, TRACKING ON, TRACKING OFF, \
        TRACKING ON BCAST, TRACKING ON BCAST PREFIX a";
    let tracking =
        tracking.split(", ").map(|it| format!("CLIENT {it}, CLIENT TRACKINGINFO, CLIENT GETREDIR"));
    let commands: Vec<_> = settings.into_iter().chain(tracking).collect();
    super::cases::compare(&format!("{}, RESET, CLIENT GETREDIR", commands.join(", ")));
}
