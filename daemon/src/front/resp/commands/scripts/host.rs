//! Runs the commands that a script calls, as EXEC runs its own.

use localcached_script::{Host, Stop};
use localcached_syntax::request::{Bounds, Dialect, Parser};

use super::clock::Clock;
use crate::cache::{delegate, executor};
use crate::front::resp::commands::prelude::*;

/// A script's changes are committed together, so a tier's journal holds them all until it ends.
const MAX_UNCOMMITTED_BYTES: usize = 256 << 20;
/// The clock is read after so many quick commands, and after each of the others.
const COMMANDS_PER_CHECK: usize = 4;

const NOT_ALLOWED: Failure = Failure::coded("ERR", "This Redis command is not allowed from script");
const NOT_IN_MEMORY: Stop = Stop(
    "ERR the script uses a key that is not among its KEYS and not in memory, so it was ended; declare all its keys",
);
const TOO_MANY_CHANGES: Stop = Stop(
    "ERR the script was ended with 256 MiB of changes waiting to be committed; what it wrote stays written",
);

thread_local! {
    /// Kept from one script to the next, to save allocations.
    static PARSER: std::cell::Cell<Parser> = Default::default();
}

/// The daemon, as one run of a script sees it.
pub(super) struct ScriptHost<'h, 'c, 't> {
    call: &'h mut RespCall<'c, 't>,
    /// The region that the script has selected for itself.
    selected: Option<Box<str>>,
    pub(super) may_write: bool,
    has_written: bool,
    commands: usize,
    clock: Clock,
}

impl<'h, 'c, 't> ScriptHost<'h, 'c, 't> {
    pub(super) fn new(call: &'h mut RespCall<'c, 't>) -> Self {
        let (selected, may_write, has_written, commands, clock) = Default::default();
        Self { call, selected, may_write, has_written, commands, clock }
    }

    /// `None` if the request is too large.
    fn with_words<T>(
        &mut self,
        request: &[u8],
        work: impl FnOnce(&mut Self, Args<'_>) -> T,
    ) -> Option<T> {
        let request_bytes = self.call.client.permit.limits.max_frame;
        let bounds = Bounds { words: usize::MAX, request_bytes, line_bytes: request_bytes };
        let mut parser = PARSER.take();
        let words = parser.parse(request, Dialect::Redis, bounds).ok()??.words;
        let result = work(self, words);
        parser.advance();
        PARSER.set(parser);
        Some(result)
    }

    /// The checks that come before a command runs.
    fn admit(&self, args: Args<'_>) -> Result<&'static Row, Failure> {
        let command = self.call.session.table.find(args).map_err(|failure| {
            const UNKNOWN: &str = "Unknown Redis command called from script";
            let reason = failure.without_err();
            if reason.starts_with("wrong number") {
                Failure::new("Wrong number of args calling Redis command from script")
            } else if reason.contains("': localcached does not offer ") {
                // Whoever runs a library's script cannot see which command it lacks.
                Failure::new(format!(
                    "{UNKNOWN}: {}",
                    reason.trim_start_matches("unknown command ")
                ))
            } else {
                Failure::new(UNKNOWN)
            }
        })?;
        if command.is(flag::NO_SCRIPT | flag::NEVER_QUEUED | flag::NOT_IN_MULTI | flag::BEFORE_AUTH)
        {
            return Err(NOT_ALLOWED);
        }
        // Of the commands that block, Redis 7.0 allows only BLMPOP and BZMPOP, which answer at once.
        if command.blocking.is_some() && command.key_count_at == 0 {
            return Err(NOT_ALLOWED);
        }
        self.call.guard.peer().grant.require(command.role)?;
        if command.role > Role::Reader && !self.may_write {
            return Err(Failure::new("Write commands are not allowed from read-only scripts."));
        }
        // Such a script may run twice, and an upstream would answer the others only later.
        if delegate::is_confined(self.call.guard)
            && !command.has_keys()
            && command.operation != Operation::Ping
        {
            return Err(Failure::new(
                "with an upstream, this command is not allowed from a script",
            ));
        }
        Ok(command)
    }

    fn run(&mut self, command: &Row, args: Args<'_>, out: Out<'_>) -> Result<(), Stop> {
        let RespCall { guard, client, session, region, is_queued, .. } = self.call;
        let region = self.selected.as_deref().unwrap_or(region);
        if guard.has_tier() {
            let lacking =
                command.key_uses(region, args).filter(|it| !executor::is_at_hand(guard, it));
            let lacking: Vec<_> = lacking.collect();
            // Starting again lets others be served while the keys are loaded.
            if !lacking.is_empty() && !self.has_written && !*is_queued {
                let named = lacking.iter().map(|it| (it.region.into(), it.key.into()));
                session.undeclared.lacking = named.collect();
                return Err(NOT_IN_MEMORY);
            }
            for used in lacking {
                if !executor::fetch(guard, used.region, used.key) {
                    return Err(NOT_IN_MEMORY);
                }
                self.clock.check(guard, self.has_written)?;
            }
            if command.role > Role::Reader && guard.uncommitted_bytes() > MAX_UNCOMMITTED_BYTES {
                return Err(TOO_MANY_CHANGES);
            }
        }
        self.has_written |= command.role > Role::Reader;
        RespCall { guard, client, session, out, region, is_queued: true }.run_nested(command, args);
        self.commands += 1;
        let is_quick = matches!(
            command.operation,
            Operation::Get
                | Operation::Set
                | Operation::Increment
                | Operation::Expire
                | Operation::Del
        );
        if is_quick && !self.commands.is_multiple_of(COMMANDS_PER_CHECK) {
            Ok(())
        } else {
            self.check()
        }
    }

    fn select(&mut self, command: &Row, name: &[u8], out: &mut Out<'_>) -> Replied {
        let region = self.call.region_to_select(command.is(flag::SELECTS_NAME), name)?;
        self.selected = Some(region.into());
        out.ok()
    }
}

impl Host for ScriptHost<'_, '_, '_> {
    fn call(&mut self, request: &[u8], is_resp3: bool, reply: &mut Vec<u8>) -> Result<(), Stop> {
        let ran = self.with_words(request, |host, args| {
            let mut out = Out::new(reply, is_resp3, host.call.client.room());
            let replied = match host.admit(args) {
                Ok(command) if command.is(flag::SELECTS_NUMBER | flag::SELECTS_NAME) => {
                    host.select(command, args.at(1), &mut out)
                }
                Ok(command) => return host.run(command, args, out),
                Err(failure) => Err(failure),
            };
            out.end(0, replied);
            Ok(())
        });
        ran.unwrap_or_else(|| {
            Failure::new("the command is longer than --max-frame").write(reply);
            Ok(())
        })
    }

    fn allows(&mut self, request: &[u8]) -> Option<bool> {
        self.with_words(request, |host, args| {
            let (table, grant) = (host.call.session.table, &host.call.guard.peer().grant);
            let command = table.find(args).ok().or_else(|| table.named(args.at(0)))?;
            let region = host.selected.as_deref().unwrap_or(host.call.region);
            Some(
                grant.require(command.role).is_ok()
                    && (!command.has_keys() || grant.covers(region)),
            )
        })?
    }

    fn check(&mut self) -> Result<(), Stop> {
        self.clock.check(self.call.guard, self.has_written)
    }
}
