//! The DB actor. It owns the engine, so its mailbox is the order in which everything happens.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::{mem, task, thread};

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message, MessageResult};
use tokio::time::{Instant, Sleep, sleep_until};
use tuttidb_engine::hash::HashMap;
use tuttidb_engine::{
    Admission, Batch, Buffers, ClientId, Completion, DbKey, Engine, GroupEvent, GroupOrder,
    Histogram, LinkOrder, Output, Peer, StopRequest, WatchEvent,
};

use crate::client::{Close, CloseOnDrop, Replies, Requeue};
use crate::db_loop::{DbLoop, NextRound};
use crate::fault::Fault;
use crate::lifetime::{Running, State};
use crate::net::primary::{FromPrimary, PrimaryLink};
use crate::net::raft_thread::RaftThread;
use crate::net::tls::Acceptor;
use crate::poll_fn::PollFn;
use crate::registry::{Events, WatchRegistry};

pub struct Db {
    /// It comes first, so that it has closed its files when the engine unlocks their directory.
    raft: Option<RaftThread>,
    tls: Acceptor,
    db_loop: DbLoop,
    admission: Arc<Admission>,
    clients: HashMap<ClientId, CloseOnDrop>,
    registry: Addr<WatchRegistry>,
    primary: Option<PrimaryLink>,
    mailbox_delays: Histogram,
    timer: Pin<Box<Sleep>>,
    /// The results of jobs. They bypass the mailbox, so that `drop` can still wait for them.
    completions: (mpsc::Sender<Completion>, mpsc::Receiver<Completion>),
    /// How the engine stopped, once it has.
    outcome: Option<Result<(), String>>,
    /// It comes last, so that the engine has closed its files when this is dropped.
    running: Running,
}

impl Db {
    pub fn start(engine: Engine, tls: Acceptor, running: Running) -> Addr<Self> {
        Self::create(|ctx| Self {
            raft: None,
            tls,
            admission: engine.admission(),
            db_loop: DbLoop::new(engine),
            clients: HashMap::default(),
            registry: WatchRegistry::new(ctx.address()).start(),
            primary: None,
            mailbox_delays: Histogram::default(),
            timer: Box::pin(sleep_until(Instant::now())),
            completions: mpsc::channel(),
            outcome: None,
            running,
        })
    }

    #[inline]
    fn with_engine(&mut self, work: impl FnOnce(&mut Engine) + 'static) {
        self.db_loop.with_engine(work);
    }

    /// Runs whenever the mailbox has been emptied, and ends the round.
    fn poll(&mut self, ctx: &mut Context<Self>, task: &mut task::Context<'_>) {
        let is_tick_due = self.timer.is_elapsed();
        let next_round = self.db_loop.end_round(is_tick_due);
        self.tell_registry();
        self.carry_out(ctx);
        let (NextRound::Now(idle_time) | NextRound::AtTick(idle_time)) = next_round else {
            // Unlike a plain wake-up, this lets the sockets be polled first.
            let _ = pin!(tokio::task::yield_now()).poll(task);
            return;
        };
        // Each client has its turn to send its last replies before the threads end.
        if self.outcome.is_some() && self.clients.is_empty() {
            return ctx.stop();
        }
        let next_tick = Instant::now() + idle_time;
        if is_tick_due || next_tick < self.timer.deadline() {
            self.timer.as_mut().reset(next_tick);
        }
        if self.timer.as_mut().poll(task).is_ready() || matches!(next_round, NextRound::Now(_)) {
            task.waker().wake_by_ref();
        }
    }

    fn tell_registry(&mut self) {
        let events = self.db_loop.engine().map(Engine::watch_events);
        let Some(events) = events.filter(|events| !events.is_empty()) else { return };
        let with_address = |event| match event {
            WatchEvent::Watch { client, .. } => {
                (event, self.clients.get(&client).map(|client| client.0.clone()))
            }
            _ => (event, None),
        };
        self.registry.do_send(Events(events.drain(..).map(with_address).collect()));
    }

