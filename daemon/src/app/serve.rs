//! Puts the daemon together, runs it, and stops it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bytesize::ByteSize;
use localcached_store::Store;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tracing::{info, warn};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::{huge_pages, tier, upkeep};
use crate::app::config::{Budget, Config};
use crate::app::listen::Listeners;
use crate::bulk::Autoload;
use crate::cache::{self, Cache, Settings, TierConfig};
use crate::credentials::Credentials;
use crate::host::liveness::Liveness;
use crate::host::memory::{self, Sensor};
use crate::host::socket::SocketOwner;
use crate::host::{process, systemd, versions};
use crate::net::{self, Limits, Services};

/// How long a stop waits for clients to take the replies that they are owed.
const DRAIN_TIME: Duration = Duration::from_secs(1);
/// How often the daemon checks that the socket at its path is still its own.
const CLAIM_CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub fn run(config: &Config) -> Result<()> {
    tracing_subscriber::fmt()
        .with_max_level(config.log_level)
        .with_target(false)
        .with_writer(std::io::stderr)
        // Otherwise a log that cannot be written would be a panic.
        .log_internal_errors(false)
        .finish()
        // A sink reports its own failures. Its library logs expected refusals as errors too.
        .with(Targets::new().with_default(config.log_level).with_target("lapin", LevelFilter::OFF))
        .init();
    for name in crate::app::config::unknown_variables() {
        warn!("ignoring the variable {name:?}, which is not a setting");
    }
    process::abort_on_panic();
    process::raise_descriptor_limit();
    let mut sensor = Sensor::new(&config.meminfo, config.cgroup.as_deref());
    let budget = config.budget(sensor.total_bytes())?;
    let fronts = config.listeners.checked()?;
    let (folder, settle) = (config.autoload.autoload.as_deref(), config.autoload.autoload_settle);
    let autoload = folder.map(|folder| Autoload::open(folder, settle)).transpose()?;

    // One thread serves every connection and is the arena's only writer.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        // Before the socket appears, so that whoever has seen it can stop us cleanly.
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let (owner, listener) = match systemd::activated_listener()? {
            Some(listener) => (SocketOwner::adopt(&listener)?, listener),
            None => SocketOwner::listen(config.socket.as_deref(), config.socket_mode(), config.socket_group)?,
        };
        let (listeners, _sockets) = Listeners::bind(config, &fronts, (&owner, listener))?;
        let credentials = open_credentials(config)?;
        let first_version = versions::first_version(owner.lock_file.as_ref());
        let tier = tier::open(config, sensor.total_bytes(), first_version)?;
        let sinks = config.sinks.open(config.upstream.upstream.is_some(), sensor.total_bytes())?;
        // Dropped before the claim: the arena closes before a successor can take the socket.
        let (cache, _liveness) = open_cache(config, &budget, first_version, tier)?;
        cache.send_changes_to(sinks.clone());
        memory::watch(cache.clone(), sensor, budget.marks, budget.max_memory, config.pressure_poll)?;
        tokio::spawn(upkeep::run(cache.clone()));
        if config.huge_pages {
            huge_pages::start(cache.clone()).context("cannot start the thread for --huge-pages")?;
        }
        let committing = tokio::spawn(cache::commit_changes(cache.clone()));
        tokio::spawn(cache::follow_upstream(cache.clone()));
        tokio::spawn(systemd::feed_watchdog());

        let mut limits = Limits::new(budget.max_frame, config.max_connections.get(), budget.max_buffered);
        limits.busy_poll = config.busy_poll;
        let limits = Arc::new(limits);
        tokio::spawn(net::busy_poll(Arc::clone(&limits)));
        let services = Services { cache, limits, credentials };
        let stop_wanted = Arc::new(Notify::new());
        let acceptors = listeners.serve(&services, &stop_wanted);
        info!(socket = ?owner.path, max_memory = %ByteSize(budget.max_memory as u64), "listening");
        systemd::notify(NotifyState::Ready);
        let warming = tokio::spawn(cache::warm_up(services.cache.clone()));
        let autoloading = autoload.map(|it| tokio::spawn(it.run(services.cache.clone(), warming)));
        let outcome = tokio::select! {
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            () = stop_wanted.notified() => Ok(()),
            () = until_lost(&owner) => Err(anyhow!("stopping, since the socket {:?} was removed or replaced", owner.path)),
        };
        drop(acceptors);
        autoloading.inspect(|task| task.abort());
        info!("stopping");
        systemd::notify(NotifyState::Stopping);
        let kept = tier::close(&services.cache, committing).await;
        drain(&services.limits).await;
        if let Some(credentials) = &services.credentials {
            credentials.write_back().await;
        }
        sinks.close();
        outcome.and(kept)
    })
}

fn open_cache(
    config: &Config,
    budget: &Budget,
    first_version: u64,
    tier: Option<TierConfig>,
) -> Result<(Cache, Liveness)> {
    let store = Store::new(localcached_store::Config {
        max_memory: budget.max_memory,
        max_keys: config.max_keys.map(usize::from),
        seed: RandomState::new().hash_one(()),
        tiered: tier.is_some(),
    });
    let mut store = store.context(
        "cannot make the arena, which takes up to 4 times --max-memory of address space",
    )?;
    store.set_eviction(config.eviction.into());
    Store::check_reader_pages().context("cannot make the page that each attached client needs")?;
    let liveness =
        Liveness::open(store.mapping()).context("cannot register the arena's liveness word")?;
    let settings = Settings {
        key_rule: config.keys.into(),
        pubsub_capacity: config.pubsub_capacity.get(),
        max_readers: config.max_readers,
        max_value_bytes: budget.max_frame,
        first_version,
    };
    let cache = cache::open(store, settings, tier);
    cache::notifications::start_with(&cache, config.notify_keyspace_events.unwrap_or_default())
        .map_err(|refusal| anyhow!("--notify-keyspace-events: {refusal}"))?;
    Ok((cache, liveness))
}

fn open_credentials(config: &Config) -> Result<Option<Credentials>> {
    let Some(path) = &config.listeners.credentials else { return Ok(None) };
    let credentials = Credentials::open(path)?;
    if credentials.is_empty() {
        warn!("nobody can log in yet; see `localcached user add` and `localcached key create`");
    }
    tokio::spawn(credentials.clone().upkeep());
    Ok(Some(credentials))
}

/// With our socket gone, another daemon could start and take writes that our readers never see.
async fn until_lost(owner: &SocketOwner) {
    while !owner.is_lost() {
        tokio::time::sleep(CLAIM_CHECK_INTERVAL).await;
    }
}

async fn drain(limits: &Limits) {
    let start = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_millis(1)).await;
        if limits.all_answered() || start.elapsed() >= DRAIN_TIME {
            return;
        }
    }
}
