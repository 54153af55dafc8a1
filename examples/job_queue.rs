//! A job queue with live updates. Tasks share a pool, and wait for jobs under a timeout.
//!
//! `cargo run --release --example job_queue --features json`

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tuttidb::typed::Commands;
use tuttidb::{Compare, Database, Error, Json, Multi, Pool, Settings};

#[derive(Debug, Serialize, Deserialize)]
struct Job {
    id: i64,
    text: String,
}

#[derive(Debug, Serialize, Deserialize)]
struct Done {
    id: i64,
    words: usize,
}

async fn submit(pool: &Pool, text: &str) -> Result<(), Error> {
    let id = pool.incr_by("last-id", 1).await?;
    pool.rpush("todo", Json(Job { id, text: text.into() })).await.map(drop)
}

/// Works until the queue has been empty for a while. A job stays in `doing` until its result is stored.
async fn work(pool: Pool) -> Result<(), Error> {
    let next = || pool.blmove::<Json<Job>>("todo", "doing", None);
    // A job that arrives just as the timeout ends goes back to `todo`.
    while let Ok(next) = tokio::time::timeout(Duration::from_millis(300), next()).await {
        let Some(Json(job)) = next? else { continue };
        let done = Done { id: job.id, words: job.text.split_whitespace().count() };
        let mut finish = Multi::new();
        finish.require(Compare::Eq, 0, ("HEXISTS", "results", job.id));
        finish.lrem("doing", Json(&job));
        finish.hset("results", job.id, done.words);
        finish.publish("done", Json(&done));
        pool.exec(&finish).await?.committed()?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::open(Settings::default()).await?;
    let (pool, texts) = (db.pool(), ["one", "two words", "and three more"]);
    let mut updates = pool.subscribe(["done"]).await?;
    for text in texts {
        submit(&pool, text).await?;
    }
    let workers = [(); 2].map(|()| tokio::spawn(work(pool.clone())));
    for _ in texts {
        let Json(Done { id, words }) = updates.recv().await.ok_or("no more updates")?.parse()?;
        println!("job {id} has {words} words");
    }
    for worker in workers {
        worker.await??;
    }
    println!("{} jobs are left", pool.llen("todo").await? + pool.llen("doing").await?);
    Ok(db.shutdown().await?)
}
