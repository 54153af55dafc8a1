//! The commands of one transaction, as a value that belongs to no connection.

use std::time::Duration;

use actix::Message;
use tuttidb_actors::ExchangeReplies;

use super::command::Unsendable;
use super::outcome::{exec_reply, outcome_of};
use super::role::Role;
use crate::{Arg, Command, Error, Outcome, Reply};

/// The longest time that TX.ONCE takes, so that `Duration::MAX` means for ever.
const MAX_SECONDS: u64 = i64::MAX as u64 / 1000;

/// The commands between a MULTI and its EXEC. Run it with [`Connection::exec`](crate::Connection::exec)
/// or [`Pool::exec`](crate::Pool::exec), or send it to a [`ConnectionActor`](crate::ConnectionActor).
/// Its methods are those of a [`Transaction`](crate::Transaction), which can also watch and read.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let mut conn = db.connect().await?;
/// use tuttidb::typed::Commands;
/// use tuttidb::{Compare, Multi};
///
/// conn.set("a", 150).await?;
/// let mut transfer = Multi::new();
/// transfer.require(Compare::Ge, 100, ("GET", "a")).queue(("INCRBY", "b", 100));
/// let left = transfer.decr_by("a", 100);
///
/// assert_eq!(conn.exec(&transfer).await?.get(left)?, 50);
/// assert!(conn.exec(&transfer).await?.committed().is_err());
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, Message)]
#[rtype("Result<Outcome, Error>")]
#[must_use = "a transaction does nothing until it is run"]
pub struct Multi {
    commands: Vec<u8>,
    /// For each command, whether the caller wants its reply. That of a condition is dropped.
    is_wanted: Vec<bool>,
    /// How many replies the caller wants.
    pub(super) len: usize,
    is_atomic: bool,
    is_durable: bool,
    /// The TX.ONCE, which is sent before the other commands.
    once: Option<Command>,
    /// Why the first command that cannot be sent cannot.
    unsendable: Option<Unsendable>,
    /// The role of the last command that is not plain.
    pub(super) role: Role,
}

/// How [`Transaction::require`](crate::Transaction::require) compares a reply with a value. `Eq` and `Ne` compare bytes, and the
/// others numbers. A null reply satisfies `Ne` only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compare {
    /// The reply equals the value.
    Eq,
    /// The reply differs from the value.
    Ne,
    /// The reply is less than the value.
    Lt,
    /// The reply is at most the value.
    Le,
    /// The reply is greater than the value.
    Gt,
    /// The reply is at least the value.
    Ge,
}

impl Multi {
    /// A transaction with no commands yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a command.
    pub fn queue(&mut self, command: impl Into<Command>) -> &mut Self {
        self.len += 1;
        self.push(&command.into(), true)
    }

    /// Adds a condition, as [`Transaction::require`](crate::Transaction::require) does.
    pub fn require(
        &mut self,
        compare: Compare,
        value: impl Arg,
        command: impl Into<Command>,
    ) -> &mut Self {
        let operator = match compare {
            Compare::Eq => "EQ",
            Compare::Ne => "NE",
            Compare::Lt => "LT",
            Compare::Le => "LE",
            Compare::Gt => "GT",
            Compare::Ge => "GE",
        };
        self.push(&Command::new("TX.REQUIRE").arg(operator).arg(value).then(&command.into()), false)
    }

    /// Makes the first error undo the whole transaction.
    pub fn atomic(&mut self) -> &mut Self {
        self.is_atomic = true;
        self
    }

    /// Makes the outcome wait until the transaction is on disk. This needs `appendonly yes`.
    pub fn durable(&mut self) -> &mut Self {
        self.is_durable = true;
        self
    }

    /// Makes it safe to run again, as [`Transaction::once`](crate::Transaction::once) does.
    pub fn once(&mut self, key: impl Arg, keep: Duration) -> &mut Self {
        let seconds = keep.as_secs().saturating_add(u64::from(keep.subsec_nanos() > 0));
        self.once = Some(Command::new("TX.ONCE").arg(key).arg(seconds.min(MAX_SECONDS)));
        self
    }

    fn push(&mut self, command: &Command, is_wanted: bool) -> &mut Self {
        let written = match command.role() {
            Role::Steers(name) => Err(Unsendable::Unqueueable(name)),
            role => {
                self.role = if role == Role::Plain { self.role } else { role };
                command.write_to(&mut self.commands)
            }
        };
        self.unsendable = self.unsendable.take().or(written.err());
        self.is_wanted.push(is_wanted);
        self
    }

    /// Everything from MULTI to EXEC.
    pub(super) fn requests(&self) -> Result<Vec<u8>, Unsendable> {
        self.unsendable.clone().map_or(Ok(()), Err)?;
        let mut requests = Vec::with_capacity(self.commands.len() + 32);
        requests.extend(b"*1\r\n$5\r\nMULTI\r\n");
        if let Some(once) = &self.once {
            once.write_to(&mut requests)?;
        }
        requests.extend(&self.commands);
        for (is_set, marker) in [(self.is_atomic, "TX.ATOMIC"), (self.is_durable, "TX.DURABLE")] {
            if is_set {
                tuttidb_proto::write_request(&mut requests, &[marker]);
            }
        }
        requests.extend(b"*1\r\n$4\r\nEXEC\r\n");
        Ok(requests)
    }

    /// Reads the replies to [`Self::requests`].
    pub(super) fn outcome(&self, replies: ExchangeReplies) -> Result<Outcome, Error> {
        let hidden = usize::from(self.once.is_some());
        match exec_reply(&replies.bytes)? {
            Reply::Null => Ok(Outcome::Conflict),
            Reply::Error(error) => replies
                .abort
                .as_deref()
                .and_then(|abort| outcome_of(abort, hidden))
                .ok_or(error.into()),
            Reply::Array(mut replies) => {
                let is_replay =
                    replies.drain(..hidden).any(|slot| slot != Reply::Status("OK".into()));
                let mut is_wanted = self.is_wanted.iter();
                replies.retain(|_| is_wanted.next() == Some(&true));
                Ok(if is_replay { Outcome::Replayed(replies) } else { Outcome::Committed(replies) })
            }
            other => Err(other.mismatch::<Outcome>()),
        }
    }
}
