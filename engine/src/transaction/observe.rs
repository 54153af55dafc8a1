//! Records each command for INFO commandstats, COMMANDLOG, LATENCY, MONITOR and ACL LOG.

use tuttidb_store::value::Blob;

use super::Context;
use crate::access::acl::Denial;
use crate::clients::{Session, describe};
use crate::server::Server;
use crate::spec::{Args, Command, Flags};
use crate::telemetry::{LogKind, monitor_line};

/// A command with more bytes of arguments, or of reply, is always timed.
const SMALL_BYTES: usize = 1024;
/// The most bytes that RESP adds to a word of a request, with a share of the array's header.
const MAX_FRAMING: usize = 32;
/// A call that took this long is not typical of those that go untimed.
const UNTYPICAL_MICROS: u64 = 100;

/// What [`Context::before_call`] hands to [`Context::after_call`].
#[derive(Clone, Copy)]
pub(super) struct Timing {
    started: i64,
    is_timed: bool,
    is_monitored: bool,
}

impl Context<'_> {
    #[inline(always)]
    pub(super) fn before_call(&mut self, command: &Command, args: Args) -> Timing {
        let is_timed = self.needs_timing(command, args);
        if is_timed && self.server.clock.is_stale {
            self.server.clock.read();
        }
        // A blocked command was shown when it first ran.
        let is_monitored =
            !self.server.clients.monitors.is_empty() && self.session.blocked.is_none();
        // A script is shown before the commands that it calls. Any other is shown once it has run.
        if is_monitored && command.is(Flags::SKIP_MONITOR) {
            feed_monitors(self.server, self.session, command, args, false);
        }
        Timing { started: self.server.clock.micros(), is_timed, is_monitored }
    }

    #[inline(always)]
    pub(super) fn after_call(
        &mut self,
        command: &Command,
        args: Args,
        timing: Timing,
        reply_len: usize,
    ) {
        let is_timed = timing.is_timed || reply_len > SMALL_BYTES;
        if is_timed {
            self.server.clock.read();
        } else {
            self.server.clock.is_stale = true;
        }
        let micros = (self.server.clock.micros() - timing.started).max(0) as u64;
        // A command that waits counts once, when it is answered.
        let is_answered = !self.session.is_waiting();
        if is_answered {
            let stats = &mut self.server.telemetry.stats.commands[command.id];
            if is_timed && micros < UNTYPICAL_MICROS {
                stats.typical = micros;
            }
            stats.durations.add(if is_timed { micros } else { stats.typical });
            stats.calls += 1;
        }
        // The words of a TX.REQUIRE already show the command that it runs.
        let outer = self.session.outer_command;
        let is_shown = || !outer.is_some_and(|outer| outer.is(Flags::GUARD));
        if timing.is_monitored && !command.is(Flags::SKIP_MONITOR) && is_shown() {
            feed_monitors(self.server, self.session, command, args, outer.is_some());
        }
        if micros >= self.server.settings.slow_micros() && is_answered && is_shown() {
            self.note_slow(command, args, micros);
        }
        // A call that goes untimed is too small for these logs.
        if is_timed && self.may_be_large(args, reply_len) && is_answered && is_shown() {
            self.note_large(command, args, reply_len);
        }
    }

    #[inline]
    fn may_be_large(&self, args: Args, reply_len: usize) -> bool {
        let request_len: usize = args.iter().map(|arg| arg.len() + MAX_FRAMING).sum();
        request_len.max(reply_len) as u64 >= self.server.settings.large_bytes()
    }

    /// To read the clock takes as long as a small GET does. So a constant-time command that has run
    /// often is timed only now and then. The transaction after an untimed one goes by the previous
    /// reading of the clock, which is microseconds old.
    #[inline]
    fn needs_timing(&self, command: &Command, args: Args) -> bool {
        const ALWAYS_TIMED_CALLS: u64 = 1000;
        /// A prime, so that a repeating cycle of requests does not keep step with it.
        const SAMPLE_EVERY: u64 = 17;
        let calls = self.server.telemetry.stats.commands[command.id].calls;
        !command.is(Flags::CONSTANT_TIME)
            // Its commit may notify many clients, which takes time too.
            || self.store.records_all_touches
            || calls < ALWAYS_TIMED_CALLS
            || calls.is_multiple_of(SAMPLE_EVERY)
            || self.server.settings.slow_micros() < 1000
            || self.server.settings.large_bytes() < 2 * SMALL_BYTES as u64
            || args.len() > 8
            || args.iter().map(|arg| arg.len()).sum::<usize>() > SMALL_BYTES
    }

    /// Records a command that may have been slow enough for LATENCY or the slow log.
    #[cold]
    fn note_slow(&mut self, command: &Command, args: Args, micros: u64) {
        let Server { settings, telemetry, clock, .. } = self.server;
        let (second, millis) = (clock.now() / 1000, micros / 1000);
        if (1..=millis).contains(&settings.latency_monitor_threshold) {
            let event = if command.is(Flags::FAST) { "fast-command" } else { "command" };
            telemetry.latency.add(event, second, millis);
        }
        self.log_command(LogKind::Slow, command, args, micros);
    }

    /// Records a command whose request or reply may have been large enough for COMMANDLOG. A request
    /// counts as its size in RESP, however it was sent.
    #[cold]
    fn note_large(&mut self, command: &Command, args: Args, reply_len: usize) {
        let header = |len: usize| itoa::Buffer::new().format(len).len() + 3;
        let words: usize = args.iter().map(|arg| header(arg.len()) + arg.len() + 2).sum();
        self.log_command(LogKind::LargeRequest, command, args, (header(args.len()) + words) as u64);
        self.log_command(LogKind::LargeReply, command, args, reply_len as u64);
    }

    fn log_command(&mut self, kind: LogKind, command: &Command, args: Args, amount: u64) {
        let Server { settings, telemetry, clock, .. } = self.server;
        if amount >= kind.threshold(settings) && !command.is(Flags::SKIP_SLOWLOG) {
            let (log, client) =
                (telemetry.log(kind), (&*self.session.peer.address, &self.session.name));
            log.add(command, args, clock.now() / 1000, amount, client);
            log.entries.truncate(kind.max_len(settings));
        }
    }

    /// Adds to ACL LOG. `user` is the name that was tried, if it is not the connection's own.
    #[cold]
    pub fn log_denial(&mut self, denial: &Denial, user: Option<&[u8]>) {
        let session = &*self.session;
        let context = match session.outer_command {
            Some(outer) if outer.is(Flags::SCRIPT) => "lua",
            _ if self.is_nested() || session.queued.is_some() => "multi",
            _ => "toplevel",
        };
        let Server { acl, clock, settings, .. } = self.server;
        let user = user.unwrap_or(session.auth.user.name.as_bytes());
        acl.log.add(denial, context, user, describe([session], clock.uptime()), clock.now());
        acl.log.entries.truncate(settings.acllog_max_len);
    }
}

