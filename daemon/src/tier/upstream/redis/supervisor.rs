//! Finds the primaries and keeps a link to each. It extends the freshness of the cache's copies for as
//! long as it can prove that they are still the primaries, and that their invalidations still come.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use localcached_shm_layout::clock;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::client::Client;
use super::cluster::{self, ClusterView};
use super::connection::ConnectionEvent;
use super::error::{Result, failure, is_busy};
use super::keys;
use super::kill::Server;
use super::node::Node;
use super::probe::check_role;
use super::routing::{Availability, Primary, Routing, Topology};
use super::sentinel::Sentinels;
use super::url::{Address, Deployment};
use crate::lock::lock;
use crate::tier::TierError;
use crate::tier::upstream::{Observer, Response};

/// Probes come so many times in each span of `--max-staleness`, and at least every second.
const PROBES_PER_STALENESS: u32 = 4;
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two probes, whatever asks for one.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(5);
/// The pause after a failure doubles between these, less a random share of up to half.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(2));
/// The most nodes of a cluster that are asked for its primaries at once.
const MAX_ASKED: usize = 8;

/// The one task that makes links and publishes them. After any failure it drops them all and starts over.
struct Supervisor<'s> {
    client: &'s Arc<Client>,
    observer: Arc<dyn Observer>,
    interval: Duration,
    sentinels: Sentinels,
    /// Every node that the cluster last knew of.
    members: Vec<Address>,
    nodes: Vec<Arc<Node>>,
    failures_in_a_row: u32,
}

