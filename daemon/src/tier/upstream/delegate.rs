//! The optional half of the seam, for a store that runs commands itself.

use localcached_store::Version;

use crate::model::{Effect, Op, Pending, Reply, Role};

/// The whole error, with its code, for keys that a cluster cannot use in one step.
pub const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

/// Spares a write the load of its keys, and the retries of a conditional commit.
pub trait Delegate {
    /// Carries out a write, and says whether it changed the key. `expected` is the value that a write
    /// on condition of a version replaces, and `version` is the one for a new value.
    fn apply(
        &self,
        region: &str,
        op: &Op<'_>,
        expected: &[u8],
        version: Version,
    ) -> Pending<(Reply, bool)>;

    /// Runs commands as one atomic step. Unless they all only read, they keep their order with writes.
    ///
    /// A request that [may block](Request::may_block) keeps no order and holds up no other. It has no
    /// time limit, and is cancelled when its result is dropped.
    fn execute(&self, region: &str, request: Request) -> Pending<Vec<Response>>;

    /// Ends the script that keeps the store busy, whoever sent it, and gives the reply to SCRIPT KILL.
    #[cfg_attr(not(feature = "scripts"), allow(dead_code))]
    fn kill_script(&self) -> Pending<Response>;

    /// Finds the keys of a command that only the store knows.
    fn describe(&self, words: Vec<Vec<u8>>) -> Result<RedisCommand, Unfit>;
}

/// One command of a client, or the commands of its transaction.
#[derive(Debug)]
pub struct Request {
    pub commands: Vec<RedisCommand>,
    pub is_transaction: bool,
    pub sender: Sender,
}

/// What the store must know of the client.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    /// The replies are to have the types and shapes of the client's own protocol.
    pub is_resp3: bool,
    /// What its scripts are held to.
    pub role: Role,
    pub is_limited: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisCommand {
    pub words: Vec<Vec<u8>>,
    /// Which words are keys, and what becomes of each.
    pub keys: Vec<(usize, Effect)>,
    /// It may be one though it only reads its keys, as XREADGROUP is.
    pub is_write: bool,
    pub may_block: bool,
}

/// Why a command is not passed on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unfit {
    Unknown,
    /// The command of this name takes another number of arguments.
    Arity(String),
    Refused(&'static str),
}

/// A Redis reply, in either protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    Nil,
    /// Only RESP2 tells it from the other nil.
    NilArray,
    Boolean(bool),
    Integer(i64),
    /// These two as they were written.
    Double(Vec<u8>),
    BigNumber(Vec<u8>),
    Bytes(Vec<u8>),
    /// It starts with its format, such as `txt:`.
    Verbatim(Vec<u8>),
    Status(String),
    /// With its code.
    Error(String),
    Array(Vec<Response>),
    Set(Vec<Response>),
    Map(Vec<(Response, Response)>),
}

impl Request {
    pub fn may_block(&self) -> bool {
        !self.is_transaction && self.commands.iter().any(|command| command.may_block)
    }
}

impl RedisCommand {
    /// In lower case.
    pub fn name(&self) -> Vec<u8> {
        self.words[0].to_ascii_lowercase()
    }

    /// Whether the command of this name changes only the key that its reply starts with.
    pub fn pops_one_of_its_keys(name: &[u8]) -> bool {
        let mut names = "blpop brpop lmpop blmpop bzpopmin bzpopmax zmpop bzmpop".split(' ');
        names.any(|it| it.as_bytes() == name)
    }
}

impl Response {
    /// Whether a command that answers so has had this effect on a key.
    pub fn confirms(&self, effect: Effect) -> bool {
        match self {
            Self::Error(_) => false,
            Self::Nil | Self::NilArray | Self::Integer(0) => effect == Effect::AlwaysWritten,
            Self::Array(items) | Self::Set(items) if items.is_empty() => {
                effect == Effect::AlwaysWritten
            }
            _ => effect != Effect::Read,
        }
    }

    /// Those of an array or a set.
    pub fn items(&self) -> Option<&[Self]> {
        if let Self::Array(items) | Self::Set(items) = self { Some(items) } else { None }
    }

    /// What a verbatim string holds after its format.
    pub fn verbatim_text(bytes: &[u8]) -> &[u8] {
        bytes.get("txt:".len()..).unwrap_or_default()
    }
}
