//! Accepts connections, and says who is at the other end of each.

use std::fs::File;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tracing::{debug, warn};

use super::auth::AuthState;
use super::client::ClientState;
use super::connection;
use super::protocol::{Protocol, refusal_bytes};
use super::services::Services;
use super::stream::{Stream, Unprompted};
use crate::busy;
use crate::cache::{Grant, Peer, Refusal, Result, Role};
use crate::credentials::Source;
use crate::host::peers::Roles;

/// How long accepting pauses after it has failed, as it does while descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);
/// The least time between two warnings about connections.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// A silent TCP peer is probed after so many seconds, so that a vanished one gives its place up.
const KEEPALIVE_SECONDS: u32 = 300;

/// A bound socket, and how its peers get their roles.
pub enum Listener {
    /// Peers get their role from their user and groups.
    Unix(UnixListener, Arc<Roles>),
    Tcp {
        listener: TcpListener,
        /// Otherwise every peer is an admin.
        needs_credentials: bool,
        #[cfg(feature = "tls")]
        tls: Option<tokio_rustls::TlsAcceptor>,
    },
}

/// Serves the connections of one listener.
pub trait ConnectionHandler: Clone + Send + Sync + 'static {
    /// See [`Protocol::ANSWERS_WHILE_BUSY`].
    const ANSWERS_WHILE_BUSY: bool = false;

    fn serve(self, stream: Box<dyn Stream>, client: ClientState)
    -> impl Future<Output = ()> + Send;

    /// The reply to the request that a refused peer has not sent yet.
    fn refusal(&self, refusal: &Refusal) -> Vec<u8>;
}

/// Makes a session for each connection.
impl<P: Protocol, F: Fn() -> P + Clone + Send + Sync + 'static> ConnectionHandler for F {
    const ANSWERS_WHILE_BUSY: bool = P::ANSWERS_WHILE_BUSY;

    async fn serve(self, stream: Box<dyn Stream>, client: ClientState) {
        connection::serve(stream, client, self()).await
    }

    fn refusal(&self, refusal: &Refusal) -> Vec<u8> {
        refusal_bytes(self().refusals(), refusal)
    }
}

/// Starts a task for each connection that the limits admit, and tells any other peer why not.
pub struct Acceptor {
    listener: Listener,
    services: Services,
    /// A descriptor that is given up when all others are taken, so that a client can be told so.
    reserve: Option<File>,
    last_warning: Option<Instant>,
}

/// A new connection, and who its peer is or why it may not connect.
type Accepted = (Box<dyn Stream>, Result<AuthState>);

impl Acceptor {
    pub fn new(listener: Listener, services: Services) -> Self {
        Self { listener, services, reserve: None, last_warning: None }
    }

    /// Accepts and serves connections until dropped.
    pub async fn serve<H: ConnectionHandler>(self, handler: H) {
        let accepting = self.accept_all(handler);
        if H::ANSWERS_WHILE_BUSY { busy::allow(accepting).await } else { accepting.await }
    }

    async fn accept_all(mut self, handler: impl ConnectionHandler) {
        loop {
            let Some((stream, auth)) = self.accept().await else { continue };
            match auth.and_then(|auth| self.admit(auth)) {
                Ok(client) => self.start(stream, client, handler.clone()),
                Err(refusal) => self.refuse(&*stream, &refusal, &handler.refusal(&refusal)),
            }
        }
    }

