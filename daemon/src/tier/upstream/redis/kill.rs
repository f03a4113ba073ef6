//! Ends scripts on the upstream. Redis has no time limit for them, and serves nobody while one runs, so
//! there may be no link by then. Each attempt therefore has a connection of its own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::client::Client;
use super::dialer::Dialer;
use super::error::{Result, failure};
use super::url::{Address, Handshake};
use crate::lock::lock;
use crate::tier::upstream::Response;

/// For how long a server may fail to answer. It is silent until its `busy-reply-threshold`, 5 seconds by default.
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(250);

/// A primary, and what its host's name stands for, if that is not to be looked up again.
#[derive(Clone)]
pub(super) struct Server {
    pub(super) address: Address,
    pub(super) resolved: Option<SocketAddr>,
}

impl Server {
    async fn kill(&self, dialer: &Dialer) -> Result<Response> {
        // A busy server refuses SELECT.
        let handshake = Handshake { database: 0, ..dialer.url.handshake.clone() };
        let connection = dialer.dial(&self.address, self.resolved, &handshake, drop).await?;
        match connection.try_ask(&["SCRIPT", "KILL"]).await? {
            // That is its answer if what runs is a function.
            reply if has_code(&reply, "BUSY") => connection.try_ask(&["FUNCTION", "KILL"]).await,
            reply => Ok(reply),
        }
    }

    /// For the scripts of a connection that has ended. The server may still run each of them in turn.
    pub(super) async fn kill_abandoned(self, dialer: Arc<Dialer>, mut count: usize) {
        let (address, mut since) = (&self.address, Instant::now());
        while count > 0 {
            let cause = match self.kill(&dialer).await {
                Ok(reply) if has_code(&reply, "NOTBUSY") => return,
                Ok(Response::Error(refusal)) => Some(failure(refusal)),
                Ok(_) => {
                    warn!("killed a script on the upstream {address}, since it ran for too long");
                    (count, since) = (count - 1, Instant::now());
                    None
                }
                Err(error) => Some(error).filter(|_| since.elapsed() >= PATIENCE),
            };
            if let Some(cause) = cause {
                return warn!("a script may still be running on the upstream {address}: {cause}");
            }
            sleep(PAUSE).await;
        }
    }
}

/// An admin's SCRIPT KILL, on every primary. The answer is NOTBUSY only if that is the answer of all.
pub(super) async fn everywhere(client: Arc<Client>) -> Result<Response> {
    let servers = lock(&client.last_primaries).clone();
    let answers = join_all(servers.iter().map(|server| server.kill(&client.dialer))).await;
    let rank = |answer: &Result<Response>| match answer {
        Ok(reply) if has_code(reply, "NOTBUSY") => 0,
        Ok(Response::Error(_)) => 3,
        Ok(_) => 2,
        Err(_) => 1,
    };
    let none = || Err(failure("no primary of the upstream is known yet"));
    answers.into_iter().max_by_key(rank).unwrap_or_else(none)
}

fn has_code(reply: &Response, code: &str) -> bool {
    reply.error().is_some_and(|message| message.split(' ').next() == Some(code))
}
