//! Connections whose requests wait on a tier, over real socket pairs. With a [`Remote`], time stands
//! still unless a test moves it. A [`client::Client`] waits for its replies in real time.

mod client;
mod declarations;
mod durability;
mod large_hashes;
mod loads;
mod native;
mod ordered;
mod starting_region;
mod upstream;

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::resp;
use crate::cache::Cache;
use crate::cache::testing::{ADMIN, settle};
use crate::credentials::Source;
use crate::net::auth::AuthState;
use crate::net::client::ClientState;
use crate::net::protocol::Protocol;
use crate::net::{Limits, Services};

const MAX_FRAME: usize = 4096;

struct Remote(UnixStream);

impl Remote {
    fn connect(cache: &Cache, protocol: impl Protocol) -> Self {
        Self::connect_as(client(cache), protocol)
    }

    fn connect_as(client: ClientState, protocol: impl Protocol) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        [&ours, &theirs].iter().for_each(|end| end.set_nonblocking(true).unwrap());
        let theirs = Box::new(tokio::net::UnixStream::from_std(theirs).unwrap());
        tokio::spawn(crate::net::connection::serve(theirs, client, protocol));
        Self(ours)
    }

    fn resp(cache: &Cache) -> Self {
        Self::connect(cache, resp::Session::new(&resp::Clients::default()))
    }

    /// Sends inline commands, which are separated by semicolons.
    async fn ask(&mut self, commands: &str) -> String {
        self.0.write_all((commands.replace(';', "\n") + "\n").as_bytes()).unwrap();
        self.heard().await
    }

    /// The RESP that has come since the last call, on one line and without the lengths of strings.
    async fn heard(&mut self) -> String {
        let text = String::from_utf8(self.bytes().await).unwrap();
        let lines = text.lines().filter(|line| !line.starts_with('$') || *line == "$-1");
        lines.collect::<Vec<_>>().join(" ")
    }

    async fn bytes(&mut self) -> Vec<u8> {
        settle().await;
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock);
        }
        bytes
    }
}

fn client(cache: &Cache) -> ClientState {
    let limits = Arc::new(Limits::new(MAX_FRAME, 1, 1 << 20));
    let permit = limits.admit(Source::Local(0), false).unwrap();
    let services = Services { cache: cache.clone(), limits, credentials: None };
    ClientState::new(services, permit, AuthState::new(Some(ADMIN), Source::Local(0)))
}
