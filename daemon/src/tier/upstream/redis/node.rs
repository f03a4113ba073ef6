//! The link to one primary: a connection that carries its invalidations and our probes, and others
//! that carry data, so that no request can hold a probe up.
//!
//! The link lasts as long as its tracking connection. The others are made again when they are needed.

use std::sync::{Arc, Mutex};

use tokio::runtime::Handle;

use super::catalog::Catalog;
use super::client::Client;
use super::cluster::ClusterView;
use super::connection::{Connection, ConnectionEvent};
use super::error::{Result, is_busy, server_error};
use super::kill::Server;
use super::pipeline::Pipeline;
use super::pool::Pool;
use super::probe::{Permissions, check_role};
use super::url::Address;
use crate::lock::lock;
use crate::tier::TierError;
use crate::tier::upstream::Response;

/// How many connections are opened for one that reaches the tracked server. A load balancer may
/// take its servers in turn.
const MAX_DIALS: usize = 16;

/// What a connection for data carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Traffic {
    /// Reads whose replies are known to be short.
    Reads,
    /// All other reads. Its connection is made on first use.
    LongReads,
    /// A server can pause these, and go on answering reads.
    Writes,
    /// One command that may block. Each gets a connection from the pool.
    Blocking,
}

/// A link. All of its connections lead to the same run of the same server.
pub(super) struct Node {
    pub(super) address: Address,
    pub(super) tracking: Connection,
    pub(super) permissions: Permissions,
    /// What it last said of its cluster.
    pub(super) view: Mutex<ClusterView>,
    tracking_id: usize,
    /// `None` if the user may not ask for it.
    run_id: Option<String>,
    /// By their [`Traffic`], except for the last kind.
    data: [LazyConnection; 3],
    pub(super) pool: Pool,
}

#[derive(Default)]
struct LazyConnection {
    connection: Mutex<Option<Arc<Connection>>>,
    /// Held while the connection is being made.
    dialing: tokio::sync::Mutex<()>,
}

impl Node {
    /// Invalidations go to `on_event` from before this returns, and so from before any load.
    pub(super) async fn link(
        client: &Client,
        address: &Address,
        on_event: impl Fn(ConnectionEvent) + Send + Sync + 'static,
    ) -> Result<Self> {
        let tracking =
            client.dialer.dial(address, None, &client.dialer.url.handshake, on_event).await?;
        check_role(client, address, &tracking.hello)?;
        let tracking_id = client_id(&tracking).ok_or_else(|| tracking.unexpected())?;
        tracking.ask(&client.prefixes.tracking_command()).await?;
        kill_predecessor(client, &tracking, None).await?;
        let permissions = Permissions::find(client, &tracking).await?;
        let run_id = run_id_of(&tracking).await?;
        *lock(&client.catalog) = Catalog::of(&tracking.try_ask(&["COMMAND"]).await?);
        let (address, (view, data, pool)) = (address.clone(), Default::default());
        let node = Self { address, tracking, permissions, view, tracking_id, run_id, data, pool };
        tokio::try_join!(node.dial(client, Traffic::Reads), node.dial(client, Traffic::Writes))?;
        Ok(node)
    }

    /// Ends the link, and fails whatever is waiting for a reply.
    pub(super) fn close(&self, cause: &TierError) {
        self.tracking.close(cause);
        self.pool.close(cause);
        let connections = self.data.iter().filter_map(|lazy| lock(&lazy.connection).take());
        connections.for_each(|connection| connection.close(cause));
    }

    /// Waits for those of a script that has been answered, which may have written keys that it did not
    /// declare. If they do not come, the link has failed, and every copy goes when the next is made.
    pub(super) async fn await_invalidations(&self) {
        let _ = self.tracking.try_ask(&["HELLO"]).await;
    }

    pub(super) async fn connection(
        &self,
        client: &Client,
        traffic: Traffic,
    ) -> Result<Arc<Connection>> {
        let Some(lazy) = self.data.get(traffic as usize) else {
            let Some(idle) = self.pool.take_idle() else {
                let dialing = client.dialer.in_time(&self.address, self.dial(client, traffic));
                return Box::pin(dialing).await;
            };
            return Ok(idle);
        };
        let open = || lock(&lazy.connection).clone().filter(|it| it.check_open().is_ok());
        if let Some(connection) = open() {
            return Ok(connection);
        }
        let dialing = client.dialer.in_time(&self.address, async {
            let _only_one = lazy.dialing.lock().await;
            if let Some(connection) = open() {
                Ok(connection)
            } else {
                self.dial(client, traffic).await
            }
        });
        // Boxed, since every load would otherwise carry the room for it.
        Box::pin(dialing).await.inspect_err(|error| {
            // A link that cannot serve must not pass for fresh.
            if traffic != Traffic::LongReads && !is_busy(error) {
                client.drop_link(self, error);
            }
        })
    }

