//! What is known of a command before it runs, and how it is found.

use foldhash::HashMap;
use localcached_syntax::Args;

use super::failure::{Failure, Replied};
use super::out::Out;
use super::word::{Word, database, quoted_start};
use crate::cache::{Delegation, Effect, Format, KeyUse, Need, Operation, Part, Role, Transaction};

/// How much of a request an error quotes.
pub const QUOTED_BYTES: usize = 128;

/// What a command means. It gets its own name as the first word.
pub type Handler = fn(&mut Transaction<'_>, Args<'_>, &mut Out<'_>) -> Replied;

/// Corrects the use of the key in the word at the given place. That starts as a read of its value, or for a
/// writer's command as a read and a write.
pub type DescribeKey = for<'a> fn(KeyUse<'a>, Args<'a>, usize) -> KeyUse<'a>;

/// Checks and corrects the words of a command that is handed to an upstream.
pub type Rewrite = fn(Args<'_>, &mut [Vec<u8>]) -> Replied;

pub mod flag {
    /// Redis has the same command, so an upstream can run it in our place.
    pub const REDIS: u32 = 1;
    /// See [`Command::only_upstream`](super::Command::only_upstream).
    pub const STAND_IN_KEY: u32 = 1 << 1;
    /// It reports numbers of keys.
    pub const COUNTS: u32 = 1 << 2;
    /// Other connections are served after it.
    pub const SLOW: u32 = 1 << 3;
    pub const BEFORE_AUTH: u32 = 1 << 4;
    /// It runs at once within MULTI.
    pub const NEVER_QUEUED: u32 = 1 << 5;
    pub const NOT_IN_MULTI: u32 = 1 << 6;
    /// A RESP2 subscriber may send it.
    pub const WHILE_SUBSCRIBED: u32 = 1 << 7;
    /// It changes which pushes come, or their form.
    pub const CHANGES_PUSHES: u32 = 1 << 8;
    /// It changes the connection, so that EXEC may not leave it out as it may a read.
    pub const CHANGES_SESSION: u32 = 1 << 9;
    /// Its argument is the number, or else the name, of the region for later commands.
    pub const SELECTS_NUMBER: u32 = 1 << 10;
    pub const SELECTS_NAME: u32 = 1 << 11;
    /// It writes its key in another region too, whose number follows the key.
    pub const MOVES_KEY: u32 = 1 << 19;
    /// It runs a script, which may use keys that it did not declare.
    pub const RUNS_SCRIPT: u32 = 1 << 20;
    /// It may write, although a reader may send it.
    pub const MAY_WRITE: u32 = 1 << 21;
    /// A script may not call it. Nor may it call what cannot be queued by MULTI, or what logs in.
    pub const NO_SCRIPT: u32 = 1 << 22;
    /// It is served in the middle of a long script, so it must not touch keys or scripts.
    pub const WHILE_BUSY: u32 = 1 << 23;
}

/// The usual [`DescribeKey`]s.
pub mod uses {
    use crate::cache::{Effect, Part};
    use crate::command::table::DescribeKey;

    pub const PRESENCE: DescribeKey = |key, _, _| key.part(Part::PRESENCE);
    /// The key is replaced unseen.
    pub const BLIND: DescribeKey = |key, _, _| key.part(None);
    pub const ALWAYS_WRITTEN: DescribeKey = |key, _, _| key.effect(Effect::AlwaysWritten);
    /// Its value is read, and it is removed or gets another deadline.
    pub const REMOVED: DescribeKey = |key, _, _| key.effect(Effect::Removed);
}

/// How a command waits for elements. Its function never waits, and answers nil when there are none.
#[derive(Clone, Copy)]
pub struct Blocking {
    /// The type of collection that it takes them from.
    pub format: Format,
    /// The word that is its timeout, which counts from the end if it is negative.
    pub timeout_at: i8,
    /// Whether it takes them from its first key alone.
    pub has_one_source: bool,
}

/// A row of the command table. `R` is what runs it: a front has commands that need more than a transaction.
#[derive(Clone, Copy)]
pub struct Command<R: 'static = Handler> {
    /// For a subcommand, its command's too, as in `client|id`.
    pub name: &'static str,
    /// What keyspace notifications call its writes. That is its name, unless the row says otherwise.
    pub event: &'static str,
    /// The number of words with the name, or the least number, negated.
    pub arity: i8,
    pub role: Role,
    /// Only a label for its latency.
    pub operation: Operation,
    /// The first word that is a key, or zero; the last, which counts from the end if it is negative; and the step.
    pub keys: (u8, i8, u8),
    /// The word that says how many further keys follow it, or zero.
    pub key_count_at: u8,
    pub blocking: Option<Blocking>,
    pub subcommands: &'static [Self],
    pub run: R,
    flags: u32,
    describe_key: DescribeKey,
    pub(super) rewrite: Rewrite,
}

impl Command {
    /// A command of Redis that reads the key after its name.
    pub const fn read(name: &'static str, arity: i8, operation: Operation, run: Handler) -> Self {
        Self::new(name, arity, operation, run).keys(1, 1, 1).flags(flag::REDIS)
    }

    /// A command of Redis that may change the key after its name.
    pub const fn write(name: &'static str, arity: i8, operation: Operation, run: Handler) -> Self {
        Self::read(name, arity, operation, run).role(Role::Writer)
    }
}

impl<R: Copy> Command<R> {
    /// For any reader, and about no key.
    pub const fn new(name: &'static str, arity: i8, operation: Operation, run: R) -> Self {
        let (role, keys, describe_key, rewrite): (_, _, DescribeKey, Rewrite) =
            (Role::Reader, (0, 0, 0), |key, _, _| key, |_, _| Ok(()));
        Self {
            name,
            event: name,
            arity,
            role,
            operation,
            keys,
            key_count_at: 0,
            blocking: None,
            subcommands: &[],
            run,
            flags: 0,
            describe_key,
            rewrite,
        }
    }

    pub const fn keys(self, first: u8, last: i8, step: u8) -> Self {
        Self { keys: (first, last, step), ..self }
    }

    /// For keys that follow their number. A key before that number must be the word after the name.
    pub const fn counted_keys(self, key_count_at: u8, has_key_before: bool) -> Self {
        let keys = if has_key_before { (1, 1, 1) } else { (0, 0, 0) };
        Self { keys, key_count_at, ..self }
    }

    pub const fn blocking(self, blocking: Blocking) -> Self {
        Self { blocking: Some(blocking), ..self }
    }

    pub const fn uses(self, describe_key: DescribeKey) -> Self {
        Self { describe_key, ..self }
    }

    pub const fn event(self, event: &'static str) -> Self {
        Self { event, ..self }
    }

    pub const fn role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    pub const fn flags(self, flags: u32) -> Self {
        Self { flags: self.flags | flags, ..self }
    }

    /// For a command that Redis lacks, or answers otherwise.
    pub const fn ours(self) -> Self {
        Self { flags: self.flags & !flag::REDIS, ..self }
    }

    /// For a command that only an upstream can run, and whose keys we do not know. To the executor, its first
    /// argument stands in for them. That is neither loaded nor taken to be written.
    pub const fn only_upstream(self) -> Self {
        Self { key_count_at: 0, ..self }
            .keys(1, 1, 1)
            .flags(flag::REDIS | flag::STAND_IN_KEY)
            .uses(|key, _, _| key.part(None).effect(Effect::Read).delegation(Delegation::Always))
    }

    pub const fn rewritten(self, rewrite: Rewrite) -> Self {
        Self { rewrite, ..self }
    }

    /// The command's own function then runs only when none is named.
    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    pub const fn running<S>(self, run: S) -> Command<S> {
        let Self { name, arity, role, operation, keys, flags, describe_key, rewrite, .. } = self;
        Command {
            name,
            event: self.event,
            arity,
            role,
            operation,
            keys,
            key_count_at: self.key_count_at,
            blocking: self.blocking,
            subcommands: &[],
            run,
            flags,
            describe_key,
            rewrite,
        }
    }

    #[inline]
    pub fn is(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub fn need(&self) -> Need {
        match self.role {
            Role::Reader if !self.is(flag::COUNTS | flag::RUNS_SCRIPT) => Need::Read,
            Role::Reader if self.is(flag::COUNTS) => Need::Counts,
            Role::Reader if !self.is(flag::MAY_WRITE) => Need::Snapshot,
            _ => Need::Write,
        }
    }

    pub fn has_keys(&self) -> bool {
        self.keys.0 > 0 || self.key_count_at > 0
    }

    /// Which of the words are keys. A number of keys that is not valid counts as zero.
    #[inline]
    pub fn key_places(&self, args: Args<'_>) -> impl Iterator<Item = usize> + Clone {
        (0..).map_while(move |nth: usize| {
            let ((first, last, step), count_at) = (self.keys, usize::from(self.key_count_at));
            let at = usize::from(first) + nth * usize::from(step);
            if first > 0 && at <= word_at(last, args) {
                return Some(at);
            }
            let count = localcached_syntax::integer(args.get(count_at).filter(|_| count_at > 0)?)?;
            let count = usize::try_from(count).ok().filter(|&it| it < args.len() - count_at)?;
            let nth = nth - usize::from(first > 0);
            (nth < count).then_some(count_at + 1 + nth)
        })
    }

    /// Nothing is worked out until the first is asked for.
    #[inline]
    pub fn key_uses<'a>(
        &'a self,
        region: &'a str,
        args: Args<'a>,
    ) -> impl Iterator<Item = KeyUse<'a>> + Clone {
        let named = self.key_places(args).map(move |at| {
            let used = match (KeyUse::read(region, args.at(at)), self.role, self.is(flag::REDIS)) {
                (used, Role::Reader, _) => used,
                (used, _, false) => used.effect(Effect::Written),
                (used, _, true) => used.effect(Effect::Written).delegation(Delegation::Always),
            };
            (self.describe_key)(used, args, at)
        });
        named.chain((0..u8::from(self.is(flag::MOVES_KEY))).filter_map(move |_| destination(args)))
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Self> {
        self.subcommands.iter().find(|it| it.last_name().as_bytes().eq_ignore_ascii_case(name))
    }

    /// A subcommand's own name.
    pub fn last_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or_default()
    }
}

