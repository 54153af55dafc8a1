//! Loads the data at the start: finds the files, reads them in order, and deals with a torn tail.

use std::io::{self, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::loader::Loader;
use super::member_files::{IDENTITY_FILE, check_not_behind, forget_member, how_to_leave};
use super::scan::{self, Cut};
use super::unlisted::{UnlistedSnapshot, Winner, postdates};
use crate::disk::file_list::{NO_FILE, fingerprint};
use crate::disk::manifest::{Layout, Manifest};
use crate::disk::storage::{keep_copy, optional, parent, replace_file_with, sync_dir};
use crate::disk::{Increment, Listing, LoadProgress, Recovered, SnapshotFile, Storage};
use crate::settings::Settings;
use crate::transaction::CommandSet;

/// An AOF that is to be read.
struct AofFiles {
    paths: Vec<PathBuf>,
    /// The file that `tuttidb-check-aof` is given, and what to move away to start without the AOF.
    checked: PathBuf,
    place: PathBuf,
    /// Its last file is an increment of a manifest, so writes can go on there.
    can_resume: bool,
    /// The number in the name of that file.
    sequence: u64,
}

/// Words the error of a file that cannot be loaded.
fn at(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot load {}: {error}", path.display())
}

fn has_identity(names: Vec<String>) -> bool {
    names.iter().any(|name| name == IDENTITY_FILE)
}

/// Fails if the data is a group's, and this server is not a member.
fn check_dir(storage: &dyn Storage, settings: &Settings) -> Result<(), String> {
    let unusable = |error| format!("cannot use the directory {}: {error}", settings.dir);
    storage.list(settings.dir.as_ref()).map_err(unusable)?;
    if settings.is_member() {
        return Ok(());
    }
    if storage.list(&settings.group_dir()).is_ok_and(has_identity) {
        return Err(format!(
            "{} holds the files of a group's member; set group-address. {}",
            settings.group_dir().display(),
            how_to_leave(settings)
        ));
    }
    check_not_behind(storage, settings).map_err(|error| error.to_string())
}

fn find_aof(storage: &dyn Storage, layout: &Layout) -> Result<Option<AofFiles>, String> {
    let exists =
        |path: &Path| optional(storage.read(path)).map(|file| file.is_some()).map_err(at(path));
    let (checked, single_file) = (layout.manifest(), layout.single_file());
    if exists(&checked)? {
        let manifest = Manifest::read(storage, &checked).map_err(at(&checked))?;
        let paths = manifest.files().map(|name| layout.dir.join(name)).collect();
        let (place, can_resume) = (layout.dir.clone(), !manifest.increments.is_empty());
        let sequence =
            manifest.files().last().and_then(|name| layout.sequence_of(name)).unwrap_or(0);
        return Ok(Some(AofFiles { paths, checked, place, can_resume, sequence }));
    }
    // A first rewrite that did not finish leaves its own manifest beside its files. Files
    // without either manifest hold data that must not be ignored.
    let names = optional(storage.list(&layout.dir)).map_err(at(&layout.dir))?;
    if names.iter().flatten().any(|name| layout.sequence_of(name).is_some())
        && !exists(&layout.next_manifest(true))?
    {
        return Err(format!(
            "{} is missing, but the log's files are there; restore it, or move them away",
            checked.display()
        ));
    }
    Ok(exists(&single_file)?.then(|| AofFiles {
        paths: vec![single_file.clone()],
        checked: single_file.clone(),
        place: single_file,
        can_resume: false,
        sequence: 0,
    }))
}

/// Whether the AOF was turned off, and the snapshot was saved after that.
fn is_stale(storage: &dyn Storage, layout: &Layout, snapshot: &SnapshotFile) -> io::Result<bool> {
    let files = layout.files(storage)?;
    Ok(!files.is_empty()
        && snapshot.listing(storage)? != Listing::Covered
        && postdates(storage, &snapshot.path, &files)?)
}

/// Fails if the snapshot belongs to an AOF that has later writes, under another `appenddirname` or
/// `appendfilename`. An AOF whose directory has been renamed was moved away on purpose.
fn check_not_renamed(
    storage: &dyn Storage,
    settings: &Settings,
    snapshot: &SnapshotFile,
) -> Result<(), String> {
    for (appenddirname, appendfilename) in aof_names(storage, Path::new(&settings.dir)) {
        let is_elsewhere = appenddirname != settings.appenddirname;
        let changes = match (is_elsewhere, appendfilename != settings.appendfilename) {
            (false, false) => continue,
            (false, true) => format!("appendfilename {appendfilename}"),
            (true, false) => format!("appenddirname {appenddirname}"),
            (true, true) => {
                format!("appenddirname {appenddirname} and appendfilename {appendfilename}")
            }
        };
        let other = Settings { appenddirname, appendfilename, ..settings.clone() };
        let (layout, listed) = (Layout::of(&other), SnapshotFile::listed_for(&other, false));
        let was_moved_away = is_elsewhere && listed.was_aof_moved(storage);
        let is_newer = |files: Vec<_>| !postdates(storage, &snapshot.path, &files).unwrap_or(false);
        if !was_moved_away && listed.has_line(storage) && layout.files(storage).is_ok_and(is_newer)
        {
            return Err(format!(
                "{} has the log {}, which is newer than {}; set {changes}, or move it away",
                layout.dir.display(),
                other.appendfilename,
                settings.dbfilename
            ));
        }
    }
    Ok(())
}

/// The `appenddirname` and `appendfilename` of each AOF in `dir` that has a manifest.
fn aof_names(storage: &dyn Storage, dir: &Path) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for dirname in storage.list(dir).unwrap_or_default() {
        let names = storage.list(&dir.join(&dirname)).unwrap_or_default();
        let stems = names.iter().filter_map(|name| name.strip_suffix(".manifest"));
        found.extend(stems.map(|stem| (dirname.clone(), stem.into())));
    }
    found
}

