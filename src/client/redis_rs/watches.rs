//! Gives a WATCH of redis-rs, which expects one connection behind all clones, a connection of the pool.
//!
//! The handle that sends WATCH keeps that connection, and shares it with the clones that are made of it
//! from then on, until one of them ends the watch. A transaction never runs without the watches that its
//! sender may be relying on: it gets an error instead.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, ThreadId};

use redis::{Cmd, RedisResult, Value};
use tuttidb_actors::ExchangeKind;

use super::{Packed, convert, role, words};
use crate::client::role::Role;
use crate::error::refusal;
use crate::{Connection, Error, Pool};

/// How many watches are remembered before those whose handles were dropped are forgotten.
const MAX_REMEMBERED: usize = 4096;

/// The connection that has the watches, or `None` once they have ended.
type Watch = tokio::sync::Mutex<Option<Connection>>;

/// Each task that has sent WATCH and has not itself ended that watch. If another task has ended it, or
/// its handles are gone, the reference is dead.
type OpenWatches = VecDeque<(Task, Weak<Watch>)>;

#[derive(Clone, Default)]
pub struct Watches {
    own: Option<Arc<Watch>>,
    open: Arc<Mutex<OpenWatches>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Task {
    Spawned(tokio::task::Id),
    BlockOn(ThreadId),
}

impl Task {
    fn current() -> Self {
        tokio::task::try_id().map_or_else(|| Self::BlockOn(thread::current().id()), Self::Spawned)
    }
}

impl Watches {
    /// Refuses a transaction that is about to run unwatched, although its task has sent WATCH.
    pub fn check_unwatched(&self) -> Result<(), Error> {
        self.check_guarded_by(None)
    }

    /// Refuses a transaction if its task has sent WATCH, but never as part of `watch`.
    fn check_guarded_by(&self, watch: Option<&Arc<Watch>>) -> Result<(), Error> {
        let task = Task::current();
        if !self.open().iter().any(|(owner, _)| *owner == task)
            || watch.is_some_and(|watch| self.has_joined(watch))
        {
            return Ok(());
        }
        self.forget_dropped();
        Err(refusal(
            "this task has sent a WATCH that would not guard this transaction; send both with \
             redis-rs through one clone of the pool",
        ))
    }

    fn has_joined(&self, watch: &Arc<Watch>) -> bool {
        let task = Task::current();
        self.open()
            .iter()
            .any(|(owner, open)| *owner == task && open.as_ptr() == Arc::as_ptr(watch))
    }

    /// Forgets this task's dead watches.
    fn forget_dropped(&self) {
        let task = Task::current();
        self.open().retain(|(owner, watch)| *owner != task || watch.strong_count() > 0);
    }

    fn begin(&mut self, connection: Connection) {
        let watch = Arc::new(Watch::new(Some(connection)));
        self.join(&watch);
        self.own = Some(watch);
    }

    /// Records that this task relies on `watch`.
    fn join(&self, watch: &Arc<Watch>) {
        if self.has_joined(watch) {
            return;
        }
        self.forget_dropped();
        let mut open = self.open();
        if open.len() >= MAX_REMEMBERED
            && let Some(oldest) = open.iter().position(|(_, watch)| watch.strong_count() == 0)
        {
            open.remove(oldest);
        }
        open.push_back((Task::current(), Arc::downgrade(watch)));
    }

    fn end(&mut self) {
        let Some(own) = self.own.take() else { return };
        let task = Task::current();
        self.open().retain_mut(|(owner, watch)| {
            if watch.as_ptr() != Arc::as_ptr(&own) {
                return true;
            }
            *watch = Weak::new();
            *owner != task
        });
    }

    fn open(&self) -> MutexGuard<'_, OpenWatches> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What some commands do about transactions.
#[derive(Default)]
struct Intent {
    watches: bool,
    unwatches: bool,
    execs: bool,
}

impl Intent {
    /// Refuses commands that would leave a shared connection changed, or depend on its past.
    fn of(commands: &[&Cmd], kind: ExchangeKind) -> Result<Self, Error> {
        let is_transaction = kind == ExchangeKind::Transaction;
        let (mut intent, mut is_open) = (Self { execs: is_transaction, ..Self::default() }, false);
        for (index, command) in commands.iter().enumerate() {
            match role(command) {
                Role::Steers("WATCH") if !is_transaction => intent.watches = true,
                Role::Steers("MULTI") if !is_transaction => is_open = true,
                Role::Steers(end @ ("EXEC" | "DISCARD")) if is_open => {
                    (is_open, intent.execs) = (false, intent.execs || end == "EXEC");
                }
                Role::LooksBack(_) if index > 0 => {}
                role => role.check_shareable()?,
            }
            intent.unwatches |=
                words(command).next().is_some_and(|name| name.eq_ignore_ascii_case(b"UNWATCH"));
        }
        if is_open {
            Role::Steers("MULTI").check_shareable()?;
        }
        Ok(intent)
    }
}

impl Pool {
    pub(super) async fn route(
        &mut self,
        commands: &[&Cmd],
        packed: Packed,
    ) -> RedisResult<Vec<Value>> {
        let intent = Intent::of(commands, packed.kind).map_err(convert)?;
        if let Some(watch) = self.watches.own.clone() {
            let mut slot = watch.lock().await;
            if slot.is_some() && intent.watches {
                self.watches.join(&watch);
            } else if slot.is_some() && intent.execs {
                self.watches.check_guarded_by(Some(&watch)).map_err(convert)?;
            }
            // If this call is cancelled, the connection is dropped and the watch counts as ended.
            if let Some(mut connection) = slot.take() {
                let values = packed.run(&mut connection).await;
                if connection.is_clean {
                    self.watches.end();
                    self.put_back(connection);
                } else if !connection.client.is_closed() {
                    *slot = Some(connection);
                }
                return values;
            } else if intent.execs || intent.watches {
                self.watches.end();
                self.watches.forget_dropped();
                return Err(convert(refusal(
                    "the WATCH of this handle has been ended by one of its clones, or by a cancelled \
                     call; start again from WATCH",
                )));
            } else if intent.unwatches {
                self.watches.end();
                self.watches.forget_dropped();
            }
        } else if intent.execs && !intent.watches {
            self.watches.check_unwatched().map_err(convert)?;
        } else if intent.unwatches {
            self.watches.forget_dropped();
        }
        let mut connection = self.take().await.map_err(convert)?;
        let values = packed.run(&mut connection).await;
        if intent.watches && !connection.is_clean {
            self.watches.begin(connection);
        } else {
            self.put_back(connection);
        }
        values
    }
}
