//! An item that is served to a cancelled call goes back to its key.

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tuttidb::testing::Clock;
use tuttidb::typed::Commands;
use tuttidb::{Command, Connection, Database, Reply, Settings};

use crate::{open, wait_for_info, wait_until};

fn words(line: &str) -> Command {
    line.split(' ').collect::<Vec<_>>().into()
}

/// Starts `pop`, waits until it has changed what `read` shows, and then cancels it after `meanwhile`.
async fn cancel_once_served(
    (conn, pop): (&mut Connection, &str),
    (other, read): (&mut Connection, &str),
    meanwhile: impl AsyncFnOnce(&mut Connection),
) {
    let before: Reply = other.call(words(read)).await.unwrap();
    let mut call = pin!(conn.call::<Reply>(words(pop)));
    if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
        unreachable!("the DB runs on this thread, so it has not answered yet");
    }
    wait_until(pop, async || other.call::<Reply>(words(read)).await.unwrap() != before).await;
    meanwhile(other).await;
}

async fn open_here(settings: Settings) -> (Database, Connection, Connection) {
    let db = Database::open_on(settings, &actix::Arbiter::current()).await.unwrap();
    let (conn, other) = (db.connect().await.unwrap(), db.connect().await.unwrap());
    (db, conn, other)
}

#[actix::test]
async fn every_pop_is_put_back_as_it_was() {
    let list = "LPOP k,RPOP k 2,LPOP k 9,BLPOP x k 0,BRPOP k 0,LMPOP 2 x k LEFT COUNT 2,\
        BLMPOP 0 1 k RIGHT COUNT 9,BLMOVE k to LEFT RIGHT 0,LMOVE k k RIGHT LEFT,BRPOPLPUSH k to 0";
    let zset =
        "ZPOPMIN k,ZPOPMAX k 9,BZPOPMIN x k 0,BZPOPMAX k 0,ZMPOP 1 k MIN COUNT 2,BZMPOP 0 1 k MAX";
    for (fill, read, pops) in [
        ("RPUSH k a b c", "LRANGE k 0 -1", list),
        ("ZADD k 0.1 a 2 b inf c", "ZRANGE k 0 -1 WITHSCORES", zset),
        ("SADD k a b c", "SORT k ALPHA", "SPOP k,SPOP k 9"),
    ] {
        for (pop, protocol) in pops.split(',').flat_map(|pop| [(pop, 2), (pop, 3)]) {
            let (_db, mut conn, mut other) =
                open_here(Settings::default().clock(&Clock::new())).await;
            conn.call::<()>(("HELLO", protocol)).await.unwrap();
            for line in ["SELECT 3", fill, "EXPIRE k 100"] {
                conn.call::<()>(words(line)).await.unwrap();
            }
            other.call::<()>(("SELECT", 3)).await.unwrap();
            let before: Reply = other.call(words(read)).await.unwrap();
            cancel_once_served((&mut conn, pop), (&mut other, read), async |_| {}).await;
            assert_eq!(other.call::<Reply>(words(read)).await.unwrap(), before, "{pop}");
            assert_eq!(other.call::<i64>(("TTL", "k")).await.unwrap(), 100, "{pop}");
            assert_eq!(other.call::<i64>(["DBSIZE"]).await.unwrap(), 1, "{pop}");
        }
    }
}

#[actix::test]
async fn neither_acl_rules_nor_maxmemory_nor_a_pause_lose_the_item() {
    for (obstacle, end) in [
        ("ACL SETUSER default -lpush", "PING"),
        ("CONFIG SET maxmemory 1", "PING"),
        ("CLIENT PAUSE 100000 WRITE", "CLIENT UNPAUSE"),
        ("CLIENT KILL TYPE normal", "PING"),
    ] {
        let (_db, mut conn, mut other) = open_here(Settings::default()).await;
        other.rpush("k", "job").await.unwrap();
        let meanwhile = async |other: &mut Connection| other.call(words(obstacle)).await.unwrap();
        cancel_once_served((&mut conn, "BLPOP k 0"), (&mut other, "LLEN k"), meanwhile).await;
        other.call::<()>(words(end)).await.unwrap();
        wait_until(obstacle, async || other.llen("k").await.unwrap() == 1).await;
    }
}

