//! Region names, the key rule, and the topics that follow from them.

use crate::wire::is_text;

/// The region that always exists.
pub const DEFAULT_REGION: &str = "default";
/// The longest region name.
const MAX_REGION_BYTES: usize = 64;

/// The region that a name stands for, or why it is no name. `0` is another name for `default`.
#[inline]
pub fn region(name: &[u8]) -> Result<&str, &'static str> {
    let is_plain = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '-' | '.');
    match str::from_utf8(name) {
        Ok("0") => Ok(DEFAULT_REGION),
        Ok(name)
            if (1..=MAX_REGION_BYTES).contains(&name.len())
                && name.chars().all(is_plain)
                && !name.starts_with('.') =>
        {
            Ok(name)
        }
        _ => Err(
            "a region's name is 1 to 64 bytes of letters, digits, '_', '-' and '.', and does not start with '.'",
        ),
    }
}

/// What keys must look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyRule {
    /// `svc:table:pk`.
    Strict,
    /// `env:svc:table:pk`.
    Env,
    /// Anything. Keys of the strict form still get their table's topic.
    Any,
}

impl KeyRule {
    /// The rule's form, for messages.
    pub fn form(self) -> &'static str {
        if self == Self::Env { "env:svc:table:pk" } else { "svc:table:pk" }
    }

    /// Whether a key may be written.
    #[inline]
    pub fn allows(self, key: &[u8]) -> bool {
        self == Self::Any || self.table_bytes(key).is_some_and(is_text)
    }

    /// The key without its last part, which is its topic without the `t:`. `None` if the key has
    /// another form.
    #[inline]
    pub fn table_of(self, key: &[u8]) -> Option<&str> {
        str::from_utf8(self.table_bytes(key)?).ok()
    }

    #[inline]
    fn table_bytes(self, key: &[u8]) -> Option<&[u8]> {
        let mut rest = key;
        for _ in 0..self.table_parts() {
            let colon = rest.iter().position(|&byte| byte == b':').filter(|&colon| colon > 0)?;
            rest = &rest[colon + 1..];
        }
        (!rest.is_empty()).then(|| &key[..key.len() - rest.len() - 1])
    }

    /// Whether this is a topic, or the start of one followed by a `*` part.
    pub fn is_subscribable(self, pattern: &str) -> bool {
        let (parts, rest) = match pattern.split_once(':') {
            Some(("t", rest)) => (self.table_parts(), rest),
            Some(("r", rest)) => (1, rest),
            _ => return false,
        };
        let mut given = rest.rsplit(':');
        let count = given.clone().count();
        let long_enough = match given.next() {
            Some("*") => count <= parts,
            Some("") | None => false,
            Some(_) => count == parts,
        };
        long_enough && given.all(|part| !part.is_empty() && part != "*")
    }

    fn table_parts(self) -> usize {
        if self == Self::Env { 3 } else { 2 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_name_fits_in_a_topic_a_url_and_a_list() {
        for good in ["default", "7", "orders_2026-q1.eu", "città", &"x".repeat(64)] {
            assert_eq!(region(good.as_bytes()), Ok(good));
        }
        assert_eq!(region(b"0"), Ok(DEFAULT_REGION));
        for bad in ["", "*", "a:b", "a b", "a/b", "a,b", "a+b", "..", "a\n", &"x".repeat(65)] {
            assert!(region(bad.as_bytes()).is_err(), "{bad:?}");
        }
        assert!(region(b"\xff").is_err());
    }

    #[test]
    fn keys_split_at_their_first_colons() {
        assert_eq!(KeyRule::Strict.table_of(b"a:b:c:d:"), Some("a:b"));
        assert_eq!(KeyRule::Strict.table_of(b"a:b::"), Some("a:b"));
        assert_eq!(KeyRule::Strict.table_of(b"a:b:\xff"), Some("a:b"));
        assert_eq!(KeyRule::Env.table_of(b"e:a:b:c"), Some("e:a:b"));
        assert!(!KeyRule::Env.allows(b"a:b:c"));
        for key in [&b""[..], b"a", b"a:b", b"a:b:", b":b:c", b"a::c", b"\xff:b:c"] {
            assert!(!KeyRule::Strict.allows(key), "{key:?}");
            assert!(KeyRule::Any.allows(key));
            assert_eq!(KeyRule::Any.table_of(key), None);
        }
    }

    #[test]
    fn only_whole_topics_and_trailing_wildcards_are_subscribable() {
        for good in ["t:a:b", "t:a:*", "t:*", "r:*", "r:default", "t:a:b*"] {
            assert!(KeyRule::Strict.is_subscribable(good), "{good}");
        }
        for bad in [
            "", "*", "t", "t:", "t:a", "t:a:", "t::b", "t:*:b", "t:*:*", "t:a:b:c", "t:a:b:*",
            "x:a:b", "r:", "r:a:b",
        ] {
            assert!(!KeyRule::Strict.is_subscribable(bad), "{bad}");
        }
        assert!(KeyRule::Env.is_subscribable("t:e:a:b") && KeyRule::Env.is_subscribable("t:e:a:*"));
        assert!(!KeyRule::Env.is_subscribable("t:a:b"));
    }
}
