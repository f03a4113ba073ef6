//! Which server a group's sentinels take for its primary.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::Pipeline;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::location::Address;
use super::node::{Node, blame};
use super::{Shared, failure};
use crate::tier::{Response, TierError};

/// A connection to each sentinel of the URL, while there is one. It is locked while it is being asked.
pub(super) struct Sentinels(Vec<Arc<Mutex<Option<Node>>>>);

#[derive(Clone, Debug)]
struct Opinion {
    primary: Address,
    epoch: u64,
    /// A failover has begun, and its successor is not known yet.
    is_replacing: bool,
}

pub(super) struct Verdict {
    pub(super) primary: Address,
    /// False while a successor may be taking writes.
    pub(super) is_settled: bool,
}

impl Sentinels {
    pub(super) fn new(count: usize) -> Self {
        Self((0..count).map(|_| Arc::default()).collect())
    }

    /// Needs a majority. The rest are given `patience` more, since the one that leads a failover
    /// knows of it first.
    pub(super) async fn ask(
        &self,
        shared: &Arc<Shared>,
        group: &str,
        patience: Duration,
    ) -> Result<Verdict, TierError> {
        let mut asked = FuturesUnordered::new();
        for (link, address) in self.0.iter().zip(&shared.location.seeds) {
            // One that is still busy with an earlier question is slow, and is passed over.
            let Ok(mut link) = Arc::clone(link).try_lock_owned() else { continue };
            let (shared, address, group) = (Arc::clone(shared), address.clone(), group.to_owned());
            asked.push(tokio::spawn(async move {
                let asking = opinion_of(&shared, &mut link, &address, &group);
                shared.dialer.in_time(&address, asking).await.inspect_err(|_| *link = None)
            }));
        }
        let (majority, mut opinions, mut last_error) = (self.0.len() / 2 + 1, Vec::new(), None);
        let mut until = Instant::now() + 2 * shared.dialer.timeout;
        while let Ok(Some(Ok(answer))) = timeout_at(until, asked.next()).await {
            match answer {
                Ok(opinion) => opinions.push(opinion),
                Err(error) => last_error = Some(error),
            }
            if opinions.len() >= majority {
                until = until.min(Instant::now() + patience);
            }
        }
        let cause = || last_error.map_or(String::new(), |error| format!("; {error}"));
        verdict(&opinions).filter(|_| opinions.len() >= majority).ok_or_else(|| {
            failure(format_args!("fewer than a majority of the sentinels answer{}", cause()))
        })
    }
}

/// A later epoch outranks any number of sentinels that have yet to hear of it.
fn verdict(opinions: &[Opinion]) -> Option<Verdict> {
    let latest = opinions.iter().max_by_key(|opinion| opinion.epoch)?;
    let mut current = opinions.iter().filter(|opinion| opinion.epoch == latest.epoch);
    let is_settled =
        current.all(|opinion| opinion.primary == latest.primary && !opinion.is_replacing);
    Some(Verdict { primary: latest.primary.clone(), is_settled })
}

async fn opinion_of(
    shared: &Shared,
    link: &mut Option<Node>,
    address: &Address,
    group: &str,
) -> Result<Opinion, TierError> {
    let node = match link.take().filter(Node::is_open) {
        Some(node) => link.insert(node),
        None => {
            link.insert(shared.dialer.dial(address, &shared.location.sentinel_login, drop).await?)
        }
    };
    let mut commands = Pipeline::new();
    commands
        .cmd("SENTINEL")
        .arg("GET-MASTER-ADDR-BY-NAME")
        .arg(group)
        .cmd("SENTINEL")
        .arg("MASTER")
        .arg(group);
    let replies = node.send(&commands).await?;
    if let Some(Response::Error(message)) = replies.last() {
        return Err(blame(address, message));
    }
    let read = || {
        let [Response::Array(current), state] = &replies[..] else { return None };
        let tcp = |host: &str, port: &str| Some(Address::Tcp(host.into(), port.parse().ok()?));
        let primary = tcp(current.first()?.text()?, current.get(1)?.text()?)?;
        // The state goes on naming the old primary until the replicas have all followed the new one.
        let is_replacing = state.field("flags")?.contains("failover_in_progress")
            && primary == tcp(state.field("ip")?, state.field("port")?)?;
        Some(Opinion { primary, epoch: state.field("config-epoch")?.parse().ok()?, is_replacing })
    };
    read().ok_or_else(|| node.unexpected())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(opinions: &[(u16, u64, bool)]) -> (Address, bool) {
        let opinion =
            |&(port, epoch, is_replacing)| Opinion { primary: at(port), epoch, is_replacing };
        let verdict = verdict(&opinions.iter().map(opinion).collect::<Vec<_>>()).unwrap();
        (verdict.primary, verdict.is_settled)
    }

    fn at(port: u16) -> Address {
        Address::Tcp("host".into(), port)
    }

    #[test]
    fn one_sentinel_that_knows_of_a_failover_outranks_the_others() {
        assert_eq!(judged(&[(1, 0, false), (1, 0, false)]), (at(1), true));
        assert_eq!(judged(&[(1, 0, false), (1, 0, true), (1, 0, false)]), (at(1), false));
        assert_eq!(judged(&[(1, 0, false), (2, 1, false), (1, 0, true)]), (at(2), true));
    }
}
