//! Hands a request to an upstream that runs commands itself, in place of running it here.

use std::sync::Arc;

use localcached_store::{Entry, MAX_KEY_BYTES};

use super::guard::CacheGuard;
use super::tiering::{self, SentWrite};
use super::transaction::Transaction;
use crate::model::{
    Action, Answer, Condition, Effect, Op, Outcome, Pending, Refusal, Result, Role,
};
pub use crate::tier::upstream::Unfit;
use crate::tier::upstream::{RedisCommand, Request, Response, Sender};

/// Whether the request may do nothing but read and write keys, since it is decided elsewhere and may run twice.
pub fn is_confined(guard: &CacheGuard<'_>) -> bool {
    guard.state.coherence().is_some()
}

/// Whether the executor has left the running request's keys to the upstream, for [`commands`].
#[inline]
pub fn is_wanted(guard: &CacheGuard<'_>) -> bool {
    guard.state.backing.as_ref().is_some_and(|backing| backing.request.is_delegated)
}

/// Finds the keys of a command that we do not offer.
pub fn describe(
    guard: &CacheGuard<'_>,
    words: impl Iterator<Item = Vec<u8>>,
) -> Result<RedisCommand, Unfit> {
    guard.state.delegate().ok_or(Unfit::Unknown)?.describe(words.collect())
}

/// The upstream's reply to SCRIPT KILL. Its script may be anyone's, so this is for an admin of all regions.
#[cfg(feature = "scripts")]
pub fn kill_script(guard: &CacheGuard<'_>) -> Result<Pending<Response>> {
    guard.peer().grant.require_everywhere(Role::Admin)?;
    Ok(guard.state.delegate().ok_or(Refusal::Invalid("there is no upstream"))?.kill_script())
}

/// Runs the commands upstream, as one atomic step. Those that only read may overtake later writes. One that
/// blocks is cancelled when the result is dropped.
pub fn commands(
    transaction: &mut Transaction<'_>,
    commands: Vec<RedisCommand>,
    is_transaction: bool,
    is_resp3: bool,
) -> Result<Pending<Vec<Response>>> {
    let (region, mut writes, mut attempts) = (Arc::from(transaction.name), Vec::new(), Vec::new());
    let grant = &transaction.peer.grant;
    for (at, command) in commands.iter().enumerate() {
        if command.is_write {
            grant.require(Role::Writer)?;
        }
        let pops_one = RedisCommand::pops_one_of_its_keys(&command.name());
        for &(place, effect) in &command.keys {
            let key = &*command.words[place];
            if key.len() > MAX_KEY_BYTES {
                return Err(Refusal::LongKey);
            }
            if effect != Effect::Read {
                grant.require(Role::Writer)?;
                let name = (Arc::clone(&region), key.into());
                writes.push(SentWrite { name, effect, quiet: false, identity: None });
                attempts.push((at, effect, pops_one.then(|| Response::Bytes(key.into()))));
            }
        }
    }
    let sender = Sender { is_resp3, role: grant.role, is_limited: grant.is_limited() };
    let request = Request { commands, is_transaction, sender };
    let may_block = request.may_block();
    let executing = transaction.state.delegate().expect("it was wanted").execute(&region, request);
    let answer = async move {
        let replies = executing.await?;
        let took_effect = |(at, effect, popped): (usize, _, Option<Response>)| {
            replies.get(at).is_some_and(|reply| match popped {
                Some(key) => reply.items().and_then(<[_]>::first) == Some(&key),
                None => reply.confirms(effect),
            })
        };
        let took_effect = attempts.into_iter().map(took_effect).collect();
        Ok((replies, took_effect))
    };
    Ok(match may_block {
        true => tiering::track_blocked(transaction.cache, writes, answer),
        false => tiering::track(transaction.cache, transaction.state, writes, answer),
    })
}

/// Sends the write on, unless it is to run here.
#[inline]
pub fn op(transaction: &mut Transaction<'_>, op: &Op<'_>) -> Option<Answer<Outcome>> {
    transaction.state.delegate()?;
    Some(send_op(transaction, op).unwrap_or_else(|refusal| Answer::Ready(Err(refusal))))
}

/// Refuses a write that cannot be made on condition of what the request has read. An upstream that runs commands
/// has no revisions, so it can compare only a value.
pub fn check_conditional(transaction: &Transaction<'_>, action: &Action<'_>) -> Result<()> {
    match (transaction.state.delegate(), action) {
        (None, _) | (_, Action::Put { .. }) => Ok(()),
        (_, Action::EditHash { replaces: true, .. }) => {
            Err(Refusal::Invalid("with an upstream, PATCH a hash, or DELETE it first"))
        }
        _ => Err(Refusal::Invalid(
            "with an upstream, only the PUT of a value or a document can be conditional",
        )),
    }
}

fn send_op(transaction: &mut Transaction<'_>, op: &Op<'_>) -> Result<Answer<Outcome>> {
    let Transaction { cache, peer, name: region, now, .. } = *transaction;
    peer.grant.require(Role::Writer)?;
    let number = tiering::region_for_copies(transaction.state, region, now)?;
    let (version, mut expected, mut identity) = (transaction.state.next_version(), &[][..], None);
    transaction.check_size(op.key, 0)?;
    if let Action::Put { value, format, condition, .. } = op.action {
        transaction.check_size(op.key, value.len())?;
        let entry = Entry { value, format, deadline: None, version };
        identity = Some(transaction.state.coherence_mut().known.identity_of(entry));
        if let Condition::Version(wanted) = condition {
            let entry = transaction.peek(op.key)?.filter(|entry| entry.version == wanted);
            let Some(value) = entry.and_then(|entry| entry.value.bytes()) else {
                return Ok(Answer::Ready(Ok(Outcome::Conflict)));
            };
            expected = value;
        }
    }
    let state = &*transaction.state;
    let applying = state.delegate().expect("it has one").apply(region, op, expected, version);
    let name = (Arc::clone(&state.regions[number].record.name), op.key.into());
    let identity = Some(state.regions.space(number)).zip(identity);
    let writes = vec![SentWrite { name, effect: op.action.effect(), quiet: op.quiet, identity }];
    let answer = async { applying.await.map(|(reply, took_effect)| (reply, vec![took_effect])) };
    let answered = tiering::track(cache, transaction.state, writes, answer);
    Ok(Answer::Pending(Box::pin(async { answered.await? })))
}
