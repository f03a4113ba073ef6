//! Error replies, in Redis's words where it has any.

use std::borrow::Cow;

use crate::cache::{PutError, Refusal};

/// `Ok` once a command has written its reply.
pub type Replied = Result<(), Failure>;

#[derive(Clone, Debug)]
pub struct Failure {
    /// The first word, by which clients tell errors apart. It is empty if the message starts with it.
    code: &'static str,
    message: Cow<'static, str>,
}

impl Failure {
    pub const SYNTAX: Self = Self::coded("ERR", "syntax error");
    pub const NOT_AN_INTEGER: Self = Self::coded("ERR", "value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::coded("ERR", "value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::coded("ERR", "no such key");
    pub const NOT_IN_MULTI: Self = Self::coded("ERR", "Command not allowed inside a transaction");
    pub const NO_AUTH: Self = Self::coded("NOAUTH", "Authentication required.");

    pub fn new(message: impl Into<Cow<'static, str>>) -> Self {
        Self { code: "ERR", message: message.into() }
    }

    /// For a message that quotes the request, which need not be text.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        Self::new(format!("{before}{}{after}", String::from_utf8_lossy(quoted)))
    }

    pub const fn coded(code: &'static str, message: &'static str) -> Self {
        Self { code, message: Cow::Borrowed(message) }
    }

    pub fn with_code(self, code: &'static str) -> Self {
        Self { code, ..self }
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("wrong number of arguments for '{command}' command"))
    }

    /// For a counter, whose errors depend on the command.
    pub fn of_counter(refusal: Refusal, not_a_number: Self, overflow: &'static str) -> Self {
        match refusal {
            Refusal::NotANumber => not_a_number,
            Refusal::Overflow => Self::new(overflow),
            other => other.into(),
        }
    }

    /// The message, with its code unless that is the general one.
    pub fn without_err(&self) -> String {
        match self.code {
            "ERR" | "" => self.message.to_string(),
            code => format!("{code} {}", self.message),
        }
    }

    /// A message may quote the request, which must neither end the line nor steer a terminal.
    #[cold]
    pub fn write(&self, out: &mut Vec<u8>) {
        let message = self.message.trim_end_matches(['\r', '\n']).replace(char::is_control, " ");
        let space = if self.code.is_empty() { "" } else { " " };
        ["-", self.code, space, &message, "\r\n"].iter().for_each(|part| out.extend(part.bytes()));
    }
}

impl From<Refusal> for Failure {
    #[cold]
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::IsCollection(_) | Refusal::IsNot(_) => {
                let message = "Operation against a key holding the wrong kind of value";
                return Self::coded("WRONGTYPE", message);
            }
            Refusal::LongValue => {
                return Self::new("string exceeds maximum allowed size (proto-max-bulk-len)");
            }
            Refusal::NoRole | Refusal::Role(_) | Refusal::Region => "NOPERM",
            Refusal::Store(PutError::NoRoom | PutError::TooLarge) => "OOM",
            _ => "ERR",
        };
        Self { code, message: refusal.to_string().into() }
    }
}

impl From<localcached_json::Error> for Failure {
    fn from(error: localcached_json::Error) -> Self {
        Refusal::from(error).into()
    }
}

impl From<localcached_syntax::glob::TooCostly> for Failure {
    fn from(error: localcached_syntax::glob::TooCostly) -> Self {
        Refusal::from(error).into()
    }
}
