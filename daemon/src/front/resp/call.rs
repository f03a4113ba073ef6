//! One command as its handler sees it, and what a connection's commands have set up.

use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use localcached_protocol::names::DEFAULT_REGION;
use localcached_syntax::{Args, OwnedArgs};

use super::clients::{Activity, Blocked, Registration};
use super::monitor;
use crate::cache::{
    Answer, CacheGuard, Grant, Interest, KeyUse, Need, Operation, PendingReply, Role, SubscriberId,
    Watch, executor,
};
use crate::command::table::{Table, flag};
use crate::command::{Command, Failure, Handler, Out, Replied, dispatch, word};
use crate::net::call::Call;
use crate::net::client::ClientState;

/// A row of the command table.
pub(super) type Row = Command<Run>;

/// The function that runs a command.
#[derive(Clone, Copy)]
pub(super) enum Run {
    /// It needs only the keys of the selected region.
    Keys(Handler),
    /// It needs the connection or the whole daemon.
    Session(fn(&mut RespCall<'_, '_>, Args<'_>) -> Replied),
}

/// A [`Call`] with the connection's RESP state, and with a writer of RESP as its output.
pub(super) struct RespCall<'c, 't> {
    pub(super) guard: &'c mut CacheGuard<'t>,
    pub(super) client: &'c mut ClientState,
    pub(super) session: &'c mut SessionState,
    pub(super) out: Out<'c>,
    /// The region that was selected when the command began.
    pub(super) region: &'c str,
    /// Whether EXEC or a script is running it, so that it can neither wait nor let others in.
    pub(super) is_queued: bool,
}

/// What a connection's commands have set up.
pub(super) struct SessionState {
    pub(super) table: &'static Table<Run>,
    pub(super) is_resp3: bool,
    /// The region that the latest command has selected, until the session takes it up.
    pub(super) selected: Option<Arc<str>>,
    /// Whether the client has selected another region than the one that it started in.
    has_chosen_region: bool,
    pub(super) reply_mode: ReplyMode,
    /// Whether the reply to the latest request was dropped.
    pub(super) is_muted: bool,
    /// The latest command, and when it was served.
    pub(super) latest: Option<(&'static str, Instant)>,
    /// Whether CLIENT TRACKING is on. The hub has its options.
    pub(super) is_tracking: bool,
    pub(super) multi: Option<Multi>,
    pub(super) watches: Vec<Watch>,
    pub(super) watched_bytes: usize,
    pub(super) registration: Registration,
    pub(super) undeclared: Undeclared,
    /// What the latest command has asked for.
    pub(super) then: Then,
}

/// What CLIENT REPLY has set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum ReplyMode {
    #[default]
    On,
    Off,
    /// Neither this request nor the next gets a reply.
    SkipNext,
    Skip,
}

impl ReplyMode {
    /// Ends a request. True if it gets no reply.
    #[inline]
    pub(super) fn advance(&mut self) -> bool {
        match *self {
            Self::On => return false,
            Self::Off => {}
            Self::SkipNext => *self = Self::Skip,
            Self::Skip => *self = Self::On,
        }
        true
    }
}

/// The commands since MULTI.
#[derive(Default)]
pub(super) struct Multi {
    /// Each with the region that will be selected when it runs.
    pub(super) queued: Vec<(&'static Row, OwnedArgs, Arc<str>)>,
    pub(super) region: Arc<str>,
    pub(super) bytes: usize,
    /// Whether a command was refused while it was being queued.
    pub(super) is_aborted: bool,
    pub(super) changes_pushes: bool,
}

/// The keys, each after its region, that the current script has used without declaring them.
#[derive(Default)]
pub(super) struct Undeclared {
    /// Those that are loaded for it.
    pub(super) loaded: Vec<(Box<str>, Box<[u8]>)>,
    /// Those that ended its latest run, if it may start again.
    pub(super) lacking: Vec<(Box<str>, Box<[u8]>)>,
    pub(super) restarts: usize,
}

/// What the connection does after a command.
#[derive(Default)]
pub(super) enum Then {
    #[default]
    Continue,
    Yield,
    /// The command has written nothing, and is to be run again when the connection is woken.
    Wait,
    Close,
}

/// A row for a command that is about the connection or the daemon.
pub(super) const fn row(
    name: &'static str,
    arity: i8,
    operation: Operation,
    run: fn(&mut RespCall<'_, '_>, Args<'_>) -> Replied,
) -> Row {
    Command::new(name, arity, operation, Run::Session(run))
}

/// The region that a peer is limited to, if that is just one.
pub(super) fn only_region(grant: &Grant) -> Option<&str> {
    grant.regions.as_ref().filter(|regions| regions.len() == 1)?.first().map(String::as_str)
}

impl<'c, 't> RespCall<'c, 't> {
    #[inline]
    pub(super) fn new(call: &'c mut Call<'_, 't>, session: &'c mut SessionState) -> Self {
        let Call { guard, client, out, region } = call;
        let out = Out::new(out, session.is_resp3, client.room());
        Self { guard, client, session, out, region, is_queued: false }
    }

    /// The call in which EXEC runs its commands.
    pub(super) fn for_queued(&mut self) -> RespCall<'_, 't> {
        let Self { guard, client, session, out, region, .. } = self;
        let room = out.room();
        let out = Out::new(out.bytes(), session.is_resp3, room);
        RespCall { guard, client, session, out, region, is_queued: true }
    }

    /// See [`Call::execute`].
    #[inline(always)]
    pub(super) fn execute<'k>(
        &mut self,
        need: Need,
        keys: impl Iterator<Item = KeyUse<'k>> + Clone,
        run: impl FnOnce(&mut RespCall<'_, 't>),
    ) -> Poll<Replied> {
        if executor::is_needless(self.guard) {
            run(self);
            return Poll::Ready(Ok(()));
        }
        let Self { guard, client, session, out, region, .. } = self;
        let attempt =
            Call { guard, client, out: out.bytes(), region }.execute(need, keys, |call| {
                run(&mut RespCall::new(call, session));
                Ok(())
            });
        attempt.map_err(Failure::from)
    }

    /// Writes the reply to a command whose keys have been prepared, or leaves it with the client.
    #[inline]
    pub(super) fn run(&mut self, command: &Row, args: Args<'_>) {
        if command.is(flag::SLOW) && matches!(self.session.then, Then::Continue) {
            self.session.then = Then::Yield;
        }
        let start = self.out.len();
        let replied = match command.run {
            Run::Keys(handler) => {
                dispatch::run(self.guard, (command, args, self.region), handler, &mut self.out)
                    .map(|later| self.reply_later(later, command.role > Role::Reader))
            }
            Run::Session(handler) => handler(self, args),
        };
        self.out.end(start, replied);
    }

    /// [`Self::run`] for a command of EXEC or a script, which is timed and counted by itself.
    pub(super) fn run_nested(&mut self, command: &Row, args: Args<'_>) {
        let (start, began) = (self.out.len(), Instant::now());
        self.run(command, args);
        let has_failed = self.is_error_from(start);
        monitor::record(
            (command.name, args),
            began.elapsed(),
            has_failed,
            &self.session.registration,
        );
    }

    /// Whether the reply that began at `start` is an error.
    #[inline]
    pub(super) fn is_error_from(&mut self, start: usize) -> bool {
        self.out.bytes().get(start) == Some(&b'-')
    }

    /// For what concerns the whole daemon.
    pub(super) fn require_everywhere(&self, role: Role) -> Replied {
        Ok(self.guard.peer().grant.require_everywhere(role)?)
    }

    /// The region that SELECT or RSELECT names, if the peer may use it. Many clients send SELECT 0 unasked, so
    /// that stands for the region which the peer starts in.
    pub(super) fn region_to_select<'a>(
        &self,
        is_name: bool,
        argument: &'a [u8],
    ) -> Result<&'a str, Failure>
    where
        't: 'a,
    {
        let grant = &self.guard.peer().grant;
        let region = match is_name {
            true => word::region(argument)?,
            false => match word::database(argument)? {
                DEFAULT_REGION => only_region(grant).unwrap_or(DEFAULT_REGION),
                region => region,
            },
        };
        grant.require_in(region, Role::Reader)?;
        Ok(region)
    }

    #[inline]
    pub(super) fn reply_later(&mut self, reply: Option<PendingReply>, is_write: bool) {
        match reply {
            Some(reply) if is_write => self.client.acknowledge_later(reply),
            Some(reply) => self.client.defer(reply),
            None => {}
        }
    }

    /// Has the reply written from what `work` comes to, with other connections served meanwhile.
    pub(super) fn defer<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>> + Send + 'static,
        write: impl FnOnce(T, &mut Out<'_>) -> Replied + Send + 'static,
    ) -> Replied {
        self.client.defer(self.out.later(work, write));
        Ok(())
    }

    pub(super) fn answer<T: 'static>(
        &mut self,
        answer: Answer<T>,
        write: impl FnOnce(T, &mut Out<'_>) -> Replied + Send + 'static,
    ) -> Replied {
        match answer {
            Answer::Ready(result) => write(result?, &mut self.out),
            Answer::Pending(pending) => self.defer(async { Ok(pending.await?) }, write),
        }
    }

    pub(super) fn subscription_count(&self, interests: &[Interest]) -> usize {
        let count =
            |&interest| self.guard.hub().subscriptions(self.client.subscriber, interest).len();
        interests.iter().map(count).sum()
    }

    /// In RESP2 a subscriber could not tell a reply from a message.
    #[inline]
    pub(super) fn takes_only_pushes(&self) -> bool {
        !self.session.is_resp3
            && self.client.subscriber.is_some()
            && self.subscription_count(&[Interest::Channel, Interest::Glob, Interest::Shard]) > 0
    }
}

impl SessionState {
    pub(super) fn new(table: &'static Table<Run>, registration: Registration) -> Self {
        let (is_resp3, selected, multi, watches, watched_bytes, undeclared, then) =
            Default::default();
        Self {
            table,
            is_resp3,
            selected,
            has_chosen_region: false,
            reply_mode: ReplyMode::On,
            is_muted: false,
            latest: None,
            is_tracking: false,
            multi,
            watches,
            watched_bytes,
            registration,
            undeclared,
            then,
        }
    }

    /// Takes note of a peer that is new, or has logged in. One that is limited to one region starts in it.
    pub(super) fn note_peer(&mut self, client: &ClientState) {
        let (user, peer) = (client.auth.user().into(), Some(client.auth.peer()));
        self.registration.edit(|info| (info.user, info.peer) = (user, peer));
        match only_region(&client.auth.peer().grant) {
            Some(region) => self.select(region, false),
            None if self.has_chosen_region => {}
            None => self.select(DEFAULT_REGION, false),
        }
    }

    #[inline]
    pub(super) fn activity(&self, client: &ClientState) -> Activity {
        let blocked = match (&client.blocked, &client.blocked_upstream) {
            (Some(_), _) if !client.is_committing() => Some(Blocked::Here),
            (_, Some(_)) => Some(Blocked::Upstream),
            _ => None,
        };
        Activity {
            latest: self.latest,
            multi: self.multi.as_ref().map(|multi| (multi.queued.len(), multi.bytes)),
            argument_bytes: 0,
            blocked,
            is_never_evicted: client.is_never_evicted,
        }
    }

    pub(super) fn select(&mut self, region: &str, is_chosen: bool) {
        self.has_chosen_region = is_chosen;
        let region = self.selected.insert(region.into());
        self.registration.edit(|info| info.region = Arc::clone(region));
    }

    /// The connection's id in the hub, whenever it is a subscriber.
    pub(super) fn subscriber_id(&self) -> SubscriberId {
        SubscriberId::of_connection(self.registration.id)
    }

    /// Ends MULTI and every WATCH.
    pub(super) fn discard(&mut self, guard: &mut CacheGuard<'_>) {
        (self.multi, self.watched_bytes) = (None, 0);
        std::mem::take(&mut self.watches).into_iter().for_each(|watch| guard.unwatch(watch));
    }
}

impl Multi {
    pub(super) fn abort(&mut self) {
        (self.queued, self.bytes, self.is_aborted) = (Vec::new(), 0, true);
    }
}
