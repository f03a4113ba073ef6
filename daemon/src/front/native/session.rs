//! From a frame to the function that answers it.

use std::task::Poll;

use localcached_protocol::frame::{self, Split};
use localcached_protocol::reply::Push;
use localcached_protocol::wire::Append;
use localcached_protocol::{Request, Status};
use tracing::debug;

use super::translate::{self, ruled, ttl};
use super::{admin, encode, entries, leases, scans, transfers};
use crate::cache::{
    self, Action, Interest, KeyUse, Need, Notice, Operation, Refusal, catalog, claims, pubsub,
    stats,
};
use crate::net::call::{Attempt, Call};
use crate::net::protocol::{EncodeRefusal, Protocol, Served};

/// A connection of the client library or the command line. Each request names its own region.
#[derive(Default)]
pub struct Session {
    is_attached: bool,
    backup: admin::CurrentBackup,
    transfer: transfers::CurrentTransfer,
}

impl Protocol for Session {
    #[inline]
    fn serve(&mut self, call: Call<'_, '_>, input: &[u8]) -> Option<(usize, Served)> {
        let (status, message) = match frame::split(input, call.client.permit.limits.max_frame) {
            Split::Frame(frame) => {
                return Some((frame::LENGTH_BYTES + frame.len(), self.serve_frame(call, frame)));
            }
            Split::Incomplete => return None,
            Split::Empty => (Status::BAD_PAYLOAD, "a frame cannot be empty"),
            Split::TooLong => (Status::TOO_LARGE, "the frame is longer than --max-frame"),
        };
        debug!(uid = call.guard.peer().uid, "closing a connection: {message}");
        encode::error(call.out, status, message);
        Some((0, Served::Last(Operation::Malformed)))
    }

    fn upcoming<'i>(&'i self, input: &'i [u8]) -> impl Iterator<Item = (&'i str, &'i [u8])> {
        frame::each(input).map_while(Request::peek_key)
    }

    fn refusals(&self) -> EncodeRefusal {
        encode::refusal
    }

    fn push(&self, out: &mut Vec<u8>, notice: &Notice) -> bool {
        encode::notice(out, notice);
        true
    }

    fn push_lease_news(&self, out: &mut Vec<u8>) {
        Push::LeaseEnded.encode(out);
    }

    fn announced_len(&self, input: &[u8]) -> Option<usize> {
        Some(frame::LENGTH_BYTES + u32::from_le_bytes(*input.first_chunk()?) as usize)
    }
}

impl Session {
    #[inline]
    fn serve_frame(&mut self, call: Call<'_, '_>, frame: &[u8]) -> Served {
        let decode = |(region, inner)| Request::decode(inner).map(|request| (region, request));
        let (region, request) = match Request::split_region(frame).and_then(decode) {
            Ok(decoded) => decoded,
            Err(fault) => {
                encode::error(call.out, fault.status, fault);
                return Served::Done(Operation::Malformed);
            }
        };
        // Pushes and descriptors do not queue behind replies, so these wait for those to leave.
        let must_wait = match request {
            Request::Attach { .. } => call.client.has_earlier_replies(),
            Request::Subscribe(_) => call.client.follows_pending,
            Request::Unsubscribe(_) => {
                call.client.follows_pending || call.client.has_earlier_events(call.guard)
            }
            _ => false,
        };
        if must_wait {
            return Served::Later;
        }
        let (start, mut call) = (call.out.len(), Call { region, ..call });
        let (served, Poll::Ready(result)) = self.carry_out(&mut call, &request) else {
            return Served::Later;
        };
        if let Err(refusal) = result {
            call.out.truncate(start);
            encode::refusal(call.out, &refusal);
        }
        served
    }

