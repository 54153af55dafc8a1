//! Puts back the items of an in-process pop whose caller has gone.
//!
//! Over a socket, an item is lost if its client dies with the reply on the way. Inside the process we
//! know whether the reply arrived, because a [`PopGuard`] travels with it. The pop itself commits as
//! usual, and to put its items back is a transaction of its own.

use std::mem;

use tuttidb_proto::{DoubleText, Reply, ReplyWriter};
use tuttidb_store::db::Store;
use tuttidb_store::error::Result;
use tuttidb_store::slots::SlotSet;
use tuttidb_store::value::Blob;

use super::{Context, Engine};
use crate::clients::Session;
use crate::message::{Batch, PopCell, PopGuard, PopState, Step};
use crate::server::Server;
use crate::spec::{Args, ListEnd, Place, Pop};

/// The pops whose replies may not have arrived, oldest first.
#[derive(Default)]
pub(super) struct UndeliveredPops {
    pops: Vec<UndeliveredPop>,
    /// How many of the last ones belong to this round, and so may still be revoked.
    revocable: usize,
}

struct UndeliveredPop {
    request: PopRequest,
    reply: Vec<u8>,
    pop_guard: PopCell,
}

pub(super) struct PopRequest {
    db: usize,
    source: Source,
    /// The command's keys, each with its expiry. A pop of the last item deletes both.
    keys: Vec<(Blob, Option<i64>)>,
    /// The reply starts with the key, because the command can take several.
    names_key: bool,
}

/// A [`Pop`] with the ends that its arguments chose.
#[derive(Clone, Copy)]
enum Source {
    List {
        is_left: bool,
    },
    /// The item has gone from one end of the first key to one end of the second.
    Move {
        is_left: bool,
        to_left: bool,
    },
    Set,
    SortedSet,
}

impl PopRequest {
    /// Describes the next step of `batch`, if it is a pop. Call it before the step runs.
    #[cold]
    pub fn of(store: &Store, server: &Server, db: usize, batch: &Batch) -> Option<Self> {
        let Step::Run(call) = batch.steps[batch.done] else { return None };
        let call = &batch.direct.calls()[call];
        let (command, pop) = (call.command, call.command.pop?);
        let args = &*batch.direct.words(call);
        let found = server.commands().find_keys(command, args)?;
        let after_keys = found.last()?.0 + 1;
        let says_left =
            |at: usize| args.get(at).is_some_and(|word| word.eq_ignore_ascii_case(b"left"));
        let is_left = |end| match end {
            ListEnd::Left => true,
            ListEnd::Right => false,
            ListEnd::Word(at) => says_left(at),
            ListEnd::WordAfterKeys => says_left(after_keys),
        };
        let source = match pop {
            Pop::List(end) => Source::List { is_left: is_left(end) },
            Pop::Move { from, to } => Source::Move { is_left: is_left(from), to_left: is_left(to) },
            Pop::Set => Source::Set,
            Pop::SortedSet => Source::SortedSet,
        };
        let keyspace = &store.dbs()[db];
        let expiry = |key| keyspace.find(key).and_then(|position| keyspace.expiry(position));
        let keys = found.into_iter().map(|(at, _)| (Blob::new(args[at]), expiry(args[at])));
        let names_key = !matches!(command.keys[0].place, Place::Range { first: 1, last: 1, .. });
        Some(Self { db, source, keys: keys.collect(), names_key })
    }
}

impl UndeliveredPops {
    /// Returns the guard that is to go with `reply`, unless that is an error.
    #[cold]
    pub fn add(&mut self, request: PopRequest, reply: &[u8]) -> Option<PopGuard> {
        if matches!(reply, [] | [b'-', ..]) {
            return None;
        }
        if self.pops.len() == self.pops.capacity() {
            self.forget_taken();
        }
        let (pop_guard, cell) = PopGuard::new();
        self.pops.push(UndeliveredPop { request, reply: reply.into(), pop_guard: cell });
        self.revocable += 1;
        Some(pop_guard)
    }

    /// Ends the round. If it was revoked, its pops never happened.
    #[inline]
    pub fn end_round(&mut self, is_appended: bool) {
        let revocable = mem::take(&mut self.revocable);
        if !is_appended {
            self.pops.truncate(self.pops.len().saturating_sub(revocable));
        }
    }

    /// No pop of this round is taken, because its reply has not left yet.
    fn forget_taken(&mut self) {
        self.pops.retain(|pop| pop.pop_guard.state() != PopState::Taken);
    }
}

