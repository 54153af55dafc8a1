//! Clients whose command waits, such as BLPOP or WAIT. A client is woken by running its command again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tuttidb_store::db::{ClientId, DbKey};
use tuttidb_store::error::Error;
use tuttidb_store::hash::HashMap;
use tuttidb_store::value::Blob;
use tuttidb_store::value::stream::Id;

use super::Session;
use crate::message::Batch;

pub enum Wait {
    /// For one of these keys to hold a value of this type. If `or_deleted`, also for one to be deleted.
    Keys { keys: Vec<Blob>, type_name: &'static str, or_deleted: bool },
    /// For a pause to end.
    Pause,
    /// For the disk or for replicas to have the client's writes.
    Acks,
    /// For the server to stop. The command is answered only if it does not.
    Shutdown,
    /// For the outcome of a change to the group, which arrives here.
    Group(Option<Result<(), String>>),
    /// For the watch registry's answer to TX.CONFLICTS, which arrives in `report`.
    Conflicts { count: usize, report: Option<Vec<(DbKey, u64)>> },
}

impl Wait {
    /// Whether it can last for ever. CLIENT UNBLOCK and a change of role end such a wait.
    pub fn is_open_ended(&self) -> bool {
        matches!(self, Self::Keys { .. } | Self::Acks)
    }
}

pub struct Blocked {
    pub wait: Wait,
    pub state: BlockState,
    /// The batch, stopped at the command that waits.
    pub batch: Option<Box<Batch>>,
    /// The client has been sent the replies to the commands before this one.
    pub has_earlier_replies: bool,
    /// The IDs of an XREAD as they were when it first ran, so that `$` keeps its meaning.
    pub stream_ids: Vec<Id>,
    /// In milliseconds of uptime.
    deadline: Option<i64>,
    /// Clients are served in the order of their tickets.
    ticket: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockState {
    Waiting,
    /// The command is running again, and may go on waiting.
    Woken,
    /// The command is running again, and must answer.
    TimedOut,
    /// The command does not run again, but is answered with this error.
    Refused(&'static str),
    /// The server has begun to follow a primary. The command gets an error, and its socket is closed.
    Demoted,
}

impl Session {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.blocked.as_ref().is_some_and(|blocked| blocked.state == BlockState::Waiting)
    }

    /// The error that ends the wait of its command, if one does.
    #[inline]
    pub fn interruption(&mut self) -> Option<Error> {
        match self.blocked.as_ref()?.state {
            BlockState::Refused(error) => Some(Error::new(error)),
            BlockState::Demoted => {
                if self.peer.is_socket() {
                    self.close_after_reply();
                }
                Some(Error::new(
                    "UNBLOCKED force unblock from blocking operation, instance state changed \
                     (master -> replica?)",
                ))
            }
            _ => None,
        }
    }

    /// Whether the command runs again only to answer that its time is up.
    pub fn has_timed_out(&self) -> bool {
        self.blocked.as_ref().is_some_and(|blocked| blocked.state == BlockState::TimedOut)
    }
}

/// The clients that wait for one key, by ticket.
#[derive(Default)]
struct KeyWaiters {
    clients: BTreeMap<u64, ClientId>,
    /// How many of them wake when the key is deleted.
    or_deleted: usize,
    /// The key is in `BlockedClients::ready`.
    is_ready: bool,
    /// The key's time in `BlockedClients::alarms`.
    alarm: Option<i64>,
}

#[derive(Default)]
pub struct BlockedClients {
    by_key: HashMap<DbKey, KeyWaiters>,
    /// The keys that have changed while clients wait for them, in order.
    ready: VecDeque<DbKey>,
    deadlines: BTreeSet<(i64, ClientId)>,
    /// The keys that become ready at some uptime, without a change.
    alarms: BTreeSet<(i64, DbKey)>,
    acks: BTreeSet<ClientId>,
    /// Clients to wake once the running transaction has ended.
    interrupts: VecDeque<(ClientId, BlockState)>,
    tickets: u64,
}

impl BlockedClients {
    pub fn block(&mut self, session: &mut Session, wait: Wait, deadline: Option<i64>) {
        self.tickets += 1;
        let ticket = self.tickets;
        if let Wait::Keys { keys, or_deleted, .. } = &wait {
            for key in keys {
                let waiters =
                    self.by_key.entry(DbKey { db: session.db, key: key.clone() }).or_default();
                if waiters.clients.insert(ticket, session.id).is_none() {
                    waiters.or_deleted += usize::from(*or_deleted);
                }
            }
        }
        if matches!(wait, Wait::Acks) {
            self.acks.insert(session.id);
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, session.id)));
        let blocked = Blocked {
            wait,
            state: BlockState::Waiting,
            batch: None,
            has_earlier_replies: false,
            stream_ids: Vec::new(),
            deadline,
            ticket,
        };
        session.blocked = Some(Box::new(blocked));
    }

