//! The database among an application's own actors.

use std::net::{TcpListener, TcpStream};

use actix::{Actor, Arbiter, AsyncContext, Handler, Recipient};
use tokio::sync::mpsc;
use tuttidb::typed::Commands;
use tuttidb::{Closed, Database, Dirty, Error, Multi, Published, Reply, Request, Settings};

use crate::{open, wait_for_info, wait_until};

#[actix::test]
async fn a_blocking_request_that_is_dropped_stops_waiting() {
    let (db, mut other) = open().await;
    let address = db.connect().await.unwrap().into_recipient();
    let waiting = address.send(Request::new(("BLPOP", "jobs", 0)));
    wait_for_info(&mut other, "blocked_clients:1").await;
    drop(waiting);
    wait_for_info(&mut other, "blocked_clients:0").await;
    assert_eq!(
        address.send(Request::new(("RPUSH", "jobs", 1))).await.unwrap().unwrap(),
        Reply::Int(1)
    );
}

struct Listener(mpsc::UnboundedSender<Dirty>);

impl Actor for Listener {
    type Context = actix::Context<Self>;
}

impl Handler<Dirty> for Listener {
    type Result = ();

    fn handle(&mut self, dirty: Dirty, _: &mut Self::Context) {
        self.0.send(dirty).unwrap();
    }
}

#[actix::test]
async fn an_actor_sends_requests_and_hears_of_a_dirty_watch() {
    let ((db, mut conn), (sender, mut notices)) = (open().await, mpsc::unbounded_channel());
    conn.notify(Listener(sender).start().recipient());
    let address = conn.into_recipient();
    address.send(Request::new(("WATCH", "k"))).await.unwrap().unwrap();
    db.connect().await.unwrap().call::<()>(("SET", "k", 1)).await.unwrap();
    assert_eq!(notices.recv().await.unwrap().key, b"k");
    for reply in [Reply::Null, Reply::Array(vec![Reply::Int(2)])] {
        assert_eq!(
            address.send(Request::transaction([("INCR", "k")])).await.unwrap().unwrap(),
            reply
        );
    }
}

/// An actor that owns a connection, and hears from it.
struct Owner {
    _database: Recipient<Request>,
    closed: mpsc::UnboundedSender<Closed>,
}

impl Actor for Owner {
    type Context = actix::Context<Self>;
}

impl Handler<Dirty> for Owner {
    type Result = ();

    fn handle(&mut self, _: Dirty, _: &mut Self::Context) {}
}

impl Handler<Published> for Owner {
    type Result = ();

    fn handle(&mut self, _: Published, _: &mut Self::Context) {}
}

impl Handler<Closed> for Owner {
    type Result = ();

    fn handle(&mut self, closed: Closed, _: &mut Self::Context) {
        self.closed.send(closed).unwrap();
    }
}

#[actix::test]
async fn an_actor_that_hears_from_its_own_connections_still_stops() {
    let ((db, mut conn), (closed, mut heard)) = (open().await, mpsc::unbounded_channel());
    let mut other = db.connect().await.unwrap();
    let owner = Owner::create(|ctx| {
        conn.notify_dirty(&ctx.address());
        conn.notify_closed(&ctx.address());
        Owner { _database: conn.into_recipient(), closed }
    });
    db.pool().subscribe(["kept"]).await.unwrap().forward(&owner);
    let doomed = db.pool().subscribe(["doomed"]).await.unwrap();
    let id = doomed.id();
    doomed.forward(&owner);
    other.call::<()>(("CLIENT", "KILL", "ID", id)).await.unwrap();
    assert_eq!(heard.recv().await.unwrap().id, id);

    drop(owner);
    wait_for_info(&mut other, "connected_clients:1").await;
    assert_eq!(heard.recv().await, None);
}

#[actix::test]
async fn the_address_of_a_killed_connection_is_no_longer_connected() {
    let (db, mut other) = open().await;
    let conn = db.connect().await.unwrap();
    let (id, address) = (conn.id(), conn.into_recipient());
    let waiting = address.send(Request::new(("BLPOP", "jobs", 0)));
    wait_for_info(&mut other, "blocked_clients:1").await;
    other.call::<()>(("CLIENT", "KILL", "ID", id)).await.unwrap();
    assert!(matches!(waiting.await, Ok(Err(Error::Closed))));
    wait_until("the actor stops", async || !address.connected()).await;
}