    async fn accept(&mut self) -> Option<Accepted> {
        self.hold_reserve();
        let mut accepted = self.listener.accept().await;
        if accepted.is_err() && self.reserve.take().is_some() {
            accepted = self.listener.accept().await;
        }
        if let Err(error) = &accepted {
            self.warn(format_args!("cannot accept connections: {error}"));
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
        accepted.ok()
    }

    fn admit(&mut self, auth: AuthState) -> Result<ClientState> {
        // One more is left free, for the daemon to read the pressure files with.
        if !self.hold_reserve() || any_descriptor().is_none() {
            return Err(Refusal::Limit("the daemon is out of file descriptors; raise its limit"));
        }
        let permit = self.services.limits.admit(auth.source(), auth.needs_login());
        let permit = permit.ok_or(Refusal::Limit("too many connections; see --max-connections"))?;
        Ok(ClientState::new(self.services.clone(), permit, auth))
    }

    fn start<H: ConnectionHandler>(
        &self,
        stream: Box<dyn Stream>,
        client: ClientState,
        handler: H,
    ) {
        #[cfg(feature = "tls")]
        if let Listener::Tcp { tls: Some(tls), .. } = &self.listener {
            let handshake = tokio::time::timeout(super::auth::LOGIN_TIME, tls.accept(stream));
            spawn::<H>(async move {
                match handshake.await.unwrap_or_else(|late| Err(late.into())) {
                    Ok(stream) => handler.serve(Box::new(stream), client).await,
                    Err(error) => debug!("a TLS handshake failed: {error}"),
                }
            });
            return;
        }
        spawn::<H>(handler.serve(stream, client));
    }

    fn refuse(&mut self, stream: &dyn Stream, refusal: &Refusal, reply: &[u8]) {
        self.services.limits.count_refusal();
        self.warn(format_args!("refused a connection: {refusal}"));
        // A new socket's buffer takes so few bytes at once, unless the peer has already gone.
        let _ = send(stream.socket().as_raw_fd(), reply, MsgFlags::MSG_NOSIGNAL);
    }

    fn hold_reserve(&mut self) -> bool {
        self.reserve = self.reserve.take().or_else(any_descriptor);
        self.reserve.is_some()
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.last_warning.is_some_and(|last| last.elapsed() < WARNING_INTERVAL) {
            return debug!("{message}");
        }
        self.last_warning = Some(Instant::now());
        warn!("{message}");
    }
}

impl Listener {
    async fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Unix(listener, roles) => {
                let stream = poll_fn(|context| match busy::is_on() {
                    true => accept_now(listener, |listener: std::os::unix::net::UnixListener| {
                        let (stream, _) = listener.accept()?;
                        stream.set_nonblocking(true).and_then(|()| UnixStream::from_std(stream))
                    }),
                    false => listener.poll_accept(context).map_ok(|(stream, _)| stream),
                })
                .await?;
                let auth = roles.identify(&stream).ok_or(Refusal::NoRole).map(|peer| {
                    let source = Source::Local(peer.uid.unwrap_or_default());
                    AuthState::new(Some(peer), source)
                });
                Ok((Box::new(Unprompted(stream)), auth))
            }
            Self::Tcp { listener, needs_credentials, .. } => {
                let (stream, address) = poll_fn(|context| match busy::is_on() {
                    true => accept_now(listener, |listener: std::net::TcpListener| {
                        let (stream, address) = listener.accept()?;
                        stream.set_nonblocking(true)?;
                        Ok((TcpStream::from_std(stream)?, address))
                    }),
                    false => listener.poll_accept(context),
                })
                .await?;
                // These fail only for a peer that has already gone.
                let _ = stream.set_nodelay(true);
                let _ = setsockopt(&stream, sockopt::KeepAlive, &true);
                let _ = setsockopt(&stream, sockopt::TcpKeepIdle, &KEEPALIVE_SECONDS);
                let peer = (!needs_credentials).then(|| Peer::with(Grant::everywhere(Role::Admin)));
                Ok((
                    Box::new(Unprompted(stream)),
                    Ok(AuthState::new(peer, Source::Address(address.ip()))),
                ))
            }
        }
    }
}

fn spawn<H: ConnectionHandler>(serving: impl Future<Output = ()> + Send + 'static) {
    if H::ANSWERS_WHILE_BUSY {
        tokio::spawn(busy::allow(serving));
    } else {
        tokio::spawn(serving);
    }
}

/// Accepts without the runtime, which stands still. Any failure is left for when that runs again.
fn accept_now<L: From<std::os::fd::OwnedFd>, T>(
    listener: &impl AsFd,
    accept: impl FnOnce(L) -> io::Result<T>,
) -> Poll<io::Result<T>> {
    let accepted = listener.as_fd().try_clone_to_owned().and_then(|copy| accept(copy.into()));
    if accepted.is_ok() { Poll::Ready(accepted) } else { Poll::Pending }
}

fn any_descriptor() -> Option<File> {
    File::open("/").ok()
}
