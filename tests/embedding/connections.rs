//! The library, through its public API alone.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use actix::{Actor, Handler};
use tokio::sync::mpsc;
use tuttidb::{
    Command, Compare, Connection, Database, Dirty, Error, Outcome, Reply, Request, Retry, Settings,
};

async fn open() -> (Database, Connection) {
    let db = Database::open(Settings::default()).await.unwrap();
    let conn = db.connect().await.unwrap();
    (db, conn)
}

async fn wait_for_info(conn: &mut Connection, line: &str) {
    let wait = async {
        while !conn.call::<String>(["INFO"]).await.unwrap().contains(&format!("\n{line}\r")) {}
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect(line);
}

/// Starts a call, and drops it before it is answered.
fn cancel(future: impl Future) {
    let _ = pin!(future).poll(&mut Context::from_waker(Waker::noop()));
}

#[tokio::test]
async fn databases_in_one_process_are_independent() {
    let ((first, mut a), (_second, mut b)) = (open().await, open().await);
    a.call::<()>(("SET", "k", 1)).await.unwrap();
    first.shutdown().await.unwrap();
    assert!(matches!(a.call::<()>(["PING"]).await, Err(Error::Closed)));
    assert!(matches!(first.connect().await, Err(Error::Closed)));
    assert_eq!(b.call::<Option<i64>>(("GET", "k")).await.unwrap(), None);
}

#[tokio::test]
async fn outcomes_tell_a_rollback_a_condition_and_a_refusal_apart() {
    let (_db, mut conn) = open().await;
    let outcome =
        conn.transaction().atomic().queue(("SET", "k", "v")).queue(("INCR", "k")).exec().await;
    assert!(
        matches!(outcome, Ok(Outcome::RolledBack { position: 2, error, .. }) if error.code() == "ERR")
    );
    let outcome =
        conn.transaction().queue(("INCR", "k")).require(Compare::Gt, 1, ("GET", "k")).exec().await;
    assert!(matches!(outcome, Ok(Outcome::ConditionFailed { position: 2, .. })));
    for command in [Command::new("NOPE"), Command::new("EXEC"), Command::new("TX.DURABLE")] {
        assert!(matches!(
            conn.transaction().queue(("INCR", "k")).queue(command).exec().await,
            Err(Error::Server(_))
        ));
    }
    let outcome = conn
        .transaction()
        .require(Compare::Eq, 0, ("EXISTS", "k"))
        .queue(("INCR", "k"))
        .exec()
        .await;
    assert_eq!(outcome.unwrap(), Outcome::Committed(vec![Reply::Int(1)]));
}

#[tokio::test(flavor = "multi_thread")]
async fn watch_loops_on_spawned_tasks_lose_no_update() {
    let (db, mut conn) = open().await;
    let increment = async |db: Database| {
        let mut conn = db.connect().await.unwrap();
        for _ in 0..25 {
            let outcome = conn.watch_loop(["n"], Retry::default().attempts(1000), async |tx| {
                let n: Option<i64> = tx.read(("GET", "n")).await?;
                tx.queue(("SET", "n", n.unwrap_or(0) + 1));
                Ok(())
            });
            assert!(matches!(outcome.await, Ok(Outcome::Committed(_))));
        }
    };
    for task in [(); 4].map(|()| tokio::spawn(increment(db.clone()))) {
        task.await.unwrap();
    }
    assert_eq!(conn.call::<i64>(("GET", "n")).await.unwrap(), 100);
}

#[tokio::test]
async fn a_transaction_whose_multi_is_refused_runs_nothing() {
    for denied in ["-multi", "-@transaction"] {
        let (_db, mut conn) = open().await;
        conn.call::<()>(("ACL", "SETUSER", "default", denied)).await.unwrap();
        let outcome = conn.transaction().queue(("INCR", "n")).exec().await;
        assert!(matches!(outcome, Err(Error::Server(error)) if error.code() == "NOPERM"));
        let refused = conn.call::<()>(["MULTI"]).await;
        assert!(matches!(refused, Err(Error::Server(error)) if error.code() == "NOPERM"));
        assert_eq!(conn.call::<i64>(("INCR", "n")).await.unwrap(), 1);
    }
}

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

#[tokio::test]
async fn a_watch_loop_gives_up_after_its_last_attempt() {
    let (_db, mut conn) = open().await;
    let outcome = conn
        .watch_loop(["n"], Retry::default().attempts(3), async |tx| tx.read(("INCR", "n")).await);
    assert!(matches!(outcome.await, Err(Error::Contended { attempts: 3, .. })));
}

#[tokio::test]
async fn a_cancelled_call_leaves_no_reply_watch_or_waiter_behind() {
    let (db, mut conn) = open().await;
    cancel(conn.transaction().queue(("INCR", "a")).queue(("INCR", "b")).exec());
    cancel(conn.transaction().watch(["a"]));
    cancel(conn.call::<()>(("BLPOP", "jobs", 0)));
    assert_eq!(conn.call::<Vec<i64>>(("MGET", "a", "b")).await.unwrap(), [1, 1]);
    wait_for_info(&mut conn, "watched_keys:0").await;

    let mut other = db.connect().await.unwrap();
    cancel(other.call::<()>(("BLPOP", "jobs", 0)));
    drop(other);
    wait_for_info(&mut conn, "connected_clients:1").await;
    conn.call::<()>(("RPUSH", "jobs", "j")).await.unwrap();
    assert_eq!(conn.call::<i64>(("LLEN", "jobs")).await.unwrap(), 1);
}

#[tokio::test]
async fn commands_without_exactly_one_reply_are_refused() {
    let (_db, mut conn) = open().await;
    for command in
        [&["SUBSCRIBE", "a", "b"][..], &["MONITOR"], &["CLIENT", "REPLY", "OFF"], &["SYNC"]]
    {
        assert!(
            conn.call::<()>(command)
                .await
                .unwrap_err()
                .to_string()
                .ends_with("needs a connection over a socket")
        );
    }
    assert_eq!(conn.call::<String>(("ECHO", "x")).await.unwrap(), "x");
}

#[tokio::test]
async fn dropping_the_last_handle_flushes_the_aof_and_frees_the_directory() {
    let dir = tempfile::tempdir().unwrap();
    let settings = Settings::default()
        .set("dir", dir.path().display())
        .and_then(|it| it.set("appendonly", "yes"))
        .unwrap();
    for count in 1..=2 {
        let mut conn = Database::open(settings.clone()).await.unwrap().connect().await.unwrap();
        assert!(matches!(Database::open(settings.clone()).await, Err(Error::Failed(_))));
        let outcome = conn.transaction().durable().queue(("INCR", "n")).exec().await;
        assert_eq!(outcome.unwrap(), Outcome::Committed(vec![Reply::Int(count)]));
    }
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

#[cfg(feature = "redis")]
#[tokio::test]
async fn code_for_redis_rs_runs_unchanged() {
    use redis::AsyncCommands;

    let (_db, mut conn) = open().await;
    let () = conn.set("k", "text").await.unwrap();
    let counts: (i64, i64) =
        redis::pipe().atomic().incr("a", 1).incr("a", 2).query_async(&mut conn).await.unwrap();
    assert_eq!(counts, (1, 3));
    let undone = redis::pipe()
        .atomic()
        .cmd("TX.ATOMIC")
        .incr("a", 1)
        .incr("k", 1)
        .exec_async(&mut conn)
        .await;
    assert!(undone.is_err());
    assert_eq!(conn.get::<_, i64>("a").await.unwrap(), 3);
}
