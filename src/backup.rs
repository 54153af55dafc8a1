//! Backups of a running database.

use std::io::{self, Write};
use std::path::Path;
use std::thread;

use tokio::sync::oneshot;
use tuttidb_engine::disk::Backup;

use crate::{Database, Error, ServerError};

impl Database {
    /// Writes every transaction that has committed so far to an RDB file, while commands go on. An
    /// earlier backup at `path` is replaced only once the new one is whole and fsynced. Any other
    /// file there is left alone, and is an error.
    ///
    /// To restore it, put it into an empty directory as `dump.rdb`, and open that.
    ///
    /// A member of a group that has not caught up with a leader answers `MASTERDOWN` instead.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let dir = tempfile::tempdir()?;
    /// # let dir = dir.path();
    /// use tuttidb::{Database, Settings};
    ///
    /// db.pool().call::<()>(("SET", "k", 7)).await?;
    /// db.backup(dir.join("dump.rdb")).await?;
    ///
    /// let restored = Database::open(Settings::default().persistent(dir)?).await?;
    /// assert_eq!(restored.pool().call::<i64>(("GET", "k")).await?, 7);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref().to_path_buf();
        self.write_backup(move |backup| backup.save(&path)).await
    }

    /// Like [`backup`](Self::backup), to a writer, which it flushes and returns. The writer is called
    /// on another thread, and may block.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// assert!(db.backup_to(Vec::new()).await?.starts_with(b"REDIS"));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn backup_to<W: Write + Send + 'static>(&self, mut writer: W) -> Result<W, Error> {
        self.write_backup(|backup| backup.write(&mut writer).map(|()| writer)).await
    }

    async fn write_backup<T: Send + 'static>(
        &self,
        write: impl FnOnce(Backup) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, backup) = oneshot::channel();
        let ask =
            self.instance.with_engine(|engine| engine.backup(|backup| drop(sender.send(backup))));
        ask.await.ok_or(Error::Closed)?.map_err(|refusal| ServerError::new(refusal.as_ref()))?;
        let backup = backup.await.map_err(|_| Error::Closed)?;
        let (sender, result) = oneshot::channel();
        thread::Builder::new()
            .name("tuttidb-backup".into())
            .spawn(|| sender.send(write(backup)).is_ok())?;
        Ok(result.await.map_err(|_| io::Error::other("the backup's writer panicked"))??)
    }
}
