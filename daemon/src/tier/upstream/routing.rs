//! Which primary a key is sent to.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use redis::Pipeline;
use tokio::time::{Instant, timeout_at};

use super::location::{Address, Kind};
use super::node::Node;
use super::{Shared, cluster, failure};
use crate::tier::{Response, TierError};

/// For how long after a link has gone requests wait for the next, and do not fail at once.
const RELINK_TIME: Duration = Duration::from_secs(1);
/// How often a command follows a cluster's redirections, and the pause where one leads nowhere yet.
const MAX_REDIRECTIONS: usize = 40;
const REDIRECTION_PAUSE: Duration = Duration::from_millis(25);

/// A primary, and the slots that it serves.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Primary {
    pub(super) address: Address,
    /// Empty outside a cluster, and for a node that is only about to get some.
    pub(super) slots: Vec<RangeInclusive<u16>>,
}

/// Primaries that have been confirmed, with their tracking connections in the same order.
pub(super) struct Routing {
    pub(super) primaries: Vec<Primary>,
    pub(super) nodes: Vec<Arc<Node>>,
}

pub(super) enum Standing {
    Up(Arc<Routing>),
    Down { since: Instant, cause: String },
}

impl Standing {
    pub(super) fn down(cause: &str) -> Self {
        Self::Down { since: Instant::now(), cause: cause.into() }
    }
}

impl Routing {
    /// A slot that nobody has goes to the first node, which says so.
    pub(super) fn place_of(&self, slot: Option<u16>) -> usize {
        let serves = |primary: &Primary| {
            primary.slots.iter().any(|range| slot.is_some_and(|slot| range.contains(&slot)))
        };
        self.primaries.iter().position(serves).unwrap_or(0)
    }
}

impl Shared {
    /// `None` outside a cluster.
    pub(super) fn slot_of(&self, key: &[u8]) -> Option<u16> {
        (self.location.kind == Kind::Cluster).then(|| cluster::slot_of(key))
    }

    pub(super) async fn routing(&self) -> Result<Arc<Routing>, TierError> {
        let mut standing = self.standing.subscribe();
        loop {
            let (until, cause) = match &*standing.borrow_and_update() {
                Standing::Up(routing) => return Ok(Arc::clone(routing)),
                Standing::Down { since, cause } => (*since + RELINK_TIME, failure(cause)),
            };
            timeout_at(until, standing.changed()).await.map_err(|_| cause)?.ok();
        }
    }

    /// Sends commands that are all about one slot, and gives their replies. `is_atomic` says that
    /// they are a transaction.
    pub(super) async fn send(
        &self,
        slot: Option<u16>,
        commands: &Pipeline,
        is_atomic: bool,
    ) -> Result<Vec<Response>, TierError> {
        let routing = self.routing().await?;
        let node = &routing.nodes[routing.place_of(slot)];
        self.follow(slot, commands, is_atomic, &node.address, node.send(commands).await?).await
    }

    /// Sends the commands again for as long as their replies are redirections, which run nothing.
    pub(super) async fn follow(
        &self,
        slot: Option<u16>,
        commands: &Pipeline,
        is_atomic: bool,
        asked: &Address,
        mut replies: Vec<Response>,
    ) -> Result<Vec<Response>, TierError> {
        for _ in 0..MAX_REDIRECTIONS {
            let Some(redirection) = replies
                .iter()
                .find_map(|reply| Redirection::of(reply, asked))
                .filter(|_| slot.is_some())
            else {
                return Ok(replies);
            };
            if !redirection.is_once {
                self.suspicion.notify_one();
            }
            let routing = self.routing().await?;
            // A node that is not tracked yet may not be read from.
            let Some(node) =
                routing.nodes.iter().find(|node| Some(&node.address) == redirection.to.as_ref())
            else {
                self.suspicion.notify_one();
                tokio::time::sleep(REDIRECTION_PAUSE).await;
                replies = routing.nodes[routing.place_of(slot)].send(commands).await?;
                continue;
            };
            replies = if redirection.is_once {
                send_asking(node, commands, is_atomic).await
            } else {
                node.send(commands).await
            }?;
        }
        Err(failure("the cluster keeps redirecting this key; try again"))
    }
}

/// ASKING holds for the one command after it, or for a whole transaction.
async fn send_asking(
    node: &Node,
    commands: &Pipeline,
    is_atomic: bool,
) -> Result<Vec<Response>, TierError> {
    let (mut asking, mut is_wanted) = (Pipeline::new(), Vec::new());
    for (at, command) in commands.cmd_iter().enumerate() {
        if at == 0 || !is_atomic {
            asking.cmd("ASKING");
            is_wanted.push(false);
        }
        asking.add_command(command.clone());
        is_wanted.push(true);
    }
    let replies = node.send(&asking).await?.into_iter().zip(is_wanted);
    Ok(replies.filter_map(|(reply, is_wanted)| is_wanted.then_some(reply)).collect())
}

struct Redirection {
    /// `None` to try again later.
    to: Option<Address>,
    /// Whether the slot is still on its way there.
    is_once: bool,
}

impl Redirection {
    fn of(reply: &Response, asked: &Address) -> Option<Self> {
        let Response::Error(message) = reply else { return None };
        let mut words = message.split(' ');
        match words.next()? {
            code @ ("MOVED" | "ASK") => {
                Some(Self { to: Address::announced(words.nth(1)?, asked), is_once: code == "ASK" })
            }
            "TRYAGAIN" => Some(Self { to: None, is_once: true }),
            _ => None,
        }
    }
}
