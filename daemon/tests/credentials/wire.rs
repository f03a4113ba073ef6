//! A small client for RESP and for plain text, which shows each reply as one string.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::support::PATIENCE;

pub struct Wire<Stream = TcpStream>(pub BufReader<Stream>);

pub fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// A request whose arguments are the words of `command`.
pub fn request(command: &str) -> String {
    let words = command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", words.clone().count(), words.collect::<String>())
}

impl<Stream: Read + Write> Wire<Stream> {
    pub fn new(stream: Stream) -> Self {
        Self(BufReader::new(stream))
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &str) {
        self.0.get_mut().write_all(bytes.as_bytes()).unwrap();
        self.0.get_mut().flush().unwrap();
    }

    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the connection was closed");
        line.trim_end_matches(['\r', '\n']).to_owned()
    }

    /// An error keeps its `-`, and a collection is its items in brackets.
    #[track_caller]
    pub fn reply(&mut self) -> String {
        let line = self.line();
        match line.split_at(1) {
            ("_", _) | ("$" | "*", "-1") => "(nil)".into(),
            ("+" | ":", text) => text.into(),
            ("-", _) => line,
            ("$" | "=", length) => {
                let mut bytes = vec![0; length.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).unwrap();
                String::from_utf8_lossy(bytes.strip_suffix(b"\r\n").unwrap()).into()
            }
            (kind @ ("*" | ">" | "~" | "%"), count) => {
                let count = count.parse::<usize>().unwrap() * if kind == "%" { 2 } else { 1 };
                format!("[{}]", Vec::from_iter((0..count).map(|_| self.reply())).join(" "))
            }
            _ => panic!("not RESP: {line:?}"),
        }
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> String {
        self.write(&request(command));
        self.reply()
    }

    /// One line each way, as the text front speaks.
    #[track_caller]
    pub fn say(&mut self, line: &str) -> String {
        self.write(&format!("{line}\n"));
        self.line()
    }

    #[track_caller]
    pub fn succeeds(&mut self, command: &str) -> String {
        let reply = self.call(command);
        assert!(!reply.starts_with('-') || reply.parse::<i64>().is_ok(), "{command}: {reply}");
        reply
    }

    #[track_caller]
    pub fn fails(&mut self, command: &str, code: &str) {
        let reply = self.call(command);
        assert!(reply.starts_with(&format!("-{code} ")), "{command}: {reply}");
    }

    /// Waits for the daemon to close the connection, and returns what it sent until then.
    #[track_caller]
    pub fn rest(mut self) -> String {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            let ends = [ErrorKind::ConnectionReset, ErrorKind::UnexpectedEof];
            assert!(ends.contains(&error.kind()), "the connection stayed open: {error}");
        }
        String::from_utf8_lossy(&rest).into()
    }

    /// Sends what the daemon may hang up on halfway, and waits for it to do so.
    #[track_caller]
    pub fn last_words(mut self, bytes: &str) -> String {
        let _ = self.0.get_mut().write_all(bytes.as_bytes());
        self.rest()
    }
}
