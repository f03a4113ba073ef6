//! Scripts, whose replies must be those of Redis byte for byte.

mod random;

use crate::reference::Servers;
use crate::replies::printable;
use crate::support::Resp;

const END: &str = "+PONG\r\n";

/// Both servers, in one protocol.
struct Sides([Resp; 2]);

impl Sides {
    fn in_both_protocols(mut check: impl FnMut(&mut Self)) {
        let servers = Servers::start();
        for protocol in ["2", "3"] {
            let mut sides = Self(servers.connect());
            for side in &mut sides.0 {
                side.call(&["HELLO", protocol]);
                side.say("FLUSHALL");
            }
            check(&mut sides);
        }
    }

    /// Redis's reply, and the daemon's.
    fn ask(&mut self, words: &[&str]) -> [String; 2] {
        self.0.each_mut().map(|side| {
            side.send_bytes(&[Resp::encode(words), Resp::encode(&["PING"])].concat());
            // A reply may be a PONG itself, but has no second one.
            let first = side.line().expect("the server goes on");
            let rest = std::iter::from_fn(|| side.line()).take_while(|line| line != END);
            match first.strip_suffix("\r\n").filter(|line| line.starts_with('-')) {
                Some(error) => printable(error.as_bytes()) + &rest.collect::<String>(),
                None => std::iter::once(first.clone()).chain(rest).collect(),
            }
        })
    }

    /// Runs all the requests before it fails, so that it shows every difference.
    #[track_caller]
    fn compare<'w>(&mut self, requests: impl IntoIterator<Item = Vec<&'w str>>) {
        let differences = requests.into_iter().filter_map(|words| {
            let [redis, daemon] = self.ask(&words);
            (redis != daemon)
                .then(|| format!("{words:?}\n  Redis:  {redis:?}\n  daemon: {daemon:?}\n"))
        });
        let differences: String = differences.take(30).collect();
        assert!(differences.is_empty(), "{differences}");
    }
}

#[test]
fn each_script_of_the_table_answers_as_on_redis() {
    let lines =
        include_str!("table.lua").lines().filter(|it| !it.is_empty() && !it.starts_with("--"));
    let scripts: Vec<_> = lines.map(|line| line.replace(" NEWLINE ", "\n")).collect();
    Sides::in_both_protocols(|sides| {
        sides.compare(scripts.iter().map(|it| vec!["EVAL", it, "2", "a", "b", "x", "7"]));
    });
}

#[test]
fn the_commands_for_scripts_answer_as_on_redis() {
    // It is the name of `return 1`.
    const SHA: &str = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let requests = format!(
        "SCRIPT|FLUSH;EVALSHA|{SHA}|0;SCRIPT|LOAD|return 1;EVALSHA|{SHA}|0;EVALSHA_RO|{upper}|0;\
        SCRIPT|EXISTS|{SHA}|x;SCRIPT|FLUSH|ASYNC;SCRIPT|EXISTS|{SHA};EVAL|return 1|0;EVALSHA|{SHA}|0;\
        SCRIPT|FLUSH|x;SCRIPT|FLUSH|SYNC|x;SCRIPT|KILL;SCRIPT|LOAD|+;SCRIPT|LOAD;SCRIPT|nope;SCRIPT;\
        EVAL|return 1|-1;EVAL|return 1|2|a;EVAL|return 1|x;EVAL|return 1;EVALSHA|a|x;EVALSHA|{SHA}|x;EVAL||0;\
        EVAL_RO|return redis.call('set', 'a', 1)|0;EVAL_RO|return redis.call('get', 'a')|0;\
        EVAL_RO|return redis.call('publish', 'a', 1)|0;EVAL_RO|#!lua\nreturn 1|0;\
        EVAL_RO|#!lua flags=no-writes\nreturn 1|0;COMMAND|GETKEYS|EVAL|x|2|a|b|c;\
        MULTI;SELECT|2;EVAL|redis.call('incr', 'n') redis.call('select', 3) return redis.call('incr', 'n')|0;\
        INCR|n;EVAL|error('x')|0;EVALSHA|x|0;SCRIPT|LOAD|return 2;EXEC;GET|n;\
        WATCH|n;EVAL|return redis.call('incr', 'n')|0;MULTI;EXEC",
        upper = SHA.to_uppercase()
    );
    let servers = Servers::start();
    let mut sides = servers.connect();
    for request in requests.split(';') {
        let words: Vec<_> = request.split('|').collect();
        let [redis, daemon] = sides.each_mut().map(|side| side.call(&words));
        assert_eq!(daemon, redis, "{request}");
    }
}
