//! Connections and their transactions.

use tuttidb::typed::Commands;
use tuttidb::{
    Command, Compare, Database, Error, ErrorKind, Multi, Outcome, Reply, Retry, Settings,
};

use crate::{cancel, open, wait_for_info};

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

#[tokio::test]
async fn inside_a_raw_multi_the_typed_calls_fail_and_run_nothing() {
    let (_db, mut conn) = open().await;
    conn.call::<()>(["MULTI"]).await.unwrap();
    conn.call::<()>(("INCR", "raw")).await.unwrap();
    let exec = conn.transaction().queue(("INCR", "n")).exec().await;
    let read = conn.transaction().read::<()>(("INCR", "n")).await;
    let errors = [
        exec.unwrap_err(),
        read.unwrap_err(),
        conn.exec(Multi::new().queue(("INCR", "n"))).await.unwrap_err(),
        conn.watch_loop(["n"], Retry::default(), async |_| Ok(())).await.unwrap_err(),
        conn.incr_by("n", 1).await.unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("a MULTI is open") && !error.may_have_committed());
    }
    assert_eq!(conn.call::<Vec<i64>>(["EXEC"]).await.unwrap(), [1]);
    assert!(!conn.exists("n").await.unwrap());
}

#[tokio::test]
async fn an_error_that_can_follow_a_commit_says_so() {
    let (db, mut conn) = open().await;
    assert!(conn.call::<i64>(("SET", "k", 1)).await.unwrap_err().may_have_committed());
    db.shutdown().await.unwrap();
    let closed = conn.transaction().queue(("INCR", "k")).exec().await.unwrap_err();
    assert!(closed.may_have_committed() && closed.to_string().contains("unknown"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_loop_whose_closure_borrows_can_be_spawned() {
    let (db, mut conn) = open().await;
    let task = tokio::spawn(async move {
        let (key, mut attempts) = (String::from("n"), 0);
        let (name, pool): (&str, _) = (&key, db.pool());
        let outcome = conn.watch_loop([&key], Retry::default(), async |tx| {
            attempts += 1;
            let n: Option<i64> = tx.read(("GET", &key)).await?;
            tx.queue(("SET", name, n.unwrap_or(0) + 1));
            Ok(())
        });
        outcome.await?.committed()?;
        let own = conn.transact([name], Retry::default(), async |tx| {
            attempts += 1;
            Ok::<_, Error>(tx.incr_by(&key, 1))
        });
        let (sum, outcome) = own.await?;
        let shared = pool.transact([name], Retry::default(), async |tx| tx.now().get(name).await);
        Ok::<(i64, Option<i64>, i32), Error>((outcome.get(sum)?, shared.await?.0, attempts))
    });
    assert_eq!(task.await.unwrap().unwrap(), (2, Some(2), 2));
}

#[tokio::test]
async fn transact_gives_no_value_and_writes_nothing_unless_all_of_it_commits() {
    let (_db, mut conn) = open().await;
    conn.rpush("list", 1).await.unwrap();
    for kind in [ErrorKind::WrongType, ErrorKind::ConditionFailed, ErrorKind::Conflict] {
        let result = conn.transact(["n"], Retry::default().attempts(2), async |tx| {
            tx.set("written", 1);
            match kind {
                ErrorKind::WrongType => _ = tx.incr_by("list", 1),
                ErrorKind::ConditionFailed => _ = tx.require(Compare::Gt, 1, ("LLEN", "list")),
                _ => _ = tx.now().incr_by("n", 1).await?,
            }
            Ok::<_, Error>("sold")
        });
        assert_eq!(result.await.unwrap_err().kind(), kind);
    }
    assert!(!conn.exists("written").await.unwrap());
}
