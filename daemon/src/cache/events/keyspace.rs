//! The classes of Redis's keyspace notifications, and the names of their channels.

use std::fmt;
use std::str::FromStr;

use localcached_protocol::names::{self, DEFAULT_REGION};
use localcached_store::Format;

/// A set of the letters of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EventClasses(u16);

/// The letter of each bit, in the order in which Redis prints them.
const LETTERS: &str = "g$lshzxetdnKEm";

impl EventClasses {
    pub const GENERIC: Self = Self::of(b'g');
    pub const EXPIRED: Self = Self::of(b'x');
    pub const EVICTED: Self = Self::of(b'e');
    pub const NEW: Self = Self::of(b'n');
    pub const MISS: Self = Self::of(b'm');
    pub(super) const KEYSPACE: Self = Self::of(b'K');
    pub(super) const KEYEVENT: Self = Self::of(b'E');
    /// What `A` stands for: the letters before `n`.
    const ALL: Self = Self(Self::NEW.0 - 1);

    /// The class of the commands on one type.
    pub fn of_format(format: Format) -> Self {
        Self::of(match format {
            Format::List => b'l',
            Format::Set => b's',
            Format::Hash => b'h',
            Format::SortedSet => b'z',
            _ => b'$',
        })
    }

    /// Whether events of this class are published on any channel.
    pub fn announces(self, class: Self) -> bool {
        self.has(class) && (self.has(Self::KEYSPACE) || self.has(Self::KEYEVENT))
    }

    pub fn announces_any(self) -> bool {
        self.announces(Self(Self::ALL.0 | Self::NEW.0 | Self::MISS.0))
    }

    pub(super) fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }

    const fn of(letter: u8) -> Self {
        let mut at = 0;
        while LETTERS.as_bytes()[at] != letter {
            at += 1;
        }
        Self(1 << at)
    }
}

impl FromStr for EventClasses {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bits = text.chars().try_fold(0, |bits, letter| match letter {
            'A' => Some(bits | Self::ALL.0),
            _ => Some(bits | 1 << LETTERS.find(letter)?),
        });
        bits.map(Self).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    }
}

impl fmt::Display for EventClasses {
    /// Beside `A`, Redis 7.0 leaves `n` out, although it is in force.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = *self;
        if self.0 & Self::ALL.0 == Self::ALL.0 {
            rest.0 &= !(Self::ALL.0 | Self::NEW.0);
            out.write_str("A")?;
        }
        let mut letters = LETTERS.bytes().filter(|&letter| rest.has(Self::of(letter)));
        letters.try_for_each(|letter| write!(out, "{}", char::from(letter)))
    }
}

pub(super) const KEYSPACE_PREFIX: &[u8] = b"__keyspace@";
pub(super) const KEYEVENT_PREFIX: &[u8] = b"__keyevent@";

/// Makes `channel` the name of one of a region's channels.
pub(super) fn spell_channel(channel: &mut Vec<u8>, prefix: &[u8], region: &str, subject: &[u8]) {
    let number = if region == DEFAULT_REGION { "0" } else { region };
    channel.clear();
    for part in [prefix, number.as_bytes(), b"__:", subject] {
        channel.extend_from_slice(part);
    }
}

/// The region whose users may use a channel that is not a topic. No region's name has a colon.
pub fn region_of_channel(channel: &[u8]) -> &str {
    let named = || {
        let rest =
            channel.strip_prefix(KEYSPACE_PREFIX).or(channel.strip_prefix(KEYEVENT_PREFIX))?;
        names::region(rest[..rest.iter().position(|&byte| byte == b':')?].strip_suffix(b"__")?).ok()
    };
    named().unwrap_or(DEFAULT_REGION)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_belongs_to_its_region_whatever_the_key_looks_like() {
        let mut channel = Vec::new();
        for region in [DEFAULT_REGION, "7", "a__", "a__b"] {
            for prefix in [KEYSPACE_PREFIX, KEYEVENT_PREFIX] {
                spell_channel(&mut channel, prefix, region, b"x__:__keyspace@9__:y");
                assert_eq!(region_of_channel(&channel), region);
            }
        }
        for other in ["news", "__keyspace@", "__keyspace@7:a", "__keyspace@*__:a"] {
            assert_eq!(region_of_channel(other.as_bytes()), DEFAULT_REGION);
        }
    }
}
