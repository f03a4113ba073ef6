//! One request, and the ways to spell it.

use std::fmt;

use crate::support::Resp;

#[derive(Clone)]
pub struct Command {
    pub words: Vec<Vec<u8>>,
    /// Sent as a line of quoted words instead of an array.
    pub inline: bool,
    /// The form and the options that it was made from, unless it was spoilt afterwards.
    pub made_from: Vec<String>,
}

impl Command {
    pub fn of(words: &[impl AsRef<[u8]>]) -> Self {
        let words = words.iter().map(|word| word.as_ref().to_vec()).collect();
        Self { words, inline: false, made_from: Vec::new() }
    }

    /// A word in capitals, or nothing if the command is shorter.
    pub fn keyword(&self, index: usize) -> String {
        let word = self.words.get(index).map_or(&[][..], Vec::as_slice);
        String::from_utf8_lossy(word).to_ascii_uppercase()
    }

    pub fn name(&self) -> String {
        self.keyword(0)
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.words.iter().any(|word| word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    pub fn send(&self, connection: &mut Resp) {
        if self.inline {
            connection.send_bytes(format!("{}\r\n", self.line()).as_bytes());
        } else {
            connection.send(&self.words);
        }
    }

    fn line(&self) -> String {
        let quote = |word: &Vec<u8>| {
            if !word.is_empty() && word.iter().all(u8::is_ascii_alphanumeric) {
                word.escape_ascii().to_string()
            } else {
                format!("\"{}\"", word.escape_ascii())
            }
        };
        self.words.iter().map(quote).collect::<Vec<_>>().join(" ")
    }
}

impl fmt::Display for Command {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{:.300}", if self.inline { "(inline) " } else { "" }, self.line())
    }
}
