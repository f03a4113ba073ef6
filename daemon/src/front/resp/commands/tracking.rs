//! CLIENT TRACKING and its kin, and the pushes that invalidate a client's copies.

use super::prelude::*;
use crate::cache::tracking::{self, Options};
use crate::cache::{CacheGuard, Invalidation, SubscriberId, Tracker, TrackingMode};
use crate::front::resp::call::SessionState;

const SETTING: u32 = flag::CHANGES_SESSION | flag::NO_SCRIPT;

pub(super) const TRACKING: Row =
    row("client|tracking", -3, Operation::Connection, turn).flags(SETTING | flag::CHANGES_PUSHES);
pub(super) const CACHING: Row =
    row("client|caching", 3, Operation::Connection, caching).flags(SETTING);
pub(super) const GETREDIR: Row =
    row("client|getredir", 2, Operation::Connection, |call, _| call.out.integer(redirect(call)))
        .flags(flag::NO_SCRIPT);
pub(super) const TRACKINGINFO: Row =
    row("client|trackinginfo", 2, Operation::Connection, info).flags(flag::NO_SCRIPT);

/// Comes before each try at a tracker's request.
#[cold]
pub(in crate::front::resp) fn begin(guard: &mut CacheGuard<'_>, session: &SessionState) {
    tracking::set_requester(guard, Some(session.subscriber_id()));
}

/// Comes after it. CLIENT CACHING holds until a command or a transaction other than CLIENT `is_answered`.
#[cold]
pub(in crate::front::resp) fn end(
    guard: &mut CacheGuard<'_>,
    session: &SessionState,
    is_answered: bool,
) {
    tracking::set_requester(guard, None);
    let is_client = session.latest.is_some_and(|(name, _)| name.starts_with("client|"));
    if is_answered && !is_client && session.multi.is_none() {
        guard.hub_mut().set_opted(session.subscriber_id(), false);
    }
}

pub(super) fn turn_off(call: &mut RespCall<'_, '_>) {
    call.session.is_tracking = false;
    call.session.registration.edit(|info| info.tracking = None);
    tracking::disable(call.guard, call.session.subscriber_id());
}

/// RESP2 has no pushes, so there an invalidation can only come as a message to a subscriber.
pub(super) fn push(out: &mut Out<'_>, what: Invalidation, key: &[u8], is_message: bool) -> Replied {
    match what {
        Invalidation::RedirectBroken(id) if out.is_resp3 => {
            return out.push(2).key("tracking-redir-broken").integer(id);
        }
        _ if out.is_resp3 => out.push(2).text("invalidate")?,
        _ if is_message => out.push(3).key("message").text(tracking::CHANNEL)?,
        _ => return Ok(()),
    }
    if what == Invalidation::Key { out.array(1).text(key) } else { out.null() }
}

fn tracker<'c>(call: &'c RespCall<'_, '_>) -> Option<&'c Tracker> {
    call.guard.hub().tracker(call.session.subscriber_id())
}

fn turn(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let (mut words, mut options) = (args.from(3), Options::default());
    let [mut broadcasts, mut opts_in, mut opts_out] = [false; 3];
    while let Some(word) = words.next() {
        match (&*Word::of(word), words.len()) {
            (b"redirect", 1..) if options.redirect.is_some() => {
                return Err(Failure::new("A client can only redirect to a single other client"));
            }
            (b"redirect", 1..) => {
                let id = integer(words.next().unwrap_or_default())? as u64;
                let missing = Failure::new("The client ID you want redirect to does not exist");
                let target = call.session.registration.clients.find(id);
                let peer =
                    target.and_then(|it| it.edit(|info| info.peer.clone())).ok_or(missing)?;
                options.redirect = Some((SubscriberId::of_connection(id), peer));
            }
            (b"prefix", 1..) => options.prefixes.extend(words.next()),
            (b"bcast", _) => broadcasts = true,
            (b"optin", _) => opts_in = true,
            (b"optout", _) => opts_out = true,
            (b"noloop", _) => options.skips_own = true,
            _ => return Err(Failure::SYNTAX),
        }
    }
    match &*Word::of(args.at(2)) {
        b"on" => {
            let has_prefixes = !options.prefixes.is_empty();
            options.mode = mode(tracker(call), has_prefixes, [broadcasts, opts_in, opts_out])?;
            check_overlaps(tracker(call), &options.prefixes)?;
            if broadcasts && !has_prefixes {
                options.prefixes.push(b"");
            }
            turn_on(call, &options)?;
        }
        b"off" => turn_off(call),
        _ => return Err(Failure::SYNTAX),
    }
    call.out.ok()
}

