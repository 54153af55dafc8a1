//! A simulated disk. It tracks what has been fsynced, fails on request, and shows what a crash
//! would leave.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tuttidb::unstable::{File, Lock, Source, Storage};

pub const ROOT: &str = "/data";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Create,
    Write,
    Truncate,
    Sync,
    Rename,
    Remove,
    SyncDir,
}

#[derive(Clone, Default)]
struct Inode {
    data: Vec<u8>,
    synced: Vec<u8>,
    /// An fsync has failed, so what follows `synced` can be read but never reaches the disk. That
    /// outlasts the process, and ends only when those bytes are cut off.
    has_failed: bool,
}

/// One atomic change to a directory: each path gets an inode, or loses it with `None`. A rename has
/// two entries, so a crash keeps both halves or neither.
type Change = Vec<(PathBuf, Option<usize>)>;

#[derive(Clone, Default)]
pub struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    unsynced: Vec<Change>,
}

fn apply(names: &mut BTreeMap<PathBuf, usize>, change: &Change) {
    for (path, inode) in change {
        match inode {
            Some(inode) => names.insert(path.clone(), *inode),
            None => names.remove(path),
        };
    }
}

impl State {
    /// The state after a power loss. `keep` is given the amount of unsynced data and returns how
    /// much of it survives. `keep(1)` also decides whether a file keeps its length, so that the
    /// lost tail reads as zeros.
    pub fn after_power_loss(&self, mut keep: impl FnMut(usize) -> usize) -> Self {
        let mut names = self.synced_names.clone();
        self.unsynced.iter().filter(|_| keep(1) == 1).for_each(|change| apply(&mut names, change));
        let dirs = names.clone();
        names.retain(|path, _| {
            path.parent().is_some_and(|dir| dir == Path::new(ROOT) || dirs.contains_key(dir))
        });
        let survivor = |inode: &Inode| {
            let mut data = inode.synced.clone();
            if let Some(tail) = inode.data.strip_prefix(&data[..]) {
                data.extend(&tail[..keep(tail.len())]);
                data.resize(if keep(1) == 1 { inode.data.len() } else { data.len() }, 0);
            }
            Inode { synced: data.clone(), data, has_failed: false }
        };
        let inodes = self.inodes.iter().map(survivor).collect();
        Self { inodes, synced_names: names.clone(), names, unsynced: Vec::new() }
    }

    fn change(&mut self, change: Change) {
        apply(&mut self.names, &change);
        self.unsynced.push(change);
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }

    fn create(&mut self, path: &Path) -> usize {
        self.inodes.push(Inode::default());
        self.change(vec![(path.into(), Some(self.inodes.len() - 1))]);
        self.inodes.len() - 1
    }
}

/// Called before each operation, which fails if it returns false.
type Hook = Arc<dyn Fn(Operation, &str) -> bool + Send + Sync>;

/// Gives the size of the disk, if it has one at the moment.
type Capacity = Arc<dyn Fn() -> Option<u64> + Send + Sync>;

#[derive(Clone, Default)]
pub struct Disk {
    state: Arc<Mutex<State>>,
    hook: Arc<Mutex<Option<Hook>>>,
    capacity: Arc<Mutex<Option<Capacity>>>,
    cannot_sync_dirs: Arc<AtomicBool>,
}

impl Disk {
    pub fn from(state: State) -> Self {
        Self { state: Arc::new(state.into()), ..Self::default() }
    }

    pub fn state(&self) -> State {
        self.state.lock().unwrap().clone()
    }

    /// The disk as it is after losing all that was not synced.
    pub fn crashed(&self) -> Self {
        Self::from(self.state().after_power_loss(|_| 0))
    }