impl Engine {
    /// Puts back the items whose guards are forfeited, if writes are possible now. A server that
    /// stops waits neither for a pause to end nor for replies that are still on their way.
    pub(crate) fn requeue_forfeited(&mut self, is_stopping: bool) {
        self.undelivered.forget_taken();
        if self.undelivered.pops.is_empty() || !self.server.is_serving() {
            return;
        }
        self.end_round();
        let Self { server, undelivered, .. } = self;
        if server.replication.is_replica() && !server.is_writable_replica() {
            return undelivered.pops.clear();
        } else if is_stopping {
            undelivered.pops.iter().for_each(|pop| pop.pop_guard.forfeit_if_open());
        } else if server.pauses_writes() || server.disk.aof.fault.is_some() {
            return;
        }
        let is_forfeited = |pop: &mut UndeliveredPop| pop.pop_guard.state() == PopState::Forfeited;
        let forfeited: Vec<UndeliveredPop> =
            undelivered.pops.extract_if(.., is_forfeited).collect();
        // The latest goes back first, which restores the order of a list.
        forfeited
            .iter()
            .rev()
            .for_each(|pop| self.with_own_session(|engine, session| engine.requeue(session, pop)));
        if !self.end_round() {
            self.undelivered.pops.splice(..0, forfeited);
        }
    }

    /// Whether a pop from one of these slots may yet be cancelled.
    pub(crate) fn may_requeue_to(&mut self, slots: &SlotSet) -> bool {
        self.undelivered.forget_taken();
        let mut keys = self.undelivered.pops.iter().flat_map(|pop| &pop.request.keys);
        keys.any(|(key, _)| slots.contains_key(key))
    }

    /// Forgets every pop, because the transactions that made them may have been undone.
    pub(crate) fn forget_pops(&mut self) {
        self.undelivered = UndeliveredPops::default();
    }

    /// The items were the key's a moment ago, so ACL rules and `maxmemory` do not apply.
    fn requeue(&mut self, session: &mut Session, pop: &UndeliveredPop) {
        let Self { store, server, commands, .. } = self;
        session.db = pop.request.db;
        server.begin(store, Some(session));
        let mut out = ReplyWriter::default();
        let mut cx = Context::new(store, server, session, &mut out, &commands.handlers);
        cx.nest(true);
        let start = cx.store.savepoint();
        if let Err(error) = pop.put_back(&mut cx) {
            cx.roll_back(start);
            tracing::warn!("cannot put back what a cancelled pop has taken: {error}");
        }
        drop(cx);
        server.commit(store, None);
    }
}

impl UndeliveredPop {
    fn put_back(&self, cx: &mut Context) -> Result {
        let PopRequest { source, keys, names_key, .. } = &self.request;
        let mut words = Vec::new();
        if let Ok(Some((reply, _))) = Reply::parse(&self.reply) {
            flatten(reply, &mut words);
        }
        let words: Vec<&[u8]> = words.iter().map(|word| &word[..]).collect();
        let (key, items) = match words[..] {
            [] => return Ok(()),
            [key, ref items @ ..] if *names_key => (key, items),
            ref items => (&*keys[0].0, items),
        };
        if let Source::Move { to_left, .. } = *source {
            let (changes, count) = (cx.store.changes(), if to_left { "1" } else { "-1" });
            call(cx, &[b"LREM", &keys[1].0, count.as_bytes(), items[0]])?;
            // Someone has already taken it from there.
            if cx.store.changes() == changes {
                return Ok(());
            }
        }
        // After a move within one list, that LREM may have deleted the key.
        let is_gone = !cx.store.exists(key);
        match *source {
            Source::List { is_left } | Source::Move { is_left, .. } => {
                let mut push = vec![if is_left { &b"LPUSH"[..] } else { b"RPUSH" }, key];
                push.extend(items.iter().rev());
                call(cx, &push)?;
            }
            Source::Set => call(cx, &[&[b"SADD", key], items].concat())?,
            Source::SortedSet => {
                let mut add = vec![b"ZADD", key, b"NX"];
                add.extend(
                    items.chunks(2).flat_map(|member_and_score| member_and_score.iter().rev()),
                );
                call(cx, &add)?;
            }
        }
        match keys.iter().find(|(name, _)| **name == *key) {
            Some((_, Some(at))) if is_gone => call(cx, &[b"PEXPIREAT", key, &Blob::from_int(*at)]),
            _ => Ok(()),
        }
    }
}

/// Gives the same words for a reply in RESP2 and in RESP3, however they are nested.
fn flatten(reply: Reply, words: &mut Vec<Vec<u8>>) {
    match reply {
        Reply::Bulk(word) => words.push(word),
        Reply::Double(score) => words.push(DoubleText::new(score).to_vec()),
        Reply::Array(items) | Reply::Set(items) => {
            items.into_iter().for_each(|item| flatten(item, words));
        }
        _ => {}
    }
}

fn call(cx: &mut Context, args: Args) -> Result {
    let command = cx
        .server
        .commands()
        .resolve(args.iter().copied())
        .map_err(|unresolved| unresolved.error)?;
    cx.call(command, args)
}