fn turn_on(call: &mut RespCall<'_, '_>, options: &Options<'_>) -> Replied {
    let id = call.session.subscriber_id();
    tracking::enable(call.guard, id, options)?;
    (call.client.subscriber, call.session.is_tracking) = (Some(id), true);
    let registration = &call.session.registration;
    let target = options.redirect.as_ref().map_or(0, |(target, _)| target.connection());
    registration
        .edit(|info| info.tracking = Some((target, options.mode == TrackingMode::Broadcast)));
    if let Some(other) = registration.clients.find(target).filter(|it| it.id != registration.id) {
        other.note_redirection();
    }
    Ok(())
}

/// The mode that the options BCAST, OPTIN and OPTOUT ask for.
fn mode(
    old: Option<&Tracker>,
    has_prefixes: bool,
    [broadcasts, opts_in, opts_out]: [bool; 3],
) -> Result<TrackingMode, Failure> {
    let was = |mode| old.is_some_and(|old| old.mode == mode);
    let switch = |what| {
        format!(
            "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a different mode."
        )
    };
    Err(if has_prefixes && !broadcasts {
        Failure::new("PREFIX option requires BCAST mode to be enabled")
    } else if old.is_some() && was(TrackingMode::Broadcast) != broadcasts {
        Failure::new(switch("BCAST mode on/off"))
    } else if broadcasts && (opts_in || opts_out) {
        Failure::new("OPTIN and OPTOUT are not compatible with BCAST")
    } else if opts_in && opts_out {
        Failure::new("You can't specify both OPTIN mode and OPTOUT mode")
    } else if opts_in && was(TrackingMode::OptOut) || opts_out && was(TrackingMode::OptIn) {
        Failure::new(switch("OPTIN/OPTOUT mode"))
    } else {
        return Ok(match (broadcasts, opts_in, opts_out) {
            (true, ..) => TrackingMode::Broadcast,
            (_, true, _) => TrackingMode::OptIn,
            (.., true) => TrackingMode::OptOut,
            _ => TrackingMode::Reads,
        });
    })
}

fn check_overlaps(old: Option<&Tracker>, prefixes: &[&[u8]]) -> Replied {
    if prefixes.len() > tracking::MAX_PREFIXES {
        return Err(tracking::TOO_MANY_PREFIXES.into());
    }
    for (at, prefix) in prefixes.iter().enumerate() {
        let existing =
            old.into_iter().flat_map(|old| &old.prefixes).map(|it| ("an existing", &**it));
        let provided = prefixes[at + 1..].iter().map(|&it| ("another provided", it));
        let overlaps = |other: &[u8]| other.starts_with(prefix) || prefix.starts_with(other);
        if let Some((which, other)) = existing.chain(provided).find(|(_, other)| overlaps(other)) {
            let [prefix, other] =
                [*prefix, other].map(|it| String::from_utf8_lossy(word::quoted(it)));
            return Err(Failure::new(format!(
                "Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
            )));
        }
    }
    Ok(())
}

fn caching(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let off = "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled";
    let mode = tracker(call).ok_or(Failure::new(off))?.mode;
    Err(Failure::new(match (&*Word::of(args.at(2)), mode) {
        (b"yes", TrackingMode::OptIn) | (b"no", TrackingMode::OptOut) => {
            call.guard.hub_mut().set_opted(call.session.subscriber_id(), true);
            return call.out.ok();
        }
        (b"yes", _) => "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        (b"no", _) => "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
        _ => return Err(Failure::SYNTAX),
    }))
}

/// The id of the connection that gets the invalidations, zero for this one, or -1 if tracking is off.
fn redirect(call: &RespCall<'_, '_>) -> i64 {
    tracker(call).map_or(-1, |it| it.redirect.map_or(0, |id| id.connection() as i64))
}

fn info(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let (redirect, off) = (redirect(call), Tracker::default());
    let tracker = call.guard.hub().tracker(call.session.subscriber_id());
    let (is_on, it) = (tracker.is_some(), tracker.unwrap_or(&off));
    let flags = [
        (if is_on { "on" } else { "off" }, true),
        ("bcast", it.mode == TrackingMode::Broadcast),
        ("optin", it.mode == TrackingMode::OptIn),
        ("caching-yes", it.mode == TrackingMode::OptIn && it.has_opted),
        ("optout", it.mode == TrackingMode::OptOut),
        ("caching-no", it.mode == TrackingMode::OptOut && it.has_opted),
        ("noloop", it.skips_own),
        ("broken_redirect", it.is_redirect_broken),
    ];
    let flags: Vec<_> = flags.iter().filter(|(_, is_set)| *is_set).collect();
    call.out.map(3).key("flags").set(flags.len());
    flags.iter().try_for_each(|(name, _)| call.out.text(name))?;
    call.out.key("redirect").integer(redirect)?;
    call.out.key("prefixes").bulks(it.prefixes.iter())
}
