//! A log that is cut or changed at any byte is either torn, or known to be damaged.

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;

use openraft::EntryPayload;
use tempfile::TempDir;

use super::host_in;
use crate::files::{Contents, open, read_contents, start_log};
use crate::host::{Host, Limits};
use crate::types::{Effects, Entry, Vote, log_id};

const ENTRIES: u64 = 4;
const SEGMENT: &str = "log-00000001";

/// Writes the entries one by one, and returns the log's length before the first and after each.
fn write_log(dir: &TempDir, limits: Limits) -> (Arc<Host>, Vec<usize>) {
    let host = host_in(dir, limits);
    open(&host, 1).and_then(|_| start_log(&host)).unwrap();
    let Contents { mut index, mut writer, .. } = read_contents(&host).unwrap();
    index.save_vote(Vote::new(1, 1)).unwrap();
    let mut ends = vec![index.end.offset as usize];
    for at in 0..ENTRIES {
        let payload = EntryPayload::Normal(Effects("effects".into()));
        index.append(&Entry { log_id: log_id(1, at), payload }).unwrap();
        writer.write(&host, &mut index.take_writes()).unwrap();
        ends.push(index.end.offset as usize);
    }
    (host, ends)
}

fn entries_in(host: &Host) -> Result<u64, ErrorKind> {
    read_contents(host).map(|contents| contents.index.range().end).map_err(|error| error.kind())
}

#[test]
fn a_write_that_was_torn_before_its_fsync_leaves_the_whole_entries() {
    let dir = TempDir::new().unwrap();
    let (host, ends) = write_log(&dir, Limits::default());
    let whole = fs::read(host.path(SEGMENT)).unwrap();
    for len in ends[0]..=whole.len() {
        // The file may have kept its length, with zeros in place of what was lost.
        for zeros in [0, whole.len() - len] {
            fs::write(host.path(SEGMENT), [&whole[..len], &vec![0; zeros]].concat()).unwrap();
            fs::write(host.path("log-synced"), "").unwrap();
            let expected = ends[1..].iter().filter(|end| **end <= len).count();
            assert_eq!(entries_in(&host), Ok(expected as u64), "cut at {len}, with {zeros} zeros");
        }
    }
}

#[test]
fn any_cut_or_changed_byte_of_what_was_fsynced_is_damage() {
    let dir = TempDir::new().unwrap();
    let (host, _) = write_log(&dir, Limits::default());
    let whole = fs::read(host.path(SEGMENT)).unwrap();
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 0x10;
        for bytes in [&whole[..at], &changed] {
            fs::write(host.path(SEGMENT), bytes).unwrap();
            assert_eq!(entries_in(&host), Err(ErrorKind::InvalidData), "at {at}");
        }
    }
}

#[test]
fn any_missing_segment_with_entries_is_damage() {
    let dir = TempDir::new().unwrap();
    let (host, _) = write_log(&dir, Limits { segment: 1, ..Limits::default() });
    let names = host.storage.list(&host.settings.group_dir()).unwrap();
    let segments: Vec<_> = names.iter().filter(|name| name.starts_with("log-0")).collect();
    assert_eq!(segments.len() as u64, ENTRIES);
    for path in segments.into_iter().map(|name| host.path(name)) {
        let bytes = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        assert_eq!(entries_in(&host), Err(ErrorKind::InvalidData), "without {}", path.display());
        fs::write(&path, bytes).unwrap();
    }
    assert_eq!(entries_in(&host), Ok(ENTRIES));
}

#[test]
fn a_later_format_is_refused_and_is_not_damage() {
    let dir = TempDir::new().unwrap();
    let (host, _) = write_log(&dir, Limits::default());
    fs::write(host.path(SEGMENT), "tuttidb-group:2\nanything").unwrap();
    assert_eq!(entries_in(&host), Err(ErrorKind::Unsupported));
}
