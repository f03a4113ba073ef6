//! The interpreter, and the scripts that it has compiled.

use std::fmt;
use std::rc::Rc;

use foldhash::HashMap;
use localcached_syntax::Args;

use crate::library::{self, slot};
use crate::lua::{Error, Frame, Lua, REGISTRY, Result, SCRIPT_NAME, Type};
use crate::run::{ErrorLine, Host, Stop};
use crate::{MAX_RUN_BYTES, reply, shebang};

const MAX_SCRIPTS: usize = 10_000;
/// For the sources and the compiled functions together. One script may take half of it.
const MAX_CACHE_BYTES: usize = 32 << 20;
/// After a run, garbage is collected at once if there may be this much.
const MAX_IDLE_GARBAGE_BYTES: usize = 8 << 20;
/// How much of an error's text a reply holds.
const MAX_ERROR_BYTES: usize = 16 << 10;

const TOO_LARGE: &str = "ERR the script takes more than 16 MiB with its compiled code";

/// A script's name: the SHA-1 of its source, in lower-case hexadecimal.
pub type Sha = [u8; 40];

/// The name of the script with this source.
pub fn sha1_hex(bytes: &[u8]) -> Sha {
    let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

/// A script in the cache. It can be run until the next [`Engine::load`].
#[derive(Clone, Debug)]
pub struct Script {
    /// Its name.
    pub sha: Sha,
    /// Its source.
    pub body: Rc<[u8]>,
    /// Whether it says that it writes, if it has a `#!lua` line.
    pub writes: Option<bool>,
    /// Where the registry has its function.
    slot: i32,
}

/// What a run is given.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// The keys, and then the other arguments.
    pub words: Args<'a>,
    /// How many of them are keys.
    pub key_count: usize,
    /// The form of the script's reply.
    pub is_resp3: bool,
    /// The most that the reply may take.
    pub max_reply_bytes: usize,
}

/// One interpreter for all scripts. When its cache is full, those that were only ever run by their source go
/// first, and the least recently used before the others.
pub struct Engine {
    lua: Lua,
    cache: HashMap<Sha, Cached>,
    cached_bytes: usize,
    free_slots: Vec<i32>,
    uses: u64,
}

struct Cached {
    script: Script,
    bytes: usize,
    is_preloaded: bool,
    last_use: u64,
}

impl Default for Engine {
    fn default() -> Self {
        let mut lua = Lua::new();
        lua.enter(&mut NoHost, usize::MAX, library::open).expect("the library is valid");
        let (cache, cached_bytes, free_slots, uses) = Default::default();
        Self { lua, cache, cached_bytes, free_slots, uses }
    }
}

impl Engine {
    /// The script with this name, in either case. That counts as a use of it.
    pub fn find(&mut self, sha: &[u8]) -> Option<Script> {
        let mut sha = Sha::try_from(sha).ok()?;
        sha.make_ascii_lowercase();
        let cached = self.cache.get_mut(&sha)?;
        self.uses += 1;
        cached.last_use = self.uses;
        Some(cached.script.clone())
    }

