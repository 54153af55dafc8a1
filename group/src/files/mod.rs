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
mod segments;
mod shard_state;
pub mod snapshot;
pub mod space;
pub mod stamp;

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use openraft::EntryPayload;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tuttidb_engine::disk::storage::{optional, replace_file, sync_dir};
use tuttidb_engine::disk::{LoadedSnapshot, Storage};
use tuttidb_engine::recovery::check_files;

use crate::environment::Environment;
use crate::format::{MAGIC, invalid, read_record, strip_magic, write_record};
use crate::types::{Membership, SnapshotMeta};
use identity::Identity;
use lineage::Lineage;
use notes::MemberNotes;
use segments::{EntryLocation, SegmentIndex, SegmentWriter};
use stamp::Provenance;

/// What the names of damaged files start with, once they have been set aside.
const DAMAGED: &str = "damaged-";

/// What a member that belongs to a group has on disk.
pub struct GroupFiles {
    pub index: SegmentIndex,
    pub writer: SegmentWriter,
    /// The snapshot, with its size. A member that has just been added has none yet.
    pub snapshot: Option<(SnapshotMeta, u64, LoadedSnapshot)>,
    pub lineage: Lineage,
    pub notes: MemberNotes,
    /// Whether the files are a copy, which may lack what the member has promised.
    pub provenance: Provenance,
}

impl GroupFiles {
    /// The latest membership, committed or not. It may read the whole log.
    pub fn membership(&self, env: &Environment) -> io::Result<Membership> {
        for locations in self.batches_newest_first(env, self.index.range().start) {
            for entry in segments::read_entries(env, &locations)?.into_iter().rev() {
                if let EntryPayload::Membership(membership) = entry.payload {
                    return Ok(membership);
                }
            }
        }
        let stored = self.snapshot.as_ref().map(|(meta, ..)| meta.last_membership.membership());
        Ok(stored.cloned().unwrap_or_default())
    }

    /// Cuts the log, from the index `first` on, into batches that are small enough to read at once.
    fn batches_newest_first(
        &self,
        env: &Environment,
        first: u64,
    ) -> impl Iterator<Item = Vec<EntryLocation>> {
        let mut end = self.index.range().end;
        std::iter::from_fn(move || {
            let last = end.checked_sub(1).filter(|last| *last >= first)?;
            end = self.index.start_within(env.limits.entry as u64, end).clamp(first, last);
            Some((end..=last).filter_map(|index| self.index.location(index)).collect())
        })
    }
}

/// Reads the member's files, or creates them with the id `new_id`. Returns [`GroupFiles`] only if
/// the member belongs to a group.
pub fn open(env: &Environment, new_id: u64) -> io::Result<(Identity, Option<GroupFiles>)> {
    let (storage, dir) = (&*env.storage, env.settings.group_dir());
    storage.create_dir(&dir).map_err(at(&dir))?;
    sync_dir(storage, env.settings.dir.as_ref()).map_err(at(&dir))?;
    // A process that was killed may have left a name unsynced.
    sync_dir(storage, &dir).map_err(at(&dir))?;

    space::release_reserve_if_short(env);

    let identity = read_identity(env);
    if matches!(identity, Ok(Some(Identity { group: Some(_), .. }))) {
        check_files(storage, &env.settings)?;
    }
    let (known, damage) = match identity {
        Ok(Some(identity)) if identity.group.is_some() => match read_contents(env) {
            Ok(contents) => {
                if env.settings.cluster_enabled {
                    contents.restore_shard_state(env)?;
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
        (None, None) => Identity::new(new_id).save(env)?,
        (Some(error), _) if error.kind() != ErrorKind::InvalidData => return Err(error),
        (Some(damage), known) => {
            if known.map_or(env.is_sole_founder(), |identity| !identity.has_others) {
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
            Identity { is_rejoining: true, ..Identity::new(new_id) }.save(env)?
        }
    };
    // Without a group, any other file is damaged, or left from an attempt to join that was cut short.
    for name in data_files(env)? {
        match identity.is_rejoining {
            true => storage.rename(&env.path(&name), &env.path(&format!("{DAMAGED}{name}")))?,
            false => storage.remove(&env.path(&name))?,
        }
    }
    sync_dir(storage, &dir)?;
    Ok((identity, None))
}

/// Gives a member with no group its first log. The caller then saves its identity with the group.
pub fn start_log(env: &Environment) -> io::Result<()> {
    segments::create_first(env)
}

fn read_identity(env: &Environment) -> io::Result<Option<Identity>> {
    match Identity::read(env)? {
        None if !data_files(env)?.is_empty() => Err(invalid("its identity file is missing")),
        identity => Ok(identity),
    }
}

fn data_files(env: &Environment) -> io::Result<Vec<String>> {
    let mut names = env.storage.list(&env.settings.group_dir())?;
    names.retain(|name| {
        [snapshot::NAME, snapshot::BUILT, snapshot::RECEIVED].contains(&&**name)
            || segments::is_log_file(name)
            || [ancestors::NAME, lineage::NAME, stamp::NAME, notes::NAME, notes::LISTED]
                .contains(&&**name)
    });
    Ok(names)
}

pub fn read_contents(env: &Environment) -> io::Result<GroupFiles> {
    let (lineage, notes) = (Lineage::read(env)?, MemberNotes::read(env)?);
    let provenance = stamp::check(env)?;
    snapshot::remove_unfinished(env)?;
    let (mut index, segments) = segments::replay(env)?;
    let snapshot = optional(snapshot::load(env, snapshot::NAME))?;
    let covered = snapshot.as_ref().and_then(|(meta, ..)| meta.last_log_id);
    index.check_follows_snapshot(covered)?;
    let mut writer = SegmentWriter::resume(env, &index, segments)?;
    // The member stopped while it installed a snapshot. Entries that disagree with that were never
    // committed.
    if let Some(last) = covered.filter(|last| index.log_id_at(last.index) != Some(*last)) {
        index.truncate_after(index.purged.map(|purged| purged.index))?;
        index.purge(last)?;
        writer.write(env, &mut index.take_writes())?;
    }
    Ok(GroupFiles { index, writer, snapshot, lineage, notes, provenance })
}

/// Reads a file of one record, if it exists.
fn read_small<T: DeserializeOwned>(env: &Environment, name: &str) -> io::Result<Option<T>> {
    let path = env.path(name);
    let record =
        read_whole(&*env.storage, &path).and_then(|bytes| Ok(read_record(strip_magic(&bytes)?)?.0));
    optional(record).map_err(at(&path))
}

fn save_small(env: &Environment, name: &str, record: &impl Serialize) -> io::Result<()> {
    let path = env.path(name);
    replace_file(&*env.storage, &path, &encode_small(record)).map_err(at(&path))
}

fn encode_small(record: &impl Serialize) -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    write_record(&mut bytes, record);
    bytes
}

fn read_whole(storage: &dyn Storage, path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    storage.read(path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Puts a file's path in front of its error.
fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