    fn carry_out(&mut self, ctx: &Context<Self>) {
        for output in self.db_loop.outputs().drain(..) {
            match output {
                Output::Replies(batch) => {
                    if let Some(client) = self.clients.get(&batch.client) {
                        client.0.do_send(Replies(batch));
                    } else if batch.pop_guard.is_some() {
                        ctx.address().do_send(Requeue);
                    }
                }
                Output::Close(id) => drop(self.clients.remove(&id)),
                Output::Job(job) => {
                    let (db, completions) = (ctx.address(), self.completions.0.clone());
                    tokio::task::spawn_blocking(move || {
                        job().map(|done| completions.send(done).map(|()| db.do_send(JobDone)).ok())
                    });
                }
                Output::Link(LinkOrder::Connect(attempt)) => {
                    let (db, admission) = (ctx.address().recipient(), Arc::clone(&self.admission));
                    self.primary =
                        attempt.map(|attempt| PrimaryLink::start(*attempt, db, admission));
                }
                Output::Link(LinkOrder::Acknowledge { applied, synced }) => {
                    if let Some(link) = &self.primary {
                        link.acknowledge((applied, synced));
                    }
                }
                Output::Group(GroupOrder::Start(launch)) => {
                    let db = ctx.address();
                    let tell = move |event| db.do_send(FromGroup(event));
                    match RaftThread::start(*launch, self.tls.clone(), tell) {
                        Ok(raft) => self.raft = Some(raft),
                        Err(cause) => ctx.address().do_send(FromGroup(GroupEvent::Failed(cause))),
                    }
                }
                Output::Group(order) => {
                    if let Some(raft) = &self.raft {
                        raft.send(order);
                    }
                }
                Output::Loaded => _ = self.running.state.send_replace(State::Serving),
                Output::Stopped(outcome) => {
                    self.clients.values().for_each(|client| client.0.do_send(Close));
                    self.outcome = Some(outcome);
                    self.primary = None;
                }
            }
        }
    }
}

impl Actor for Db {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.with_engine(Engine::load);
        ctx.spawn(PollFn(Self::poll));
    }
}

/// A host that lends its arbiter may stop it at any time, as when `main` returns or panics. The engine
/// then still saves and fsyncs, here and now.
impl Drop for Db {
    fn drop(&mut self) {
        // Only running jobs have a sender after this.
        let (_, completions) = mem::replace(&mut self.completions, mpsc::channel());
        let is_poisoned = self.db_loop.is_poisoned();
        let mut stop = || self.db_loop.stop_without_runtime(&completions);
        let panicked = || Err("the DB actor panicked".into());
        let outcome = match self.outcome.take() {
            Some(outcome) => outcome,
            None if is_poisoned => panicked(),
            // The panic is not the engine's, so its data is sound. A second one would abort the process.
            None if thread::panicking() => catch_unwind(AssertUnwindSafe(stop))
                .unwrap_or_else(|_| panicked())
                .and(Err("the database has shut down, because its thread panicked".into())),
            None => stop(),
        };
        self.running.state.send_replace(State::Stopping(outcome));
    }
}

