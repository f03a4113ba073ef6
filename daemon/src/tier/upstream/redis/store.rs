//! The upstream as the cache sees it.

use std::sync::Arc;
use std::time::Duration;

use localcached_store::Version;

use super::client::Client;
use super::dialer::Dialer;
use super::error::{Result, refused};
use super::pipeline::Pipeline;
use super::reads::KeyReader;
use super::routing::Availability;
use super::{keys, kill, ops, purge, relay, scans, supervisor, writes};
use crate::lock::lock;
use crate::model::{Op, Outcome, Pending, Reply};
use crate::report::Report;
use crate::tier::upstream::{
    Commit, Delegate, Observer, RedisCommand, Request, Response, Unfit, Upstream,
};
use crate::tier::{ElementPage, Limit, Loaded, NameRef, Page, Part, Record, Step, Tier, Work};

/// Redis as an [`Upstream`]. It serves nothing until [`Upstream::watch`] runs, which makes the links.
pub struct Redis(Arc<Client>);

impl Redis {
    pub fn new(dialer: Dialer, prefixes: Vec<String>, max_staleness: Duration) -> Self {
        Self(Arc::new(Client::new(dialer, keys::Prefixes::new(prefixes), max_staleness)))
    }

    /// Counts a load.
    fn reader(&self, region: &str, name: NameRef<'_>) -> Result<KeyReader> {
        let key = keys::upstream_key(region, name.key)?;
        self.0.stats().loads += 1;
        Ok(KeyReader::new(&self.0, key))
    }
}

impl Tier for Redis {
    fn load(&self, region: &str, name: NameRef<'_>, limit: Limit) -> Work<Loaded> {
        let reader = self.reader(region, name);
        Box::pin(async move { reader?.load(limit).await })
    }

    fn load_part(&self, region: &str, name: NameRef<'_>, part: Part<Box<[u8]>>) -> Work<Record> {
        let reader = self.reader(region, name);
        Box::pin(async move { reader?.load_part(&part).await })
    }

    fn scan_elements(&self, region: &str, name: NameRef<'_>, cursor: &[u8]) -> Work<ElementPage> {
        let (reader, cursor) = (self.reader(region, name), cursor.to_vec());
        Box::pin(async move { scans::elements(&reader?, &cursor).await })
    }

    fn report(&self, report: &mut Report) {
        let section = report.upstream.insert(self.0.stats().clone());
        section.kind = self.0.dialer.url.deployment.name().into();
        section.max_staleness_ms = self.0.max_staleness.as_millis() as u64;
        match &*self.0.availability.borrow() {
            Availability::Up(routing) => section.primaries = routing.addresses(),
            Availability::Down { cause, .. } => section.failure = Some(cause.to_string()),
        }
    }
}

impl Upstream for Redis {
    fn watch(self: Arc<Self>, observer: Box<dyn Observer>) -> Work<()> {
        Box::pin(supervisor::run(Arc::clone(&self.0), observer.into()))
    }

    fn is_watched(&self, region: &str, key: &[u8]) -> bool {
        keys::upstream_key(region, key).is_ok_and(|key| self.0.prefixes.cover(&key))
    }

    fn scan(&self, region: &str, pattern: &[u8], step: Step) -> Work<Page> {
        let pattern = keys::upstream_pattern(region, pattern);
        Box::pin(scans::keys(Arc::clone(&self.0), region.into(), pattern, step))
    }

    fn commit(&self, commit: Commit) -> Pending<bool> {
        let applying = ops::of_commit(&commit)
            .map(|(region, op, expected)| self.apply(region, &op, expected, Version(0)));
        Box::pin(async move { Ok(applying?.await?.0? != Outcome::Conflict) })
    }

    fn purge(&self, regions: Option<&[&str]>) -> Work<()> {
        let purging =
            purge::command(&self.0, regions).and_then(|it| writes::enqueue(&self.0, it, None));
        Box::pin(async { purging?.await?[0].error().map_or(Ok(()), |it| Err(refused(Some(it)))) })
    }

    fn delegate(&self) -> Option<&dyn Delegate> {
        Some(self)
    }
}

impl Delegate for Redis {
    fn apply(
        &self,
        region: &str,
        op: &Op<'_>,
        expected: &[u8],
        version: Version,
    ) -> Pending<(Reply, bool)> {
        let (mut commands, shape) = ops::translate(op, expected, version);
        let effects: Vec<_> = commands.iter().map(|command| command.keys[0].1).collect();
        let executing = relay::rename_keys(&self.0, region, &mut commands)
            .and_then(|slot| writes::enqueue(&self.0, Pipeline::atomic(&commands), slot));
        Box::pin(async move {
            let replies = executing?.await?;
            let took_effect = replies.iter().zip(&effects).any(|(reply, &it)| reply.confirms(it));
            Ok((shape.outcome(&replies, &effects), took_effect))
        })
    }

    fn execute(&self, region: &str, request: Request) -> Pending<Vec<Response>> {
        let executing = relay::send(&self.0, region, request);
        Box::pin(async { Ok(executing?.await?) })
    }

    fn kill_script(&self) -> Pending<Response> {
        let killing = kill::everywhere(Arc::clone(&self.0));
        Box::pin(async { Ok(killing.await?) })
    }

    fn describe(&self, words: Vec<Vec<u8>>) -> std::result::Result<RedisCommand, Unfit> {
        let unlisted = Unfit::Refused(
            "the upstream has not listed its commands; it is down, or does not allow COMMAND",
        );
        lock(&self.0.catalog).as_ref().ok_or(unlisted)?.describe(words)
    }
}
