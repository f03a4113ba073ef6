//! A RESP client that keeps each reply's type, and shares no code with the daemon.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use super::PATIENCE;

pub trait Socket: Read + Write + Send {}

impl<S: Read + Write + Send> Socket for S {}

/// Connects to a socket's path, or to HOST:PORT.
pub fn connect(address: &str) -> Box<dyn Socket> {
    if address.contains('/') {
        let stream = UnixStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        return Box::new(stream);
    }
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    Box::new(stream)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    /// As it was written.
    Double(String),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    /// With its marker: `$` or `*` in RESP2, and `_` in RESP3.
    Null(char),
    Array(Vec<Reply>),
    /// Keys and values in turn.
    Map(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
}

impl Reply {
    #[track_caller]
    pub fn items(self) -> Vec<Reply> {
        match self {
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) => items,
            other => panic!("{other} has no items"),
        }
    }
}

/// Without most of the types: `OK`, `-ERR …`, `7`, `text`, `nil` and `[a b]`.
impl std::fmt::Display for Reply {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Status(text) | Self::Double(text) => write!(formatter, "{text}"),
            Self::Error(text) => write!(formatter, "-{text}"),
            Self::Integer(number) => write!(formatter, "{number}"),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => {
                write!(formatter, "{}", String::from_utf8_lossy(bytes))
            }
            Self::Null(_) => write!(formatter, "nil"),
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) => {
                write!(
                    formatter,
                    "[{}]",
                    items.iter().map(Self::to_string).collect::<Vec<_>>().join(" ")
                )
            }
        }
    }
}

pub struct Resp(pub BufReader<Box<dyn Socket>>);

impl Resp {
    pub fn connect(address: &str) -> Self {
        Self(BufReader::new(connect(address)))
    }

    pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        bytes
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        self.send_bytes(&Self::encode(words));
    }

    #[track_caller]
    pub fn receive(&mut self) -> Reply {
        self.try_receive().expect("the connection was closed")
    }

    /// `None` once the connection is closed.
    #[track_caller]
    pub fn try_receive(&mut self) -> Option<Reply> {
        let line = self.line()?;
        let (marker, text) = line.strip_suffix("\r\n").expect("a line ends in CRLF").split_at(1);
        let len = || text.parse::<usize>().unwrap();
        let mut items = |count| (0..count).map(|_| self.try_receive()).collect::<Option<Vec<_>>>();
        Some(match marker {
            "+" => Reply::Status(text.into()),
            "-" => Reply::Error(text.into()),
            "," => Reply::Double(text.into()),
            ":" => Reply::Integer(text.parse().unwrap()),
            _ if marker == "_" || text == "-1" => Reply::Null(marker.parse().unwrap()),
            "*" => Reply::Array(items(len())?),
            "%" => Reply::Map(items(2 * len())?),
            "~" => Reply::Set(items(len())?),
            ">" => Reply::Push(items(len())?),
            "$" | "=" => {
                let mut bytes = vec![0; len() + 2];
                self.0.read_exact(&mut bytes).ok()?;
                assert_eq!(bytes.split_off(len()), b"\r\n");
                if marker == "$" { Reply::Bulk(bytes) } else { Reply::Verbatim(bytes) }
            }
            _ => panic!("not RESP: {line:?}"),
        })
    }

    /// The next line with its end, or `None` once the connection is closed.
    #[track_caller]
    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => None,
            read => (read.unwrap() > 0).then(|| String::from_utf8_lossy(&line).into_owned()),
        }
    }

    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Reply {
        self.send(words);
        self.receive()
    }

    /// Sends words that are split at spaces, and gives the reply as text.
    #[track_caller]
    pub fn say(&mut self, command: &str) -> String {
        self.call(&command.split(' ').collect::<Vec<_>>()).to_string()
    }
}
