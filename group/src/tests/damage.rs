//! A log that is cut or changed at any byte is either torn, or known to be damaged.

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;

use openraft::EntryPayload;
use tempfile::TempDir;

use super::environment_in;
use crate::environment::{Environment, LogLimits};
use crate::files::{GroupFiles, open, read_contents, start_log};
use crate::types::{Entry, EntryEffects, Vote, log_id};

const ENTRIES: u64 = 4;
const SEGMENT: &str = "log-00000001";

/// Writes the entries one by one, and returns the log's length before the first and after each.
fn write_log(dir: &TempDir, limits: LogLimits) -> (Arc<Environment>, Vec<usize>) {
    let env = environment_in(dir, limits);
    open(&env, 1).and_then(|_| start_log(&env)).unwrap();
    let GroupFiles { mut index, mut writer, .. } = read_contents(&env).unwrap();
    index.save_vote(Vote::new(1, 1)).unwrap();
    let mut ends = vec![index.end.offset as usize];
    for at in 0..ENTRIES {
        let payload = EntryPayload::Normal(EntryEffects("effects".into()));
        index.append(&Entry { log_id: log_id(1, at), payload }).unwrap();
        writer.write(&env, &mut index.take_writes()).unwrap();
        ends.push(index.end.offset as usize);
    }
    (env, ends)
}

fn entries_in(env: &Environment) -> Result<u64, ErrorKind> {
    read_contents(env).map(|contents| contents.index.range().end).map_err(|error| error.kind())
}

#[test]
fn a_write_that_was_torn_before_its_fsync_leaves_the_whole_entries() {
    let dir = TempDir::new().unwrap();
    let (env, ends) = write_log(&dir, LogLimits::default());
    let whole = fs::read(env.path(SEGMENT)).unwrap();
    for len in ends[0]..=whole.len() {
        // The file may have kept its length, with zeros in place of what was lost.
        for zeros in [0, whole.len() - len] {
            fs::write(env.path(SEGMENT), [&whole[..len], &vec![0; zeros]].concat()).unwrap();
            fs::write(env.path("log-synced"), "").unwrap();
            let expected = ends[1..].iter().filter(|end| **end <= len).count();
            assert_eq!(entries_in(&env), Ok(expected as u64), "cut at {len}, with {zeros} zeros");
        }
    }
}

#[test]
fn any_cut_or_changed_byte_of_what_was_fsynced_is_damage() {
    let dir = TempDir::new().unwrap();
    let (env, _) = write_log(&dir, LogLimits::default());
    let whole = fs::read(env.path(SEGMENT)).unwrap();
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 0x10;
        for bytes in [&whole[..at], &changed] {
            fs::write(env.path(SEGMENT), bytes).unwrap();
            assert_eq!(entries_in(&env), Err(ErrorKind::InvalidData), "at {at}");
        }
    }
}

#[test]
fn any_missing_segment_with_entries_is_damage() {
    let dir = TempDir::new().unwrap();
    let (env, _) = write_log(&dir, LogLimits { segment: 1, ..LogLimits::default() });
    let names = env.storage.list(&env.settings.group_dir()).unwrap();
    let segments: Vec<_> = names.iter().filter(|name| name.starts_with("log-0")).collect();
    assert_eq!(segments.len() as u64, ENTRIES);
    for path in segments.into_iter().map(|name| env.path(name)) {
        let bytes = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        assert_eq!(entries_in(&env), Err(ErrorKind::InvalidData), "without {}", path.display());
        fs::write(&path, bytes).unwrap();
    }
    assert_eq!(entries_in(&env), Ok(ENTRIES));
}

#[test]
fn a_later_format_is_refused_and_is_not_damage() {
    let dir = TempDir::new().unwrap();
    let (env, _) = write_log(&dir, LogLimits::default());
    fs::write(env.path(SEGMENT), "tuttidb-group:2\nanything").unwrap();
    assert_eq!(entries_in(&env), Err(ErrorKind::Unsupported));
}
