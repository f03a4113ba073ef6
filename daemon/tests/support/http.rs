//! An HTTP/1.1 client that sends just what it is told to, with a connection for each request.

use std::io::{self, BufRead, BufReader, Read, Write};

use serde_json::Value;

use super::{Socket, connect};

#[derive(Clone)]
pub struct Http {
    address: String,
    headers: Vec<(String, String)>,
}

pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    rest: BufReader<Box<dyn Socket>>,
}

impl Http {
    pub fn to(address: &str) -> Self {
        Self { address: address.into(), headers: Vec::new() }.with("Host", "localhost")
    }

    /// The same client with this header, in place of any of that name.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let others = self.headers.iter().filter(|(its, _)| its != name).cloned();
        Self {
            address: self.address.clone(),
            headers: others.chain([(name.into(), value.into())]).collect(),
        }
    }

    /// Sends the head of a request such as `GET ping`. A path with no leading slash is under the API's.
    pub fn begin(&self, request: &str) -> Box<dyn Socket> {
        let (method, path) = request.split_once(' ').unwrap();
        let base = if path.starts_with('/') { "" } else { "/api/v1/" };
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let mut socket = connect(&self.address);
        socket
            .write_all(format!("{method} {base}{path} HTTP/1.1\r\n{headers}\r\n").as_bytes())
            .unwrap();
        socket
    }

    pub fn send(&self, request: &str, body: impl AsRef<[u8]>) -> Response {
        let mut socket =
            self.with("Content-Length", &body.as_ref().len().to_string()).begin(request);
        // A refusal may come before the end of the body.
        let _ = socket.write_all(body.as_ref());
        Response::from(socket)
    }

    pub fn get(&self, path: &str) -> Response {
        self.send(&format!("GET {path}"), "")
    }

    /// Checks each request's status, and that a failure is JSON which says so too.
    #[track_caller]
    pub fn expect(&self, steps: &[(&str, &str, u16)]) {
        for &(request, body, status) in steps {
            let response = self.send(request, body);
            let (got, text) = (response.status, response.text());
            assert_eq!(got, status, "{request}: {text}");
            if status >= 400 {
                let problem: Value = serde_json::from_str(&text).unwrap();
                assert!(problem["error"].is_string() && problem["status"] == status, "{text}");
            }
        }
    }
}

impl From<Box<dyn Socket>> for Response {
    fn from(socket: Box<dyn Socket>) -> Self {
        let mut rest = BufReader::new(socket);
        let mut lines = (&mut rest).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let status = lines.next().unwrap().split(' ').nth(1).unwrap().parse().unwrap();
        let header = |line: String| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().into()))
        };
        Self { status, headers: lines.filter_map(header).collect(), rest }
    }
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(its, _)| its == name).map(|(_, value)| &**value)
    }

    /// The next chunk of a streamed body, which is empty at its proper end.
    pub fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let mut line = String::new();
        self.rest.read_line(&mut line)?;
        let len = usize::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
        let mut chunk = vec![0; len + 2];
        self.rest.read_exact(&mut chunk)?;
        Ok(chunk[..len].to_vec())
    }

    pub fn bytes(mut self) -> Vec<u8> {
        if self.header("transfer-encoding").is_some() {
            let chunks = std::iter::repeat_with(|| self.chunk().unwrap());
            return chunks.take_while(|chunk| !chunk.is_empty()).flatten().collect();
        }
        let mut body = vec![0; self.header("content-length").map_or(0, |len| len.parse().unwrap())];
        self.rest.read_exact(&mut body).unwrap();
        body
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.bytes()).into()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }
}