/// It never returns.
pub(super) async fn run(client: Arc<Client>, observer: Arc<dyn Observer>) -> Result<()> {
    let mut supervisor = Supervisor {
        client: &client,
        observer,
        interval: (client.max_staleness / PROBES_PER_STALENESS).min(MAX_PROBE_INTERVAL),
        sentinels: Sentinels::new(client.dialer.url.seeds.len()),
        members: Vec::new(),
        nodes: Vec::new(),
        failures_in_a_row: 0,
    };
    loop {
        let Err(error) = supervisor.keep_linked().await;
        supervisor.nodes.drain(..).for_each(|node| node.close(&error));
        supervisor.note_busy(None);
        if supervisor.go_down(&error) {
            warn!("cannot use the upstream, and trying again: {error}");
        } else {
            debug!("still cannot use the upstream: {error}");
        }
        let pause = BACKOFF.1.min(BACKOFF.0 * 2u32.pow(supervisor.failures_in_a_row.min(16)));
        supervisor.failures_in_a_row = supervisor.failures_in_a_row.saturating_add(1);
        sleep(pause.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
    }
}

impl Supervisor<'_> {
    async fn keep_linked(&mut self) -> Result<Infallible> {
        let mut primaries = self.discover(None).await?.primaries;
        let mut is_published = false;
        loop {
            if !is_published {
                self.link(&primaries).await?;
            }
            let sent = clock::now();
            let found = match self.probe(&primaries).await {
                // The invalidations that it holds back come when it is done, so the copies may stay.
                Err(error) if is_published && is_busy(&error) => {
                    self.note_busy(Some(error.0));
                    sleep(self.interval).await;
                    continue;
                }
                found => found?,
            };
            self.note_busy(None);
            if found.primaries != primaries {
                (primaries, is_published) = (found.primaries, false);
                let linked = self.nodes.iter().map(|node| &node.address);
                if !linked.eq(primaries.iter().map(|primary| &primary.address)) {
                    // Until the next probe, which is at once, requests go on to the nodes that they did.
                    sleep(MIN_PROBE_INTERVAL).await;
                    continue;
                }
            }
            if found.is_settled {
                if !std::mem::replace(&mut is_published, true) {
                    self.publish(&primaries);
                }
                self.observer.extend_freshness(sent.after(self.client.max_staleness));
            }
            self.nodes.iter().for_each(|node| node.pool.trim());
            sleep(MIN_PROBE_INTERVAL).await;
            let rest = self.interval.saturating_sub(clock::now().since(sent));
            let _ = timeout(rest, self.client.probe_wanted.notified()).await;
        }
    }

    /// Asks without a link. `linked` is the name to keep, where sentinels give a server several.
    async fn discover(&mut self, linked: Option<&Address>) -> Result<Topology> {
        let (dialer, url) = (&self.client.dialer, &self.client.dialer.url);
        match &url.deployment {
            Deployment::Single => Ok(Topology::single(url.seeds[0].clone(), true)),
            Deployment::Sentinel(group) => {
                self.sentinels.ask(self.client, group, linked, self.interval).await
            }
            Deployment::Cluster => {
                let known = BTreeSet::from_iter(url.seeds.iter().chain(&self.members));
                let ask = |address| async move {
                    ClusterView::of(&dialer.dial(address, None, &url.handshake, drop).await?).await
                };
                let chosen = fastrand::choose_multiple(known, MAX_ASKED).into_iter();
                let mut views = join_all(chosen.map(|it| dialer.in_time(it, ask(it)))).await;
                if views.iter().any(Result::is_ok) {
                    views.retain(Result::is_ok);
                }
                self.topology_of(&views.into_iter().collect::<Result<Vec<_>>>()?)
            }
        }
    }

    /// Leaves a link to each of these, in their order, and none to any other.
    async fn link(&mut self, primaries: &[Primary]) -> Result<()> {
        let servers =
            primaries.iter().map(|it| Server { address: it.address.clone(), resolved: None });
        *lock(&self.client.last_primaries) = servers.collect();
        let linked = primaries.iter().map(|primary| async {
            match self.nodes.iter().find(|node| node.address == primary.address) {
                Some(node) => Ok(Arc::clone(node)),
                None => self.track(&primary.address).await.map(Arc::new),
            }
        });
        let nodes = try_join_all(linked).await?;
        for old in std::mem::replace(&mut self.nodes, nodes) {
            if !self.nodes.iter().any(|node| Arc::ptr_eq(node, &old)) {
                let cause = failure("the upstream is changing its primary");
                self.go_down(&cause);
                old.close(&cause);
            }
        }
        Ok(())
    }

    async fn track(&self, address: &Address) -> Result<Node> {
        let (client, observer) = (Arc::clone(self.client), Arc::clone(&self.observer));
        let on_event = move |event| handle_event(&client, &*observer, event);
        Node::link(self.client, address, on_event).await.inspect(|_| self.client.stats().links += 1)
    }

    /// An answer on a tracking connection comes after the invalidations of all earlier writes there.
    /// That the node is still the primary is for the sentinels or the other nodes to say.
    async fn probe(&mut self, primaries: &[Primary]) -> Result<Topology> {
        if self.client.dialer.url.deployment == Deployment::Cluster {
            let views = self.nodes.iter().zip(primaries).map(|(node, primary)| async {
                let serving = node.permissions.probe(&node.tracking, primary);
                tokio::try_join!(ClusterView::of(&node.tracking), serving).map(|both| both.0)
            });
            let views = try_join_all(views).await?;
            let found = self.topology_of(&views)?;
            self.nodes.iter().zip(views).for_each(|(node, view)| *lock(&node.view) = view);
            return Ok(found);
        }
        let Node { address, tracking, permissions, .. } = &*Arc::clone(&self.nodes[0]);
        // The sentinels come first: their word holds even if the old primary never answers.
        let found = self.discover(Some(address)).await?;
        if found.primaries[0].address == *address {
            let (hello, serving) =
                tokio::join!(tracking.ask(&["HELLO"]), permissions.probe(tracking, &primaries[0]));
            check_role(self.client, address, &hello?).and(serving)?;
        }
        Ok(found)
    }

    fn topology_of(&mut self, views: &[ClusterView]) -> Result<Topology> {
        self.members = views.iter().take(1).flat_map(ClusterView::addresses).cloned().collect();
        let primaries = cluster::primaries(views);
        if primaries.is_empty() {
            return Err(failure("no node of the upstream cluster serves a slot"));
        }
        Ok(Topology { is_settled: cluster::all_agree_on(&primaries, views), primaries })
    }

    /// Nothing from before is kept: changes may have been missed while these were not tracked.
    fn publish(&mut self, primaries: &[Primary]) {
        self.observer.forget_all();
        let routing = Routing { primaries: primaries.to_vec(), nodes: self.nodes.clone() };
        if let Availability::Down { .. } = *self.client.availability.borrow() {
            info!(primaries = routing.addresses().join(","), "tracking the upstream");
        }
        self.client.availability.send_replace(Availability::Up(routing.into()));
        lock(&self.client.last_connections)
            .retain(|(address, _), _| primaries.iter().any(|it| it.address == *address));
        self.failures_in_a_row = 0;
    }

    fn note_busy(&self, refusal: Option<String>) {
        let last = &mut self.client.stats().failure;
        if let (None, Some(refusal)) = (&*last, &refusal) {
            warn!("cannot use the upstream, and trying again: {refusal}");
        }
        *last = refusal;
    }

    /// True if this cause is not the one that was last given.
    fn go_down(&self, new: &TierError) -> bool {
        self.client.availability.send_if_modified(|availability| match availability {
            Availability::Down { cause, .. } => std::mem::replace(cause, new.clone()) != *new,
            Availability::Up(_) => {
                *availability = Availability::down(new.clone());
                true
            }
        })
    }
}

fn handle_event(client: &Client, observer: &dyn Observer, event: ConnectionEvent) {
    let ConnectionEvent::Push(push) = event else { return client.probe_wanted.notify_one() };
    // A push that was too large to take may have named any key.
    let Response::Array(push) = push else { return observer.forget_all() };
    match &push[..] {
        [kind, ..] if kind.text() != Some("invalidate") => {}
        [_, Response::Array(changed)] => {
            client.stats().invalidations += changed.len() as u64;
            observer.changed(&mut changed.iter().filter_map(|key| match key {
                Response::Bytes(key) => keys::local_key(key),
                _ => None,
            }));
        }
        // With no keys, it follows a flush.
        _ => observer.forget_all(),
    }
}
