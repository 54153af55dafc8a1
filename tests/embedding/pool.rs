//! The shared handle, its subscriptions, and the clock for tests.

use std::time::Duration;

use tuttidb::testing::{Clock, Server};
use tuttidb::typed::Commands;
use tuttidb::{Database, Error, ErrorKind, Multi, Retry, Settings};

use crate::{open, wait_for_info};

#[tokio::test(flavor = "multi_thread")]
async fn tasks_that_share_a_pool_lose_no_update_while_another_blocks() {
    let pool = open().await.0.pool();
    let blocked = tokio::spawn(pool.blpop::<i64>("total", None));
    let tasks = [(); 8].map(|()| {
        let pool = pool.clone();
        tokio::spawn(async move {
            for _ in 0..25 {
                let add_one = pool.transact(["n"], Retry::default().attempts(1000), async |tx| {
                    let n = tx.now().get("n").await?.unwrap_or(0);
                    Ok::<_, Error>(tx.set("n", n + 1))
                });
                let _ = add_one.await.unwrap();
            }
        })
    });
    for task in tasks {
        task.await.unwrap();
    }
    pool.rpush("total", pool.get::<i64>("n").await.unwrap().unwrap()).await.unwrap();
    assert_eq!(blocked.await.unwrap().unwrap(), Some(200));
}

#[tokio::test]
async fn no_call_changes_a_shared_connection_for_the_next() {
    let (db, mut conn) = open().await;
    let pool = db.pool();
    for line in ["select 1", "MULTI", "WATCH k", "HELLO 3", "CLIENT SETNAME x", "WAIT 1 0", "RESET"]
    {
        let command: Vec<&str> = line.split(' ').collect();
        assert!(pool.call::<()>(command.clone()).await.is_err(), "{line}");
        assert!(pool.exec(Multi::new().queue(command.clone())).await.is_err(), "{line}");
        let read =
            pool.transact(["k"], Retry::default(), async |tx| tx.read::<()>(&command[..]).await);
        assert!(read.await.is_err(), "{line}");
    }
    assert!(pool.call::<()>(("TX.ONCE", "receipt", 1)).await.is_err());
    pool.set("k", 1).await.unwrap();

    conn.call::<()>(("CLIENT", "KILL", "TYPE", "normal")).await.unwrap();
    conn.call::<()>(["PING"]).await.unwrap();
    assert_eq!((conn.get("k").await.unwrap(), pool.get("k").await.unwrap()), (Some(1), Some(1)));
}

#[tokio::test]
async fn a_nested_transaction_cannot_end_the_watches_around_it() {
    let pool = open().await.0.pool();
    let once = Retry::default().attempts(1);
    let outer = pool.transact(["n"], once, async |tx| {
        assert!(tx.now().exec(Multi::new().queue(("INCR", "a"))).await.is_err());
        assert!(tx.now().transaction().queue(("INCR", "a")).exec().await.is_err());
        assert!(tx.now().transaction().watch(["a"]).await.is_err());
        pool.set("n", 10).await?;
        Ok::<_, Error>(tx.set("n", 1))
    });
    assert_eq!(outer.await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(pool.mget(["n", "a"]).await.unwrap(), [Some(10), None]);
    pool.exec(Multi::new().queue(("INCR", "a"))).await.unwrap().committed().unwrap();
}

#[tokio::test]
async fn a_pool_and_its_subscriptions_log_in_by_their_setup() {
    let db =
        Database::open(Settings::default().set("requirepass", "secret").unwrap()).await.unwrap();
    assert_eq!(db.pool().subscribe(["a"]).await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!(db.pool().publish("a", 1).await.unwrap_err().kind(), ErrorKind::Denied);
    let pool = db.pool().with_setup(("HELLO", 3, "AUTH", "default", "secret"));
    let mut messages = pool.subscribe(["a", "b"]).await.unwrap();
    assert_eq!(pool.publish("b", 1).await.unwrap(), 1);
    assert_eq!(messages.recv().await.unwrap().channel, b"b");
    db.shutdown().await.unwrap();
    assert_eq!(messages.recv().await, None);
}

#[tokio::test]
async fn a_subscription_that_falls_too_far_behind_ends_without_a_gap() {
    let (db, mut conn) = open().await;
    conn.call::<()>(("CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"))
        .await
        .unwrap();
    let mut messages = db.pool().subscribe(["a"]).await.unwrap();
    for number in 0..200 {
        conn.publish("a", format!("{number:010000}")).await.unwrap();
    }
    wait_for_info(&mut conn, "connected_clients:1").await;
    let mut count = 0;
    while let Some(message) = messages.recv().await {
        assert_eq!(message.parse::<usize>().unwrap(), count);
        count += 1;
    }
    assert!((1..200).contains(&count));
}

#[tokio::test]
async fn moving_the_clock_expires_keys_and_ends_waits() {
    let (clock, moment) = (Clock::new(), Duration::from_millis(5));
    let pool = Database::open(Settings::default().clock(&clock)).await.unwrap().pool();
    let mut events = pool.keyspace_events("job").await.unwrap();
    pool.set("other__:job", 1).await.unwrap();
    pool.with_setup(("SELECT", 2)).set_ex("job", 1, moment).await.unwrap();
    let waiting = tokio::spawn(pool.blpop::<()>("empty", moment));
    wait_for_info(&mut pool.connect().await.unwrap(), "blocked_clients:1").await;

    clock.set(clock.now() + 2 * moment);
    assert_eq!(waiting.await.unwrap().unwrap(), None);
    for name in ["set", "expire", "expired"] {
        let event = events.recv().await.unwrap();
        assert_eq!((event.db, &event.key[..], &*event.event), (2, &b"job"[..], name));
    }
}

#[tokio::test]
async fn a_test_server_leaves_no_port_or_file_behind() {
    let server = Server::start().unwrap();
    let (pool, address) = (server.database().pool(), server.address());
    pool.call::<()>(["SAVE"]).await.unwrap();
    let (_, dir): ((), String) = pool.call(("CONFIG", "GET", "dir")).await.unwrap();
    assert!(std::path::Path::new(&dir).join("dump.rdb").exists());
    drop(server);
    assert!(std::net::TcpStream::connect(address).is_err() && !std::fs::exists(dir).unwrap());
}