/// The second use of a key by a command that [moves](flag::MOVES_KEY) it.
#[cold]
fn destination(args: Args<'_>) -> Option<KeyUse<'_>> {
    let used = KeyUse::read(database(args.at(2)).ok()?, args.at(1));
    Some(used.part(Part::PRESENCE).effect(Effect::Written).delegation(Delegation::Always))
}

/// A word's place, given as a number that counts from the end if it is negative.
#[inline]
pub fn word_at(place: i8, args: Args<'_>) -> usize {
    let from_end = || args.len().saturating_add_signed(place.into());
    usize::try_from(place).map_or_else(|_| from_end(), |at| at.min(args.len() - 1))
}

/// All the commands of a front.
pub struct Table<R: 'static> {
    /// With the name of each one's group.
    pub rows: Vec<(&'static str, Command<R>)>,
    places: HashMap<u128, usize>,
}

impl<R: Copy> Table<R> {
    pub fn new(rows: Vec<(&'static str, Command<R>)>) -> Self {
        let names = rows.iter().map(|(_, command)| Word::number_of(command.name.as_bytes()));
        Self { places: names.zip(0..).collect(), rows }
    }

    #[inline]
    pub fn named(&self, name: &[u8]) -> Option<&Command<R>> {
        Some(&self.rows[*self.places.get(&Word::number_of(name))?].1)
    }

    /// The command or subcommand that a request names, if it has the right number of words.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Result<&Command<R>, Failure> {
        let mut command = self.named(args.at(0)).ok_or_else(|| unknown(args))?;
        if !command.subcommands.is_empty()
            && let Some(name) = args.get(1)
        {
            command = command.subcommand(name).ok_or_else(|| {
                let advice = format!("'. Try {} HELP.", command.name.to_uppercase());
                Failure::quoting("unknown subcommand '", quoted_start(name, QUOTED_BYTES), &advice)
            })?;
        }
        let count = usize::from(command.arity.unsigned_abs());
        let fits = if command.arity < 0 { args.len() >= count } else { args.len() == count };
        if fits { Ok(command) } else { Err(Failure::arity(command.name)) }
    }
}

#[cold]
fn unknown(args: Args<'_>) -> Failure {
    let name = quoted_start(args.at(0), QUOTED_BYTES);
    let word = Word::of(args.at(0));
    let has_it = |names: &str| names.split(' ').any(|name| name.as_bytes() == &*word);
    if let Some((family, _)) = NOT_OFFERED.iter().find(|(_, names)| has_it(names)) {
        let reason = format!("': localcached does not offer {family}");
        return Failure::quoting("unknown command '", name, &reason);
    }
    let mut shown = Vec::new();
    for word in args.from(1) {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(shown.len()) else { break };
        shown.extend([b"'", quoted_start(word, room), b"' "].concat());
    }
    let request = [name, b"', with args beginning with: ", &shown].concat();
    Failure::quoting("unknown command '", &request, "")
}

const NOT_OFFERED: &[(&str, &str)] = &[
    (
        "streams",
        "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim",
    ),
    (
        "geo",
        "geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore",
    ),
    ("HyperLogLog", "pfadd pfcount pfdebug pfmerge pfselftest"),
    ("SORT", "sort sort_ro"),
    ("DUMP and RESTORE", "dump migrate restore"),
    ("functions", "fcall fcall_ro function"),
];
