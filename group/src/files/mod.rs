//! The files in a member's `group` directory, and what is done if they are lost or damaged.
//!
//! A member that has forgotten a vote or an entry could help to elect a leader that lacks a committed
//! write. So it never goes on under its old id: it takes a new one, and the group adds that.

pub mod ancestors;
pub mod check;
pub mod identity;
pub mod lineage;
pub mod log;
pub mod notes;
mod recall;
mod segments;
pub mod snapshot;
pub mod space;
pub mod stamp;

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use openraft::EntryPayload;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tuttidb_engine::disk::LoadedSnapshot;
use tuttidb_engine::disk::storage::{optional, replace_file, sync_dir};
use tuttidb_engine::recovery::check_files;

use crate::format::{MAGIC, invalid, read_record, strip_magic, write_record};
use crate::host::Host;
use crate::types::{Membership, SnapshotMeta};
use identity::Identity;
use lineage::Lineage;
use notes::Notes;
use segments::{Index, Slot, Writer};
use stamp::Provenance;

/// What the names of damaged files start with, once they have been set aside.
const DAMAGED: &str = "damaged-";

/// What a member that belongs to a group has on disk.
pub struct Contents {
    pub index: Index,
    pub writer: Writer,
    /// With its size. A member that has just been added has none yet.
    pub snapshot: Option<(SnapshotMeta, u64, LoadedSnapshot)>,
    pub lineage: Lineage,
    pub notes: Notes,
    /// A copy may be older than what the member has promised.
    pub provenance: Provenance,
}

impl Contents {
    /// The latest membership, committed or not. It may read the whole log.
    pub fn membership(&self, host: &Host) -> io::Result<Membership> {
        for slots in self.parts_back_to(host, self.index.range().start) {
            for entry in segments::read_entries(host, &slots)?.into_iter().rev() {
                if let EntryPayload::Membership(membership) = entry.payload {
                    return Ok(membership);
                }
            }
        }
        let stored = self.snapshot.as_ref().map(|(meta, ..)| meta.last_membership.membership());
        Ok(stored.cloned().unwrap_or_default())
    }

    /// Cuts the log from the index `first` on into parts that are small enough to read. The last comes first.
    fn parts_back_to(&self, host: &Host, first: u64) -> impl Iterator<Item = Vec<Slot>> {
        let mut end = self.index.range().end;
        std::iter::from_fn(move || {
            let last = end.checked_sub(1).filter(|last| *last >= first)?;
            end = self.index.start_within(host.limits.entry as u64, end).clamp(first, last);
            Some((end..=last).filter_map(|index| self.index.slot(index)).collect())
        })
    }
}

/// Reads the member's files, or starts them as `new_id`. There are contents if it belongs to a group.
pub fn open(host: &Host, new_id: u64) -> io::Result<(Identity, Option<Contents>)> {
    let (storage, dir) = (&*host.storage, host.settings.group_dir());
    storage.create_dir(&dir).map_err(at(&dir))?;
    sync_dir(storage, host.settings.dir.as_ref()).map_err(at(&dir))?;
    // A process that was killed may have left a name unsynced.
    sync_dir(storage, &dir).map_err(at(&dir))?;

    space::release_reserve_if_short(host);

    let identity = read_identity(host);
    if matches!(identity, Ok(Some(Identity { group: Some(_), .. }))) {
        check_files(storage, &host.settings)?;
    }
    let (known, damage) = match identity {
        Ok(Some(identity)) if identity.group.is_some() => match read_contents(host) {
            Ok(contents) => {
                if host.settings.cluster_enabled {
                    contents.recall_shard_state(host)?;
                }
                return Ok((identity, Some(contents)));
            }
            Err(error) => (Some(identity), Some(error)),
        },
        Ok(identity) => (identity, None),
        Err(error) => (None, Some(error)),
    };
    let identity = match (damage, known) {
        (None, Some(identity)) => identity,
        (None, None) => Identity::new(new_id).save(host)?,
        (Some(error), _) if error.kind() != ErrorKind::InvalidData => return Err(error),
        (Some(damage), known) => {
            if known.map_or(host.is_sole_founder(), |identity| !identity.has_others) {
                return Err(invalid(format!(
                    "{damage}. No other member is known to have the data, so nothing was changed. \
                     If there is one, empty this directory, and start without group-members"
                )));
            }
            tracing::error!(
                "this member's files are damaged: {damage}. They are set aside in {}, and it \
                 rejoins its group as a new member",
                dir.display()
            );
            Identity { is_rejoining: true, ..Identity::new(new_id) }.save(host)?
        }
    };
    // Without a group, any other file is damaged, or left from an attempt to join that was cut short.
    for name in data_files(host)? {
        match identity.is_rejoining {
            true => storage.rename(&host.path(&name), &host.path(&format!("{DAMAGED}{name}")))?,
            false => storage.remove(&host.path(&name))?,
        }
    }
    sync_dir(storage, &dir)?;
    Ok((identity, None))
}

/// Gives a member with no group its first log. The caller then saves its identity with the group.
pub fn start_log(host: &Host) -> io::Result<()> {
    segments::create_first(host)
}

fn read_identity(host: &Host) -> io::Result<Option<Identity>> {
    match Identity::read(host)? {
        None if !data_files(host)?.is_empty() => Err(invalid("its identity file is missing")),
        identity => Ok(identity),
    }
}

fn data_files(host: &Host) -> io::Result<Vec<String>> {
    let mut names = host.storage.list(&host.settings.group_dir())?;
    names.retain(|name| {
        [snapshot::NAME, snapshot::BUILT, snapshot::RECEIVED].contains(&&**name)
            || segments::is_log_file(name)
            || [ancestors::NAME, lineage::NAME, stamp::NAME, notes::NAME, notes::LISTED]
                .contains(&&**name)
    });
    Ok(names)
}

pub fn read_contents(host: &Host) -> io::Result<Contents> {
    let (lineage, notes) = (Lineage::read(host)?, Notes::read(host)?);
    let provenance = stamp::check(host)?;
    snapshot::remove_unfinished(host)?;
    let (mut index, segments) = segments::replay(host)?;
    let snapshot = optional(snapshot::load(host, snapshot::NAME))?;
    let covered = snapshot.as_ref().and_then(|(meta, ..)| meta.last_log_id);
    if index.purged > covered {
        return Err(invalid("the snapshot is missing, or ends before the log begins"));
    }
    let mut writer = Writer::resume(host, &index, segments)?;
    // The member stopped while it installed a snapshot. Entries that disagree with that were never
    // committed.
    if let Some(last) = covered.filter(|last| index.log_id_at(last.index) != Some(*last)) {
        index.truncate_after(index.purged.map(|purged| purged.index))?;
        index.purge(last)?;
        writer.write(host, &mut index.take_writes())?;
    }
    Ok(Contents { index, writer, snapshot, lineage, notes, provenance })
}

/// Reads a file of one record, if it exists.
fn read_small<T: DeserializeOwned>(host: &Host, name: &str) -> io::Result<Option<T>> {
    let path = host.path(name);
    let record = read_whole(host, &path).and_then(|bytes| Ok(read_record(strip_magic(&bytes)?)?.0));
    optional(record).map_err(at(&path))
}

fn save_small(host: &Host, name: &str, record: &impl Serialize) -> io::Result<()> {
    let path = host.path(name);
    replace_file(&*host.storage, &path, &encode_small(record)).map_err(at(&path))
}

fn encode_small(record: &impl Serialize) -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    write_record(&mut bytes, record);
    bytes
}

fn read_whole(host: &Host, path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    host.storage.read(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Puts a file's path in front of its error.
fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
