//! Passes clients' commands on, with the upstream's names for their keys, and their replies back.

use std::sync::Arc;

use super::client::Client;
use super::error::{Result, failure};
use super::node::Traffic;
use super::pipeline::Pipeline;
use super::{keys, pool, scripts, writes};
use crate::tier::upstream::{CROSS_SLOT, RedisCommand, Request, Response};
use crate::tier::{TierError, Work};

/// See [`Delegate::execute`](crate::tier::upstream::Delegate::execute). Reads go apart from the writes,
/// which the server may be holding up.
pub(super) fn send(
    client: &Arc<Client>,
    region: &str,
    mut request: Request,
) -> Result<Work<Vec<Response>>> {
    let (client, prefix) = (Arc::clone(client), keys::prefix_of(region));
    let slot = rename_keys(&client, region, &mut request.commands)?;
    for command in &mut request.commands {
        scripts::confine(command, region, request.sender)?;
    }
    let Request { commands, sender, .. } = &request;
    let is_write = commands.iter().any(|it| it.is_write);
    let scripts = commands.iter().filter(|it| scripts::is_script(it)).count();
    let names: Vec<_> = commands.iter().map(RedisCommand::name).collect();
    let pipeline = match &commands[..] {
        // A script can write and then answer with what reads as a redirection, and would be sent again.
        // Within EXEC's reply, its answer cannot be taken for the cluster's.
        _ if scripts > 0 && slot.is_some() => Pipeline::transaction(commands),
        // Within a transaction, it must not block.
        [only] if !only.may_block || !request.is_transaction => Pipeline::of(&only.words),
        _ => Pipeline::transaction(commands),
    };
    let pipeline =
        Pipeline { is_resp3: sender.is_resp3, may_block: request.may_block(), scripts, ..pipeline };
    let sending: Work<_> = if pipeline.may_block {
        client.stats().writes += u64::from(is_write);
        Box::pin(send_blocking(Arc::clone(&client), slot, pipeline))
    } else if is_write {
        writes::enqueue(&client, pipeline, slot)?
    } else {
        let client = Arc::clone(&client);
        client.stats().loads += 1;
        Box::pin(async move {
            pipeline.results(client.send(Traffic::LongReads, slot, &pipeline).await?)
        })
    };
    Ok(Box::pin(async move {
        let mut replies = sending.await?;
        if is_write
            && scripts > 0
            && let Ok(node) = client.node_of(slot).await
        {
            node.await_invalidations().await;
        }
        if !prefix.is_empty() {
            names.iter().zip(&mut replies).for_each(|(name, it)| strip_prefix(name, it, &prefix));
        }
        Ok(replies)
    }))
}

/// Gives the keys their upstream names, and returns their one slot.
pub(super) fn rename_keys(
    client: &Client,
    region: &str,
    commands: &mut [RedisCommand],
) -> Result<Option<u16>> {
    let mut slot = None;
    for RedisCommand { words, keys, .. } in commands {
        for &(at, _) in &*keys {
            words[at] = keys::upstream_key(region, &words[at])?;
            let its = client.slot_of(&words[at]);
            if std::mem::replace(&mut slot, its).is_some_and(|earlier| Some(earlier) != its) {
                return Err(TierError(CROSS_SLOT.into()));
            }
        }
    }
    Ok(slot)
}

/// It is sent again only after a redirection, which has taken nothing.
async fn send_blocking(
    client: Arc<Client>,
    slot: Option<u16>,
    pipeline: Pipeline,
) -> Result<Vec<Response>> {
    let _permit = client.blocked.try_acquire().map_err(|_| failure(pool::TOO_MANY_BLOCKED))?;
    let node = client.node_of(slot).await?;
    let connection = node.connection(&client, Traffic::Blocking).await?;
    let replies = async {
        let replies = connection.send(&pipeline).await?;
        drop(connection);
        client.follow(Traffic::Blocking, slot, &pipeline, node, replies).await
    };
    replies.await.map_err(|error| {
        failure(format!("{error}; the blocked command may or may not have taken effect"))
    })
}

/// Gives the keys that a reply names their names in the region.
fn strip_prefix(command: &[u8], reply: &mut Response, prefix: &str) {
    let strip = |key: Option<&mut Response>| {
        if let Some(Response::Bytes(key)) = key
            && key.starts_with(prefix.as_bytes())
        {
            key.drain(..prefix.len());
        }
    };
    match reply {
        Response::Error(message) => *message = message.replace(&format!("'{prefix}"), "'"),
        Response::Array(items) if RedisCommand::pops_one_of_its_keys(command) => {
            strip(items.first_mut())
        }
        _ if !matches!(command, b"xread" | b"xreadgroup") => {}
        Response::Map(streams) => streams.iter_mut().for_each(|stream| strip(Some(&mut stream.0))),
        Response::Array(streams) => {
            for stream in streams {
                if let Response::Array(stream) = stream {
                    strip(stream.first_mut());
                }
            }
        }
        _ => {}
    }
}
