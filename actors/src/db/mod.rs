//! The DB actor. It owns the engine, so its mailbox is the order in which everything happens.

mod engine_slot;
mod teardown;

use std::collections::VecDeque;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task;

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message, MessageResult};
use tokio::time::{Instant, Sleep, sleep_until};
use tuttidb_engine::{
    Admission, Batch, Buffers, ClientId, Completion, DbKey, Engine, GroupEvent, GroupOrder,
    Histogram, LinkEvent, LinkOrder, Output, Peer, Resume, StopRequest, WatchEvent,
};

use crate::client::{Close, CloseOnDrop, Replies};
use crate::fault::Fault;
use crate::lifetime::{Running, State};
use crate::net::group::RaftThread;
use crate::net::listener::Listener;
use crate::net::primary::PrimaryLink;
use crate::net::tls::Acceptor;
use crate::node::Spawner;
use crate::poll_fn::PollFn;
use crate::registry::{Events, WatchRegistry};
use engine_slot::EngineSlot;
pub use engine_slot::pause_script;
use tuttidb_engine::hash::HashMap;

const MAX_ARRIVALS: usize = 32;

pub struct Db {
    /// It comes first, so that it has closed its files when the engine unlocks their directory.
    raft: Option<RaftThread>,
    tls: Acceptor,
    pub(crate) slot: EngineSlot,
    admission: Arc<Admission>,
    /// Set while the engine runs. If it stays set the engine panicked, and must not run again.
    is_poisoned: bool,
    /// Batches that came one after another and run no script. They run together, before any other input.
    arrivals: VecDeque<Box<Batch>>,
    clients: HashMap<ClientId, CloseOnDrop>,
    registry: Addr<WatchRegistry>,
    primary: Option<PrimaryLink>,
    pub(crate) mailbox_delays: Histogram,
    timer: Pin<Box<Sleep>>,
    /// The results of jobs. They bypass the mailbox, so that `teardown` can still wait for them.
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
            slot: EngineSlot::new(engine),
            is_poisoned: false,
            arrivals: VecDeque::new(),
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
        self.with_slot(|slot| slot.with(work));
    }

    #[inline]
    fn with_slot(&mut self, work: impl FnOnce(&mut EngineSlot)) {
        self.run_waiting();
        if !mem::replace(&mut self.is_poisoned, true) {
            work(&mut self.slot);
            self.is_poisoned = false;
        }
    }

    /// Runs the resumed batches and the arrivals, which both came before the input at hand.
    #[inline]
    fn run_waiting(&mut self) {
        let has_any = !self.arrivals.is_empty() || self.slot.has_resumed();
        if has_any && !mem::replace(&mut self.is_poisoned, true) {
            self.slot.run_all(&mut self.arrivals);
            self.is_poisoned = false;
        }
    }

    /// Runs whenever the mailbox has been emptied, and ends the round.
    fn poll(&mut self, ctx: &mut Context<Self>, task: &mut task::Context<'_>) {
        self.with_slot(EngineSlot::continue_script);
        let is_due = self.timer.is_elapsed();
        if is_due && !self.slot.is_busy() {
            self.with_engine(Engine::tick);
        }
        self.run_waiting();
        if self.slot.is_busy() {
            self.carry_out(ctx);
            // Unlike a plain wake-up, this lets the sockets be polled first.
            let _ = pin!(tokio::task::yield_now()).poll(task);
            return;
        }
        self.with_engine(Engine::flush);
        self.tell_registry();
        self.carry_out(ctx);
        // Each client has its turn to send its last replies before the threads end.
        if self.outcome.is_some() && self.clients.is_empty() {
            return ctx.stop();
        }

        let Some(engine) = self.slot.engine() else { return };
        let next = Instant::now() + engine.idle_time();
        if is_due || next < self.timer.deadline() {
            self.timer.as_mut().reset(next);
        }
        if self.timer.as_mut().poll(task).is_ready() || engine.has_resumed() {
            task.waker().wake_by_ref();
        }
    }

    fn tell_registry(&mut self) {
        let events = self.slot.engine().map(Engine::watch_events);
        let Some(events) = events.filter(|events| !events.is_empty()) else { return };
        let with_address = |event| match event {
            WatchEvent::Watch { client, .. } => {
                (event, self.clients.get(&client).map(|it| it.0.clone()))
            }
            _ => (event, None),
        };
        self.registry.do_send(Events(events.drain(..).map(with_address).collect()));
    }

    fn carry_out(&mut self, ctx: &Context<Self>) {
        for output in self.slot.outputs().drain(..) {
            match output {
                Output::Replies(batch) => {
                    if let Some(client) = self.clients.get(&batch.client) {
                        client.0.do_send(Replies(batch));
                    } else if batch.claim.is_some() {
                        ctx.address().do_send(GiveBack);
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
                    let (db, admission) = (ctx.address(), Arc::clone(&self.admission));
                    self.primary =
                        attempt.map(|attempt| PrimaryLink::start(*attempt, db, admission));
                }
                Output::Link(LinkOrder::Acknowledge { applied, synced }) => {
                    self.primary.iter().for_each(|link| link.acknowledge((applied, synced)));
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
                    (self.outcome, self.primary) = (Some(outcome), None);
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
        db.with_slot(|slot| match slot.engine() {
            Some(engine) => engine.connect(id, peer),
            None => slot.resume(Resume::Connect(id, peer)),
        });
    };
    /// A batch, and when it was sent if the metrics are on.
    Run(batch: Box<Batch>, sent: Option<Instant>) => |db, _| {
        sent.inspect(|sent| db.mailbox_delays.add(sent.elapsed().as_micros() as u64));
        if batch.may_run_script() || db.slot.is_busy() {
            return db.with_slot(|slot| slot.run(batch));
        }
        db.arrivals.push_back(batch);
        if db.arrivals.len() == MAX_ARRIVALS {
            db.run_waiting();
        }
    };
    Resized(id: ClientId, buffers: Buffers) => |db, _| {
        db.with_engine(move |engine| engine.note_buffers(id, buffers));
    };
    FromPrimary(attempt: u64, event: LinkEvent) => |db, _| {
        db.with_engine(move |engine| engine.link_event(attempt, event));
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
        if db.outcome.is_none() && !db.is_poisoned {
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
    /// The reply to an in-process pop has been dropped unread.
    GiveBack => |db, _| db.with_engine(Engine::give_back_pops);
    WithEngine(work: Box<dyn FnOnce(&mut Engine) + Send>) => |db, _| db.with_engine(work);
    Listen(listener: Listener, spawner: Spawner) => |db, _| {
        let running = db.running.clone();
        actix_rt::spawn(async move {
            tokio::select! {
                Err(error) = listener.serve(spawner) => tracing::error!("cannot listen: {error}"),
                () = running.stopping() => {}
            }
        });
    };
    /// A replica has been sent its whole snapshot.
    TransferDone(id: ClientId) => |db, _| db.with_engine(move |engine| engine.transfer_done(id));
    /// The listener has turned a connection away.
    Rejected => |db, _| db.with_engine(Engine::note_rejected_connection);
    ShutDown(request: StopRequest) => |db, _| db.with_slot(|slot| slot.shut_down(request));
}

impl Handler<Fault> for Db {
    type Result = ();

    fn handle(&mut self, fault: Fault, _: &mut Context<Self>) {
        match fault {
            Fault::StopClient(id) | Fault::PanicClient(id) => {
                self.clients.get(&id).iter().for_each(|client| client.0.do_send(fault));
            }
            Fault::PanicRegistry | Fault::HoldNotifications(_) => {
                self.run_waiting();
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
        self.run_waiting();
        self.tell_registry();
        MessageResult(self.registry.clone())
    }
}
