//! The library, through its public API alone.

mod actors;
mod cancelled_pops;
mod connections;
mod files;
mod pool;
#[cfg(feature = "redis")]
mod redis_rs;
mod types;

use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tuttidb::{Connection, Database, Settings};

async fn open() -> (Database, Connection) {
    let db = Database::open(Settings::default()).await.unwrap();
    let conn = db.connect().await.unwrap();
    (db, conn)
}

async fn wait_for_info(conn: &mut Connection, line: &str) {
    let shown = format!("\n{line}\r");
    wait_until(line, async || conn.call::<String>(["INFO"]).await.unwrap().contains(&shown)).await;
}

/// Starts a call, and drops it before it is answered.
fn cancel(future: impl Future) {
    let _ = pin!(future).poll(&mut Context::from_waker(Waker::noop()));
}

async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect(what);
}
