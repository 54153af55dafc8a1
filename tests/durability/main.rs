//! What survives a crash, a damaged file and a disk that fails.

mod aof_commands;
mod check_aof;
mod crashes;
mod damage;
mod durable_replies;
mod faults;
mod fixtures;
mod foreign_files;
mod kills;
mod last_copy;
#[cfg(feature = "group")]
mod member_files;
mod snapshots;
#[path = "../support/mod.rs"]
mod support;
mod which_file;

use std::path::{Path, PathBuf};

use support::Client;
use support::disk::Operation;

const AOF: &[(&str, &str)] = &[("appendonly", "yes")];

/// The requests of transaction `number`, in a series that counts from 1. It writes to two
/// databases, so [`count_whole`] notices if only half of it was applied.
fn transaction(number: usize, extra: &str) -> String {
    format!("MULTI\n{extra}RPUSH numbers {number}\nSELECT 1\nINCR count\nSELECT 0\nEXEC")
}

/// Checks that the server holds the first N transactions of the series, each one complete, and
/// returns N.
#[track_caller]
fn count_whole(client: &mut Client) -> usize {
    client.run("SELECT 1");
    let count = client.int("GET count") as usize;
    let items = (1..=count).map(|number| format!(" ${} {number}", number.to_string().len()));
    assert_eq!(
        client.run("SELECT 0\nLRANGE numbers 0 -1"),
        format!("*{count}{}", items.collect::<String>())
    );
    count
}

fn rewrite(client: &mut Client) {
    assert_eq!(client.run("BGREWRITEAOF"), "+Background append only file rewriting started");
    client.wait_for_info("aof_rewrite_in_progress", "0");
}

/// The files of the AOF in `dir` whose names end in `end`.
fn aof_files(dir: &Path, end: &str) -> Vec<PathBuf> {
    let paths = dir.join("appendonlydir").read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().ends_with(end)).collect()
}

/// Runs [`transaction`] `number`, and checks that it commits on top of all the earlier ones.
#[track_caller]
fn commit(client: &mut Client, number: usize, extra: &str) {
    let extras = extra.lines().count();
    let expected = format!("*{}{} :{number} +OK :{number} +OK", 4 + extras, " +OK".repeat(extras));
    assert_eq!(client.run(&transaction(number, extra)), expected);
}

/// Checks that a test made each step of a rewrite or a save fail. Both write an RDB file and a
/// manifest, and rename at least the manifest into place.
#[track_caller]
fn assert_covers_file_replacement(failed: &[Operation]) {
    use Operation::{Create, Rename, Sync, SyncDir, Write};
    for (step, least) in [(Create, 2), (Write, 2), (Sync, 2), (SyncDir, 2), (Rename, 1)] {
        let times = failed.iter().filter(|operation| **operation == step).count();
        assert!(times >= least, "{step:?} failed {times} times in {failed:?}");
    }
    // Two files take five steps each, and both jobs do more than replace those two.
    assert!(failed.len() > 2 * 5, "only {failed:?} failed");
}
