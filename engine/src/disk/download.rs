//! Copies a primary's snapshot to disk while a replica loads it. The copy becomes the replica's own
//! snapshot file before the link counts as up, so any later restart finds the data.

use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Disk;
use super::storage::{Cancel, Sink, Storage};
use crate::settings::Settings;

const PREFIX: &str = "tuttidb-temp-sync-";

pub struct Download {
    storage: Arc<dyn Storage>,
    dir: PathBuf,
    /// Each attempt has a file of its own, because an earlier one may still be writing.
    attempt: u64,
}

/// A downloaded snapshot on disk. Dropping this removes the file, unless it has been renamed.
pub struct Downloaded {
    storage: Arc<dyn Storage>,
    path: PathBuf,
}

impl Disk {
    /// Returns `None` if no copy is needed, because the AOF is on or there are no `save` rules.
    pub fn plan_download(&self, settings: &Settings, attempt: u64) -> Option<Download> {
        let (storage, dir) = (Arc::clone(&self.storage), settings.dir.clone().into());
        (!settings.appendonly && !settings.save.is_empty()).then_some(Download {
            storage,
            dir,
            attempt,
        })
    }
}

impl Download {
    /// Runs `load`, and copies to disk the bytes that it reads from `source`. `load` returns its
    /// result and the snapshot's length. If only the copy fails, the result is returned with
    /// `None`.
    pub fn copy_while<T, E>(
        &self,
        source: &mut (dyn Read + Send),
        load: impl FnOnce(&mut (dyn Read + Send)) -> Result<(T, u64), E>,
    ) -> Result<(T, Option<Downloaded>), E> {
        let storage = &*self.storage;
        let names = storage.list(&self.dir).unwrap_or_default();
        for left_by_a_crash in names.iter().filter(|name| name.starts_with(PREFIX)) {
            let _ = storage.remove(&self.dir.join(left_by_a_crash));
        }
        let path = self.dir.join(format!("{PREFIX}{}.rdb", self.attempt));
        let file = Downloaded { storage: Arc::clone(&self.storage), path };
        let cancel = Cancel::default();
        let copy = Sink::create(storage, &file.path, &cancel).map(BufWriter::new);
        let mut tee = Tee { source, copy };
        let (loaded, len) = load(&mut tee)?;
        let finished = tee.copy.and_then(|copy| copy.into_inner()?.finish_at(len));
        if let Err(error) = &finished {
            tracing::warn!("cannot keep the primary's snapshot on disk: {error}");
        }
        Ok((loaded, finished.is_ok().then_some(file)))
    }
}

impl Downloaded {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Downloaded {
    fn drop(&mut self) {
        let _ = self.storage.remove(&self.path);
    }
}

struct Tee<'a> {
    source: &'a mut (dyn Read + Send),
    copy: io::Result<BufWriter<Sink<'a>>>,
}

impl Read for Tee<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        if let Ok(copy) = &mut self.copy
            && let Err(error) = copy.write_all(&buffer[..len])
        {
            self.copy = Err(error);
        }
        Ok(len)
    }
}
