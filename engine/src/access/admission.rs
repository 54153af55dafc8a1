//! Decides whether a request may be queued or run now, by the user's rules and the server's state.
//!
//! The DB shares one [`Admission`] with all client actors, so that they can refuse a command as
//! they queue it. Only the DB writes to it. A client actor may read a stale value, so the DB checks
//! again before it runs anything.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smallvec::SmallVec;
use tuttidb_proto::Request;
use tuttidb_store::error::{Error, Result};

use super::acl::{DEFAULT_USER, Denial, Rules, User};
use crate::settings::{Allowance, ClientKind, OutputLimit, OutputLimits, Settings};
use crate::spec::{Args, Command, CommandTable, Flags, Renames, Route};
use crate::telemetry::Traffic;

pub const OUT_OF_MEMORY: Error =
    Error::new("OOM command not allowed when used memory > 'maxmemory'.");
const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");
const NO_AUTH: Error = Error::new("NOAUTH Authentication required.");
const STALE: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

/// The query buffer limit for a connection that has not logged in yet.
const UNAUTHENTICATED_BUFFER_LIMIT: usize = 1 << 20;

/// The per-connection state that [`Admission`] checks. The DB sends the client actor a copy
/// whenever it changes.
#[derive(Clone)]
pub struct AuthState {
    pub(crate) user: Arc<User>,
    pub(crate) is_logged_in: bool,
    /// The connection has subscribed under RESP2. It could not tell a reply from a message, so it
    /// may send only a few commands.
    pub(crate) is_resp2_subscriber: bool,
    may_debug: bool,
}

impl AuthState {
    /// Returns the state that the server uses to replay the AOF or a primary's stream.
    pub(crate) fn unrestricted(commands: &'static CommandTable) -> Self {
        let user = User::new(DEFAULT_USER, Rules::of_default_user(commands, None));
        Self { user, is_logged_in: true, is_resp2_subscriber: false, may_debug: false }
    }

    /// Fails unless `enable-debug-command` lets this connection use DEBUG.
    pub(crate) fn check_debug(&self) -> Result {
        if self.may_debug {
            return Ok(());
        }
        Err(Error::new(
            "ERR DEBUG command not allowed. Start the server with enable-debug-command set to \
             \"yes\", or to \"local\" and connect from its own machine.",
        ))
    }
}

pub struct Refusal {
    pub error: Error,
    /// Set if the user's ACL rules are the reason.
    pub denial: Option<Box<Denial>>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, denial: None }
    }
}

/// The states of the server in which it refuses some commands, whoever sends them.
#[derive(Clone, Default, PartialEq)]
pub struct Restrictions {
    pub is_loading: bool,
    /// Memory is over `maxmemory`, and nothing can be evicted.
    pub is_out_of_memory: bool,
    /// This replica has lost its primary, and must not serve stale data.
    pub is_stale: bool,
    /// The MISCONF error, while the AOF or the snapshot cannot be written.
    pub disk_fault: Option<Error>,
    /// The READONLY or NOREPLICAS error, while replication rules out writes.
    pub read_only: Option<Error>,
    /// The error for commands on data, while a member of a group has not caught up.
    pub no_data: Option<Error>,
}

pub struct Admission {
    pub commands: &'static CommandTable,
    pub renames: Renames,
    pub traffic: Traffic,
    /// `cluster-enabled`: client actors work out the slot of what they queue.
    pub is_cluster: bool,
    /// Whether client actors timestamp each batch that they send, for the metrics.
    pub times_batches: AtomicBool,
    default_user: Arc<User>,
    debug_allowance: Allowance,
    requires_login: AtomicBool,
    /// True if any restriction is in force. Most requests read only this flag, and take no lock.
    is_restricted: AtomicBool,
    restrictions: Mutex<Restrictions>,
    /// Whether `busy_error` is set.
    is_busy: AtomicBool,
    /// The BUSY error, while a script is running past `busy-reply-threshold`.
    busy_error: Mutex<Option<Error>>,
    // Copies of the settings that client actors need.
    max_bulk_len: AtomicUsize,
    query_buffer_limit: AtomicUsize,
    tcp_keepalive: AtomicUsize,
    backlog_size: AtomicUsize,
    output_limits: Mutex<OutputLimits>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Admission {
    pub(crate) fn new(
        commands: &'static CommandTable,
        renames: Renames,
        default_user: Arc<User>,
        settings: &Settings,
    ) -> Self {
        Self {
            commands,
            renames,
            traffic: Traffic::default(),
            times_batches: false.into(),
            default_user,
            is_cluster: settings.cluster_enabled,
            debug_allowance: settings.enable_debug_command,
            requires_login: true.into(),
            is_restricted: false.into(),
            restrictions: Mutex::default(),
            is_busy: false.into(),
            busy_error: Mutex::default(),
            max_bulk_len: 0.into(),
            query_buffer_limit: 0.into(),
            tcp_keepalive: 0.into(),
            backlog_size: 0.into(),
            output_limits: Mutex::default(),
        }
    }

    /// Returns the state of a new connection. `is_remote` is true if it comes from another machine.
    pub fn initial_auth(&self, is_remote: bool) -> AuthState {
        AuthState {
            user: Arc::clone(&self.default_user),
            is_logged_in: !self.requires_login.load(Relaxed),
            is_resp2_subscriber: false,
            may_debug: self.debug_allowance.allows(is_remote),
        }
    }

    /// Whether the connection must log in before it may do anything else.
    #[inline]
    pub fn needs_login(&self, auth: &AuthState) -> bool {
        !auth.is_logged_in && self.requires_login.load(Relaxed)
    }

    /// Whether any of the [`Restrictions`] is in force.
    #[inline]
    pub fn is_restricted(&self) -> bool {
        self.is_restricted.load(Relaxed)
    }

    /// Whether a script is running past `busy-reply-threshold`.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.is_busy.load(Relaxed)
    }

