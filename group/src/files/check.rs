//! Checks a member's files without changing them, for `tuttidb-check-aof`.

use std::io::{self, Read};
use std::path::Path;

use tuttidb_engine::disk::Storage;
use tuttidb_engine::disk::storage::parent;
use tuttidb_engine::recovery::IDENTITY_FILE;
use tuttidb_engine::recovery::check::count_keys;

use super::identity::Identity;
use super::space::RESERVE;
use super::{at, segments, snapshot};
use crate::format::{MAGIC, check_record, invalid, read_record, strip_magic};

/// Whether `path` is a member's file, by its name or its first bytes, or a directory with such files.
pub fn is_members(storage: &dyn Storage, path: &Path) -> bool {
    if let Ok(names) = storage.list(path) {
        return names.iter().any(|name| name == IDENTITY_FILE || segments::is_log_file(name));
    }
    let (name, mut start) = (name_of(path), Vec::new());
    let _ =
        storage.read(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start));
    let is_in_group = || storage.read(&path.with_file_name(IDENTITY_FILE)).is_ok();
    start.starts_with(&MAGIC[..MAGIC.len() - 2])
        || segments::is_log_file(&name)
        || (is_essential(&name) || name == RESERVE) && is_in_group()
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

fn is_essential(name: &str) -> bool {
    [IDENTITY_FILE, snapshot::NAME, super::lineage::NAME, super::ancestors::NAME].contains(&name)
        || segments::is_log_file(name)
}

/// Returns a line or an error for each file that was read. A directory is also checked as a whole.
pub fn check(storage: &dyn Storage, path: &Path) -> Vec<io::Result<String>> {
    let report = |path: &Path, found: io::Result<String>| {
        found.map(|found| format!("{} is valid: {found}", path.display())).map_err(at(path))
    };
    let Ok(mut names) = storage.list(path) else {
        return vec![report(path, check_file(storage, path))];
    };
    names.retain(|name| is_essential(name));
    names.sort_unstable();
    let files = names.iter().map(|name| path.join(name));
    let mut lines: Vec<_> = files.map(|file| report(&file, check_file(storage, &file))).collect();
    if lines.iter().all(Result::is_ok) {
        lines.push(report(path, check_dir(storage, path)));
    }
    lines
}

fn check_file(storage: &dyn Storage, path: &Path) -> io::Result<String> {
    let name = name_of(path);
    if name == segments::SYNCED {
        let end = segments::read_synced(storage, parent(path))?;
        return Ok(format!("segment {} is synced through offset {}", end.segment, end.offset));
    } else if segments::is_log_file(&name) {
        return segments::check_segment(storage, path, &name);
    } else if name == RESERVE {
        return storage.read(path).map(|_| "it only keeps space free".into());
    }
    let mut file = storage.read(path)?;
    if name == snapshot::NAME {
        let last = snapshot::read_meta(&mut file)?.last_log_id.map_or(0, |last| last.index);
        let keys = count_keys(file).map_err(|error| invalid(error.to_string()))?;
        return Ok(format!("{keys} keys, through entry {last}"));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let mut rest = strip_magic(&bytes)?;
    if name == IDENTITY_FILE {
        let (Identity { id, group, .. }, _) = read_record(rest)?;
        let group = group.map_or("no group".into(), |group| format!("the group {group:016x}"));
        return Ok(format!("member {id:016x} of {group}"));
    }
    // For a file with any other name, only the checksums can be checked.
    let mut records = 0;
    while !rest.is_empty() && !rest.starts_with(b"REDIS") {
        rest = &rest[check_record(rest)?.1..];
        records += 1;
    }
    let keys = if rest.is_empty() {
        0
    } else {
        count_keys(rest).map_err(|error| invalid(error.to_string()))?
    };
    Ok(format!("{records} records and {keys} keys"))
}

/// Checks what a start would: that no part of the log is missing, and that the snapshot reaches it.
fn check_dir(storage: &dyn Storage, dir: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let identity = storage.read(&dir.join(IDENTITY_FILE));
    identity.map_err(|_| invalid("its identity file is missing"))?.read_to_end(&mut bytes)?;
    if read_record::<Identity>(strip_magic(&bytes)?)?.0.group.is_none() {
        return Ok("the member has no group yet".into());
    }
    let (index, _) = segments::replay_dir(storage, dir, u64::MAX)?;
    let covered = match storage.read(&dir.join(snapshot::NAME)) {
        Ok(mut file) => snapshot::read_meta(&mut file)?.last_log_id,
        Err(_) => None,
    };
    index.check_follows_snapshot(covered)?;
    Ok(format!("the data reaches entry {}", index.last().max(covered).map_or(0, |last| last.index)))
}
