//! The AOF reader accepts a file or says where it is damaged, and truncating the file there repairs
//! it.

#![no_main]

use std::fs;

use tempfile::TempDir;
use tuttidb_engine::command_table;
use tuttidb_engine::disk::FileSystem;
use tuttidb_engine::recovery::check;

/// Builds the checksum line for one write. Mutation alone would never get the checksums right.
fn frame(records: &[u8]) -> Vec<u8> {
    let line = format!("#tuttidb:1 {:012x} {:08x} ", records.len(), crc32fast::hash(records));
    let own = format!("{:08x}\r\n", crc32fast::hash(line.as_bytes()));
    [line.as_bytes(), own.as_bytes(), records].concat()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [cut, data @ ..] = data else { return };
    let parts = data.split(|byte| *byte == 0xfe).enumerate();
    let mut log: Vec<u8> =
        parts.flat_map(|(n, part)| if n % 2 == 1 { frame(part) } else { part.into() }).collect();
    log.truncate(log.len().saturating_sub(usize::from(*cut)));

    let dir = TempDir::new().unwrap();
    let path = dir.path().join("log.aof");
    fs::write(&path, log).unwrap();
    let report = check::check(&FileSystem, command_table(), &path, None).unwrap();
    if report.problem.as_ref().is_some_and(|problem| problem.can_be_cut()) {
        check::fix(&FileSystem, &report, &[]).unwrap();
        let repaired = check::check(&FileSystem, command_table(), &path, None).unwrap();
        assert_eq!(repaired.problem.map(|problem| problem.cause), None);
        assert_eq!((repaired.keys, repaired.transactions), (report.keys, report.transactions));
    }
});
