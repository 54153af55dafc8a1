//! What the integration tests share: servers, a client, a simulated disk and a serializability
//! checker.

#![allow(dead_code, unused_imports)]

pub mod cases;
pub mod checker;
mod client;
pub mod cluster;
pub mod disk;
pub mod errors;
pub mod group;
mod process;
mod replica;
pub mod scripts;
mod server;

use std::time::{Duration, Instant};

pub use client::{Client, show};
pub use process::{Process, TUTTIDB, tuttidb_binary};
pub use replica::{MockReplica, replica_of};
pub use server::{Server, block_on};
pub use tuttidb_proto::Reply;

/// Far longer than anything should take, so that a test fails instead of hanging.
pub const TIMEOUT: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "'{words}' is not in: {text}");
}

/// The seed of a random test. `TEST_SEED` replays or varies it.
pub fn seed() -> u64 {
    let seed =
        std::env::var("TEST_SEED").map_or(1, |seed| seed.parse().expect("TEST_SEED is a number"));
    println!("TEST_SEED={seed}");
    seed
}