    async fn dial(&self, client: &Client, traffic: Traffic) -> Result<Arc<Connection>> {
        let (address, handshake) = (&self.address, &client.dialer.url.handshake);
        for _ in 0..MAX_DIALS {
            self.tracking.check_open()?;
            let (resolved, on_event) = (self.tracking.resolved, self.script_killer(client));
            let connection = client.dialer.dial(address, resolved, handshake, on_event).await?;
            if check_role(client, address, &connection.hello).is_ok()
                && self.is_same_server(&connection).await?
            {
                let lazy = self.data.get(traffic as usize);
                if lazy.is_some() {
                    kill_predecessor(client, &connection, Some(traffic)).await?;
                }
                self.tracking.check_open()?;
                let connection = Arc::new(connection);
                match lazy {
                    Some(lazy) => *lock(&lazy.connection) = Some(Arc::clone(&connection)),
                    None => self.pool.add(&connection),
                }
                return Ok(connection);
            }
        }
        let cause = server_error(address, "its address has come to lead to another server");
        client.drop_link(self, &cause);
        Err(cause)
    }

    /// What hears the events of a connection for data.
    fn script_killer(&self, client: &Client) -> impl Fn(ConnectionEvent) + use<> {
        let server = Server { address: self.address.clone(), resolved: self.tracking.resolved };
        let (dialer, runtime) = (Arc::clone(&client.dialer), Handle::current());
        move |event| {
            if let ConnectionEvent::ScriptsAbandoned(count) = event {
                runtime.spawn(server.clone().kill_abandoned(Arc::clone(&dialer), count));
            }
        }
    }

    /// A load balancer may lead to a server whose changes are not tracked. Without a run id there is
    /// weaker evidence: the right one gives out rising ids, and has a client with the tracking one.
    async fn is_same_server(&self, other: &Connection) -> Result<bool> {
        if let Some(ours) = &self.run_id
            && let Some(theirs) = run_id_of(other).await?
        {
            return Ok(*ours == theirs);
        }
        let id = self.tracking_id.to_string();
        let trial = Pipeline::of(&["CLIENT", "TRACKING", "ON", "OPTIN", "REDIRECT", &id])
            .and(&["CLIENT", "TRACKING", "OFF"]);
        match other.send(&trial).await?.iter().find_map(Response::error) {
            Some(message) if message.contains("does not exist") => Ok(false),
            Some(message) => Err(server_error(&self.address, message)),
            None => Ok(client_id(other) > Some(self.tracking_id)),
        }
    }
}

/// What tells this run of this server from any other, if it says.
async fn run_id_of(connection: &Connection) -> Result<Option<String>> {
    let info = connection.try_ask(&["INFO", "server"]).await?;
    let mut lines = info.text().unwrap_or_default().lines();
    Ok(lines.find_map(|line| line.strip_prefix("run_id:")).map(Into::into))
}

fn client_id(connection: &Connection) -> Option<usize> {
    connection.hello.get("id")?.count()
}

/// Has the server close the connection that this one replaces, on which a proxy may still hold writes
/// that would overtake later ones. A user who may not do so goes without.
async fn kill_predecessor(
    client: &Client,
    connection: &Connection,
    traffic: Option<Traffic>,
) -> Result<()> {
    let kind = (connection.address.clone(), traffic);
    let kill = match lock(&client.last_connections).get(&kind) {
        // With the address too, since a restarted server gives the same ids out again.
        Some([id, peer]) => Pipeline::of(&["CLIENT", "KILL", "ID", id, "ADDR", peer]),
        None => Pipeline::none(),
    };
    let info = connection.send(&kill.and(&["CLIENT", "INFO"])).await?.pop();
    let info = info.as_ref().and_then(Response::text).unwrap_or_default();
    let field = |name| info.split(' ').find_map(|word| word.strip_prefix(name));
    // All who come by a Unix socket have one address, and no proxy holds their writes.
    let is_tcp = matches!(connection.address, Address::Tcp(..));
    if is_tcp && let (Some(id), Some(peer)) = (field("id="), field("addr=")) {
        lock(&client.last_connections).insert(kind, [id.into(), peer.into()]);
    }
    Ok(())
}
