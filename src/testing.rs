//! A Redis for tests: a throwaway server, and a clock that the test moves.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::{env, fs};

use tuttidb_actors::SystemHost;

pub use crate::clock::Clock;
use crate::{Database, Error, Settings};

/// An empty database on a free port of 127.0.0.1, for any Redis client. It needs no runtime. To drop
/// it stops it, and removes any file that it wrote.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let server = tuttidb::testing::Server::start()?;
///
/// let mut client = redis::Client::open(server.url())?.get_connection()?;
/// assert_eq!(redis::cmd("INCR").arg("n").query::<i64>(&mut client)?, 1);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Server {
    database: Database,
    address: SocketAddr,
    _dir: Option<TempDir>,
}

impl Server {
    /// Starts one with the default settings and the real clock.
    pub fn start() -> Result<Self, Error> {
        Self::with(Settings::default())
    }

    /// Starts one with these settings. A `dir` that they name is used, and is left in place.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// use tuttidb::testing::{Clock, Server};
    ///
    /// let server = Server::with(tuttidb::Settings::default().clock(&Clock::new()))?;
    /// assert!(server.address().ip().is_loopback());
    /// assert_eq!(server.database().pool().call::<i64>(["DBSIZE"]).await?, 0);
    /// # Ok(())
    /// # }
    /// ```
    pub fn with(mut settings: Settings) -> Result<Self, Error> {
        settings.warn_of_embedding();
        let mut dir = None;
        if settings.values.dir == "." && !settings.creates_dir {
            let path = env::temp_dir().join(format!("tuttidb-{:016x}", random_name()));
            fs::DirBuilder::new().mode(0o700).create(&path)?;
            settings = settings.set("dir", dir.insert(TempDir(path)).0.display())?;
        }
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?;
        settings.values.port = address.port();
        let database = Database::start(settings, SystemHost::default())?;
        // The caller may be inside a runtime, where another cannot block.
        let load =
            || tokio::runtime::Builder::new_current_thread().build()?.block_on(database.loaded());
        std::thread::scope(|scope| scope.spawn(load).join()).unwrap_or(Err(Error::Closed))?;
        database.serve(listener)?;
        Ok(Self { database, address, _dir: dir })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its address as `redis://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// The database, for connections inside the process.
    pub fn database(&self) -> &Database {
        &self.database
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.database.instance.stop();
    }
}

/// Tests often seed `fastrand`, so its numbers could repeat.
fn random_name() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::process::id())
}

#[derive(Debug)]
struct TempDir(PathBuf);

impl Drop for TempDir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
