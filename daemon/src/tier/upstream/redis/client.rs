//! What all the parts share, and sending a command to the primary that has its key.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use super::catalog::Catalog;
use super::dialer::Dialer;
use super::error::{Result, failure};
use super::keys::Prefixes;
use super::kill::Server;
use super::node::{Node, Traffic};
use super::pipeline::Pipeline;
use super::routing::{Availability, Redirection, Routing, send_asking};
use super::url::{Address, Deployment};
use super::{cluster, pool, reads, writes};
use crate::lock::lock;
use crate::report::UpstreamReport;
use crate::tier::TierError;
use crate::tier::upstream::Response;

/// For how long after a link has gone requests wait for the next, and do not fail at once.
const RELINK_TIME: Duration = Duration::from_secs(1);
/// How often a command follows a cluster's redirections, and the pause where one leads nowhere yet.
const MAX_REDIRECTIONS: usize = 40;
const REDIRECTION_PAUSE: Duration = Duration::from_millis(25);
/// After so many, the nodes disagree, and each further one is followed after that pause.
const MAX_PROMPT_REDIRECTIONS: usize = 2;

/// Our side of the whole deployment. Data goes only over links that the supervisor has published in
/// `availability`, and so never to a server whose changes are not tracked.
pub(super) struct Client {
    pub dialer: Arc<Dialer>,
    pub prefixes: Prefixes,
    pub max_staleness: Duration,
    pub availability: watch::Sender<Availability>,
    /// Asks for a probe now: a link has closed, or a redirection led nowhere.
    pub probe_wanted: Notify,
    pub writes: Mutex<writes::Queues>,
    /// A permit for each byte of the long values that are on their way.
    pub long_reads: Semaphore,
    /// A permit for each command that is blocked.
    pub blocked: Semaphore,
    /// The commands of the latest server to have been linked, if it has listed them.
    pub catalog: Mutex<Option<Catalog>>,
    pub last_connections: Mutex<LastConnections>,
    /// The primaries that were last found, whether or not they could be linked.
    pub last_primaries: Mutex<Vec<Server>>,
    /// Whether there are prefixes, and the user has been able to read under one of them.
    pub could_read_a_prefix: AtomicBool,
    stats: Mutex<UpstreamReport>,
}

/// The id and the peer's address by which each server knows our last connection of each kind. That
/// with no traffic is the tracking connection.
type LastConnections = BTreeMap<(Address, Option<Traffic>), [String; 2]>;

impl Client {
    pub(super) fn new(dialer: Dialer, prefixes: Prefixes, max_staleness: Duration) -> Self {
        Self {
            dialer: dialer.into(),
            prefixes,
            max_staleness,
            availability: watch::Sender::new(Availability::down(failure("not connected yet"))),
            probe_wanted: Notify::new(),
            writes: Mutex::default(),
            long_reads: Semaphore::new(reads::MAX_LONG_BYTES),
            blocked: Semaphore::new(pool::MAX_BLOCKED),
            catalog: Mutex::default(),
            last_connections: Mutex::default(),
            last_primaries: Mutex::default(),
            could_read_a_prefix: AtomicBool::new(false),
            stats: Mutex::default(),
        }
    }

    /// The report's counters. Its `failure` is the refusal of a primary that is running a long script.
    pub(super) fn stats(&self) -> MutexGuard<'_, UpstreamReport> {
        lock(&self.stats)
    }

    /// Has the link made again, which shows whether the server can serve at all.
    pub(super) fn drop_link(&self, node: &Node, cause: &TierError) {
        node.close(cause);
        self.probe_wanted.notify_one();
    }

    /// `None` outside a cluster.
    pub(super) fn slot_of(&self, key: &[u8]) -> Option<u16> {
        (self.dialer.url.deployment == Deployment::Cluster).then(|| cluster::slot_of(key))
    }

    /// Waits a short while if the upstream has only just gone down.
    pub(super) async fn routing(&self) -> Result<Arc<Routing>> {
        let mut availability = self.availability.subscribe();
        loop {
            let (until, cause) = match &*availability.borrow_and_update() {
                Availability::Up(routing) => return Ok(Arc::clone(routing)),
                Availability::Down { since, cause } => (*since + RELINK_TIME, cause.clone()),
            };
            timeout_at(until, availability.changed()).await.map_err(|_| cause)?.ok();
        }
    }

    pub(super) async fn node_of(&self, slot: Option<u16>) -> Result<Arc<Node>> {
        self.routing().await.map(|routing| Arc::clone(&routing.nodes[routing.index_of(slot)]))
    }

    /// Sends reads that are all about one slot, and gives their replies.
    pub(super) async fn send(
        &self,
        traffic: Traffic,
        slot: Option<u16>,
        pipeline: &Pipeline,
    ) -> Result<Vec<Response>> {
        let node = self.node_of(slot).await?;
        let (connection, sent) = (node.connection(self, traffic).await?, Instant::now());
        let replies = match connection.send(pipeline).await {
            // The server may just have closed it for being idle.
            Err(_) if sent.elapsed() < self.dialer.timeout => {
                node.connection(self, traffic).await?.send(pipeline).await
            }
            replies => replies,
        };
        self.follow(traffic, slot, pipeline, node, replies?).await
    }

    /// Sends the pipeline again for as long as its replies are redirections, which run nothing.
    pub(super) async fn follow(
        &self,
        traffic: Traffic,
        slot: Option<u16>,
        pipeline: &Pipeline,
        mut asked: Arc<Node>,
        mut replies: Vec<Response>,
    ) -> Result<Vec<Response>> {
        let Some(slot) = slot else { return Ok(replies) };
        for hops in 0..MAX_REDIRECTIONS {
            let Some(redirection) = replies.iter().find_map(Redirection::of) else {
                if hops > 0 && pipeline.scripts > 0 {
                    asked.await_invalidations().await;
                }
                return Ok(replies);
            };
            let target = redirection.target(slot, &asked, &*self.routing().await?);
            let is_lost = target.is_none() || hops >= MAX_PROMPT_REDIRECTIONS;
            if is_lost || matches!(redirection, Redirection::Moved(_)) {
                self.probe_wanted.notify_one();
            }
            if is_lost {
                tokio::time::sleep(REDIRECTION_PAUSE).await;
            }
            let is_asking = target.is_some() && matches!(redirection, Redirection::Ask(_));
            asked = match target {
                Some(target) => target,
                None => self.node_of(Some(slot)).await?,
            };
            let connection = asked.connection(self, traffic).await?;
            replies = match is_asking {
                true => send_asking(&connection, pipeline).await?,
                false => connection.send(pipeline).await?,
            };
        }
        Err(failure("the cluster keeps redirecting this key; try again"))
    }
}
