//! Writes, in the order in which they were given.
//!
//! They leave in rounds, one pipeline to each primary, and a round ends before the next begins. In a
//! cluster a round has one write for each slot, so that a redirected one cannot be overtaken.

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use localcached_protocol::names::DEFAULT_REGION;
use redis::Pipeline;
use tokio::sync::oneshot;

use super::location::Kind;
use super::node::Node;
use super::{Shared, failure, keys};
use crate::lock::lock;
use crate::tier::{Command, Response, TierError};

/// The most that writes may hold until they are answered. One may go over it.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// What a word takes besides its bytes.
const WORD_OVERHEAD_BYTES: usize = 64;
const MAX_ROUND_WRITES: usize = 2048;

/// Removes the keys that start with the first argument, and not with the second if there is one.
const PURGE_SCRIPT: &str = "\
local cursor, spared = '0', ARGV[2]
repeat
  local step = redis.call('SCAN', cursor, 'MATCH', ARGV[1] .. '*', 'COUNT', 1000)
  cursor = step[1]
  for _, key in ipairs(step[2]) do
    if not spared or key:sub(1, #spared) ~= spared then redis.call('UNLINK', key) end
  end
until cursor == '0'
return redis.status_reply('OK')";

type Outcome = Result<Vec<Response>, TierError>;
pub(super) type Ticket = oneshot::Receiver<Outcome>;

#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Write>,
    bytes: usize,
}

struct Write {
    /// Between MULTI and EXEC if there are several.
    commands: Pipeline,
    slot: Option<u16>,
    bytes: usize,
    outcome: oneshot::Sender<Outcome>,
}

impl Shared {
    pub(super) fn queue_write(
        &self,
        region: &str,
        mut commands: Vec<Command>,
    ) -> Result<Ticket, TierError> {
        let mut slot = None;
        for Command { words, keys } in &mut commands {
            for &(at, _) in &*keys {
                words[at] = keys::upstream_key(region, &words[at])?;
                let its = self.slot_of(&words[at]);
                if std::mem::replace(&mut slot, its).is_some_and(|earlier| Some(earlier) != its) {
                    return Err(failure(
                        "the cluster cannot change these keys atomically, since they are in different slots; give them one {hash tag}",
                    ));
                }
            }
        }
        self.enqueue(commands.into_iter().map(|command| command.words).collect(), slot)
    }

    pub(super) fn queue_purge(&self, regions: Option<&[&str]>) -> Result<Ticket, TierError> {
        if self.location.kind == Kind::Cluster {
            return Err(failure(
                "a cluster cannot purge a region atomically; delete its keys, or flush each node",
            ));
        }
        let script = |region: &&str| {
            let spared = (*region == DEFAULT_REGION).then_some(keys::REGION_MARK);
            ["EVAL", PURGE_SCRIPT, "0", &keys::prefix_of(region)]
                .into_iter()
                .chain(spared)
                .map(Vec::from)
                .collect()
        };
        let commands = match regions {
            Some(regions) => regions.iter().map(script).collect(),
            None => vec![vec!["FLUSHDB".into(), "ASYNC".into()]],
        };
        self.enqueue(commands, None)
    }

    /// Runs for ever.
    pub(super) async fn send_writes(&self) {
        loop {
            let round = self.next_round();
            if round.is_empty() {
                self.has_writes.notified().await;
                continue;
            }
            let bytes: usize = round.iter().map(|write| write.bytes).sum();
            match self.routing().await {
                Ok(routing) => {
                    let mut shares: Vec<Vec<Write>> =
                        routing.nodes.iter().map(|_| Vec::new()).collect();
                    round
                        .into_iter()
                        .for_each(|write| shares[routing.place_of(write.slot)].push(write));
                    let busy =
                        routing.nodes.iter().zip(shares).filter(|(_, share)| !share.is_empty());
                    join_all(busy.map(|(node, share)| self.send_share(node, share))).await;
                }
                Err(error) => {
                    round.into_iter().for_each(|write| _ = write.outcome.send(Err(error.clone())))
                }
            }
            lock(&self.writes).bytes -= bytes;
        }
    }

    fn enqueue(&self, commands: Vec<Vec<Vec<u8>>>, slot: Option<u16>) -> Result<Ticket, TierError> {
        let mut queue = lock(&self.writes);
        if queue.bytes >= MAX_QUEUED_BYTES {
            return Err(failure("too many writes are waiting for the upstream; try again later"));
        }
        let (mut pipeline, mut bytes) = (Pipeline::new(), 0);
        let [begin, end] =
            ["MULTI", "EXEC"].map(|name| (commands.len() != 1).then(|| vec![name.into()]));
        for words in begin.into_iter().chain(commands).chain(end) {
            let mut command = redis::Cmd::new();
            for word in words {
                bytes += word.len() + WORD_OVERHEAD_BYTES;
                command.arg(&word[..]);
            }
            pipeline.add_command(command);
        }
        let (outcome, ticket) = oneshot::channel();
        queue.bytes += bytes;
        queue.waiting.push_back(Write { commands: pipeline, slot, bytes, outcome });
        self.counts.writes.fetch_add(1, Relaxed);
        self.has_writes.notify_one();
        Ok(ticket)
    }

    fn next_round(&self) -> Vec<Write> {
        let (waiting, mut slots) = (&mut lock(&self.writes).waiting, HashSet::new());
        let is_first_of_slot = |write: &&Write| write.slot.is_none_or(|slot| slots.insert(slot));
        let count = waiting.iter().take(MAX_ROUND_WRITES).take_while(is_first_of_slot).count();
        waiting.drain(..count).collect()
    }

    async fn send_share(&self, node: &Node, writes: Vec<Write>) {
        let mut all = Pipeline::new();
        writes
            .iter()
            .flat_map(|write| write.commands.cmd_iter())
            .for_each(|command| _ = all.add_command(command.clone()));
        let mut replies = node.send(&all).await.map(Vec::into_iter);
        let answered = writes.into_iter().map(|write| {
            let own = replies.as_mut().map(|replies| replies.take(write.commands.len()).collect());
            self.answer(node, own.map_err(|error| error.clone()), write)
        });
        join_all(answered).await;
    }

    async fn answer(
        &self,
        node: &Node,
        replies: Outcome,
        Write { commands, slot, outcome, .. }: Write,
    ) {
        let is_atomic = commands.len() > 1;
        let replies = match replies {
            Ok(replies) => self.follow(slot, &commands, is_atomic, &node.address, replies).await,
            Err(error) => Err(error),
        };
        let replies = replies.map_err(|error| {
            failure(format_args!("{error}; the write may or may not have been made"))
        });
        // Whoever asked may have gone.
        let _ = outcome.send(if is_atomic { replies.and_then(executed) } else { replies });
    }
}

/// The replies within EXEC's, or the first reason why the transaction did not run.
fn executed(mut replies: Vec<Response>) -> Outcome {
    if let Some(Response::Array(results)) =
        replies.pop_if(|last| matches!(last, Response::Array(_)))
    {
        return Ok(results);
    }
    let reason = replies.iter().find_map(|reply| {
        if let Response::Error(message) = reply { Some(&**message) } else { None }
    });
    Err(failure(format_args!(
        "the upstream refused the transaction: {}",
        reason.unwrap_or_default()
    )))
}