#[actix::test]
async fn a_blocked_connection_fills_its_mailbox_and_then_runs_all_that_it_took() {
    let (db, mut other) = open().await;
    let address = db.connect().await.unwrap().into_actor();
    address.do_send(Request::new(("BLPOP", "jobs", 0)));
    let mut taken = 0;
    for _ in 0..1000 {
        taken += i64::from(address.try_send(Request::new(("INCR", "n"))).is_ok());
        tokio::task::yield_now().await;
    }
    assert!((255..300).contains(&taken), "{taken}");
    drop(address);
    other.rpush("jobs", 1).await.unwrap();
    wait_for_info(&mut other, "connected_clients:1").await;
    assert_eq!(other.get("n").await.unwrap(), Some(taken));
}

#[actix::test]
async fn requests_that_were_given_up_count_towards_the_bound() {
    let (db, mut other) = open().await;
    let address = db.connect().await.unwrap().into_actor();
    address.do_send(Request::new(("BLPOP", "jobs", 0)));
    for _ in 0..1000 {
        let request = address.send(Request::new(("INCR", "n")));
        tokio::task::yield_now().await;
        drop(request);
    }
    other.rpush("jobs", 1).await.unwrap();
    let ran: i64 = address.incr_by("n", 0).await.unwrap();
    assert!((1..300).contains(&ran), "{ran}");
}

#[actix::test]
async fn a_transaction_message_inside_a_raw_multi_runs_nothing() {
    let (db, mut other) = open().await;
    let address = db.connect().await.unwrap().into_actor();
    address.send(Request::new(["MULTI"])).await.unwrap().unwrap();
    assert!(address.send(Request::transaction([("INCR", "n")])).await.unwrap().is_err());
    assert!(address.send(Multi::new().queue(("INCR", "n")).clone()).await.unwrap().is_err());
    address.send(Request::new(["EXEC"])).await.unwrap().unwrap();
    assert!(!other.exists("n").await.unwrap());
}

#[actix::test]
async fn a_shutdown_on_a_borrowed_arbiter_frees_the_port_and_the_directory() {
    let (dir, other_thread) = (tempfile::tempdir().unwrap(), Arbiter::new());
    let settings = Settings::default().persistent(dir.path()).unwrap();
    for (run, arbiter) in (1..).zip([Arbiter::current(), other_thread.handle(), Arbiter::current()])
    {
        let settings = settings.clone().set("io-threads", run).unwrap();
        let db = Database::open_on(settings, &arbiter).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap();
        db.serve(listener).unwrap();
        let mut conn = db.connect().await.unwrap();
        assert_eq!(conn.incr_by("runs", 1).await.unwrap(), run);
        db.shutdown().await.unwrap();
        assert!(TcpStream::connect(port).is_err());
        assert!(matches!(conn.incr_by("runs", 1).await, Err(Error::Closed)));
        assert!(matches!(db.connect().await, Err(Error::Closed)));
    }
    assert!(other_thread.stop(), "the application's arbiter is still running");
}

#[test]
fn a_system_that_ends_first_takes_no_data_with_it() {
    for (name, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        let dir = tempfile::tempdir().unwrap();
        let settings = Settings::default().set("dir", dir.path().display()).unwrap();
        let settings = settings.set(name, value).unwrap();
        for run in 1..=3 {
            let db = actix::System::new().block_on(async {
                let db = Database::open_on(settings.clone(), &Arbiter::current()).await.unwrap();
                assert_eq!(db.pool().incr_by("runs", 1).await.unwrap(), run);
                db.pool().call::<()>(["BGREWRITEAOF"]).await.unwrap();
                db
            });
            actix::System::new().block_on(db.stopped()).unwrap();
        }
    }
}

#[test]
fn a_panic_of_the_application_takes_no_data_with_it() {
    let dir = tempfile::tempdir().unwrap();
    let settings = Settings::default().set("dir", dir.path().display()).unwrap();
    let settings = settings.set("save", "3600 1").unwrap();
    for run in 1..=2 {
        let (settings, (sender, runs)) = (settings.clone(), std::sync::mpsc::channel());
        let application = std::thread::spawn(move || {
            actix::System::new().block_on(async {
                let db = Database::open_on(settings, &Arbiter::current()).await.unwrap();
                sender.send(db.pool().incr_by("runs", 1).await.unwrap()).unwrap();
                panic!("a fault of the application");
            })
        });
        assert!(application.join().is_err());
        assert_eq!(runs.recv(), Ok(run));
    }
}