#[actix::test]
async fn an_item_that_has_moved_on_is_not_put_back() {
    let (_db, mut conn, mut other) = open_here(Settings::default()).await;
    other.rpush("k", "job").await.unwrap();
    let take = async |other: &mut Connection| _ = other.del("to").await.unwrap();
    cancel_once_served((&mut conn, "BLMOVE k to LEFT LEFT 0"), (&mut other, "LLEN k"), take).await;
    assert_eq!(other.call::<i64>(["DBSIZE"]).await.unwrap(), 0);
}

#[actix::test]
async fn a_list_of_one_item_keeps_its_expiry_when_a_rotation_is_put_back() {
    let (_db, mut conn, mut other) = open_here(Settings::default().clock(&Clock::new())).await;
    other.rpush("k", "job").await.unwrap();
    other.expire("k", Duration::from_secs(100)).await.unwrap();
    let mut rotation = Box::pin(conn.call::<()>(words("LMOVE k k LEFT RIGHT")));
    assert!(rotation.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let stats = ("INFO", "commandstats");
    wait_until("LMOVE", async || other.call::<String>(stats).await.unwrap().contains("_lmove:"))
        .await;
    drop(rotation);
    assert_eq!(other.ttl("k").await.unwrap(), Some(Duration::from_secs(100)));
}

#[actix::test]
async fn a_shutdown_saves_the_items_that_nobody_has_received() {
    for (name, value) in [("appendonly", "yes"), ("save", "3600 1")] {
        let dir = tempfile::tempdir().unwrap();
        let settings = Settings::default().set("dir", dir.path().display()).unwrap();
        let settings = settings.set(name, value).unwrap();
        let (db, mut conn, mut other) = open_here(settings.clone()).await;
        other.call::<()>(words("RPUSH k received lost")).await.unwrap();
        conn.blpop::<()>("k", None).await.unwrap();
        let stop = async |_: &mut Connection| db.shutdown().await.unwrap();
        cancel_once_served((&mut conn, "BLPOP k 0"), (&mut other, "LLEN k"), stop).await;
        let (_db, mut conn, _) = open_here(settings).await;
        assert_eq!(conn.lrange::<String>("k", 0, -1).await.unwrap(), ["lost"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_that_keep_timing_out_get_each_job_once() {
    const JOBS: usize = 500;
    let ((db, mut producer), (sender, mut done)) =
        (open().await, tokio::sync::mpsc::unbounded_channel());
    let workers = [0, 1, 2].map(|seed| {
        let (pool, sender, mut rng) = (db.pool(), sender.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            let mut conn = pool.connect().await.unwrap();
            loop {
                let pop =
                    if rng.bool() { pool.blpop("jobs", None) } else { conn.blpop("jobs", None) };
                let patience = Duration::from_millis(rng.u64(..2));
                if let Ok(job) = tokio::time::timeout(patience, pop).await {
                    sender.send(job.unwrap().unwrap()).unwrap();
                }
            }
        })
    });
    for job in 0..JOBS {
        producer.rpush("jobs", job).await.unwrap();
        tokio::time::sleep(Duration::from_micros(100)).await;
    }
    wait_until("every job is done", async || done.len() >= JOBS).await;
    workers.iter().for_each(|worker| worker.abort());
    wait_for_info(&mut producer, "connected_clients:1").await;
    let mut jobs: Vec<usize> = std::iter::from_fn(|| done.try_recv().ok()).collect();
    jobs.sort_unstable();
    assert_eq!((jobs, producer.llen("jobs").await.unwrap()), ((0..JOBS).collect(), 0));
}

#[actix::test]
async fn an_item_that_is_served_as_its_pooled_connection_closes_goes_back_at_once() {
    let (db, _, mut other) = open_here(Settings::default()).await;
    let (pool, task) = (db.pool(), &mut Context::from_waker(Waker::noop()));
    for turns in 0..8 {
        let mut pop = Box::pin(pool.call::<Reply>(words("BLPOP k 0")));
        wait_until("it blocks", async || {
            assert!(pop.as_mut().poll(task).is_pending());
            other.call::<String>(("INFO", "clients")).await.unwrap().contains("blocked_clients:1")
        })
        .await;
        let mut push = Box::pin(other.call::<i64>(words("RPUSH k a b")));
        assert!(push.as_mut().poll(task).is_pending());
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
        drop(pop);
        push.await.unwrap();
        // A few round trips, which take far less than the time between two ticks.
        for _ in 0..4 {
            other.call::<()>(("PING",)).await.unwrap();
        }
        assert_eq!(other.call::<Vec<String>>(words("LPOP k 2")).await.unwrap(), ["a", "b"]);
    }
}