    pub fn on_each(&self, hook: impl Fn(Operation, &str) -> bool + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    pub fn set_capacity(&self, capacity: impl Fn() -> Option<u64> + Send + Sync + 'static) {
        *self.capacity.lock().unwrap() = Some(Arc::new(capacity));
    }

    /// The size of all its files.
    pub fn used(&self) -> u64 {
        let state = self.state.lock().unwrap();
        state.names.values().map(|inode| state.inodes[*inode].data.len() as u64).sum()
    }

    /// Makes each later fsync of a directory fail with EINVAL, as on some file systems.
    pub fn refuse_to_sync_directories(&self) {
        self.cannot_sync_dirs.store(true, SeqCst);
    }

    pub fn stop_failing(&self) {
        self.on_each(|_, _| true);
    }

    pub fn contents(&self, name: &str) -> Vec<u8> {
        let state = self.state.lock().unwrap();
        state.inodes[state.find(&Path::new(ROOT).join(name)).unwrap()].data.clone()
    }

    /// A copy in which one file holds other bytes.
    pub fn with_contents(&self, name: &str, data: Vec<u8>) -> Self {
        let mut state = self.state();
        let inode = state.find(&Path::new(ROOT).join(name)).unwrap();
        state.inodes[inode] = Inode { synced: data.clone(), data, has_failed: false };
        Self::from(state)
    }

    fn ask(&self, operation: Operation, path: &Path) -> io::Result<()> {
        let hook = self.hook.lock().unwrap().clone();
        let passes = hook.is_none_or(|hook| hook(operation, path.to_str().unwrap()));
        if passes { Ok(()) } else { Err(io::Error::other("injected fault")) }
    }

    fn handle(&self, path: &Path, inode: usize) -> Arc<dyn File> {
        Arc::new(Handle { disk: self.clone(), path: path.into(), inode })
    }
}

impl Storage for Disk {
    fn read(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        let state = self.state.lock().unwrap();
        Ok(Box::new(Cursor::new(state.inodes[state.find(path)?].data.clone())))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(self.handle(path, self.state.lock().unwrap().find(path)?))
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.ask(Operation::Create, path)?;
        Ok(self.handle(path, self.state.lock().unwrap().create(path)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.ask(Operation::Rename, to)?;
        let mut state = self.state.lock().unwrap();
        let inode = state.find(from)?;
        state.change(vec![(from.into(), None), (to.into(), Some(inode))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.ask(Operation::Remove, path)?;
        let mut state = self.state.lock().unwrap();
        state.find(path).map(|_| state.change(vec![(path.into(), None)]))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.state.lock().unwrap();
        let paths = state.names.keys().filter(|path| path.parent() == Some(dir));
        Ok(paths.map(|path| path.file_name().unwrap().display().to_string()).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.ask(Operation::Create, dir)?;
        let mut state = self.state.lock().unwrap();
        state.find(dir).or_else(|_| Ok(state.create(dir))).map(drop)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if self.cannot_sync_dirs.load(SeqCst) {
            return Err(io::Error::from_raw_os_error(nix::libc::EINVAL));
        }
        self.ask(Operation::SyncDir, dir)?;
        let State { synced_names, unsynced, .. } = &mut *self.state.lock().unwrap();
        let changes = unsynced.extract_if(.., |change| change[0].0.parent() == Some(dir));
        changes.for_each(|change| apply(synced_names, &change));
        Ok(())
    }

    fn free_space(&self, _: &Path) -> Option<u64> {
        let capacity = self.capacity.lock().unwrap().clone()?;
        Some(capacity()?.saturating_sub(self.used()))
    }

    fn lock(&self, _: &Path) -> io::Result<Lock> {
        Ok(Box::new(()))
    }
}

struct Handle {
    disk: Disk,
    path: PathBuf,
    inode: usize,
}

impl Handle {
    fn with<T>(&self, work: impl FnOnce(&mut Inode) -> T) -> T {
        work(&mut self.disk.state.lock().unwrap().inodes[self.inode])
    }
}

impl File for Handle {
    /// A write that fails still appends all but its last byte, or as much as fits.
    fn append(&self, parts: &[&[u8]]) -> io::Result<()> {
        let (result, bytes) = (self.disk.ask(Operation::Write, &self.path), parts.concat());
        let len = bytes.len() - usize::from(result.is_err());
        let fits = self.disk.free_space(&self.path).map_or(len, |free| len.min(free as usize));
        self.with(|inode| inode.data.extend(&bytes[..fits]));
        if fits < len { Err(ErrorKind::StorageFull.into()) } else { result }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.disk.ask(Operation::Truncate, &self.path)?;
        self.with(|inode| {
            inode.data.truncate(len as usize);
            inode.has_failed &= !inode.synced.starts_with(&inode.data);
        });
        Ok(())
    }

    /// An fsync covers only what was written before it began. After one has failed, later ones
    /// report success and do nothing, as on Linux, so a server that trusts a retry loses data.
    fn sync(&self) -> io::Result<()> {
        let data = self.with(|inode| inode.data.clone());
        let result = self.disk.ask(Operation::Sync, &self.path);
        self.with(|inode| {
            inode.has_failed |= result.is_err() && !inode.synced.starts_with(&inode.data);
            let is_overtaken =
                inode.synced.len() > data.len() && inode.data.starts_with(&inode.synced);
            if result.is_ok() && !inode.has_failed && !is_overtaken {
                inode.synced = data;
            }
        });
        result
    }
}
