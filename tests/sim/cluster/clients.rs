//! The clients of a cluster. Each transaction appends its number to the list of one hash tag, and reads
//! that list. They prefer the tags that are moving, and often ask a member that no longer has them.

use std::collections::BTreeSet;

use tuttidb_engine::slots::slot_of;
use tuttidb_proto::Reply;

use super::{Cluster, ledger};
use crate::checker::{Operation, Record};
use crate::connection::Connection;
use crate::slow::large_value;
use crate::time::{MILLISECOND, below, note, one_in, pick, random, sleep};
use crate::workload::{items, number, text};

pub const TAGS: u32 = 8;

#[derive(Default)]
pub struct History {
    /// Whether the cluster exists, and how many clients are at work.
    pub has_begun: bool,
    pub active: usize,
    /// The item of a record is its index.
    pub records: Vec<Record>,
    clock: usize,
    /// The transactions that also create a key of their own, and those that queue a job.
    pub creators: BTreeSet<u64>,
    pub producers: BTreeSet<u64>,
    /// The jobs that BLMOVE has answered with.
    pub taken_jobs: Vec<u64>,
    /// The keys that must be there at the end.
    pub lasting_keys: BTreeSet<String>,
}

impl History {
    fn tick(&mut self) -> usize {
        self.clock += 1;
        self.clock
    }
}

pub fn numbers(list: &Reply) -> Vec<u64> {
    items(list).iter().map(|item| number(item) as u64).collect()
}

struct Client<'a> {
    cluster: &'a Cluster,
    /// The machine that last served each tag.
    routes: [usize; TAGS as usize],
}

pub async fn run(cluster: &Cluster) {
    let mut client = Client { cluster, routes: [0; TAGS as usize] };
    cluster.history.borrow_mut().active += 1;
    while cluster.world.is_storm.get() {
        let has_stepped = ledger::next_step(random(100..400) * MILLISECOND).await;
        let is_moving = |tag: &u32| {
            let slot = slot_of(tag.to_string().as_bytes());
            ledger::with_map(|map| map.moves.iter().any(|it| it.slots.contains(slot))) == Some(true)
        };
        let moving: Vec<u32> = (0..TAGS).filter(is_moving).collect();
        if !cluster.history.borrow().has_begun || has_stepped && (moving.is_empty() || one_in(2)) {
            continue;
        }
        let tag = if moving.is_empty() { below(TAGS as usize) as u32 } else { pick(&moving) };
        if let Some(mut connection) = client.connect(tag, one_in(2)).await {
            while client.act(&mut connection, tag).await.is_some() && !one_in(3) {}
        }
    }
    cluster.history.borrow_mut().active -= 1;
}

