//! Seeded random commands, sent to both servers and compared reply by reply.

mod cases;
mod command;
mod coverage;
mod events;
mod forms;
mod generator;
mod matching;
mod twins;
mod words;

use fastrand::Rng;

use crate::reference::Servers;
use crate::replies::{bytes, items};
use crate::seed::rounds;
use command::Command;
use generator::Generator;
use twins::Twins;

const ROUNDS: u64 = 400;
const COMMANDS_IN_A_ROUND: usize = 300;
const CONNECTIONS: usize = 3;

#[test]
fn random_commands_get_the_replies_of_redis_in_resp2() {
    compare("2");
}

#[test]
fn random_commands_get_the_replies_of_redis_in_resp3() {
    compare("3");
}

fn compare(protocol: &str) {
    let servers = Servers::start();
    let mut twins = Twins::connect(&servers, CONNECTIONS);
    let mut generator = Generator::new(Rng::with_seed(0));
    for command in [generator.wrong_lengths(), generator.questions_about_keys()].concat() {
        twins.run(0, &command);
    }
    rounds(ROUNDS, |mut rng| {
        twins.forget_history();
        twins.run(0, &Command::of(&["FLUSHALL"]));
        for connection in 0..CONNECTIONS {
            twins.run(connection, &Command::of(&["HELLO", protocol]));
        }
        let mut generator = Generator::new(rng.fork());
        let mut connection = 0;
        for _ in 0..COMMANDS_IN_A_ROUND {
            if rng.u8(..4) == 0 {
                connection = rng.usize(..CONNECTIONS);
            }
            for command in generator.next(twins.mode(connection)) {
                twins.run(connection, &command);
            }
        }
        for connection in 0..CONNECTIONS {
            twins.run(connection, &Command::of(&["RESET"]));
        }
        compare_contents(&mut twins);
    });
    twins.forget_history();
    twins.coverage.assert_complete();
}

/// Finds a wrong write that no random command happened to read.
fn compare_contents(twins: &mut Twins) {
    for database in words::DATABASES {
        twins.run(0, &Command::of(&["SELECT", database]));
        let keys = twins.run(0, &Command::of(&["KEYS", "*"]));
        for key in items(&keys) {
            let read: &[&str] =
                match &*twins.run(0, &Command::of(&[b"TYPE", bytes(key)])).to_string() {
                    "hash" => &["HGETALL"],
                    "list" => &["LRANGE", "0", "-1"],
                    "set" => &["SMEMBERS"],
                    "zset" => &["ZRANGE", "0", "-1", "WITHSCORES"],
                    _ => &["GET"],
                };
            for words in [read, &["PEXPIRETIME"]] {
                let mut command = Command::of(words);
                command.words.insert(1, bytes(key).into());
                twins.run(0, &command);
            }
        }
    }
    twins.run(0, &Command::of(&["RESET"]));
}
