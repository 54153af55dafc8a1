//! Builds a dataset from what files hold. It runs on another thread, with an engine of its own.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tuttidb_proto::parse_int;
use tuttidb_store::db::{Dataset, Event, Expiry, ExpiryMode, Sources, Store};
use tuttidb_store::rdb::{Input, Item, ReadError, SHARD_FIELD};
use tuttidb_store::value::Blob;

use super::Origin;
use super::scan::{self, Scan, Visitor};
use super::state_search::StateSearch;
use crate::disk::history::{HISTORY_NOTE, History};
use crate::disk::{LoadProgress, LoadedSnapshot, Storage};
use crate::log::ReplayQueue;
use crate::server::FrozenClockHost;
use crate::settings::Settings;
use crate::transaction::{CommandSet, Engine};

pub struct Loader {
    engine: Engine,
    /// The database that the file's commands have selected.
    db: usize,
    /// The function libraries that have been read, until they are put into the store.
    libraries: Vec<Blob>,
    stream_db: usize,
    pub history: History,
    /// The `repl-id` of the snapshot that is being read.
    stream_id: Option<Blob>,
    progress: Arc<LoadProgress>,
    /// The bytes of the files before the one that is being read.
    earlier_bytes: u64,
    /// Keys whose expiry is before this time are left out.
    pub skips_expired_before: i64,
    /// When the first snapshot that was read had been taken, in seconds since 1970.
    pub base_taken_at: Option<i64>,
    /// Set if someone wants to know whether the data ever passes through a certain state.
    pub search: Option<StateSearch>,
}

impl Loader {
    /// `now` is in milliseconds since 1970.
    pub fn new(
        settings: Settings,
        commands: &'static CommandSet,
        now: i64,
        progress: Arc<LoadProgress>,
    ) -> Self {
        let mut engine = Engine::new(settings, Box::new(FrozenClockHost(now * 1000)), commands);
        engine.store.expiry_mode = ExpiryMode::Ignore;
        engine.store.now = now;
        Self {
            engine,
            db: 0,
            libraries: Vec::new(),
            stream_db: 0,
            history: History::default(),
            stream_id: None,
            progress,
            earlier_bytes: 0,
            skips_expired_before: i64::MIN,
            base_taken_at: None,
            search: None,
        }
    }

    pub fn read(
        &mut self,
        storage: &dyn Storage,
        path: &Path,
        is_snapshot: bool,
    ) -> io::Result<Scan> {
        self.db = 0;
        let (limits, renames) =
            (self.engine.store.limits, self.engine.server.admission.renames.clone());
        let scan = scan::scan(storage.read(path)?, is_snapshot, limits, renames, self)?;
        self.earlier_bytes += scan.len;
        Ok(scan)
    }

    /// The data that has been read so far.
    pub fn store(&mut self) -> &Store {
        let Engine { store, server, .. } = &mut self.engine;
        if !self.libraries.is_empty() {
            store.set_libraries(Sources::shared(std::mem::take(&mut self.libraries)));
        }
        server.commit(store, None);
        if let Some(free) = store.garbage.take() {
            free();
        }
        store
    }

    pub fn finish(mut self) -> Dataset {
        self.store();
        self.engine.store.into_dataset()
    }
}

impl Visitor for Loader {
    fn prefetch(&mut self, items: &[Item]) {
        self.engine.store.keyspace().prefetch(items.iter().filter_map(|item| match item {
            Item::Key { key, .. } => Some(&**key),
            _ => None,
        }));
    }

    fn item(&mut self, item: Item) -> Result<(), ReadError> {
        let store = &mut self.engine.store;
        match item {
            Item::Aux { name, value } if *name == *b"repl-stream-db" => {
                let db = parse_int(&value).unwrap_or(0).max(0) as usize;
                self.stream_db =
                    if db < store.dbs().len() { db } else { return Err(lacks_database(db)) };
            }
            Item::Aux { name, value } if *name == *b"ctime" => {
                self.base_taken_at = self.base_taken_at.or(parse_int(&value));
            }
            Item::Aux { name, value } if *name == *SHARD_FIELD.as_bytes() => {
                store.set_shard_record(Some(value[..].into()));
            }
            // Redis says only where in its stream a snapshot was taken. Our own note comes after that.
            Item::Aux { name, value } if *name == *b"repl-id" => self.stream_id = Some(value),
            Item::Aux { name, value } if *name == *b"repl-offset" => {
                if let Some((id, offset)) = self.stream_id.take().zip(parse_int(&value)) {
                    self.history.reach(&id, offset.max(0) as u64);
                }
            }
            Item::Aux { name, value } if *name == *HISTORY_NOTE.as_bytes() => {
                self.history = History::parse(&String::from_utf8_lossy(&value)).unwrap_or_default();
            }
            Item::Aux { .. } => {}
            Item::Size { db, keys } => store.reserve_keys(db, keys),
            Item::Library(source) => self.libraries.push(source),
            Item::Key { db, .. } if db >= store.dbs().len() as u64 => {
                return Err(lacks_database(db as usize));
            }
            Item::Key { value, expiry, .. }
                if value.is_empty_collection()
                    || expiry.is_some_and(|at| at < self.skips_expired_before) => {}
            Item::Key { db, key, value, expiry, usage } => {
                store.db = db as usize;
                let before = store.keyspace().len();
                store.put(&key, value, Expiry::from(expiry), Event::Loaded);
                if store.keyspace().len() == before {
                    return Err(ReadError::Damaged("a key appears twice"));
                }
                if usage.is_some() {
                    store.set_usage(&key, usage);
                }
            }
        }
        Ok(())
    }

    fn comment(&mut self, _offset: u64, line: &[u8]) {
        self.history.read_comment(line);
    }

    fn transactions(&mut self, queue: &mut ReplayQueue) -> Result<(), ReadError> {
        self.store();
        if let Some(search) = &mut self.search {
            search.before(&self.engine.store, queue);
        }
        self.engine.replay(Origin::Aof, &mut self.db, queue)?;
        if let Some(search) = &mut self.search {
            search.after(&self.engine.store, queue);
        }
        queue.clear();
        Ok(())
    }

    fn progress(&mut self, offset: u64) -> io::Result<()> {
        self.progress.done.store(self.earlier_bytes + offset, Relaxed);
        self.progress.cancel.check()
    }
}

fn lacks_database(db: usize) -> ReadError {
    ReadError::Unsupported(format!("it uses database {db}; raise 'databases'"))
}

pub fn load_snapshot(
    source: impl Read + Send,
    settings: Settings,
    commands: &'static CommandSet,
    now: i64,
) -> Result<LoadedSnapshot, ReadError> {
    let (limits, mut loader) =
        (settings.limits(), Loader::new(settings, commands, now, Arc::default()));
    let mut input = Input::new(source);
    scan::read_snapshot(&mut input, limits, &mut loader)?;
    let (stream_db, len, history) = (loader.stream_db, input.offset(), loader.history.clone());
    Ok(LoadedSnapshot { dataset: loader.finish(), history, stream_db, len, copy: None })
}
