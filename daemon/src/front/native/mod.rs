//! The binary protocol on the daemon's own Unix socket.

mod buffer;
mod connection;
mod encode;
mod replies;
mod session;
#[cfg(test)]
mod tests;
mod translate;

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use localcached_protocol::Status;
use tokio::net::{UnixListener, UnixStream};
use tracing::{debug, warn};

use super::Limits;
use crate::cache::{Cache, Peer};

/// How long accepting pauses after it has failed, as it does while descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);
/// The least time between two warnings about connections.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Accepts and serves connections until dropped. `identify` gives `None` for a peer with no role.
pub async fn serve(
    listener: UnixListener,
    cache: Cache,
    limits: Arc<Limits>,
    identify: impl Fn(&UnixStream) -> Option<Peer>,
) {
    let mut door = Door { listener, limits, reserve: None, last_warning: None };
    loop {
        let Some(stream) = door.accept().await else { continue };
        let Some(peer) = identify(&stream) else {
            door.refuse(
                stream,
                Status::UNAUTHORIZED,
                "this user has no role; see --readers and --writers",
            );
            continue;
        };
        match door.limits.admit() {
            Some(seat) => _ = tokio::spawn(connection::serve(stream, cache.clone(), peer, seat)),
            None => {
                door.refuse(stream, Status::LIMIT, "too many connections; see --max-connections")
            }
        }
    }
}

struct Door {
    listener: UnixListener,
    limits: Arc<Limits>,
    /// A descriptor that is given up when all others are taken, so that a client can be told so.
    reserve: Option<File>,
    last_warning: Option<Instant>,
}

impl Door {
    async fn accept(&mut self) -> Option<UnixStream> {
        self.hold_reserve();
        let mut accepted = self.listener.accept().await;
        if accepted.is_err() && self.reserve.take().is_some() {
            accepted = self.listener.accept().await;
        }
        match accepted {
            // One more is left free, for the daemon to read the pressure files with.
            Ok((stream, _)) if self.hold_reserve() && any_descriptor().is_some() => {
                return Some(stream);
            }
            Ok((stream, _)) => self.refuse(
                stream,
                Status::LIMIT,
                "the daemon is out of file descriptors; raise its limit",
            ),
            Err(error) => {
                self.warn(format_args!("cannot accept connections: {error}"));
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
        None
    }

    fn hold_reserve(&mut self) -> bool {
        self.reserve = self.reserve.take().or_else(any_descriptor);
        self.reserve.is_some()
    }

    /// Answers the request that the peer has not sent yet, and closes.
    fn refuse(&mut self, stream: UnixStream, status: Status, message: &str) {
        self.limits.count_refusal();
        self.warn(format_args!("refused a connection: {message}"));
        let mut reply = Vec::new();
        encode::error(&mut reply, status, message);
        // A new socket's buffer takes so few bytes at once, unless the peer has already gone.
        let _ = stream.into_std().and_then(|mut stream| stream.write(&reply));
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.last_warning.is_some_and(|last| last.elapsed() < WARNING_INTERVAL) {
            return debug!("{message}");
        }
        self.last_warning = Some(Instant::now());
        warn!("{message}");
    }
}

fn any_descriptor() -> Option<File> {
    File::open("/").ok()
}
