//! What a peer may do with events. These functions check its rights, and then go to the hub.

use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::MAX_KEY_BYTES;
use localcached_syntax::Glob;

use super::events::{Interest, SubscriberId, is_topic, region_of_channel};
use super::guard::CacheGuard;
use super::tracking;
use crate::model::{Refusal, Result, Role};

/// Adds a subscription, making the subscriber if this is its first.
pub fn subscribe(
    guard: &mut CacheGuard<'_>,
    subscriber: &mut Option<SubscriberId>,
    interest: Interest,
    name: &[u8],
) -> Result<()> {
    check(guard, interest, name)?;
    guard.state.hub.subscribe(subscriber, guard.peer, interest, name)
}

/// Whether the peer may have this subscription. One that spans regions gets only the peer's.
pub fn check(guard: &CacheGuard<'_>, interest: Interest, name: &[u8]) -> Result<()> {
    let (rule, text) = (guard.state.settings.key_rule, str::from_utf8(name).unwrap_or_default());
    let region = match interest {
        Interest::Topic if !rule.is_subscribable(text) => return Err(Refusal::Topic),
        Interest::Topic if name == b"r:*" => return Ok(()),
        Interest::Glob => return Ok(Glob::new(name).map(drop)?),
        Interest::Channel | Interest::Shard if name.len() > MAX_KEY_BYTES => {
            return Err(LONG_CHANNEL);
        }
        // What comes there is checked as it is sent.
        Interest::Channel if name == tracking::CHANNEL => return Ok(()),
        Interest::Channel if !is_topic(rule, name) => region_of_messages(guard, name)?,
        Interest::Shard => region_of_messages(guard, name)?,
        Interest::Topic | Interest::Channel => text.strip_prefix("r:").unwrap_or(DEFAULT_REGION),
    };
    guard.peer.grant.require_in(region, Role::Reader)
}

/// The region whose readers may hear the messages on a channel.
fn region_of_messages<'n>(guard: &CacheGuard<'_>, channel: &'n [u8]) -> Result<&'n str> {
    match guard.state.coherence() {
        Some(_) => Err(NO_MESSAGES),
        None => Ok(region_of_channel(channel)),
    }
}

/// Publishes a message on a channel or a shard channel, and returns how many subscriptions it reaches.
pub fn send_message(
    guard: &mut CacheGuard<'_>,
    interest: Interest,
    channel: &[u8],
    payload: &[u8],
) -> Result<usize> {
    guard.peer.grant.require_in(region_of_channel(channel), Role::Writer)?;
    if guard.state.coherence().is_some() {
        return Err(NO_MESSAGES);
    }
    let state = &mut *guard.state;
    if channel.len() > MAX_KEY_BYTES {
        return Err(LONG_CHANNEL);
    }
    if interest == Interest::Channel && is_topic(state.settings.key_rule, channel) {
        return Err(Refusal::Invalid("that channel is a topic, on which only the cache publishes"));
    }
    let is_held = match &mut state.backing {
        Some(backing) => backing.journal.hold_message(interest, channel, payload, guard.now)?,
        None => false,
    };
    if !is_held {
        state.hub.send(interest, channel, payload);
    }
    Ok(state.hub.audience_of(interest, channel))
}

/// The channels that have subscribers, among those that the peer may use.
pub fn channels<'g>(
    guard: &'g CacheGuard<'_>,
    interest: Interest,
) -> impl Iterator<Item = &'g [u8]> {
    let names = guard.state.hub.channels(interest).keys().map(|name| &**name);
    names.filter(move |name| check(guard, interest, name).is_ok())
}

pub fn subscribers_of(guard: &CacheGuard<'_>, interest: Interest, channel: &[u8]) -> Result<usize> {
    check(guard, interest, channel)?;
    Ok(guard.state.hub.channels(interest).get(channel).map_or(0, |ids| ids.len()))
}

/// How many different globs have subscribers.
pub fn glob_count(guard: &CacheGuard<'_>) -> Result<usize> {
    guard.peer.grant.require_in(DEFAULT_REGION, Role::Reader)?;
    Ok(guard.state.hub.glob_count())
}

/// Sends the lagged notice to those who follow the region, for quiet writes that are readable.
pub fn announce_gap(guard: &mut CacheGuard<'_>, region: &str) -> Result<()> {
    guard.peer.grant.require_in(region, Role::Writer)?;
    guard.state.hub.publish_gap(Some(region));
    Ok(())
}

const LONG_CHANNEL: Refusal = Refusal::Invalid("a channel's name is at most 65,535 bytes long");

const NO_MESSAGES: Refusal = Refusal::Invalid(
    "with an upstream only the cache's topics are channels; use the upstream itself for messages",
);
