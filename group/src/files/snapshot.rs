//! The file `snapshot`: one record that says which entries it covers, and then the data as an RDB file.

use std::io::{self, Read, Seek, SeekFrom};

use tuttidb_engine::disk::LoadedSnapshot;
use tuttidb_engine::disk::Source;
use tuttidb_engine::disk::storage::{optional, sync_dir, write_file};
use tuttidb_engine::recovery::load_snapshot;
use tuttidb_engine::{COMMAND_SET, Snapshot};
use tuttidb_store::rdb::ReadError;

use super::at;
use super::space::SnapshotBudget;
use crate::environment::Environment;
use crate::format::{self, HEAD_LEN, MAGIC, MAX_BODY_LEN, invalid, schema};
use crate::types::SnapshotMeta;

pub const NAME: &str = "snapshot";
/// A snapshot that this member is writing.
pub const BUILT: &str = "snapshot-built";
/// A snapshot that this member is receiving.
pub const RECEIVED: &str = "snapshot-received";

/// Writes and fsyncs the file [`BUILT`], and returns its size.
pub fn write(env: &Environment, meta: &SnapshotMeta, data: Snapshot) -> io::Result<u64> {
    let (mut head, path) = (MAGIC.to_vec(), env.path(BUILT));
    format::write_record(&mut head, &schema::SnapshotMeta::from(meta));
    let written = write_file(&*env.storage, &path, &env.cancel, |file| {
        file.write_all(&head)?;
        data.write(&mut SnapshotBudget::new(env).limit(env, file))
    });
    written.inspect_err(|_| _ = env.storage.remove(&path)).map_err(at(&path))
}

/// Renames the file `name`, which must be fsynced, to be the member's snapshot.
pub fn install(env: &Environment, name: &str) -> io::Result<()> {
    let path = env.path(NAME);
    env.storage.rename(&env.path(name), &path).map_err(at(&path))?;
    sync_dir(&*env.storage, &env.settings.group_dir()).map_err(at(&path))
}

pub fn remove_unfinished(env: &Environment) -> io::Result<()> {
    let paths = [BUILT, RECEIVED].map(|name| env.path(name));
    let mut present = paths.iter().filter(|path| env.storage.read(path).is_ok());
    present.try_for_each(|path| optional(env.storage.remove(path)).map(drop))
}

/// Returns what a file covers, its size and its data.
pub fn load(env: &Environment, name: &str) -> io::Result<(SnapshotMeta, u64, LoadedSnapshot)> {
    let path = env.path(name);
    let load = || {
        let mut file = env.storage.read(&path)?;
        let meta = read_meta(&mut file)?;
        let data = load_snapshot(&mut file, env.settings.clone(), &COMMAND_SET, env.wall_time());
        let data = data.map_err(|error| match error {
            ReadError::Io(error) => error,
            ReadError::Unsupported(cause) => io::Error::new(io::ErrorKind::Unsupported, cause),
            error => invalid(error.to_string()),
        });
        // Damage can look like an unsupported feature, so verify the checksums before reporting
        // one.
        let data = match data {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                return verify(file).and(Err(error));
            }
            data => data?,
        };
        Ok((meta, file.seek(SeekFrom::End(0))?, data))
    };
    load().map_err(at(&path))
}

/// Checks a file's checksums, and returns it at its start.
pub fn verify(mut file: Box<dyn Source>) -> io::Result<Box<dyn Source>> {
    file.rewind()?;
    read_meta(&mut file)?;
    if !tuttidb_store::rdb::has_valid_checksum(&mut file)? {
        return Err(invalid("it has the wrong checksum"));
    }
    file.rewind().map(|()| file)
}

pub(super) fn read_meta(file: &mut impl Read) -> io::Result<SnapshotMeta> {
    let mut head = Vec::new();
    file.take((MAGIC.len() + HEAD_LEN) as u64).read_to_end(&mut head)?;
    let mut record = format::strip_magic(&head)?.to_vec();
    let len = format::record_len(&record, MAX_BODY_LEN)?.unwrap_or(HEAD_LEN);
    file.take((len - HEAD_LEN) as u64).read_to_end(&mut record)?;
    format::read_record::<schema::SnapshotMeta>(&record)?.0.read()
}