/// Declares a message with no answer, and what the DB does with it.
macro_rules! handle {
    ($(
        $(#[$doc:meta])* $name:ident $(($($field:ident: $type:ty),*))? => |$db:ident, $ctx:pat_param| $body:expr;
    )*) => {$(
        $(#[$doc])*
        #[derive(Message)]
        #[rtype("()")]
        pub struct $name $(($(pub $type),*))?;

        impl Handler<$name> for Db {
            type Result = ();

            fn handle(&mut self, $name $(($($field),*))?: $name, $ctx: &mut Context<Self>) {
                let $db = self;
                $body
            }
        }
    )*};
}

handle! {
    Connect(id: ClientId, peer: Peer, client: CloseOnDrop) => |db, _| {
        if db.outcome.is_some() {
            return;
        }
        db.clients.insert(id, client);
        db.db_loop.connect(id, peer);
    };
    /// A batch, and when it was sent if the metrics are on.
    Run(batch: Box<Batch>, sent: Option<Instant>) => |db, _| {
        if let Some(sent) = sent {
            db.mailbox_delays.add(sent.elapsed().as_micros() as u64);
        }
        db.db_loop.run(batch);
    };
    Resized(id: ClientId, buffers: Buffers) => |db, _| {
        db.with_engine(move |engine| engine.note_buffers(id, buffers));
    };
    FromGroup(event: GroupEvent) => |db, _| db.with_engine(move |engine| engine.group_event(event));
    /// Nobody waits for the client's blocking command any longer.
    Cancel(id: ClientId) => |db, _| db.with_engine(move |engine| engine.cancel(id));
    Disconnect(id: ClientId) => |db, _| {
        db.clients.remove(&id);
        db.with_engine(move |engine| engine.disconnect(id));
    };
    ConflictReport(id: ClientId, conflicts: Vec<(DbKey, u64)>) => |db, _| {
        db.with_engine(move |engine| engine.report_conflicts(id, conflicts));
    };
    RegistryDown => |db, ctx| {
        if db.outcome.is_none() && !db.db_loop.is_poisoned() {
            tracing::warn!("the watch registry stopped; starting a new one");
            db.registry = WatchRegistry::new(ctx.address()).start();
            db.with_engine(Engine::reseed_registry);
        }
    };
    JobDone => |db, _| {
        if let Ok(completion) = db.completions.1.try_recv() {
            db.with_engine(move |engine| engine.complete(completion));
        }
    };
    WithEngine(work: Box<dyn FnOnce(&mut Engine) + Send>) => |db, _| db.with_engine(work);
    /// Runs a task on the DB's thread until the database stops.
    SpawnTask(start: Box<dyn FnOnce() -> Pin<Box<dyn Future<Output = ()>>> + Send>) => |db, _| {
        let running = db.running.clone();
        actix_rt::spawn(async move {
            tokio::select! {
                () = start() => {}
                () = running.stopping() => {}
            }
        });
    };
    /// A replica has been sent its whole snapshot.
    SnapshotSent(id: ClientId) => |db, _| db.with_engine(move |engine| engine.snapshot_sent(id));
    /// The listener has turned a connection away.
    Rejected => |db, _| db.with_engine(Engine::note_rejected_connection);
    ShutDown(request: StopRequest) => |db, _| db.db_loop.shut_down(request);
}

impl Handler<FromPrimary> for Db {
    type Result = ();

    fn handle(&mut self, FromPrimary(attempt, event): FromPrimary, _: &mut Context<Self>) {
        self.with_engine(move |engine| engine.link_event(attempt, event));
    }
}

impl Handler<Requeue> for Db {
    type Result = ();

    fn handle(&mut self, _: Requeue, _: &mut Context<Self>) {
        self.with_engine(Engine::requeue_pops);
    }
}

/// Asks for the metrics. The answer is `None` while a busy script holds the engine.
#[cfg(feature = "metrics")]
#[derive(Message)]
#[rtype("Option<tuttidb_engine::Metrics>")]
pub struct GetMetrics;

#[cfg(feature = "metrics")]
impl Handler<GetMetrics> for Db {
    type Result = Option<tuttidb_engine::Metrics>;

    fn handle(&mut self, _: GetMetrics, _: &mut Context<Self>) -> Self::Result {
        self.db_loop.engine().map(|engine| engine.metrics(&self.mailbox_delays))
    }
}

impl Handler<Fault> for Db {
    type Result = ();

    fn handle(&mut self, fault: Fault, _: &mut Context<Self>) {
        match fault {
            Fault::StopClient(id) | Fault::PanicClient(id) => {
                if let Some(client) = self.clients.get(&id) {
                    client.0.do_send(fault);
                }
            }
            Fault::PanicRegistry | Fault::HoldNotifications(_) => {
                self.db_loop.run_waiting();
                self.tell_registry();
                self.registry.do_send(fault);
            }
        }
    }
}

/// Asks for the registry, after it has been told of all that came before.
#[derive(Message)]
#[rtype("Addr<WatchRegistry>")]
pub struct GetRegistry;

impl Handler<GetRegistry> for Db {
    type Result = MessageResult<GetRegistry>;

    fn handle(&mut self, _: GetRegistry, _: &mut Context<Self>) -> Self::Result {
        self.db_loop.run_waiting();
        self.tell_registry();
        MessageResult(self.registry.clone())
    }
}
