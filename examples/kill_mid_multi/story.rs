//! One kill, step by step. The indented lines are the actors' own trace of their messages.

use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, reload};
use tuttidb::unstable::{self, Fault};
use tuttidb::{Database, Settings};

use crate::Result;

async fn step(text: &str) {
    // Wait for the trace of the previous step to be printed.
    tokio::time::sleep(Duration::from_millis(30)).await;
    println!("\n{text}");
}

pub async fn tell() -> Result {
    let db = Database::open(Settings::default()).await?;
    let (mut victim, mut other) = (db.connect().await?, db.connect().await?);
    other.call::<()>(("MSET", "a", 100, "b", 0)).await?;
    let (level, handle) = reload::Layer::new(LevelFilter::TRACE);
    let indented = fmt::format::debug_fn(|line, field, value| match field.name() {
        "message" => write!(line, "    {value:?}"),
        _ => Ok(()),
    });
    let lines =
        fmt::layer().without_time().with_level(false).with_target(false).fmt_fields(indented);
    tracing_subscriber::registry().with(level).with(lines).init();

    step("Client 1 watches a, and starts to move 40 from a to b.").await;
    victim.call::<()>(("WATCH", "a")).await?;
    victim.call::<()>(["MULTI"]).await?;
    step("It queues the debit. The queue is in the client actor; the DB has none of it.").await;
    victim.call::<()>(("DECRBY", "a", 40)).await?;
    step("Its actor panics before the credit is queued. A drop guard tells the DB.").await;
    unstable::inject(&db, Fault::PanicClient(unstable::client_id(&victim)));
    step("Client 2 watches a, and writes it. The registry now notifies only the living.").await;
    other.call::<()>(("WATCH", "a")).await?;
    other.call::<()>(("INCRBY", "a", 0)).await?;
    step("It reads the balances.").await;
    let balances: Vec<i64> = other.call(("MGET", "a", "b")).await?;
    step(&format!("They are {balances:?}: there was nothing to undo.")).await;

    handle.reload(LevelFilter::OFF)?;
    if balances == [100, 0] { Ok(()) } else { Err("half of a transaction ran".into()) }
}
