//! The connection to one server. It never reconnects by itself, since tracking would not survive that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, Cmd, Pipeline, PushInfo, PushKind, RedisConnectionInfo, Value};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::AbortHandle;

use super::failure;
use super::location::Address;
use crate::tier::{Response, TierError};

/// Requests that may be handed to a connection at once, and so leave in one write.
const QUEUED_REQUESTS: usize = 1024;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

#[derive(Clone)]
pub(super) struct Dialer {
    pub(super) timeout: Duration,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<tokio_rustls::TlsConnector>,
}

pub(super) struct Node {
    pub(super) address: Address,
    connection: MultiplexedConnection,
    driver: AbortHandle,
    is_open: Arc<AtomicBool>,
}

impl Dialer {
    /// `on_push` runs for each push, and for the connection's end, before any later reply is seen.
    pub(super) async fn dial(
        &self,
        address: &Address,
        login: &RedisConnectionInfo,
        on_push: impl Fn(PushInfo) + Send + Sync + 'static,
    ) -> Result<Node, TierError> {
        let is_open = Arc::new(AtomicBool::new(true));
        let noting_the_end = Arc::clone(&is_open);
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(QUEUED_REQUESTS)
            .set_push_sender(move |push: PushInfo| {
                noting_the_end.fetch_and(push.kind != PushKind::Disconnection, Relaxed);
                on_push(push);
                Ok::<(), ()>(())
            });
        let (connection, driver) = self
            .in_time(address, async {
                let stream = self.open(address).await.map_err(|error| blame(address, error))?;
                let made = MultiplexedConnection::new_with_config(login, stream, config).await;
                // The server's own words may quote the password.
                made.map_err(|error| match error.code() {
                    Some(code) => blame(
                        address,
                        format_args!("it answered HELLO 3, the login or SELECT with {code}"),
                    ),
                    None => blame(address, error),
                })
            })
            .await?;
        Ok(Node {
            address: address.clone(),
            connection,
            driver: tokio::spawn(driver).abort_handle(),
            is_open,
        })
    }

    pub(super) async fn in_time<T>(
        &self,
        address: &Address,
        work: impl Future<Output = Result<T, TierError>>,
    ) -> Result<T, TierError> {
        let late = |_| Err(blame(address, "no answer within --upstream-timeout"));
        tokio::time::timeout(self.timeout, work).await.unwrap_or_else(late)
    }

    async fn open(&self, address: &Address) -> std::io::Result<Box<dyn Stream>> {
        let (host, port) = match address {
            Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Address::Tcp(host, port) => (host, *port),
        };
        let stream = TcpStream::connect((&**host, port)).await?;
        stream.set_nodelay(true)?;
        // Otherwise the kernel would go on delivering the writes of a link that has been given up.
        setsockopt(&stream, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 })?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            let name = host.clone().try_into().map_err(std::io::Error::other)?;
            return Ok(Box::new(tls.connect(name, stream).await?));
        }
        Ok(Box::new(stream))
    }
}

impl Node {
    pub(super) fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    /// Fails whatever is waiting for a reply.
    pub(super) fn close(&self) {
        self.is_open.store(false, Relaxed);
        self.driver.abort();
    }

    /// A reply for each command. It waits for as long as the link is kept.
    pub(super) async fn send(&self, commands: &Pipeline) -> Result<Vec<Response>, TierError> {
        let mut connection = self.connection.clone();
        let replies = connection.req_packed_commands(commands, 0, commands.len()).await;
        Ok(replies
            .map_err(|error| blame(&self.address, error))?
            .into_iter()
            .map(response)
            .collect())
    }

    /// One command, whose error reply is a failure.
    pub(super) async fn ask(&self, command: Cmd) -> Result<Response, TierError> {
        match self.send(Pipeline::new().add_command(command)).await?.pop() {
            Some(Response::Error(message)) => Err(blame(&self.address, message)),
            reply => reply.ok_or_else(|| self.unexpected()),
        }
    }

    pub(super) fn unexpected(&self) -> TierError {
        blame(&self.address, "it gave a reply that Redis does not")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.close();
    }
}

pub(super) fn blame(address: &Address, cause: impl std::fmt::Display) -> TierError {
    failure(format_args!("the upstream {address}: {cause}"))
}

impl Response {
    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Bytes(bytes) => str::from_utf8(bytes).ok(),
            Self::Status(text) => Some(text),
            _ => None,
        }
    }

    /// The text under a name in a map.
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        let Self::Map(pairs) = self else { return None };
        pairs.iter().find(|(key, _)| key.text() == Some(name))?.1.text()
    }
}

fn response(value: Value) -> Response {
    match value {
        Value::Nil => Response::Nil,
        Value::Int(number) => Response::Integer(number),
        Value::BulkString(bytes) => Response::Bytes(bytes),
        Value::VerbatimString { text, .. } => Response::Bytes(text.into_bytes()),
        Value::Okay => Response::Status("OK".into()),
        Value::SimpleString(text) => Response::Status(text),
        Value::Array(items) | Value::Set(items) => {
            Response::Array(items.into_iter().map(response).collect())
        }
        Value::Map(pairs) => Response::Map(
            pairs.into_iter().map(|(key, value)| (response(key), response(value))).collect(),
        ),
        Value::Attribute { data, .. } => response(*data),
        Value::ServerError(error) => {
            Response::Error(format!("{} {}", error.code(), error.details().unwrap_or_default()))
        }
        _ => Response::Error("ERR the upstream gave a kind of reply that is not passed on".into()),
    }
}