    pub fn unblock(&mut self, session: &mut Session) {
        let Some(blocked) = session.blocked.take() else { return };
        if let Some(deadline) = blocked.deadline {
            self.deadlines.remove(&(deadline, session.id));
        }
        self.acks.remove(&session.id);
        let Wait::Keys { keys, or_deleted, .. } = blocked.wait else { return };
        for key in keys.into_iter().map(|key| DbKey { db: session.db, key }) {
            if let Some(waiters) = self.by_key.get_mut(&key)
                && waiters.clients.remove(&blocked.ticket).is_some()
            {
                waiters.or_deleted -= usize::from(or_deleted);
                if waiters.clients.is_empty()
                    && let Some(KeyWaiters { alarm: Some(at), .. }) = self.by_key.remove(&key)
                {
                    self.alarms.remove(&(at, key));
                }
            }
        }
    }

    /// How many clients wait with a timeout.
    pub fn timed_count(&self) -> usize {
        self.deadlines.len()
    }

    /// How many keys clients wait for.
    #[inline]
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// How many of those keys wake a client when they are deleted.
    pub fn deletable_key_count(&self) -> usize {
        self.by_key.values().filter(|waiters| waiters.or_deleted > 0).count()
    }

    /// Notes that a key has changed.
    pub fn signal(&mut self, db: usize, key: Blob) {
        let key = DbKey { db, key };
        if let Some(waiters) = self.by_key.get_mut(&key).filter(|waiters| !waiters.is_ready) {
            waiters.is_ready = true;
            self.ready.push_back(key);
        }
    }

    /// Has the clients that wait for a key try again at this uptime. Only a key's earliest alarm is
    /// kept, so a client that goes on waiting must set its own again.
    pub fn set_alarm(&mut self, db: usize, key: Blob, at: i64) {
        let key = DbKey { db, key };
        let Some(waiters) = self.by_key.get_mut(&key) else { return };
        if waiters.alarm.is_none_or(|earlier| at < earlier) {
            if let Some(later) = waiters.alarm.replace(at) {
                self.alarms.remove(&(later, key.clone()));
            }
            self.alarms.insert((at, key));
        }
    }

    pub fn next_alarm(&self) -> Option<i64> {
        self.alarms.first().map(|(at, _)| *at)
    }

    /// Signals the keys whose alarms are due.
    pub fn signal_due(&mut self, uptime: i64) {
        while self.next_alarm().is_some_and(|at| at <= uptime)
            && let Some((_, key)) = self.alarms.pop_first()
        {
            if let Some(waiters) = self.by_key.get_mut(&key) {
                waiters.alarm = None;
            }
            self.signal(key.db, key.key);
        }
    }

    pub fn signal_all(&mut self, db: usize) {
        let mut keys: Vec<DbKey> = self.by_key.keys().filter(|key| key.db == db).cloned().collect();
        keys.sort();
        keys.into_iter().for_each(|key| self.signal(db, key.key));
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty() || !self.interrupts.is_empty()
    }

    pub fn interrupt(&mut self, client: ClientId, state: BlockState) {
        self.interrupts.push_back((client, state));
    }

    pub fn next_interrupt(&mut self) -> Option<(ClientId, BlockState)> {
        self.interrupts.pop_front()
    }

    pub fn next_ready(&mut self) -> Option<DbKey> {
        let key = self.ready.pop_front()?;
        if let Some(waiters) = self.by_key.get_mut(&key) {
            waiters.is_ready = false;
        }
        Some(key)
    }

    /// The next client that waits for `key`, after the one with the ticket `after`. If the key does not
    /// exist, only a client that waits for its deletion could be served.
    pub fn next_waiter(&self, key: &DbKey, exists: bool, after: u64) -> Option<(u64, ClientId)> {
        let waiters = self.by_key.get(key).filter(|waiters| exists || waiters.or_deleted > 0)?;
        waiters.clients.range(after + 1..).next().map(|(ticket, client)| (*ticket, *client))
    }

    /// Has the clients in WAIT and WAITAOF count again.
    pub fn signal_acks(&mut self) {
        self.interrupts.extend(self.acks.iter().map(|client| (*client, BlockState::Woken)));
    }

    pub fn next_deadline(&self) -> Option<(i64, ClientId)> {
        self.deadlines.first().copied()
    }
}