    /// Compiles a script, unless the cache has it. One that `is_preloaded` is meant to be run by its name.
    pub fn load(
        &mut self,
        body: &[u8],
        is_preloaded: bool,
        host: &mut dyn Host,
    ) -> Result<Script, ErrorLine> {
        if body.len() > MAX_CACHE_BYTES / 2 {
            return Err(TOO_LARGE.into());
        }
        let sha = sha1_hex(body);
        self.uses += 1;
        if let Some(cached) = self.cache.get_mut(&sha) {
            (cached.last_use, cached.is_preloaded) =
                (self.uses, cached.is_preloaded | is_preloaded);
            return Ok(cached.script.clone());
        }
        let (writes, code) = shebang::parse(body)?;
        let unused = slot::FIRST_SCRIPT + self.cache.len() as i32;
        let slot = self.free_slots.last().copied().unwrap_or(unused);
        let bytes = self.enter(host, |lua| {
            let before = lua.total_bytes();
            let failed = |lua: &mut Frame<'_>, error| match lua.run().stop.get() {
                Some(Stop(reason)) => reason.to_owned(),
                None => format!("ERR Error compiling script (new function): {}", text(lua, error)),
            };
            lua.compile(code, SCRIPT_NAME).map_err(|error| failed(lua, error))?;
            let bytes = body.len() + lua.total_bytes().wrapping_sub(before);
            if bytes > MAX_CACHE_BYTES / 2 {
                return Err(TOO_LARGE.to_owned());
            }
            lua.set_item(REGISTRY, slot).map(|()| bytes).map_err(|error| failed(lua, error))
        })?;
        self.free_slots.pop();
        if self.cache.len() == MAX_SCRIPTS || self.cached_bytes + bytes > MAX_CACHE_BYTES {
            self.evict(bytes);
        }
        let script = Script { sha, body: body.into(), writes, slot };
        let cached = Cached { script: script.clone(), bytes, is_preloaded, last_use: self.uses };
        self.cache.insert(sha, cached);
        self.cached_bytes += bytes;
        Ok(script)
    }

    /// Runs a script, and appends its reply. After a failure, the caller must drop what was appended.
    pub fn run(
        &mut self,
        script: &Script,
        call: Call<'_>,
        host: &mut dyn Host,
        out: &mut Vec<u8>,
    ) -> Result<(), ErrorLine> {
        self.enter(host, |lua| {
            let result = run(lua, script, call, out);
            // A coroutine may have hidden the stop from a script that then returned.
            let mut error = match (lua.run().stop.get(), result) {
                (Some(Stop(reason)), _) => reason.to_owned(),
                (None, Ok(())) => return Ok(()),
                (None, Err(error)) => error_line(lua, error),
            };
            if let Some(line) = lua.run().error_line.get() {
                let sha = String::from_utf8_lossy(&script.sha);
                error += &format!(" script: {sha}, on @user_script:{line}.");
            }
            Err(error)
        })
    }

    /// How many scripts the cache has, and about what they take.
    pub fn size(&self) -> (usize, usize) {
        (self.cache.len(), self.cached_bytes)
    }

    fn enter<T>(&mut self, host: &mut dyn Host, work: impl FnOnce(&mut Frame<'_>) -> T) -> T {
        let max_bytes = self.cached_bytes + MAX_RUN_BYTES;
        let (result, used_bytes) =
            self.lua.enter(host, max_bytes, |lua| (work(lua), lua.used_bytes()));
        if used_bytes > self.cached_bytes + MAX_IDLE_GARBAGE_BYTES {
            self.lua.enter(&mut NoHost, usize::MAX, library::release).expect("there is no limit");
        }
        result
    }

    /// Makes room for so many bytes, and an eighth of the cache more, so that this is seldom needed.
    fn evict(&mut self, bytes: usize) {
        let mut order: Vec<_> =
            self.cache.iter().map(|(sha, it)| (it.is_preloaded, it.last_use, *sha)).collect();
        order.sort_unstable();
        let kept_before = self.free_slots.len();
        for (is_preloaded, _, sha) in order {
            let share = if is_preloaded && self.free_slots.len() > kept_before { 8 } else { 7 };
            if self.cache.len() < MAX_SCRIPTS / 8 * share
                && self.cached_bytes + bytes <= MAX_CACHE_BYTES / 8 * share
            {
                break;
            }
            let cached = self.cache.remove(&sha).expect("it was listed");
            self.cached_bytes -= cached.bytes;
            self.free_slots.push(cached.script.slot);
        }
        self.lua.enter(&mut NoHost, usize::MAX, |lua| {
            for &slot in &self.free_slots[kept_before..] {
                lua.push_nil().and_then(|()| lua.set_item(REGISTRY, slot)).expect("nothing grows");
            }
        });
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Engine").field("size", &self.size()).finish_non_exhaustive()
    }
}

fn run(lua: &mut Frame<'_>, script: &Script, call: Call<'_>, out: &mut Vec<u8>) -> Result<()> {
    const GLOBALS: i32 = 1;
    const HANDLER: i32 = 2;
    lua.push_item(REGISTRY, slot::GLOBALS)?;
    let mut words = call.words;
    for (name, count) in [("KEYS", call.key_count), ("ARGV", words.len() - call.key_count)] {
        lua.push_string(name)?;
        lua.push_table(count)?;
        for (index, word) in (1..).zip(words.by_ref().take(count)) {
            // Strings whose hashes collide take ever longer to make.
            lua.spend(1 + word.len())?;
            lua.push_string(word)?;
            lua.set_item(-2, index)?;
        }
        lua.set(GLOBALS)?;
    }
    lua.push_item(REGISTRY, slot::ERROR_HANDLER)?;
    lua.push_item(REGISTRY, script.slot)?;
    lua.call(0, Some(1), Some(HANDLER))?;
    reply::write(lua, call, out)
}

/// A table brings its own code, as the errors of commands do.
fn error_line(lua: &mut Frame<'_>, error: Error) -> ErrorLine {
    if !matches!(error, Error::Top) || lua.type_of(-1) != Type::Table {
        return format!("ERR {}", text(lua, error));
    }
    match lua.push_field(lua.top(), "err") {
        Ok(Type::String) => text(lua, Error::Top),
        _ => "ERR unknown error".into(),
    }
}

fn text(lua: &mut Frame<'_>, error: Error) -> String {
    match error {
        Error::Message(message) | Error::Argument(_, message) => message,
        Error::Bare(message) => message.into(),
        Error::Top if lua.type_of(-1) == Type::Boolean => lua.is_true(-1).to_string(),
        Error::Top => {
            let mut number = Vec::new();
            let text = match (lua.string(-1), lua.number(-1)) {
                (Some(text), _) => reply::before_zero(text),
                (_, Some(value)) => {
                    crate::lua::print_number(value, 14, &mut number);
                    &number
                }
                _ => lua.type_of(-1).name().as_bytes(),
            };
            String::from_utf8_lossy(&text[..text.len().min(MAX_ERROR_BYTES)]).into()
        }
    }
}

/// For work that runs no script.
struct NoHost;

impl Host for NoHost {
    fn check(&mut self) -> Result<(), Stop> {
        Ok(())
    }
}