/// Loads the AOF if there is one, or else the snapshot. With `appendonly no`, it loads the newer.
///
/// The error is one line for the operator. `now` is in milliseconds since 1970.
pub fn recover(
    storage: &dyn Storage,
    settings: &Settings,
    commands: &'static CommandSet,
    now: i64,
    progress: Arc<LoadProgress>,
) -> Result<Recovered, String> {
    check_dir(storage, settings)?;
    let (layout, snapshot) = (Layout::of(settings), SnapshotFile::listed_for(settings, false));
    let own_snapshot = fingerprint(storage, &snapshot.path).map_err(at(&snapshot.path))?;
    let mut own_aof = layout.fingerprint(storage).ok();
    let files = match !settings.appendonly
        && is_stale(storage, &layout, &snapshot).map_err(at(&layout.dir))?
    {
        true => None,
        false => find_aof(storage, &layout)?,
    };
    if files.is_none() {
        check_not_renamed(storage, settings, &snapshot)?;
    }
    let new_loader = |paths: &[PathBuf]| {
        progress.total.store(total_len(storage, paths)?, Relaxed);
        Ok::<_, String>(Loader::new(settings.clone(), commands, now, Arc::clone(&progress)))
    };

    let (mut from_aof, mut aof) = (None, None);
    if let Some(files) = &files {
        let mut loader = new_loader(&files.paths)?;
        match load_aof(storage, settings, files, &snapshot, &mut loader)? {
            Winner::Aof => from_aof = Some(loader),
            // It holds other data than the snapshot, and nothing shows that it was given up.
            Winner::Snapshot => own_aof = None,
        }
        if let Some((last, earlier)) = files.paths.split_last()
            && files.can_resume
            && settings.appendonly
        {
            snapshot.list_or_warn(storage);
            let earlier_size = total_len(storage, earlier)?;
            aof = Some(
                reopen(storage, last, files.sequence).map(|increment| (increment, earlier_size)),
            );
        }
    }
    let is_unsaved = from_aof.is_some() && !settings.appendonly;
    let loader = match from_aof {
        Some(loader) => loader,
        None if own_snapshot == NO_FILE => new_loader(&[])?,
        None => {
            let mut loader = new_loader(std::slice::from_ref(&snapshot.path))?;
            loader.skips_expired_before = now;
            read_snapshot(storage, &snapshot.path, &mut loader)?;
            loader
        }
    };
    if !settings.is_member() {
        forget_member(storage, settings).map_err(at(settings.dir.as_ref()))?;
    }
    let history = loader.history.clone();
    Ok(Recovered { dataset: loader.finish(), history, own_snapshot, own_aof, is_unsaved, aof })
}

