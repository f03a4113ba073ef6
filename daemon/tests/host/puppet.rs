//! An actor that makes the calls it is told to, and says what came of each.

use std::path::Path;
use std::time::{Duration, Instant};

use localcached_client::{Client, ConnectOptions, Format, Result, SetOptions, Value};

use crate::support::{Actor, Daemon, PATIENCE};

pub const KEY: &str = "service:table:some-key";

pub fn obey(socket: &Path) {
    let cache = Client::connect_with(&ConnectOptions::new().socket(socket).timeout(PATIENCE));
    let mut held = None;
    while let Some(line) = Actor::hear() {
        let (call, argument) = line.split_once(' ').unwrap_or((&line, KEY));
        let outcome = cache.clone().and_then(|cache| run(&cache, call, argument, &mut held));
        Actor::tell(outcome.unwrap_or_else(|error| format!("{:?}", error.kind())));
    }
}

fn run(cache: &Client, call: &str, argument: &str, held: &mut Option<Value>) -> Result<String> {
    let options = SetOptions::new();
    match call {
        "get" => return Ok(describe(cache.get(argument)?.as_ref())),
        "peek" => return Ok(describe(cache.peek(argument)?.as_ref())),
        "held" => return Ok(describe(held.as_ref())),
        "minutes-left" => {
            let deadline = cache.get(argument)?.and_then(|value| value.deadline());
            let left = deadline.map(|deadline| deadline - Instant::now());
            return Ok(left.map_or(0, |left| left.as_secs() / 60).to_string());
        }
        "hold" => *held = cache.get(argument)?,
        "subscribe" => drop(cache.subscribe("t:*")?),
        "set" => cache.set(KEY, argument, Format::Raw)?,
        "set-many" => cache.set_many(&[(KEY, "2")], Format::Raw, options)?,
        "set-ttl" => drop(cache.set_ttl(KEY, Some(Duration::ZERO))?),
        "increment" => drop(cache.increment(KEY, 1, options)?),
        "del" => drop(cache.del(KEY)?),
        "del-many" => drop(cache.del_many(&[KEY], Default::default())?),
        "del-prefix" => drop(cache.del_prefix("svc:", Default::default())?),
        "get-in" => return run(&cache.region(argument)?, "get", KEY, held),
        "set-in" => return run(&cache.region(argument)?, "set", "2", held),
        "keys" => return Ok(cache.stats()?.keys.to_string()),
        "flush" => cache.flush()?,
        _ => panic!("no such call: {call}"),
    }
    Ok("ok".into())
}

fn describe(value: Option<&Value>) -> String {
    value.map_or("miss".into(), |value| {
        let how = if value.is_borrowed() { "borrowed" } else { "copied" };
        format!("{how} {}", String::from_utf8_lossy(value))
    })
}

/// Stores a value as root.
pub fn store(daemon: &Daemon, value: &str) {
    daemon.socket_client().set(KEY, value, Format::Raw).unwrap();
}
