//! Code written for redis-rs, on a connection and on a pool.

use redis::aio::{ConnectionLike, transaction_async};
use redis::{AsyncCommands, Pipeline, RedisResult, cmd};
use tuttidb::Pool;

use crate::open;

#[tokio::test]
async fn code_for_redis_rs_runs_unchanged() {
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

async fn watch(conn: &mut Pool) {
    cmd("WATCH").arg("n").exec_async(conn).await.unwrap();
}

async fn increment(conn: &mut impl ConnectionLike) -> RedisResult<Option<(i64,)>> {
    redis::pipe().atomic().incr("n", 1).query_async(conn).await
}

#[tokio::test]
async fn an_atomic_pipeline_inside_a_raw_multi_runs_nothing() {
    let (_db, mut conn) = open().await;
    cmd("MULTI").exec_async(&mut conn).await.unwrap();
    assert!(increment(&mut conn).await.is_err());
    assert!(cmd("EXEC").query_async::<Vec<i64>>(&mut conn).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn transaction_async_on_clones_of_a_pool_loses_no_update() {
    let mut pool = open().await.0.pool();
    let add_one = |mut conn: Pool, mut pipe: Pipeline| async move {
        let n: Option<i64> = conn.get("n").await?;
        pipe.set("n", n.unwrap_or(0) + 1).query_async::<Option<()>>(&mut conn).await
    };
    let work = move |pool: Pool| async move {
        for _ in 0..25 {
            let one = || transaction_async(pool.clone(), &["n"], add_one);
            tokio::try_join!(one(), one()).unwrap();
        }
    };
    for task in [(); 4].map(|()| tokio::spawn(work(pool.clone()))) {
        task.await.unwrap();
    }
    assert_eq!(pool.get::<_, i64>("n").await.unwrap(), 200);
}

#[tokio::test]
async fn another_task_neither_ends_a_watch_nor_is_bound_by_it() {
    let mut pool = open().await.0.pool();
    let mut earlier_clone = pool.clone();
    watch(&mut pool).await;
    let other = tokio::spawn(async move { increment(&mut earlier_clone).await });
    assert_eq!(other.await.unwrap().unwrap(), Some((1,)));
    assert_eq!(increment(&mut pool).await.unwrap(), None);
}

#[tokio::test]
async fn a_transaction_that_would_miss_its_watch_is_an_error() {
    let mut pool = open().await.0.pool();

    watch(&mut pool).await;
    let mut later_clone = pool.clone();
    tokio::spawn(async move { increment(&mut later_clone).await }).await.unwrap().unwrap();
    assert!(increment(&mut pool).await.is_err(), "a clone has ended the watch");

    watch(&mut pool.clone()).await;
    assert!(increment(&mut pool.clone()).await.is_err(), "the watch went with its handle");

    let mut sibling = pool.clone();
    watch(&mut pool).await;
    assert!(increment(&mut sibling).await.is_err(), "another handle has the watch");
    assert!(pool.exec(tuttidb::Multi::new().queue(("INCR", "n"))).await.is_err());
    assert_eq!(increment(&mut pool).await.unwrap(), Some((2,)));
    assert_eq!(increment(&mut sibling).await.unwrap(), Some((3,)));
}

#[tokio::test]
async fn a_task_whose_watch_another_has_ended_on_the_same_handle_gets_an_error() {
    for watches_again in [false, true] {
        let mut pool = open().await.0.pool();
        watch(&mut pool).await;
        let other = tokio::spawn(async move {
            watch(&mut pool).await;
            increment(&mut pool).await.unwrap();
            if watches_again {
                watch(&mut pool).await;
            }
            pool
        });
        let mut pool = other.await.unwrap();
        assert!(increment(&mut pool).await.is_err());
        watch(&mut pool).await;
        assert_eq!(increment(&mut pool).await.unwrap(), Some((2,)));
    }
}

#[tokio::test]
async fn transaction_async_may_commit_from_another_task() {
    let mut pool = open().await.0.pool();
    let spawn = |mut conn: Pool, _| async move {
        tokio::spawn(async move { increment(&mut conn).await }).await.unwrap()
    };
    assert_eq!(transaction_async(pool.clone(), &["n"], spawn).await.unwrap(), (1,));
    assert_eq!(increment(&mut pool).await.unwrap(), Some((2,)));
}

#[tokio::test]
async fn a_pool_takes_multi_and_wait_only_within_one_pipeline() {
    let mut pool = open().await.0.pool();
    assert!(cmd("MULTI").exec_async(&mut pool).await.is_err());
    assert!(cmd("WAIT").arg(0).arg(0).exec_async(&mut pool).await.is_err());
    let mut whole = redis::pipe();
    whole.cmd("MULTI").incr("n", 1).cmd("EXEC").cmd("WAIT").arg(0).arg(0);
    whole.exec_async(&mut pool).await.unwrap();
    assert_eq!(pool.get::<_, i64>("n").await.unwrap(), 1);
}

#[tokio::test]
async fn the_connection_of_a_pools_transaction_refuses_what_the_pool_does() {
    let mut pool = open().await.0.pool();
    let () = pool.set("n", 1).await.unwrap();
    let selects = pool.transact(["n"], tuttidb::Retry::default(), async |tx| {
        let alone = cmd("SELECT").arg(1).exec_async(tx.now()).await;
        let piped = redis::pipe().get("n").cmd("SELECT").arg(1).exec_async(tx.now()).await;
        let n: Option<i64> = tx.now().get("n").await.unwrap();
        Ok::<_, tuttidb::Error>((alone.is_err(), piped.is_err(), n))
    });
    assert_eq!(selects.await.unwrap().0, (true, true, Some(1)));
    assert_eq!(pool.get::<_, Option<i64>>("n").await.unwrap(), Some(1));
}
