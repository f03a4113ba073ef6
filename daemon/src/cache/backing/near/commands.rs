//! The cache's operations as Redis commands, and their replies as outcomes.

use std::time::Duration;

use localcached_protocol::request::FieldEdit;
use localcached_store::Version;

use crate::cache::hashes::Edited;
use crate::cache::{Action, Condition, Expiry, Op, Outcome, Refusal, Reply};
use crate::tier::{Command, Effect, Response, TierError};

/// SET, if the key still holds the first argument. Redis has no versions, so values stand for them.
const SWAP_SCRIPT: &[u8] = b"\
if redis.pcall('GET', KEYS[1]) ~= ARGV[1] then return false end
return redis.call('SET', KEYS[1], unpack(ARGV, 2))";
/// Far below where Redis finds a TTL out of range.
const MAX_TTL_MS: u128 = 1 << 44;

/// How the replies to an operation's commands are read.
#[derive(Debug)]
pub(super) enum Reading {
    Put(Version),
    /// The first reply says whether the key was there.
    Found,
    Sum,
    /// For each reply, whether it counts added fields or removed ones.
    Edit(Vec<bool>),
}

/// `expected` is the value that a write on condition of a version replaces.
pub(super) fn of(op: &Op<'_>, expected: &[u8], version: Version) -> (Vec<Command>, Reading) {
    let key = op.key;
    let ms = |ttl: Duration| ttl.as_millis().clamp(1, MAX_TTL_MS).to_string().into_bytes();
    let with_ttl = |mut command: Command, ttl: Option<Duration>| {
        command.words.extend(ttl.into_iter().flat_map(|ttl| [b"PX".to_vec(), ms(ttl)]));
        command
    };
    let write = |words: &[&[u8]]| Command::on_key(Effect::Written, words);
    let remove = |words: &[&[u8]]| Command::on_key(Effect::Removed, words);
    match op.action {
        Action::Put { value, expiry, condition, .. } => {
            let mut command = match condition {
                Condition::Always => write(&[b"SET", key, value]),
                Condition::Absent => write(&[b"SET", key, value, b"NX"]),
                Condition::Version(_) => Command {
                    keys: vec![(3, Effect::Written)],
                    ..write(&[b"EVAL", SWAP_SCRIPT, b"1", key, expected, value])
                },
            };
            command.words.extend((expiry == Expiry::Keep).then(|| b"KEEPTTL".to_vec()));
            let ttl = if let Expiry::After(ttl) = expiry { Some(ttl) } else { None };
            (vec![with_ttl(command, ttl)], Reading::Put(version))
        }
        Action::Remove => (vec![remove(&[b"DEL", key])], Reading::Found),
        Action::Expire { ttl: Some(ttl) } => {
            (vec![remove(&[b"PEXPIRE", key, &ms(ttl)])], Reading::Found)
        }
        Action::Expire { ttl: None } => (
            vec![Command::on_key(Effect::Read, &[b"EXISTS", key]), remove(&[b"PERSIST", key])],
            Reading::Found,
        ),
        Action::Increment { delta, ttl } => {
            let create = ttl.map(|_| with_ttl(write(&[b"SET", key, b"0", b"NX"]), ttl));
            let add = write(&[b"INCRBY", key, delta.to_string().as_bytes()]);
            (create.into_iter().chain([add]).collect(), Reading::Sum)
        }
        Action::EditHash([]) => {
            (vec![Command::on_key(Effect::Read, &[b"HLEN", key])], Reading::Edit(Vec::new()))
        }
        Action::EditHash(edits) => {
            let is_set = |edit: &FieldEdit<'_>| edit.1.is_some();
            let runs = edits.chunk_by(|one, next| is_set(one) == is_set(next));
            let command = |run: &[FieldEdit<'_>]| {
                let mut command = write(&[if is_set(&run[0]) { b"HSET" } else { b"HDEL" }, key]);
                let words = run.iter().flat_map(|&(field, value)| [field].into_iter().chain(value));
                command.words.extend(words.map(<[u8]>::to_vec));
                command
            };
            (
                runs.clone().map(command).collect(),
                Reading::Edit(runs.map(|run| is_set(&run[0])).collect()),
            )
        }
    }
}

/// Whether the command has changed its key even when it answers zero or nil.
pub(super) fn always_writes(words: &[Vec<u8>]) -> bool {
    const NAMES: [&str; 8] =
        ["APPEND", "DECR", "DECRBY", "GETSET", "HINCRBY", "HSET", "INCR", "INCRBY"];
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let has_option = |name| words.iter().skip(3).any(|word| is(word, name));
    NAMES.iter().any(|name| is(&words[0], name))
        || is(&words[0], "SET") && has_option("GET") && !has_option("XX")
}

impl Reading {
    pub(super) fn outcome(&self, replies: &[Response]) -> Reply {
        if let Some(Response::Error(message)) =
            replies.iter().find(|reply| matches!(reply, Response::Error(_)))
        {
            return Err(self.refusal(message));
        }
        Ok(match (self, replies) {
            (Self::Put(_), [Response::Nil]) => Outcome::Conflict,
            (Self::Put(version), [Response::Status(_)]) => Outcome::Stored(*version),
            (Self::Found, [Response::Integer(0), ..]) => Outcome::Missing,
            (Self::Found, [Response::Integer(_), ..]) => Outcome::Done,
            (Self::Sum, [.., Response::Integer(sum)]) => Outcome::Integer(*sum),
            (Self::Edit(are_sets), _) => {
                let mut edited = Edited::default();
                for (is_set, reply) in are_sets.iter().zip(replies) {
                    let count =
                        if let Response::Integer(count) = reply { *count as usize } else { 0 };
                    *if *is_set { &mut edited.added } else { &mut edited.removed } += count;
                }
                Outcome::Edited(edited)
            }
            _ => return Err(refused("an unexpected reply")),
        })
    }

    fn refusal(&self, message: &str) -> Refusal {
        match self {
            Self::Edit(_) if message.starts_with("WRONGTYPE") => Refusal::NotHash,
            Self::Sum if message.starts_with("WRONGTYPE") => Refusal::IsHash,
            Self::Sum if message.contains("not an integer") => Refusal::NotANumber,
            Self::Sum if message.contains("overflow") => Refusal::Overflow,
            _ => refused(message),
        }
    }
}

pub(super) fn refused(answer: &str) -> Refusal {
    TierError(format!("the upstream answered with {}", answer.replace(char::is_control, " ")))
        .into()
}
