//! Seeded random tests. Their commands come from the command table, so a new one is covered as
//! soon as it has a row. `TEST_SEED` varies a run, and `TEST_SCALE` multiplies its length.

#![cfg(feature = "lua")]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod additions;
mod arguments;
mod compare;
mod contents;
mod crowded;
mod damage;
mod differential;
mod exchange;
mod generator;
mod long_strings;
mod newer_commands;
mod pair;
mod replication;
mod restart;
mod rollback;
mod route;
mod sample;
mod stream;
mod values;

fn scaled(rounds: usize) -> usize {
    let scale = std::env::var("TEST_SCALE");
    let scale = scale.map_or(1, |scale| scale.parse().expect("TEST_SCALE is a number"));
    assert!(scale > 0, "with TEST_SCALE=0 the tests would pass without running");
    rounds * scale
}
