//! The cache's operations as Redis commands, and their replies as outcomes.

use localcached_shm_layout::clock;
use localcached_store::{Format, Version};
use localcached_syntax::double;

use super::error::refused;
use crate::model::{
    Action, Condition, Edited, Effect, ElementEdit, Expiry, Op, Outcome, Refusal, Reply,
};
use crate::tier::Record;
use crate::tier::upstream::{Commit, KeyRead, RedisCommand, Response, Seen};

/// SET, if the key still holds the first argument. Redis has no versions, so values stand for them.
const SWAP_SCRIPT: &[u8] = b"\
if redis.pcall('GET', KEYS[1]) ~= ARGV[1] then return false end
return redis.call('SET', KEYS[1], unpack(ARGV, 2))";
/// Far below where Redis finds a TTL out of range.
const MAX_TTL_MS: u128 = 1 << 44;

/// What the replies to an operation's commands stand for.
#[derive(Debug)]
pub(super) enum ReplyShape {
    Put(Version),
    /// The first reply says whether the key was there.
    Found,
    Sum,
    /// Counts of added and removed elements. RPUSH gives the list's length for the first.
    Edit(Format),
}

/// `expected` is the value that a write on condition of a version replaces.
pub(super) fn translate(
    op: &Op<'_>,
    expected: &[u8],
    version: Version,
) -> (Vec<RedisCommand>, ReplyShape) {
    let key = op.key;
    let command = |effect, words: &[&[u8]]| RedisCommand {
        words: words.iter().map(|word| word.to_vec()).collect(),
        keys: vec![(1, effect)],
        is_write: effect != Effect::Read,
        may_block: false,
    };
    let set = |mut set: RedisCommand, expiry| {
        set.words.extend((expiry == Expiry::Keep).then(|| b"KEEPTTL".to_vec()));
        set.words.extend(ttl_ms(expiry).into_iter().flat_map(|ms| [b"PX".to_vec(), ms]));
        set
    };
    let write = |words: &[&[u8]]| command(Effect::Written, words);
    let remove = |words: &[&[u8]]| command(Effect::Removed, words);
    let expire = |expiry| ttl_ms(expiry).map(|ms| remove(&[b"PEXPIRE", key, &ms]));
    match op.action {
        Action::Put { value, expiry, condition, .. } => {
            let command = match condition {
                Condition::Always => write(&[b"SET", key, value]),
                Condition::Absent => write(&[b"SET", key, value, b"NX"]),
                Condition::Present => write(&[b"SET", key, value, b"XX"]),
                Condition::Version(_) => RedisCommand {
                    keys: vec![(3, Effect::Written)],
                    ..write(&[b"EVAL", SWAP_SCRIPT, b"1", key, expected, value])
                },
            };
            (vec![set(command, expiry)], ReplyShape::Put(version))
        }
        Action::Remove => (vec![remove(&[b"DEL", key])], ReplyShape::Found),
        Action::Expire { ttl } => {
            let persist =
                || vec![command(Effect::Read, &[b"EXISTS", key]), remove(&[b"PERSIST", key])];
            (
                expire(Expiry::given(ttl)).map_or_else(persist, |expire| vec![expire]),
                ReplyShape::Found,
            )
        }
        Action::Increment { delta, ttl } => {
            let create = ttl.map(|ttl| set(write(&[b"SET", key, b"0", b"NX"]), Expiry::After(ttl)));
            let add =
                command(Effect::AlwaysWritten, &[b"INCRBY", key, delta.to_string().as_bytes()]);
            (create.into_iter().chain([add]).collect(), ReplyShape::Sum)
        }
        Action::EditHash { edits, replaces, expiry } => {
            let is_set = |edit: &ElementEdit<'_>| edit.1.is_some();
            let runs = edits.chunk_by(|one, next| is_set(one) == is_set(next)).map(|run| {
                let mut command = match is_set(&run[0]) {
                    true => command(Effect::AlwaysWritten, &[b"HSET", key]),
                    false => write(&[b"HDEL", key]),
                };
                let words = run.iter().flat_map(|&(field, value)| [field].into_iter().chain(value));
                command.words.extend(words.map(<[u8]>::to_vec));
                command
            });
            // With no edits, a key of another type is an error all the same.
            let check = edits.is_empty().then(|| command(Effect::Read, &[b"HLEN", key]));
            let first = replaces.then(|| remove(&[b"DEL", key])).or(check);
            (
                first.into_iter().chain(runs).chain(expire(expiry)).collect(),
                ReplyShape::Edit(Format::Hash),
            )
        }
        Action::Extend { format, elements, replaces, expiry } => {
            let name = match format {
                Format::List => "RPUSH",
                Format::Set => "SADD",
                Format::SortedSet => "ZADD",
                _ => "HSET",
            };
            let mut add = command(Effect::AlwaysWritten, &[name.as_bytes(), key]);
            for (name, value) in elements.iter().cloned() {
                match format {
                    Format::List => add.words.push(value),
                    Format::Set => add.words.push(name),
                    Format::SortedSet => add.words.extend([score_text(&value), name]),
                    _ => add.words.extend([name, value]),
                }
            }
            let first = replaces.then(|| remove(&[b"DEL", key]));
            let commands = first.into_iter().chain([add]).chain(expire(expiry));
            (commands.collect(), ReplyShape::Edit(format))
        }
    }
}

