//! Persistence and backups.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use tracing::instrument::WithSubscriber;
use tuttidb::testing::Server;
use tuttidb::typed::Commands;
use tuttidb::{Database, ErrorKind, Multi, Settings};

use crate::open;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_directory_that_nothing_is_saved_in_is_warned_of() {
    let dir = tempfile::tempdir().unwrap();
    let only_dir = Settings::default().set("dir", dir.path().display()).unwrap();
    let persistent = Settings::default().persistent(dir.path().join("not/yet/there")).unwrap();
    for (settings, warns) in [(only_dir, true), (persistent, false), (Settings::default(), false)] {
        let log = Log::default();
        let writer = Mutex::new(log.clone());
        let logger = tracing_subscriber::fmt().with_writer(writer).finish();
        let open_both = async {
            Database::open(settings.clone()).await.unwrap();
            Server::with(settings).unwrap();
        };
        open_both.with_subscriber(logger).await;
        let text = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
        assert_eq!(text.matches("nothing is saved").count(), 2 * usize::from(warns), "{text}");
    }
}

#[cfg(feature = "group")]
#[tokio::test]
async fn a_member_is_warned_only_of_the_settings_that_it_ignores() {
    let ([member, ..], log) = (crate::group::founders::<3>(), Log::default());
    let settings = member.settings.set("tcp-backlog", 9).unwrap().set("daemonize", "yes").unwrap();
    let logger = tracing_subscriber::fmt().with_writer(Mutex::new(log.clone())).finish();
    Database::open(settings).with_subscriber(logger).await.unwrap();
    let text = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    assert!(text.contains("acts on these settings: daemonize\n"), "{text}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_transfers_has_only_whole_ones() {
    let ((db, mut conn), dir) = (open().await, tempfile::tempdir().unwrap());
    let mut transfer = Multi::new();
    transfer.queue(("DECR", "a")).queue(("INCR", "b"));
    conn.exec(&transfer).await.unwrap().committed().unwrap();
    let transfers = tokio::spawn(async move { while conn.exec(&transfer).await.is_ok() {} });
    let (mut earlier, file) = (0, dir.path().join("dump.rdb"));
    for round in 0..10 {
        match round % 2 {
            0 => db.backup(&file).await.unwrap(),
            _ => std::fs::write(&file, db.backup_to(Vec::new()).await.unwrap()).unwrap(),
        }
        let restored =
            Database::open(Settings::default().set("dir", dir.path().display()).unwrap());
        let (a, b): (i64, i64) =
            restored.await.unwrap().pool().call(("MGET", "a", "b")).await.unwrap();
        assert!(a + b == 0 && b >= earlier.max(1));
        earlier = b;
    }
    db.shutdown().await.unwrap();
    transfers.await.unwrap();
    assert_eq!(db.backup(&file).await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test]
async fn a_backup_replaces_no_file_but_an_earlier_backup() {
    let (dir, (db, _conn)) = (tempfile::tempdir().unwrap(), open().await);
    let other = Database::open(Settings::default().persistent(dir.path()).unwrap()).await.unwrap();
    other.pool().call::<()>(("SAVE",)).await.unwrap();
    std::fs::write(dir.path().join("notes"), "mine").unwrap();
    for name in ["notes", "dump.rdb", "appendonlydir/appendonly.aof.1.base.rdb"] {
        let (path, read) = (dir.path().join(name), |path| std::fs::read(path).unwrap());
        let before = read(&path);
        let error = db.backup(&path).await.unwrap_err().to_string();
        assert!(error.contains("is not an earlier backup"), "{error}");
        assert_eq!(read(&path), before);
    }
}

#[tokio::test]
async fn a_backup_that_fails_says_so_and_harms_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let db = Database::open(Settings::default().persistent(dir.path()).unwrap()).await.unwrap();
    db.pool().set("k", 1).await.unwrap();
    let names = || std::fs::read_dir(dir.path()).unwrap().count();
    let before = names();
    for name in ["missing/backup.rdb", "appendonlydir", "./dump.rdb"] {
        assert_eq!(
            db.backup(dir.path().join(name)).await.unwrap_err().kind(),
            ErrorKind::Io,
            "{name}"
        );
    }
    assert_eq!(db.backup_to(io::Cursor::new([0; 8])).await.unwrap_err().kind(), ErrorKind::Io);
    assert_eq!((names(), db.pool().get("k").await.unwrap()), (before, Some(1)));
}
