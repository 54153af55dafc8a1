//! The library, through its public API alone.

mod actors;
mod cancelled_pops;
mod connections;
mod files;
#[cfg(feature = "group")]
mod group;
mod pool;
#[cfg(feature = "redis")]
mod redis_rs;
mod types;
mod wait;

use std::pin::pin;
use std::task::{Context, Waker};

use tuttidb::{Connection, Database, Settings};

use wait::wait_until;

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
