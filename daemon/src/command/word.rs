//! Reading a command's arguments.

use std::ops::Deref;
use std::time::Duration;

use localcached_protocol::names;

use super::failure::Failure;

/// The name of a command or an option, in lower case. One that is too long for either is empty.
#[derive(Clone, Copy, Debug)]
pub struct Word {
    bytes: [u8; Self::MAX_BYTES],
    len: usize,
}

impl Word {
    const MAX_BYTES: usize = 24;

    #[inline]
    pub fn of(text: &[u8]) -> Self {
        let mut word = Self { bytes: [0; Self::MAX_BYTES], len: 0 };
        if text.len() < Self::MAX_BYTES {
            word.bytes.iter_mut().zip(text).for_each(|(to, from)| *to = from.to_ascii_lowercase());
            word.len = text.len();
        }
        word
    }

    /// A number that no other word has, or zero for one that is too long to be a command. It is made in
    /// registers, since every request needs one.
    #[inline]
    pub fn number_of(text: &[u8]) -> u128 {
        let append = |number, byte: &u8| number << 8 | u128::from(byte.to_ascii_lowercase());
        // The leading 1 marks the length. The longest word shifts it out, so must not seem to start with it.
        let fits = text.len() < size_of::<u128>() || text.len() == size_of::<u128>() && text[0] > 1;
        if fits { text.iter().fold(1, append) } else { 0 }
    }
}

impl Deref for Word {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[inline]
pub fn integer(text: &[u8]) -> Result<i64, Failure> {
    localcached_syntax::integer(text).ok_or(Failure::NOT_AN_INTEGER)
}

/// A number from `least` up. Anything else gets the one error.
pub fn at_least(least: usize, text: &[u8], error: &'static str) -> Result<usize, Failure> {
    let number = localcached_syntax::integer(text).and_then(|it| usize::try_from(it).ok());
    number.filter(|&number| number >= least).ok_or(Failure::coded("ERR", error))
}

/// How many elements to take.
pub fn count(text: &[u8]) -> Result<usize, Failure> {
    at_least(0, text, "value is out of range, must be positive")
}

/// An integer that can be negated.
pub fn negatable(text: &[u8]) -> Result<i64, Failure> {
    let error =
        "value is out of range, value must between -9223372036854775807 and 9223372036854775807";
    Some(integer(text)?).filter(|&number| number != i64::MIN).ok_or(Failure::coded("ERR", error))
}

/// How long a blocking command waits, given in seconds. `None` is for ever.
pub fn timeout(text: &[u8]) -> Result<Option<Duration>, Failure> {
    let seconds = localcached_syntax::double::parse(text);
    let milliseconds = seconds.ok_or(Failure::new("timeout is not a float or out of range"))? * 1e3;
    match milliseconds.ceil() as i64 {
        // Redis 7.0 says the same of one that overflows.
        ..0 | i64::MAX => Err(Failure::new("timeout is negative")),
        0 => Ok(None),
        milliseconds => Ok(Some(Duration::from_millis(milliseconds.unsigned_abs()))),
    }
}

pub fn region(name: &[u8]) -> Result<&str, Failure> {
    names::region(name).map_err(Failure::new)
}

/// The region that a database's number stands for.
pub fn database(number: &[u8]) -> Result<&str, Failure> {
    let out_of_range = "value is out of range, value must between -2147483648 and 2147483647";
    match i32::try_from(integer(number)?) {
        Ok(0..) => region(number),
        Ok(_) => Err(Failure::new("DB index is out of range")),
        Err(_) => Err(Failure::new(out_of_range)),
    }
}

/// What an error quotes of an argument: all before its first zero byte.
pub fn quoted(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// As [`quoted`], for the errors in which Redis also limits the length.
pub fn quoted_start(text: &[u8], max_bytes: usize) -> &[u8] {
    quoted(&text[..text.len().min(max_bytes)])
}
