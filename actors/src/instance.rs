//! Runs one database and its actors: on a thread of its own, or on an arbiter of the host program.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, ThreadId};

use actix::Actor;
use actix_rt::{Arbiter, ArbiterHandle, System};
use tokio::io::DuplexStream;
use tokio::sync::oneshot;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{COMMAND_SET, ClientId, Engine, Peer, StopRequest};

use crate::client::{Client, Local, LocalClient, Transport};
use crate::db::{Db, GetRegistry, ShutDown, SpawnTask, WithEngine};
use crate::fault::Fault;
use crate::host::SystemHost;
use crate::lifetime::{Lifetime, Running};
use crate::listener::{Listener, Spawner};
use crate::net::stream::Stream;
use crate::registry::Size;

/// A running database. Dropping it calls [`Self::stop`].
pub struct Instance {
    spawner: Spawner,
    db_thread: ThreadId,
    lifetime: Lifetime,
}

impl Instance {
    /// Starts the actors on a new thread, with an actix system of its own.
    pub fn start(settings: Settings, host: SystemHost) -> io::Result<Self> {
        let ((lifetime, running), (started, instance)) = (Lifetime::begin(), mpsc::channel());
        thread::Builder::new().name("tuttidb".into()).spawn(move || {
            let started = |spawner| drop(started.send(Self::new(spawner, lifetime)));
            System::new().block_on(run(settings, host, running.clone(), started));
        })?;
        instance.recv().map_err(|_| io::Error::other("the DB did not start"))
    }

    pub async fn start_on(
        settings: Settings,
        host: SystemHost,
        arbiter: &ArbiterHandle,
    ) -> io::Result<Self> {
        let ((lifetime, running), (started, instance)) = (Lifetime::begin(), oneshot::channel());
        arbiter.spawn_fn(|| {
            let started = |spawner| drop(started.send(Self::new(spawner, lifetime)));
            actix_rt::spawn(run(settings, host, running, started));
        });
        instance.await.map_err(|_| io::Error::other("the arbiter has stopped"))
    }

    /// Call it on the DB's thread.
    fn new(spawner: Spawner, lifetime: Lifetime) -> Self {
        Self { spawner, db_thread: thread::current().id(), lifetime }
    }

    /// Serves clients on `listener` until the database stops.
    pub fn serve(&self, listener: Listener) -> io::Result<()> {
        if !self.spawner.db.connected() {
            return Err(io::Error::other("the database has stopped"));
        }
        listener.set_nonblocking()?;
        let spawner = self.spawner.clone();
        let serve = async move || {
            if let Err(error) = listener.serve(spawner).await {
                tracing::error!("cannot listen: {error}");
            }
        };
        self.spawner.db.do_send(SpawnTask(Box::new(|| Box::pin(serve()))));
        Ok(())
    }

    /// Starts a client actor with no socket. Returns `None` if the database has stopped.
    pub async fn connect(&self) -> Option<LocalClient> {
        let (started, client) = oneshot::channel();
        let (id, arbiter) = self.spawner.next_client();
        let (db, admission) = (self.spawner.db.clone(), Arc::clone(&self.spawner.admission));
        arbiter.spawn_fn(move || {
            if db.connected() {
                let local = Local::default();
                let (alive, peer) = (local.alive.subscribe(), in_process_peer(id));
                let actor = Client::new(id, peer, Transport::Local(local), db, admission).start();
                // If the caller has gone, this drops the handle, which ends the actor.
                let _ = started.send(LocalClient { id, actor, alive });
            }
        });
        client.await.ok()
    }

    /// Starts a client actor whose socket is a pipe in memory, and returns the other end.
    pub fn connect_pipe(&self) -> (ClientId, DuplexStream) {
        let (ours, theirs) = tokio::io::duplex(64 * 1024);
        let peer = |id| Peer { is_pipe: true, ..in_process_peer(id) };
        (self.spawner.spawn(peer, async || Ok(Box::new(theirs) as Box<dyn Stream>)), ours)
    }

    /// Runs `work` between two batches. Returns `None` if the database has stopped.
    pub async fn with_engine<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = oneshot::channel();
        self.spawner.db.do_send(WithEngine(Box::new(|engine| drop(sender.send(work(engine))))));
        result.await.ok()
    }

    /// Returns a function that tells the DB that its injected clock has moved. It returns false once
    /// the database has stopped.
    pub fn on_clock_moved(&self) -> impl Fn() -> bool + Send + use<> {
        let db = self.spawner.db.clone();
        move || {
            db.do_send(WithEngine(Box::new(Engine::catch_up)));
            db.connected()
        }
    }

    /// Asks the database to stop as SHUTDOWN would.
    pub fn shut_down(&self, request: StopRequest) {
        self.spawner.db.do_send(ShutDown(request));
    }

    /// Shuts the database down and, unless this is the DB's own thread, blocks until it has stopped.
    pub fn stop(&self) {
        self.shut_down(StopRequest::Host);
        if self.db_thread != thread::current().id() {
            self.lifetime.block_until_stopped();
        }
    }

    /// Waits until the files are loaded. Returns false if the database stops instead.
    pub async fn loaded(&self) -> bool {
        self.lifetime.loaded().await
    }

    /// Waits until the files and listeners are closed, without keeping the database running.
    pub fn stopped(&self) -> impl Future<Output = Result<(), String>> + use<> {
        self.lifetime.stopped()
    }

    pub fn inject(&self, fault: Fault) {
        self.spawner.db.do_send(fault);
    }

    /// Returns how many keys and clients the watch registry holds, after it has handled its pending
    /// messages.
    pub async fn registry_size(&self) -> Option<usize> {
        self.spawner.db.send(GetRegistry).await.ok()?.send(Size).await.ok()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.stop();
    }
}

fn in_process_peer(id: ClientId) -> Peer {
    let (address, local_address) = (format!("in-process:{id}"), "in-process:0".into());
    Peer { address, local_address, ..Peer::default() }
}

async fn run(
    settings: Settings,
    host: SystemHost,
    running: Running,
    started: impl FnOnce(Spawner),
) {
    let count = if settings.io_threads > 1 { settings.io_threads } else { 0 };
    let io_threads = IoThreads((0..count).map(|_| Arbiter::new()).collect());
    let own = Some(Arbiter::current()).filter(|_| count == 0);
    let arbiters = io_threads.0.iter().map(Arbiter::handle).chain(own).collect();

    let (tls, engine) = (host.tls.clone(), Engine::new(settings, Box::new(host), &COMMAND_SET));
    let (admission, db) = (engine.admission(), Db::start(engine, tls, running.clone()));
    started(Spawner::new(db, admission, arbiters));
    running.stopping().await;
}

/// The threads of `io-threads`. They end when this is dropped.
struct IoThreads(Vec<Arbiter>);

impl Drop for IoThreads {
    fn drop(&mut self) {
        for arbiter in self.0.drain(..) {
            arbiter.stop();
            let _ = arbiter.join();
        }
    }
}
