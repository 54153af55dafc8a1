//! A running server. The engine and the logic of each actor are the product's. This file stands in
//! for actix: it carries their messages and runs their jobs, each after a random delay.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use tokio::sync::watch;
use tuttidb_actors::parts::{DbLoop, NextRound, Notice, Pipeline, Socket, ToDb, Watchers};
use tuttidb_engine::{
    Admission, Attempt, Batch, ClientId, DbKey, Engine, GroupOrder, GroupStatus, LinkOrder, Output,
    Peer, StopRequest, WatchEvent,
};

use crate::link::Link;
use crate::network::Stream;
use crate::raft::{Addresses, RaftNode};
use crate::time::{Delayed, MILLISECOND, Time, latency, now, wake_in};

/// A message for the DB actor, as what its handler does.
type DbMessage = Box<dyn FnOnce(&mut DbLoop)>;

enum ToClient {
    Replies(Box<Batch>),
    Dirty(u64, DbKey),
    Close,
}

/// Work that the product gives to another thread. Here it runs in one piece, at a random moment.
type Job = Box<dyn FnOnce(&Mailbox)>;

/// The DB actor's mailbox, and the pool of threads that report to it.
#[derive(Clone, Default)]
pub struct Mailbox {
    messages: Rc<RefCell<Delayed<DbMessage>>>,
    jobs: Rc<RefCell<Vec<(Time, Job)>>>,
}

impl Mailbox {
    fn send(&self, message: impl FnOnce(&mut DbLoop) + 'static) {
        self.messages.borrow_mut().push(latency(60), Box::new(message));
    }

    pub fn call(&self, work: impl FnOnce(&mut Engine) + 'static) {
        self.send(|db| db.with_engine(work));
    }

    fn pop(&self) -> Option<DbMessage> {
        self.messages.borrow_mut().pop()
    }

    fn spawn(&self, job: impl FnOnce(&Self) + 'static) {
        self.jobs.borrow_mut().push((wake_in(latency(3 * MILLISECOND)), Box::new(job)));
    }

    fn run_due_jobs(&self) {
        let due: Vec<_> = self.jobs.borrow_mut().extract_if(.., |(at, _)| *at <= now()).collect();
        due.into_iter().for_each(|(_, job)| job(self));
    }

    fn take_from_client(&self, id: ClientId, message: ToDb) {
        match message {
            ToDb::Run(batch) => self.send(|db| db.run(batch)),
            ToDb::Resized(buffers) => self.call(move |engine| engine.note_buffers(id, buffers)),
            ToDb::Cancel => self.call(move |engine| engine.cancel(id)),
            ToDb::Disconnect => self.call(move |engine| engine.disconnect(id)),
            ToDb::SendSnapshot(transfer) => self.spawn(move |mailbox| {
                if transfer().is_ok() {
                    mailbox.call(move |engine| engine.snapshot_sent(id));
                }
            }),
        }
    }
}

struct Client {
    socket: Socket,
    pipeline: Pipeline,
}

pub struct Process {
    db: DbLoop,
    admission: Arc<Admission>,
    mailbox: Mailbox,
    next_tick: Time,
    clients: BTreeMap<ClientId, Client>,
    last_id: u64,
    to_clients: Delayed<(ClientId, ToClient)>,
    watchers: Watchers<()>,
    to_registry: Delayed<WatchEvent>,
    link: Option<Link>,
    to_link: Delayed<LinkOrder>,
    raft: Option<RaftNode>,
    to_raft: Delayed<GroupOrder>,
    /// It gets no CPU time until then.
    pub is_stalled_until: Time,
    /// Its Raft node's reads, writes and fsyncs hang until then.
    pub is_disk_stalled_until: Time,
    entry_len: usize,
    pub has_loaded: bool,
    /// How the engine stopped, once it has.
    pub outcome: Option<Result<(), String>>,
}

impl Process {
    /// `entry_len` is the most effects in an entry of a group's log.
    pub fn start(engine: Engine, entry_len: usize) -> Self {
        let mailbox = Mailbox::default();
        let mut process = Self {
            admission: engine.admission(),
            db: DbLoop::new(engine),
            mailbox,
            next_tick: wake_in(0),
            clients: BTreeMap::new(),
            last_id: 0,
            to_clients: Delayed::default(),
            watchers: Watchers::default(),
            to_registry: Delayed::default(),
            link: None,
            to_link: Delayed::default(),
            raft: None,
            to_raft: Delayed::default(),
            is_stalled_until: 0,
            is_disk_stalled_until: 0,
            entry_len,
            has_loaded: false,
            outcome: None,
        };
        process.db.with_engine(Engine::load);
        process
    }

    pub fn accept(&mut self, stream: Stream, from: &str) {
        self.last_id += 1;
        let (id, mailbox) = (ClientId(self.last_id), self.mailbox.clone());
        let peer = Peer { address: format!("{from}:{id}"), descriptor: Some(0), ..Peer::default() };
        let send = Box::new(move |message| mailbox.take_from_client(id, message));
        let pipeline = Pipeline::new(id, &peer, Arc::clone(&self.admission), send);
        let socket = Socket::new(Box::new(stream), peer.activity.clone());
        self.clients.insert(id, Client { socket, pipeline });
        self.mailbox.send(move |db| db.connect(id, peer));
    }

    /// Stalls it, and stops its Raft node's clock too, so that it cannot tell how long it was away.
    pub fn suspend(&mut self, until: Time) {
        self.is_stalled_until = until;
        self.raft.iter().for_each(|raft| raft.suspend(until - now()));
    }