impl Client<'_> {
    /// With `follows`, it goes where MOVED sends it.
    async fn connect(&mut self, tag: u32, follows: bool) -> Option<Connection> {
        let (world, route) = (&self.cluster.world, &mut self.routes[tag as usize]);
        for _ in 0..4 {
            let mut machine = if one_in(8) { below(world.machines.len()) } else { *route };
            *route = below(world.machines.len());
            let mut connection = Connection::open(world, machine)?;
            if follows
                && let Reply::Error(error) = connection.call(&[format!("TYPE {tag}")]).await?
            {
                let moved = str::from_utf8(&error).unwrap().strip_prefix("MOVED ")?;
                note("redirect", moved);
                machine = moved.split(['m', ':']).nth(1).unwrap().parse().unwrap();
                *route = machine;
                continue;
            }
            *route = machine;
            return Some(connection);
        }
        None
    }

    /// Returns `None` if the connection is of no more use.
    async fn act(&mut self, connection: &mut Connection, tag: u32) -> Option<()> {
        let history = &self.cluster.history;
        match below(12) {
            0 => match connection
                .call(&[format!("BLMOVE {{{tag}}}jobs {{{tag}}}done LEFT RIGHT 0.1")])
                .await?
            {
                job @ Reply::Bulk(_) => {
                    note("job taken", text(&job));
                    history.borrow_mut().taken_jobs.push(number(&job) as u64);
                }
                Reply::Error(_) => return None,
                _ => {}
            },
            1 | 2 => {
                let start = history.borrow_mut().tick();
                let list = connection.call(&[format!("LRANGE {{{tag}}}log 0 -1")]).await;
                let operations = vec![Operation::Read(tag, numbers(&list.filter(is_array)?))];
                let end = history.borrow_mut().tick();
                history.borrow_mut().records.push(Record {
                    start,
                    end,
                    operations,
                    committed: Some(true),
                });
            }
            // The target must not expire its copy of a key that the source may still make last.
            3 | 4 => {
                let key = format!("{{{tag}}}lease{}", history.borrow_mut().tick());
                connection.call(&[format!("SET {key} 1 PX {}", random(5..200))]).await?;
                sleep(random(0..20 * MILLISECOND)).await;
                if connection.call(&[format!("PERSIST {key}")]).await? == Reply::Int(1) {
                    history.borrow_mut().lasting_keys.insert(key);
                }
            }
            5 | 6 => {
                let requests = [format!("WATCH {{{tag}}}count"), format!("GET {{{tag}}}count")];
                (connection.call(&requests[..1]).await? == Reply::Status("OK".into()))
                    .then_some(())?;
                let seen = connection.call(&requests[1..]).await;
                let seen = number(&seen.filter(|reply| !matches!(reply, Reply::Error(_)))?);
                self.write(connection, tag, Some(seen)).await?;
            }
            _ => self.write(connection, tag, None).await?,
        }
        Some(())
    }

    /// `watched` is the tag's count, if the client has watched and read it.
    async fn write(
        &mut self,
        connection: &mut Connection,
        tag: u32,
        watched: Option<i64>,
    ) -> Option<()> {
        let (id, mut requests) = self.begin(tag);
        let is_once = watched.is_none() && one_in(2);
        if is_once {
            requests.insert(1, format!("TX.ONCE {{{tag}}}receipt{id} 100000000"));
        }
        // The pause lets the slot move between the queueing of a command and EXEC.
        let early = if one_in(3) { 1 + below(requests.len() - 1) } else { 0 };
        if early > 0 {
            connection.call(&requests[..early]).await?;
            sleep(random(0..10 * MILLISECOND)).await;
        }
        let mut reply = connection.call(&requests[early..]).await.filter(tells_outcome);
        let is_known = reply.is_some();
        // An answered transaction is sent again too, so that its receipt is looked for after a move.
        let first = reply.take_if(|it| is_once && is_array(it) && one_in(4));
        for _ in (0..8).filter(|_| is_once && (!is_known || first.is_some())) {
            sleep(random(0..100 * MILLISECOND)).await;
            let Some(new) = self.connect(tag, true).await else { continue };
            *connection = new;
            reply = connection.call(&requests).await.filter(tells_outcome);
            if reply.as_ref().is_some_and(is_array) {
                break;
            }
        }
        let reply = reply.filter(|it| first.is_none() || is_array(it)).or(first);
        self.record(id, tag, watched, reply?, is_known)
    }

    fn begin(&self, tag: u32) -> (u64, Vec<String>) {
        let history = &mut *self.cluster.history.borrow_mut();
        let (id, start) = (history.records.len() as u64, history.tick());
        let operations = vec![Operation::Append(tag, id)];
        history.records.push(Record { start, end: start, operations, committed: None });
        let extra = match below(3) {
            0 if history.creators.insert(id) => {
                let value = if one_in(8) { large_value(&self.cluster.world) } else { "1".into() };
                format!("SET {{{tag}}}key{id} {value}")
            }
            1 if history.producers.insert(id) => format!("RPUSH {{{tag}}}jobs {id}"),
            _ => format!("TX.ATOMIC {tag}"),
        };
        let (append, count) = (format!("RPUSH {{{tag}}}log {id}"), format!("INCR {{{tag}}}count"));
        let read = format!("LRANGE {{{tag}}}log 0 -1");
        (id, vec!["MULTI".into(), extra, append, count, read, "EXEC".into()])
    }

    /// `is_known` is false if an earlier sending may have committed, or may yet.
    fn record(
        &self,
        id: u64,
        tag: u32,
        watched: Option<i64>,
        reply: Reply,
        is_known: bool,
    ) -> Option<()> {
        let history = &mut *self.cluster.history.borrow_mut();
        let end = history.tick();
        let record = &mut history.records[id as usize];
        let Reply::Array(replies) = &reply else {
            let event = match &reply {
                Reply::NullArray if watched.is_some() => "conflict",
                error if text(error).starts_with("MOVED") => "redirected EXEC",
                error if text(error).starts_with("CLUSTERDOWN") => "refusal",
                error if text(error).starts_with("MISCONF") => "write undone",
                error
                    if text(error).starts_with("EXECABORT")
                        && !text(error).contains("DUPLICATE") =>
                {
                    "refusal"
                }
                error => panic!("{id} got {error:?}"),
            };
            note(event, id);
            record.committed = is_known.then_some(false);
            return None;
        };
        let [count, log] = replies.last_chunk().unwrap();
        let (count, log) = (number(count), numbers(log));
        assert!(log.last() == Some(&id) && count == log.len() as i64, "{id} got {replies:?}");
        assert!(
            watched.is_none_or(|seen| seen + 1 == count),
            "{id} committed although its watched key changed"
        );
        note(if replies[0] == Reply::Status("REPLAYED".into()) { "replay" } else { "commit" }, id);
        record.operations.push(Operation::Read(tag, log));
        (record.end, record.committed) = (end, Some(true));
        Some(())
    }
}

fn tells_outcome(reply: &Reply) -> bool {
    !matches!(reply, Reply::Error(error) if error.starts_with(b"IOERR"))
}

fn is_array(reply: &Reply) -> bool {
    matches!(reply, Reply::Array(_))
}