    /// Whether every request of this connection would be admitted, so that none need be checked.
    #[inline]
    pub fn admits_all(&self, auth: &AuthState) -> bool {
        !self.is_restricted()
            && auth.user.is_unrestricted()
            && !auth.is_resp2_subscriber
            && !self.needs_login(auth)
    }

    /// Checks a request in the client actor. `queues` is true if the actor is about to queue it for
    /// EXEC, and false if the actor handles it itself.
    #[inline]
    pub fn admit_request(
        &self,
        auth: &AuthState,
        command: &'static Command,
        request: Request<'_>,
        queues: bool,
    ) -> Result<(), Refusal> {
        if !self.admits_all(auth) {
            // A queued command takes memory, so it counts as DENYOOM whatever it is.
            let flags = command.flags | if queues { Flags::DENYOOM } else { Flags::empty() };
            let words: SmallVec<[_; 8]> = request.iter().collect();
            // A follower of a shard redirects it instead. EXEC checks the state in any case.
            let is_routed =
                self.is_cluster && self.commands.route(command, &words) != Route::Anywhere;
            self.admit(
                auth,
                command,
                &words,
                if is_routed { flags - Flags::SHOWS_DATA } else { flags },
            )?;
        }
        if queues && self.is_busy() && !command.is(Flags::ALLOW_BUSY) {
            lock(&self.busy_error).clone().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Checks the login, the ACL rules, the server's state and RESP2 subscriber mode. The server's
    /// state is tested against `flags`, which are usually the command's own.
    pub(crate) fn admit(
        &self,
        auth: &AuthState,
        command: &'static Command,
        args: Args,
        flags: Flags,
    ) -> Result<(), Refusal> {
        if self.needs_login(auth) && !command.is(Flags::NO_AUTH) {
            return Err(NO_AUTH.into());
        }
        auth.user.check(command, args).map_err(|denial| Refusal {
            error: denial.error(&auth.user),
            denial: Some(Box::new(denial)),
        })?;
        self.admit_flags(flags)?;
        let allowed = Flags::LISTENS | Flags::STOPS_LISTENING | Flags::ALLOW_SUBSCRIBED;
        if auth.is_resp2_subscriber && !command.is(allowed) {
            let name = command.name;
            return Err(Error::from(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
                 RESET are allowed in this context"
            ))
            .into());
        }
        Ok(())
    }

    /// Checks only the server's state, for a command with these flags.
    pub fn admit_flags(&self, flags: Flags) -> Result {
        if !self.is_restricted() {
            return Ok(());
        }
        let state = lock(&self.restrictions);
        let needs_disk = flags.intersects(Flags::WRITE | Flags::HEALTH_CHECK);
        match (&state.disk_fault, &state.read_only) {
            _ if state.is_loading && !flags.contains(Flags::LOADING) => Err(LOADING),
            _ if state.is_out_of_memory && flags.contains(Flags::DENYOOM) => Err(OUT_OF_MEMORY),
            (Some(fault), _) if needs_disk => Err(fault.clone()),
            (_, Some(refusal)) if flags.contains(Flags::WRITE) => Err(refusal.clone()),
            _ if state.is_stale && !flags.contains(Flags::STALE) => Err(STALE),
            _ if flags.intersects(Flags::SHOWS_DATA) => state.no_data.clone().map_or(Ok(()), Err),
            _ => Ok(()),
        }
    }

    pub fn max_bulk_len(&self) -> usize {
        self.max_bulk_len.load(Relaxed)
    }

    pub fn query_buffer_limit(&self, needs_login: bool) -> usize {
        if needs_login {
            UNAUTHENTICATED_BUFFER_LIMIT
        } else {
            self.query_buffer_limit.load(Relaxed)
        }
    }

    pub fn output_limit(&self, kind: ClientKind) -> OutputLimit {
        let mut limit = lock(&self.output_limits).of(kind);
        // Never drop a replica for less than the backlog size: it would reconnect and ask for the
        // same bytes again.
        if kind == ClientKind::Replica && limit.hard > 0 {
            limit.hard = limit.hard.max(self.backlog_size.load(Relaxed));
        }
        limit
    }

    /// Returns `tcp-keepalive` in seconds. Zero means off.
    pub fn tcp_keepalive(&self) -> usize {
        self.tcp_keepalive.load(Relaxed)
    }

    #[cfg(feature = "lua")]
    pub(crate) fn set_busy(&self, error: Option<Error>) {
        self.is_busy.store(error.is_some(), Relaxed);
        *lock(&self.busy_error) = error;
    }

    pub(crate) fn restrict(&self, restrictions: Restrictions, requires_login: bool) {
        self.requires_login.store(requires_login, Relaxed);
        let mut state = lock(&self.restrictions);
        *state = restrictions;
        self.is_restricted.store(*state != Restrictions::default(), Relaxed);
    }

    pub(crate) fn configure(&self, settings: &Settings) {
        self.max_bulk_len.store(settings.proto_max_bulk_len, Relaxed);
        self.query_buffer_limit.store(settings.client_query_buffer_limit, Relaxed);
        self.tcp_keepalive.store(settings.tcp_keepalive, Relaxed);
        self.backlog_size.store(settings.repl_backlog_size, Relaxed);
        *lock(&self.output_limits) = settings.client_output_buffer_limit;
    }
}
