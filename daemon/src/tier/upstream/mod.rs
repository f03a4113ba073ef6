//! Redis or Valkey behind the arena: one server, a Sentinel group or a Cluster.
//!
//! Each primary has one RESP3 connection, which carries our commands, its invalidations and the
//! probes that prove those still come. So an answered probe vouches for all that was before it.

mod cluster;
mod keys;
mod location;
mod node;
mod reads;
mod routing;
mod sentinel;
mod supervisor;
mod writes;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, watch};

use self::keys::Prefixes;
use self::location::Location;
use self::node::Dialer;
use self::routing::Standing;
use self::writes::Queue;
use super::{
    Authority, Command, NameRef, Observer, Page, Record, Response, Space, Step, Tier, TierError,
    Work,
};
use crate::report::{Report, UpstreamReport};

pub struct Settings<'a> {
    pub url: &'a str,
    pub prefixes: Vec<String>,
    pub max_staleness: Duration,
    /// How long a server may take to connect or to answer before its link is given up.
    pub timeout: Duration,
    #[cfg(feature = "tls")]
    pub tls: Option<tokio_rustls::TlsConnector>,
}

pub struct Upstream(Arc<Shared>);

struct Shared {
    location: Location,
    dialer: Dialer,
    prefixes: Prefixes,
    max_staleness: Duration,
    standing: watch::Sender<Standing>,
    /// Asks for a probe now: a link has closed, or a redirection led nowhere.
    suspicion: Notify,
    writes: Mutex<Queue>,
    has_writes: Notify,
    counts: Counts,
}

#[derive(Debug, Default)]
struct Counts {
    loads: AtomicU64,
    loads_found: AtomicU64,
    writes: AtomicU64,
    invalidations: AtomicU64,
    links: AtomicU64,
}

impl Upstream {
    pub fn needs_tls(url: &str) -> Result<bool> {
        Ok(Location::parse(url)?.is_tls)
    }

    /// Connects to nothing yet. No error holds the URL, which may hold a password.
    pub fn new(settings: Settings<'_>) -> Result<Self> {
        let location = Location::parse(settings.url)?;
        let dialer = Dialer {
            timeout: settings.timeout,
            #[cfg(feature = "tls")]
            tls: settings.tls,
        };
        Ok(Self(Arc::new(Shared {
            location,
            dialer,
            prefixes: Prefixes::new(settings.prefixes),
            max_staleness: settings.max_staleness,
            standing: watch::Sender::new(Standing::down("not connected yet")),
            suspicion: Notify::new(),
            writes: Mutex::default(),
            has_writes: Notify::new(),
            counts: Counts::default(),
        })))
    }
}

impl Tier for Upstream {
    fn may_hold(&self, _: NameRef<'_>) -> bool {
        true
    }

    fn load(&self, region: &str, name: NameRef<'_>) -> Work<Record> {
        let (shared, key) = (Arc::clone(&self.0), keys::upstream_key(region, name.key));
        Box::pin(async move { shared.load(&key?).await })
    }

    fn scan(&self, region: &str, _: Space, step: Step) -> Work<Page> {
        let (shared, region) = (Arc::clone(&self.0), region.to_owned());
        Box::pin(async move { shared.scan(&region, step).await })
    }

    fn report(&self, report: &mut Report) {
        let (Shared { counts, location, .. }, standing) = (&*self.0, self.0.standing.borrow());
        let (primaries, failure) = match &*standing {
            Standing::Up(routing) => {
                (routing.nodes.iter().map(|node| node.address.to_string()).collect(), None)
            }
            Standing::Down { cause, .. } => (Vec::new(), Some(cause.clone())),
        };
        report.upstream = Some(UpstreamReport {
            kind: location.kind.name().into(),
            primaries,
            failure,
            max_staleness_ms: self.0.max_staleness.as_millis() as u64,
            loads: counts.loads.load(Relaxed),
            loads_found: counts.loads_found.load(Relaxed),
            writes: counts.writes.load(Relaxed),
            invalidations: counts.invalidations.load(Relaxed),
            links: counts.links.load(Relaxed),
            ..UpstreamReport::default()
        });
    }
}

impl Authority for Upstream {
    fn watch(self: Arc<Self>, observer: Box<dyn Observer>) -> Work<()> {
        Box::pin(async move {
            tokio::join!(supervisor::run(&self.0, observer.into()), self.0.send_writes());
            Ok(())
        })
    }

    fn is_watched(&self, region: &str, key: &[u8]) -> bool {
        keys::upstream_key(region, key).is_ok_and(|key| self.0.prefixes.cover(&key))
    }

    fn execute(&self, region: &str, commands: Vec<Command>) -> Work<Vec<Response>> {
        settled(self.0.queue_write(region, commands))
    }

    fn purge(&self, regions: Option<&[&str]>) -> Work<Vec<Response>> {
        settled(self.0.queue_purge(regions))
    }
}

fn settled(queued: Result<writes::Ticket, TierError>) -> Work<Vec<Response>> {
    Box::pin(async move { queued?.await.unwrap_or_else(|_| Err(TierError::stopping())) })
}

fn failure(message: impl std::fmt::Display) -> TierError {
    TierError(message.to_string().replace(char::is_control, " "))
}