    /// Gives what becomes of the request once the attempt is ready.
    #[inline]
    fn carry_out(&mut self, call: &mut Call<'_, '_>, request: &Request<'_>) -> (Served, Attempt) {
        use Operation::*;
        use Served::{Done, Yield};
        use encode::{basic_outcome, outcome};
        match *request {
            Request::Get(key) => (Done(Get), entries::get(call, key.as_bytes())),
            Request::Fetch(ref fetch) => (Done(Get), entries::fetch(call, fetch)),
            Request::FetchMany(ref items) => (Yield(GetMany), entries::fetch_many(call, items)),
            Request::HashFetch { key, ref fields } => {
                (Done(HashGet), entries::fetch_hash(call, key, Some(fields)))
            }
            Request::HashFetchAll { key } => (Done(HashGet), entries::fetch_hash(call, key, None)),
            Request::IsMember { key, member } => {
                (Done(Members), entries::is_member(call, key, member))
            }
            Request::Set(ref put) => (Done(Set), call.write(translate::put(put), basic_outcome)),
            Request::Del(key) => {
                (Done(Del), call.write(ruled(key.as_bytes(), Action::Remove, false), basic_outcome))
            }
            Request::Put(ref put) => (Done(Set), call.write(translate::put(put), outcome)),
            Request::Remove(ref it) => (Done(Del), call.write(translate::remove(it), outcome)),
            Request::Expire { key, ttl_ms } => {
                let action = Action::Expire { ttl: ttl(ttl_ms) };
                (Done(Expire), call.write(ruled(key, action, false), outcome))
            }
            Request::Increment { quiet, key, delta, ttl_ms } => {
                let action = Action::Increment { delta, ttl: ttl(ttl_ms) };
                (Done(Increment), call.write(ruled(key, action, quiet), outcome))
            }
            Request::HashEdit { quiet, key, ref edits } => {
                (Done(HashSet), call.write(ruled(key, Action::edit_hash(edits), quiet), outcome))
            }
            Request::PutMany(ref items) => {
                (Yield(SetMany), entries::write_many(call, items.iter().map(translate::put)))
            }
            Request::RemoveMany(ref items) => {
                (Yield(DelMany), entries::write_many(call, items.iter().map(translate::remove)))
            }
            Request::Lease { waits, hold_ms, ref items } => {
                (Yield(Lease), leases::lease(call, waits, hold_ms, items))
            }
            Request::Fill(ref items) => (Yield(Lease), leases::fill(call, items)),
            Request::Release(ref items) => {
                for &(token, key) in items {
                    claims::release(call.guard, call.client.claimant, call.region, token, key);
                }
                (Done(Lease), done(call))
            }
            Request::Scan { prefix, cursor } => (Done(Scan), scans::scan(call, prefix, cursor)),
            Request::RemovePrefix { quiet, prefix, cursor } => {
                (Done(DelPrefix), scans::remove_prefix(call, prefix, cursor, quiet))
            }
            Request::Administer([transfers::MARK, step @ ..]) => {
                (Done(Administer), transfers::transfer(call, step, &self.transfer))
            }
            Request::Administer(json) => {
                (Yield(Administer), admin::administer(call, json, &self.backup))
            }
            Request::Flush => (Yield(Flush), flush(call)),
            Request::Stats => (Done(Stats), report(call, false)),
            Request::Report => (Yield(Stats), report(call, true)),
            Request::Attach { layout_version } => {
                (Done(Attach), self.attach(call, layout_version).into())
            }
            Request::Subscribe(topic) => (Done(Subscribe), subscribe(call, topic.as_bytes())),
            Request::Unsubscribe(topic) => (Yield(Subscribe), unsubscribe(call, topic.as_bytes())),
            Request::Hello => {
                let (limits, version) = (&call.client.permit.limits, env!("CARGO_PKG_VERSION"));
                let (max_frame, micros) =
                    (limits.max_frame as u32, limits.busy_poll.as_micros() as u32);
                encode::ok(call.out, |out| {
                    _ = out.u32(max_frame).key(version.as_bytes()).u32(micros)
                });
                (Done(Ping), Ok(()).into())
            }
            Request::Ping => (Done(Ping), done(call)),
        }
    }

    fn attach(&mut self, call: &mut Call<'_, '_>, layout_version: u64) -> Result<(), Refusal> {
        if layout_version != cache::LAYOUT_VERSION {
            let message = "the arena has another layout; read over the socket";
            encode::error(call.out, Status::UNSUPPORTED_FORMAT, message);
            return Ok(());
        }
        if self.is_attached {
            return Err(Refusal::Limit("a connection attaches only once"));
        }
        (call.client.descriptors, self.is_attached) = (Some(call.guard.attach()?), true);
        encode::ok(call.out, |out| _ = out.u64(cache::monotonic_micros()));
        Ok(())
    }
}

fn flush(call: &mut Call<'_, '_>) -> Attempt {
    call.execute(Need::Write, KeyUse::NONE, |call| {
        let purged = catalog::purge(call.guard, Some(call.region));
        call.answer(purged, |out, _| encode::status(out, Status::OK))
    })
}

fn report(call: &mut Call<'_, '_>, is_extended: bool) -> Attempt {
    call.execute(Need::Counts, KeyUse::NONE, |call| {
        if is_extended {
            encode::json(call.out, call.client.services.report(call.guard));
        } else {
            encode::ok(call.out, |out| stats::headline(call.guard).append(out));
        }
        Ok(())
    })
}

fn subscribe(call: &mut Call<'_, '_>, topic: &[u8]) -> Attempt {
    pubsub::subscribe(call.guard, &mut call.client.subscriber, Interest::Topic, topic)?;
    done(call)
}

fn unsubscribe(call: &mut Call<'_, '_>, topic: &[u8]) -> Attempt {
    pubsub::check(call.guard, Interest::Topic, topic)?;
    call.guard.hub_mut().unsubscribe(call.client.subscriber, Interest::Topic, topic);
    call.guard.hub_mut().drop_unwanted(call.client.subscriber);
    done(call)
}

fn done(call: &mut Call<'_, '_>) -> Attempt {
    encode::status(call.out, Status::OK);
    Ok(()).into()
}
