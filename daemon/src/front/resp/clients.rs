//! What connections know of each other, for CLIENT LIST, KILL and UNBLOCK.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Instant;

use localcached_protocol::names::DEFAULT_REGION;

use crate::cache::Peer;
use crate::lock::lock;
use crate::net::protocol::Buffers;

/// The connections that speak RESP.
#[derive(Clone, Debug, Default)]
pub struct Clients(Arc<Mutex<Registry>>);

#[derive(Debug, Default)]
struct Registry {
    last_id: u64,
    by_id: BTreeMap<u64, Arc<Client>>,
}

/// One connection, as the others see it.
#[derive(Debug)]
pub(super) struct Client {
    pub(super) id: u64,
    since: Instant,
    is_killed: AtomicBool,
    /// Set when another connection redirects its invalidations here, until this one has noticed.
    is_redirected_to: AtomicBool,
    info: Mutex<ClientInfo>,
}

/// No text in it holds a space or a control character.
#[derive(Debug, Default)]
pub(super) struct ClientInfo {
    pub(super) address: String,
    pub(super) local_address: String,
    pub(super) descriptor: i32,
    /// The peer's user, on a Unix socket.
    pub(super) uid: Option<u32>,
    pub(super) name: String,
    pub(super) library: String,
    pub(super) library_version: String,
    pub(super) user: String,
    pub(super) peer: Option<Peer>,
    pub(super) region: Arc<str>,
    pub(super) is_resp3: bool,
    pub(super) channels: usize,
    pub(super) globs: usize,
    pub(super) shards: usize,
    /// While it tracks keys, the id that it redirects to or zero, and whether it does so by broadcast.
    pub(super) tracking: Option<(u64, bool)>,
    pub(super) activity: Activity,
    pub(super) buffers: Buffers,
    pub(super) waker: Option<Waker>,
    /// What CLIENT UNBLOCK has asked of the blocked request.
    pub(super) unblock: Option<Unblock>,
}

/// What changes from one request to the next. A connection copies it here as its turn ends, so that no
/// request pays for it.
#[derive(Debug, Default)]
pub(super) struct Activity {
    /// The latest command, and when it was served.
    pub(super) latest: Option<(&'static str, Instant)>,
    /// The number of commands since MULTI, and their memory.
    pub(super) multi: Option<(usize, usize)>,
    /// The words of the command that is running.
    pub(super) argument_bytes: usize,
    pub(super) blocked: Option<Blocked>,
    pub(super) is_never_evicted: bool,
}

/// Where a request waits for elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blocked {
    Here,
    Upstream,
}

/// How a blocked request is to end.
#[derive(Clone, Copy, Debug)]
pub(super) enum Unblock {
    Timeout,
    Error,
}

/// A connection's place in the list, until this is dropped.
#[derive(Debug)]
pub(super) struct Registration {
    pub(super) clients: Clients,
    client: Arc<Client>,
    pub(super) id: u64,
}

impl Clients {
    pub(super) fn register(&self) -> Registration {
        let (user, region) = ("default".into(), DEFAULT_REGION.into());
        let info = Mutex::new(ClientInfo { user, region, ..ClientInfo::default() });
        let mut registry = lock(&self.0);
        registry.last_id += 1;
        let id = registry.last_id;
        let client = Arc::new(Client {
            id,
            since: Instant::now(),
            is_killed: false.into(),
            is_redirected_to: false.into(),
            info,
        });
        registry.by_id.insert(id, Arc::clone(&client));
        Registration { clients: self.clone(), client, id }
    }

    /// In the order of their ids.
    pub(super) fn all(&self) -> Vec<Arc<Client>> {
        lock(&self.0).by_id.values().cloned().collect()
    }

    pub(super) fn find(&self, id: u64) -> Option<Arc<Client>> {
        lock(&self.0).by_id.get(&id).cloned()
    }

    /// The connection leaves the list at once, and serves no further request.
    pub(super) fn kill(&self, client: &Client) {
        lock(&self.0).by_id.remove(&client.id);
        client.is_killed.store(true, Relaxed);
        client.wake();
    }
}

impl Registration {
    #[inline]
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut ClientInfo) -> T) -> T {
        self.client.edit(edit)
    }

    pub(super) fn line(&self) -> String {
        self.client.line()
    }

    #[inline]
    pub(super) fn is_killed(&self) -> bool {
        self.client.is_killed.load(Relaxed)
    }

    /// Whether another connection has made this one a subscriber since the last call.
    #[inline]
    pub(super) fn take_redirection(&self) -> bool {
        let flag = &self.client.is_redirected_to;
        flag.load(Relaxed) && flag.swap(false, Relaxed)
    }

    pub(super) fn leave(&self) {
        lock(&self.clients.0).by_id.remove(&self.id);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Client {
    #[inline]
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut ClientInfo) -> T) -> T {
        edit(&mut lock(&self.info))
    }

    /// Tells it that it has been made a subscriber, for the invalidations of another connection.
    pub(super) fn note_redirection(&self) {
        self.is_redirected_to.store(true, Relaxed);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.edit(|info| info.waker.iter().for_each(Waker::wake_by_ref));
    }

    /// The fields of Redis 7.0 in its order, and then our own.
    pub(super) fn line(&self) -> String {
        let info = lock(&self.info);
        let ClientInfo { address, local_address, descriptor, name, user, region, .. } = &*info;
        let ClientInfo { channels, globs, shards, library, library_version, activity, .. } = &*info;
        let Buffers { input, input_free, output, output_capacity, output_peak, .. } = info.buffers;
        let Buffers { pending_replies, pending_bytes, total, .. } = info.buffers;
        let (id, flags, argument_bytes) = (self.id, info.flags(), activity.argument_bytes);
        let (command, active) = activity.latest.unwrap_or(("NULL", self.since));
        let [age, idle] = [self.since, active].map(|since| since.elapsed().as_secs());
        let (multi, multi_bytes) =
            activity.multi.map_or((-1, 0), |(len, bytes)| (len as i64, bytes));
        let events = if output > 0 { "rw" } else { "r" };
        let redirect = info.tracking.map_or(-1, |(id, _)| id as i64);
        let resp = 2 + u8::from(info.is_resp3);
        let uid = info.uid.map_or(-1, i64::from);
        let db = match region.parse::<u32>() {
            _ if &**region == DEFAULT_REGION => 0,
            number => number.map_or(-1, i64::from),
        };
        format!(
            "id={id} addr={address} laddr={local_address} fd={descriptor} name={name} age={age} idle={idle} \
             flags={flags} db={db} sub={channels} psub={globs} ssub={shards} multi={multi} qbuf={input} \
             qbuf-free={input_free} argv-mem={argument_bytes} multi-mem={multi_bytes} rbs={output_capacity} \
             rbp={output_peak} obl={output} oll={pending_replies} omem={pending_bytes} tot-mem={total} \
             events={events} cmd={command} user={user} redir={redirect} resp={resp} lib-name={library} \
             lib-ver={library_version} region={region} uid={uid}\n"
        )
    }
}

impl ClientInfo {
    pub(super) fn is_subscriber(&self) -> bool {
        self.channels + self.globs + self.shards > 0
    }

    fn flags(&self) -> String {
        let flags = [
            ('P', self.is_subscriber()),
            ('x', self.activity.multi.is_some()),
            ('b', self.activity.blocked.is_some()),
            ('t', self.tracking.is_some()),
            ('B', self.tracking.is_some_and(|(_, broadcasts)| broadcasts)),
            ('U', self.uid.is_some()),
            ('e', self.activity.is_never_evicted),
        ];
        let flags: String =
            flags.iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }
}
