//! A bank whose actors you can watch, and break, in a browser.
//!
//! `cargo run --release --example live_bank [PORT]`
//!
//! | File | Job |
//! |---|---|
//! | `bank.rs` | Tellers make slow transfers, and an auditor reads the total. |
//! | `faults.rs` | What the three buttons do |
//! | `collector.rs`, `board.rs` | The actors' `tracing` events become what the page shows. |
//! | `web.rs`, `page/` | The page, served on loopback |

mod bank;
mod board;
mod collector;
mod faults;
mod web;

use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use tracing_subscriber::prelude::*;
use tuttidb::{Database, Settings};

use crate::bank::Bank;
use crate::board::SharedBoard;
use crate::collector::Collector;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[actix_web::main]
async fn main() -> Result {
    const USAGE: &str = "usage: live_bank [PORT]";
    let port = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => 8080,
        [port] => port.parse().map_err(|_| USAGE)?,
        _ => return Err(USAGE.into()),
    };
    let http = TcpListener::bind(("127.0.0.1", port))
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;

    let board = SharedBoard::default();
    tracing_subscriber::registry().with(Collector(board.clone())).init();
    let db = Database::open(Settings::default()).await?;
    // Only a socket can lose a reply. A Unix socket does so without opening a second port.
    let dir = tempfile::tempdir()?;
    let socket = dir.path().join("socket");
    db.serve_unix(UnixListener::bind(&socket)?)?;

    let bank = Bank { db: db.clone(), board, socket };
    bank.open().await?;
    println!("Open http://{}", http.local_addr()?);
    web::serve(http, bank).await?;
    Ok(db.shutdown().await?)
}