/// The region, the operation and the value to expect, for a commit that Redis can make conditional.
pub(super) fn of_commit(
    Commit { reads, writes }: &Commit,
) -> Result<(&str, Op<'_>, &[u8]), Refusal> {
    let refusal = || Refusal::Invalid("Redis can commit only one value on a condition");
    let [write] = &writes[..] else { return Err(refusal()) };
    let Record::Bytes(entry) = &write.record else { return Err(refusal()) };
    let (condition, expected) = match &reads[..] {
        [] => (Condition::Always, &[][..]),
        [read] if (&read.region, &read.key) != (&write.region, &write.key) => return Err(refusal()),
        [KeyRead { seen: Seen::Absent, .. }] => (Condition::Absent, &[][..]),
        [KeyRead { seen: Seen::Value(value), .. }] => (Condition::Version(entry.version), &**value),
        _ => return Err(refusal()),
    };
    let expiry = if write.keeps_deadline { Expiry::Keep } else { Expiry::of(entry) };
    let action = Action::Put { value: &entry.value, format: entry.format, expiry, condition };
    Ok((&write.region, Op::new(&write.key, action), expected))
}

/// What is no score becomes one that Redis refuses.
fn score_text(value: &[u8]) -> Vec<u8> {
    double::print(value.try_into().map_or(f64::NAN, f64::from_be_bytes)).into_bytes()
}

fn ttl_ms(expiry: Expiry) -> Option<Vec<u8>> {
    let ms = match expiry {
        Expiry::After(ttl) => ttl.as_millis(),
        Expiry::At(deadline) => deadline.since(clock::now()).as_micros().div_ceil(1000),
        Expiry::Default | Expiry::Keep | Expiry::Never => return None,
    };
    Some(ms.clamp(1, MAX_TTL_MS).to_string().into_bytes())
}

impl ReplyShape {
    /// `effects` are those that [`translate`] gave the commands.
    pub(super) fn outcome(&self, replies: &[Response], effects: &[Effect]) -> Reply {
        if let Some(message) = replies.iter().find_map(Response::error) {
            let is_wrong_type = message.starts_with("WRONGTYPE");
            return Err(match self {
                Self::Edit(format) if is_wrong_type => Refusal::IsNot(*format),
                Self::Sum if is_wrong_type => Refusal::IsCollection(Format::Hash),
                Self::Sum if message.contains("not an integer") => Refusal::NotANumber,
                Self::Sum if message.contains("overflow") => Refusal::Overflow,
                _ => refused(Some(message)).into(),
            });
        }
        Ok(match (self, replies) {
            (Self::Put(_), [Response::Nil]) => Outcome::Conflict,
            (Self::Put(version), [Response::Status(_)]) => Outcome::Stored(*version),
            (Self::Found, [Response::Integer(count), ..]) => Outcome::done_if(*count != 0),
            (Self::Sum, [.., Response::Integer(sum)]) => Outcome::Integer(*sum),
            (Self::Edit(_), _) => {
                // Of an edit's commands, only those that add have the first effect, and only HDEL the second.
                let [added, removed] = [Effect::AlwaysWritten, Effect::Written].map(|wanted| {
                    let counted = replies.iter().zip(effects).filter(|it| *it.1 == wanted);
                    counted.filter_map(|(reply, _)| reply.count()).sum()
                });
                Outcome::Edited(Edited { added, removed })
            }
            _ => return Err(refused(None).into()),
        })
    }
}