fn read_snapshot(storage: &dyn Storage, path: &Path, loader: &mut Loader) -> Result<(), String> {
    let scan = loader.read(storage, path, true).map_err(at(path))?;
    scan.error.map_or(Ok(()), |error| {
        Err(format!("cannot load {}, offset {}: {error}", path.display(), scan.offset))
    })
}

/// Reads the AOF, weighs it against the snapshot, and cuts a torn tail if it is to be appended to.
fn load_aof(
    storage: &dyn Storage,
    settings: &Settings,
    AofFiles { paths, checked, place, sequence, .. }: &AofFiles,
    snapshot: &SnapshotFile,
    loader: &mut Loader,
) -> Result<Winner, String> {
    let unlisted = UnlistedSnapshot::find(storage, snapshot, loader).map_err(at(&snapshot.path))?;
    let torn_tail = read_aof(storage, paths, checked, settings, loader).map_err(|error| {
        match settings.appendonly {
            true if storage.read(&snapshot.path).is_err() => error,
            _ => format!("{error}; or to start without the log, move {} away", place.display()),
        }
    })?;
    // This comes before any file is changed, so that a refused start is refused again.
    if let Some(unlisted) = unlisted
        && unlisted.check(storage, place, paths, loader, settings.appendonly)? == Winner::Snapshot
    {
        return Ok(Winner::Snapshot);
    }
    let (place, name) = (place.display(), &settings.dbfilename);
    let last_len = total_len(storage, &paths[paths.len().saturating_sub(1)..])?;
    let end = (*sequence, torn_tail.map_or(last_len, |cut| cut.at));
    if snapshot.is_ahead_of(storage, end).map_err(at(&snapshot.path))? {
        if !settings.appendonly {
            return Ok(Winner::Snapshot);
        }
        // The AOF may have been cut on purpose, to go back in time.
        let copy = keep_copy(storage, &snapshot.path, 0, "bak").map_err(at(&snapshot.path))?;
        snapshot.forget_reach(storage).map_err(at(&snapshot.list.path))?;
        tracing::warn!(
            "{name} has writes that {place} no longer has, and is kept in {}. To start from it, stop \
             the server, move {place} away, and rename that file to {name}",
            copy.display()
        );
    }
    if !settings.appendonly {
        tracing::warn!(
            "appendonly is no, but the data comes from {place}, because {name} is not newer"
        );
        return Ok(Winner::Aof);
    }
    if let Some((cut, path)) = torn_tail.zip(paths.last()) {
        let kept = keep_copy(storage, path, cut.at, "torn").map_err(at(path))?;
        cut.apply(storage, path).map_err(at(path))?;
        let (path, offset, kept) = (path.display(), cut.at, kept.display());
        tracing::warn!(
            "{path} had a torn tail, which is cut at offset {offset} and kept in {kept}"
        );
    }
    tracing::info!("the data comes from {place}; {name} is not used");
    Ok(Winner::Aof)
}

/// Opens the last increment for appending, once all that it holds is on disk.
///
/// If an fsync of it failed before this start, the system may have kept the unwritten bytes in its cache
/// and marked them clean. They can be read, but no later fsync writes them, and nothing tells of it. So
/// the file is replaced by a copy.
fn reopen(storage: &dyn Storage, path: &Path, sequence: u64) -> io::Result<Increment> {
    // A process that was killed may have left the file or its name unsynced. Its data is served even if
    // there is no room for the copy.
    storage.open(path)?.sync().and_then(|()| sync_dir(storage, parent(path)))?;
    let mut source = storage.read(path)?;
    let len = source.seek(SeekFrom::End(0))?;
    if len > 0 {
        source.rewind()?;
        let mut source = BufReader::with_capacity(1 << 20, source);
        replace_file_with(storage, path, |copy| io::copy(&mut source, copy).map(drop))?;
    }
    Ok(Increment { file: storage.open(path)?, len, sequence })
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
