//! When two replies count as the same. All that is not named here must be equal, types included.

use std::collections::BTreeSet;

use super::command::Command;
use super::words::DATES_MILLIS;
use crate::replies::{bytes, items, printable, same_type, show};
use crate::support::Reply;

/// Longer than any round can take, and far shorter than the day between two deadlines.
const TOLERANCE_SECONDS: u64 = 3600;

/// `previous` is Redis's reply to the connection's command before this one.
pub fn same_replies(
    command: &Command,
    redis: &[Reply],
    daemon: &[Reply],
    previous: &Reply,
) -> bool {
    if redis.len() != daemon.len() {
        return false;
    }
    if command.name().ends_with("UNSUBSCRIBE") && command.words.len() == 1 {
        return same_departures(redis, daemon);
    }
    let has_scores = command.name().trim_start_matches('B').starts_with('Z');
    redis.iter().zip(daemon).all(|(redis, daemon)| {
        if !has_scores {
            return same(command, redis, daemon, previous);
        }
        let [redis, daemon, previous] = [redis, daemon, previous].map(without_negative_zeros);
        same(command, &redis, &daemon, &previous)
    })
}

/// Messages keep their order, but the patterns that match one of them come in any.
pub fn same_messages(redis: &[Reply], daemon: &[Reply]) -> bool {
    let in_order = |messages: &[Reply]| {
        let same_publication = |one: &Reply, next: &Reply| {
            items(one).iter().rev().take(2).eq(items(next).iter().rev().take(2))
        };
        let runs = messages.chunk_by(same_publication);
        runs.map(|run| sorted(run.iter().collect(), 1)).collect::<Vec<_>>()
    };
    in_order(redis) == in_order(daemon)
}

/// Which word of a command is a scan's cursor.
pub fn cursor_place(command: &Command) -> Option<usize> {
    match command.name().as_str() {
        "SCAN" => Some(1),
        "HSCAN" | "SSCAN" | "ZSCAN" => Some(2),
        _ => None,
    }
}

/// Redis keeps the sign of a zero only in a large sorted set, and the daemon in none.
fn without_negative_zeros(reply: &Reply) -> Reply {
    match reply {
        Reply::Array(items) => Reply::Array(items.iter().map(without_negative_zeros).collect()),
        Reply::Bulk(text) if text == b"-0" => Reply::Bulk(b"0".into()),
        Reply::Double(text) if text == "-0" => Reply::Double("0".into()),
        other => other.clone(),
    }
}

/// How ZSCAN spells a large score depends on the size of Redis's set, so its value is compared.
fn with_scores_respelled(page: &[&Reply]) -> Reply {
    let respell = |(at, item): (usize, &Reply)| match at % 2 {
        0 => item.clone(),
        _ => Reply::Double(item.to_string().parse::<f64>().expect("a score").to_string()),
    };
    Reply::Array(items(page[1]).into_iter().enumerate().map(respell).collect())
}

fn same(command: &Command, redis: &Reply, daemon: &Reply, previous: &Reply) -> bool {
    if !same_type(redis, daemon) {
        return false;
    }
    let (expected, actual) = (items(redis), items(daemon));
    match (command.name().as_str(), redis, daemon) {
        ("KEYS" | "HKEYS" | "HVALS", Reply::Array(_), _) => {
            sorted(expected, 1) == sorted(actual, 1)
        }
        // A set has no order.
        ("SMEMBERS" | "SINTER" | "SUNION" | "SDIFF", Reply::Array(_) | Reply::Set(_), _) => {
            sorted(expected, 1) == sorted(actual, 1)
        }
        ("PUBSUB", Reply::Array(_), _) if command.keyword(1) == "CHANNELS" => {
            sorted(expected, 1) == sorted(actual, 1)
        }
        ("HGETALL", Reply::Array(_) | Reply::Map(_), _) => sorted(expected, 2) == sorted(actual, 2),
        (_, Reply::Error(expected), Reply::Error(actual)) => {
            printable(expected.as_bytes()) == *actual
        }
        ("SCAN" | "SSCAN", Reply::Array(_), _) => same_scan(&expected, &actual, 1),
        ("HSCAN", Reply::Array(_), _) => same_scan(&expected, &actual, 2),
        ("ZSCAN", Reply::Array(_), _) => {
            let found = [&expected, &actual].map(|page| with_scores_respelled(page));
            same_scan(&[expected[0], &found[0]], &[actual[0], &found[1]], 2)
        }
        ("RANDOMKEY" | "SRANDMEMBER" | "SPOP", Reply::Bulk(_), _) => {
            items(previous).contains(&daemon)
        }
        ("HRANDFIELD" | "ZRANDMEMBER", Reply::Bulk(_), _) => {
            grouped(&items(previous), 2).iter().any(|pair| pair[0] == daemon)
        }
        ("HRANDFIELD" | "ZRANDMEMBER", Reply::Array(_), _) => {
            valid_picks(command, &expected, &actual, &grouped(&items(previous), 2))
        }
        ("SRANDMEMBER" | "SPOP", Reply::Array(_) | Reply::Set(_), _) => {
            valid_picks(command, &expected, &actual, &grouped(&items(previous), 1))
        }
        (name, &Reply::Integer(expected @ 1..), &Reply::Integer(actual)) => match name {
            "CLIENT" => actual > 0,
            _ => expected.abs_diff(actual) <= tolerance(name, expected),
        },
        ("TIME", Reply::Array(_), _) => same_time(&expected, &actual),
        ("HELLO", Reply::Array(_) | Reply::Map(_), _) => same_greeting(&expected, &actual),
        _ => redis == daemon,
    }
}