/// Records a MULTI, EXEC or DISCARD, which go through no handler. `words` is the whole request, if it has
/// arguments.
#[inline(always)]
pub(super) fn count_control(
    server: &mut Server,
    session: &mut Session,
    command: &'static Command,
    words: &[Blob],
) {
    session.last_command = Some(command);
    server.telemetry.stats.commands[command.id].calls += 1;
    if !server.clients.monitors.is_empty() {
        monitor_control(server, session, command, words);
    }
}

#[cold]
fn monitor_control(server: &mut Server, session: &mut Session, command: &Command, words: &[Blob]) {
    let arguments = words.iter().skip(1).map(|word| &**word);
    let args: Vec<&[u8]> = [command.name.as_bytes()].into_iter().chain(arguments).collect();
    feed_monitors(server, session, command, &args, false);
}

#[cold]
fn feed_monitors(
    server: &mut Server,
    session: &mut Session,
    command: &Command,
    args: Args,
    is_from_script: bool,
) {
    if command.is(Flags::ADMIN) {
        return;
    }
    let peer = &session.peer;
    let source = match peer.address.strip_suffix(":0") {
        _ if is_from_script => "lua".into(),
        Some(path) if peer.is_unix => format!("unix:{path}"),
        _ => peer.address.clone(),
    };
    let line = monitor_line(command, args, server.clock.micros(), session.db, &source);
    server.clients.feed_monitors(session, &line);
}