    pub fn kill_client_actors(&mut self, mut is_chosen: impl FnMut() -> bool) {
        self.clients.retain(|_, _| !is_chosen());
    }

    pub fn kill_registry(&mut self) {
        (self.watchers, self.to_registry) = Default::default();
        self.mailbox.call(Engine::reseed_registry);
    }

    pub fn send_sigterm(&self) {
        self.mailbox.send(|db| db.shut_down(StopRequest::Signal));
    }

    /// Does all that is due. Nothing is sent after the first disk operation of a step, so a crash in
    /// that operation can take effect when the step has ended.
    pub fn step(&mut self, dial: &dyn Fn(&Attempt) -> io::Result<Stream>, addresses: &Addresses) {
        if now() < self.is_stalled_until {
            return;
        }
        self.step_clients();
        self.step_registry();
        self.step_link(dial);
        self.step_raft(addresses);
        self.mailbox.run_due_jobs();
        self.step_db();
    }

    fn step_clients(&mut self) {
        let mut closed = Vec::new();
        while let Some((id, message)) = self.to_clients.pop() {
            let Some(Client { pipeline, .. }) = self.clients.get_mut(&id) else { continue };
            match message {
                ToClient::Replies(batch) => pipeline.receive(batch),
                ToClient::Dirty(epoch, key) => _ = pipeline.mark_dirty(epoch, &key),
                ToClient::Close => {
                    pipeline.close();
                    closed.push(id);
                }
            }
        }
        let task = &mut Context::from_waker(Waker::noop());
        self.clients.retain(|id, Client { socket, pipeline }| {
            socket.poll(pipeline, task).is_pending() && !closed.contains(id)
        });
    }

    fn step_registry(&mut self) {
        while let Some(event) = self.to_registry.pop() {
            self.watchers.apply(event, Some(()), |notice| match notice {
                Notice::Dirty { client, epoch, key, .. } => {
                    self.to_clients.push(latency(60), (client, ToClient::Dirty(epoch, key)));
                }
                Notice::Conflicts(client, top) => {
                    self.mailbox.call(move |engine| engine.report_conflicts(client, top));
                }
            });
        }
    }

    fn step_link(&mut self, dial: &dyn Fn(&Attempt) -> io::Result<Stream>) {
        while let Some(order) = self.to_link.pop() {
            match order {
                LinkOrder::Connect(attempt) => {
                    self.link =
                        attempt.map(|attempt| Link::new(dial(&attempt), *attempt, &self.admission));
                }
                LinkOrder::Acknowledge { applied, synced } => {
                    self.link.iter_mut().for_each(|link| link.acknowledge(applied, synced));
                }
            }
        }
        self.link.take_if(|link| link.step(&self.mailbox).is_ready());
    }

    fn step_raft(&mut self, addresses: &Addresses) {
        while let Some(order) = self.to_raft.pop() {
            match (order, &self.raft) {
                (GroupOrder::Start(launch), _) => {
                    self.raft = Some(RaftNode::start(
                        *launch,
                        self.entry_len,
                        addresses,
                        self.mailbox.clone(),
                    ));
                }
                (order, raft) => raft.as_ref().expect("the node has been started").send(order),
            }
        }
        self.raft.iter().for_each(|raft| raft.step(now() >= self.is_disk_stalled_until));
    }

    /// What its Raft node has last reported, if it is a member of a group.
    pub fn group_status(&self) -> Option<watch::Ref<'_, GroupStatus>> {
        self.raft.as_ref().map(|raft| raft.status.borrow()).filter(|status| status.id != 0)
    }

    /// One round: all the messages that have arrived, and then the group commit.
    fn step_db(&mut self) {
        let is_tick_due = now() >= self.next_tick;
        let mut has_input = false;
        while let Some(handle) = self.mailbox.pop() {
            has_input = true;
            handle(&mut self.db);
        }
        if !has_input && !is_tick_due {
            return;
        }
        let mut next_round = self.db.end_round(is_tick_due);
        while let NextRound::Now(_) = next_round {
            self.carry_out();
            next_round = self.db.end_round(false);
        }
        self.carry_out();
        let idle = match next_round {
            NextRound::AtTick(idle) => idle.as_micros() as Time,
            _ => 0,
        };
        if is_tick_due || now() + idle < self.next_tick {
            self.next_tick = wake_in(idle.max(MILLISECOND));
        }
    }

    fn carry_out(&mut self) {
        for event in self.db.engine().into_iter().flat_map(|engine| engine.watch_events().drain(..))
        {
            self.to_registry.push(latency(300), event);
        }
        for output in self.db.outputs().drain(..) {
            match output {
                Output::Replies(batch) => {
                    self.to_clients.push(latency(60), (batch.client, ToClient::Replies(batch)));
                }
                Output::Close(id) => self.to_clients.push(latency(60), (id, ToClient::Close)),
                Output::Job(job) => self.mailbox.spawn(|mailbox| {
                    if let Some(completion) = job() {
                        mailbox.call(|engine| engine.complete(completion));
                    }
                }),
                Output::Link(order) => self.to_link.push(latency(60), order),
                Output::Group(order) => self.to_raft.push(latency(60), order),
                Output::Loaded => self.has_loaded = true,
                Output::Stopped(outcome) => self.outcome = Some(outcome),
            }
        }
    }
}