/// A deadline that was given as a date must come back exactly.
fn tolerance(name: &str, expected: i64) -> u64 {
    let year_2100 = DATES_MILLIS[0];
    match name {
        "TTL" => TOLERANCE_SECONDS,
        "PTTL" => TOLERANCE_SECONDS * 1000,
        "EXPIRETIME" if expected < year_2100 / 1000 => TOLERANCE_SECONDS,
        "PEXPIRETIME" if expected < year_2100 => TOLERANCE_SECONDS * 1000,
        _ => 0,
    }
}

/// The items in groups of `width`, without their order.
fn sorted(items: Vec<&Reply>, width: usize) -> Vec<String> {
    let group = |group: &[&Reply]| group.iter().copied().map(show).collect();
    let mut groups: Vec<String> = items.chunks(width).map(group).collect();
    groups.sort();
    groups
}

/// A scan may repeat itself. One in a transaction cannot be followed, so it may also be unfinished.
fn same_scan(redis: &[&Reply], daemon: &[&Reply], width: usize) -> bool {
    let [_, Reply::Array(_)] = daemon else { return false };
    let found = |page: &[&Reply]| BTreeSet::from_iter(sorted(items(page[1]), width));
    let finished = |page: &[&Reply]| bytes(page[0]) == b"0";
    number(daemon[0]).is_some()
        && (!finished(redis) || found(daemon).is_subset(&found(redis)))
        && (!finished(daemon) || found(redis).is_subset(&found(daemon)))
}

/// The items in groups of `width`, unless they are nested already.
fn grouped<'r>(all: &[&'r Reply], width: usize) -> Vec<Vec<&'r Reply>> {
    match all.first() {
        Some(Reply::Array(_)) => all.iter().copied().map(items).collect(),
        _ => all.chunks(width).map(<[_]>::to_vec).collect(),
    }
}

/// Random picks are as many as Redis's, are among the `elements`, and repeat only if they may.
fn valid_picks(
    command: &Command,
    redis: &[&Reply],
    daemon: &[&Reply],
    elements: &[Vec<&Reply>],
) -> bool {
    if redis.len() != daemon.len() || !redis.iter().zip(daemon).all(|(a, b)| same_type(a, b)) {
        return false;
    }
    let width = if command.words.len() == 4 { 2 } else { 1 };
    let picks = grouped(daemon, width);
    let may_repeat = command.words[2].starts_with(b"-");
    let distinct: BTreeSet<_> = picks.iter().map(|pick| pick.first().map(|f| bytes(f))).collect();
    let elements: BTreeSet<_> = elements.iter().map(|element| &element[..width]).collect();
    (may_repeat || distinct.len() == picks.len())
        && picks.iter().all(|pick| elements.contains(&pick[..]))
}

fn same_time(redis: &[&Reply], daemon: &[&Reply]) -> bool {
    let [seconds, micros] = daemon else { return false };
    let expected = number(redis[0]).unwrap();
    number(seconds).is_some_and(|seconds| seconds.abs_diff(expected) <= TOLERANCE_SECONDS)
        && number(micros).is_some_and(|micros| micros < 1_000_000)
}

fn same_greeting(redis: &[&Reply], daemon: &[&Reply]) -> bool {
    redis.len() == daemon.len()
        && redis.chunks(2).zip(daemon.chunks(2)).all(|(redis, daemon)| match bytes(redis[0]) {
            b"server" | b"version" | b"id" => {
                redis[0] == daemon[0] && same_type(redis[1], daemon[1])
            }
            _ => redis == daemon,
        })
}

/// Leaving everything names the channels in any order, while the count falls.
fn same_departures(redis: &[Reply], daemon: &[Reply]) -> bool {
    let names = |replies: &[Reply]| {
        sorted(replies.iter().filter_map(|reply| items(reply).get(1).copied()).collect(), 1)
    };
    let same_but_for_the_name = |(redis, daemon)| match (&items(redis)[..], &items(daemon)[..]) {
        ([kind, _, count], [its_kind, _, its_count]) => {
            same_type(redis, daemon) && (kind, count) == (its_kind, its_count)
        }
        _ => redis == daemon,
    };
    names(redis) == names(daemon) && redis.iter().zip(daemon).all(same_but_for_the_name)
}

fn number(reply: &Reply) -> Option<u64> {
    str::from_utf8(bytes(reply)).ok()?.parse().ok()
}
