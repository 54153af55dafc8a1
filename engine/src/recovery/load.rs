//! Loads the data at the start: finds the files, reads them in order, and deals with a torn tail.

use std::io::{self, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::group::IDENTITY_FILE;
use super::loader::Loader;
use super::scan::{self, Cut};
use super::unlisted::UnlistedSnapshot;
use crate::disk::manifest::{Layout, Manifest};
use crate::disk::storage::{optional, parent, replace_file_with, sync_dir};
use crate::disk::{Increment, Progress, Recovered, SnapshotFile, Storage};
use crate::settings::Settings;

/// The files to load.
enum Origin {
    Aof(Manifest),
    /// The AOF of Redis 6 and earlier.
    SingleFile(PathBuf),
    Snapshot(PathBuf),
    Nothing,
}

/// Words the error of a file that cannot be loaded.
fn at(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot load {}: {error}", path.display())
}

fn has_identity(names: Vec<String>) -> bool {
    names.iter().any(|name| name == IDENTITY_FILE)
}

fn find_origin(storage: &dyn Storage, settings: &Settings) -> Result<Origin, String> {
    let (dir, layout) = (Path::new(&settings.dir), Layout::of(settings));
    let exists =
        |path: &Path| optional(storage.read(path)).map(|file| file.is_some()).map_err(at(path));
    let (manifest, single_file) = (layout.manifest(), dir.join(&settings.appendfilename));
    storage
        .list(dir)
        .map_err(|error| format!("cannot use the directory {}: {error}", dir.display()))?;
    if !settings.is_member() && storage.list(&settings.group_dir()).is_ok_and(has_identity) {
        return Err(format!(
            "{} holds the files of a group's member; set group-address, or to go on alone from {} \
             move it away",
            settings.group_dir().display(),
            settings.dbfilename
        ));
    }
    if settings.appendonly {
        if exists(&manifest)? {
            return Manifest::read(storage, &manifest).map(Origin::Aof).map_err(at(&manifest));
        }
        // A first rewrite that did not finish leaves its own manifest beside its files. Files
        // without either manifest hold data that must not be ignored.
        let names = optional(storage.list(&layout.dir)).map_err(at(&layout.dir))?;
        if names.iter().flatten().any(|name| layout.sequence_of(name).is_some())
            && !exists(&layout.next_manifest(true))?
        {
            return Err(format!(
                "{} is missing, but the log's files are there; restore it, or move them away",
                manifest.display()
            ));
        }
        if exists(&single_file)? {
            return Ok(Origin::SingleFile(single_file));
        }
    } else if exists(&manifest).unwrap_or(false) {
        layout.warn_of_unused_aof();
    }
    let snapshot = dir.join(&settings.dbfilename);
    Ok(if exists(&snapshot)? { Origin::Snapshot(snapshot) } else { Origin::Nothing })
}

/// The error is one line for the operator. `now` is in milliseconds since 1970.
pub fn recover(
    storage: &dyn Storage,
    settings: &Settings,
    now: i64,
    progress: Arc<Progress>,
) -> Result<Recovered, String> {
    let (origin, layout) = (find_origin(storage, settings)?, Layout::of(settings));
    let paths = match &origin {
        Origin::Aof(manifest) => manifest.files().map(|name| layout.dir.join(name)).collect(),
        Origin::SingleFile(path) | Origin::Snapshot(path) => vec![path.clone()],
        Origin::Nothing => Vec::new(),
    };
    progress.total.store(total_len(storage, &paths)?, Relaxed);
    let mut loader = Loader::new(settings.clone(), now, progress);
    // The file that `tuttidb-check-aof` is given, and what to move away to start without the AOF.
    let (checked, aof_place) = match &origin {
        Origin::Aof(_) => (layout.manifest(), &layout.dir),
        Origin::SingleFile(path) => (path.clone(), path),
        Origin::Snapshot(path) => {
            loader.skips_expired_before = now;
            let scan = loader.read(storage, path, true).map_err(at(path))?;
            return match scan.error {
                Some(error) => {
                    Err(format!("cannot load {}, offset {}: {error}", path.display(), scan.offset))
                }
                None => Ok(loader.into_recovered(None)),
            };
        }
        Origin::Nothing => return Ok(loader.into_recovered(None)),
    };

    let snapshot = SnapshotFile::of(settings);
    let unlisted =
        UnlistedSnapshot::find(storage, &snapshot, &mut loader).map_err(at(&snapshot.path))?;
    let torn_tail = read_aof(storage, &paths, &checked, settings, &mut loader)?;
    // This comes before any file is changed, so that a refused start is refused again.
    if let Some(unlisted) = unlisted {
        unlisted.check(storage, aof_place, &paths, &mut loader)?;
    }
    if let Some((cut, path)) = torn_tail.zip(paths.last()) {
        let kept = scan::keep_copy(storage, path, cut.at, "torn").map_err(at(path))?;
        cut.apply(storage, path).map_err(at(path))?;
        let (path, offset, kept) = (path.display(), cut.at, kept.display());
        tracing::warn!(
            "{path} had a torn tail, which is cut at offset {offset} and kept in {kept}"
        );
    }
    let mut aof = None;
    if let (Origin::Aof(manifest), Some((last, earlier))) = (&origin, paths.split_last()) {
        tracing::info!(
            "the data comes from {}; {} is not used",
            layout.dir.display(),
            settings.dbfilename
        );
        snapshot.list_as_covered(storage);
        if !manifest.increments.is_empty() {
            let earlier_size = total_len(storage, earlier)?;
            aof = Some(reopen(storage, last).map(|increment| (increment, earlier_size)));
        }
    }
    Ok(loader.into_recovered(aof))
}

/// Opens the last increment for appending, once all that it holds is on disk.
///
/// If an fsync of it failed before this start, the system may have kept the unwritten bytes in its cache
/// and marked them clean. They can be read, but no later fsync writes them, and nothing tells of it. So
/// the file is replaced by a copy.
fn reopen(storage: &dyn Storage, path: &Path) -> io::Result<Increment> {
    let mut source = storage.read(path)?;
    let len = source.seek(SeekFrom::End(0))?;
    if len > 0 {
        source.rewind()?;
        let mut source = BufReader::with_capacity(1 << 20, source);
        replace_file_with(storage, path, |copy| io::copy(&mut source, copy).map(drop))?;
    }
    // A process that was killed may have left a name, or the file's length, unsynced.
    let file = storage.open(path)?;
    file.sync().and_then(|()| sync_dir(storage, parent(path)))?;
    Ok(Increment { file, len })
}

/// Returns how to cut the last file, if it has a torn tail that may be dropped.
fn read_aof(
    storage: &dyn Storage,
    paths: &[PathBuf],
    checked: &Path,
    settings: &Settings,
    loader: &mut Loader,
) -> Result<Option<Cut>, String> {
    for (index, path) in paths.iter().enumerate() {
        let scan =
            loader.read(storage, path, scan::is_named_as_snapshot(path)).map_err(at(path))?;
        let Some(error) = &scan.error else { continue };
        let repair = format!("tuttidb-check-aof --fix {}", checked.display());
        let advice = match scan.torn_tail().filter(|_| index + 1 == paths.len()) {
            Some(cut) if settings.aof_load_truncated => return Ok(Some(cut)),
            Some(_) => format!("; set aof-load-truncated yes, or run: {repair}"),
            None if scan.cut.is_some() => {
                format!("; restore a backup, or drop all from there on: {repair}")
            }
            None => String::new(),
        };
        return Err(format!(
            "cannot load {}, offset {}: {error}{advice}",
            path.display(),
            scan.offset
        ));
    }
    Ok(None)
}

fn total_len(storage: &dyn Storage, paths: &[PathBuf]) -> Result<u64, String> {
    let len = |path: &PathBuf| {
        storage.read(path).and_then(|mut file| file.seek(SeekFrom::End(0))).map_err(at(path))
    };
    paths.iter().map(len).sum()
}
