//! Opening, serving and stopping a database.

use std::fmt;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;

use actix::ArbiterHandle;
use tuttidb_actors::{Acceptor, Instance, Listener, SystemHost};
use tuttidb_engine::StopRequest;
use tuttidb_engine::disk::{create_dir, make_data_private};

use crate::clock::Clock;
use crate::{Connection, Error, Settings};

/// A handle to a running database. Clones share it, and are cheap.
///
/// When the last clone and the last [`Connection`] are dropped, the database shuts down, and that
/// drop waits until it has. Use [`shutdown`](Self::shutdown) to wait without blocking a thread and
/// to see errors.
#[derive(Clone)]
pub struct Database {
    pub(crate) instance: Arc<Instance>,
    #[cfg_attr(not(feature = "tls"), expect(dead_code))]
    tls: Acceptor,
}

impl Database {
    /// Starts a database, and waits until it has loaded its files. It listens nowhere until
    /// [`serve`](Self::serve) is called.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let dir = tempfile::tempdir()?;
    /// use tuttidb::{Database, Settings};
    ///
    /// let db = Database::open(Settings::default().persistent(&dir)?).await?;
    /// db.shutdown().await
    /// # }
    /// ```
    pub async fn open(settings: Settings) -> Result<Self, Error> {
        settings.warn_of_embedding();
        let database = Self::start(settings, SystemHost::default())?;
        database.loaded().await?;
        Ok(database)
    }

    /// Like [`open`](Self::open), but starts the actors on an arbiter of your own instead of on a new
    /// thread. They then share that thread with whatever else runs there: a slow command holds up
    /// your actors, and a slow actor of yours holds up the database.
    ///
    /// If the arbiter stops first, the database still saves and fsyncs as it goes. A drop of the last
    /// handle on the arbiter's own thread cannot wait for the shutdown.
    ///
    /// ```
    /// # #[actix::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// use tuttidb::{Database, Settings};
    ///
    /// let db = Database::open_on(Settings::default(), &actix::Arbiter::current()).await?;
    /// assert_eq!(db.pool().call::<i64>(("INCR", "n")).await?, 1);
    /// db.shutdown().await
    /// # }
    /// ```
    pub async fn open_on(mut settings: Settings, arbiter: &ArbiterHandle) -> Result<Self, Error> {
        settings.warn_of_embedding();
        let host = Self::prepare(&mut settings, SystemHost::default())?;
        let (tls, clock) = (host.tls.clone(), settings.clock);
        let database =
            Self::new(Instance::start_on(settings.values, host, arbiter).await?, tls, clock);
        database.loaded().await?;
        Ok(database)
    }

    pub(crate) fn start(mut settings: Settings, host: SystemHost) -> Result<Self, Error> {
        let host = Self::prepare(&mut settings, host)?;
        let tls = host.tls.clone();
        Ok(Self::new(Instance::start(settings.values, host)?, tls, settings.clock))
    }

    fn new(instance: Instance, tls: Acceptor, clock: Option<Clock>) -> Self {
        if let Some(clock) = clock {
            clock.on_move(instance.on_clock_moved());
        }
        Self { instance: Arc::new(instance), tls }
    }

    fn prepare(settings: &mut Settings, mut host: SystemHost) -> Result<SystemHost, Error> {
        settings.check()?;
        settings.warn_of_ignored();
        settings.check_group()?;
        // The host may change its working directory later.
        if settings.values.reads_files() {
            let dir = std::path::absolute(Path::new(".").join(&settings.values.dir))?;
            if let Some(dir) = dir.to_str() {
                settings.values.dir = dir.into();
            }
        }
        if settings.creates_dir {
            create_dir(settings.values.dir.as_ref())?;
        }
        if settings.values.writes_files() && host.storage.is_none() {
            make_data_private(&settings.values);
        }
        if let Some(clock) = &settings.clock {
            clock.install(&mut host);
        }
        host.tls.configure(&settings.values).map_err(|error| Error::Settings(error.to_string()))?;
        Ok(host)
    }

    pub(crate) async fn loaded(&self) -> Result<(), Error> {
        if self.instance.loaded().await {
            Ok(())
        } else {
            self.stopped().await.and(Err(Error::Closed))
        }
    }

    /// Opens a connection inside the process. It is a client actor like any other, with no socket.
    pub async fn connect(&self) -> Result<Connection, Error> {
        let client = self.instance.connect().await.ok_or(Error::Closed)?;
        Ok(Connection::new(client, self.clone()))
    }

    /// Serves Redis clients on `listener`, until the database stops.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// db.serve(std::net::TcpListener::bind("127.0.0.1:0")?)?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn serve(&self, listener: TcpListener) -> Result<(), Error> {
        Ok(self.instance.serve(Listener::Tcp(listener))?)
    }

    /// Like [`serve`](Self::serve), on a Unix socket.
    pub fn serve_unix(&self, listener: UnixListener) -> Result<(), Error> {
        Ok(self.instance.serve(Listener::Unix(listener))?)
    }

    /// Like [`serve`](Self::serve), with TLS as the `tls-` settings describe it. With the `tls` feature.
    #[cfg(feature = "tls")]
    pub fn serve_tls(&self, listener: TcpListener) -> Result<(), Error> {
        self.tls.open().map_err(|error| Error::Settings(error.to_string()))?;
        Ok(self.instance.serve(Listener::Tls(listener, self.tls.clone()))?)
    }

    /// Serves Prometheus metrics at `/metrics` and a health check at `/health`, over HTTP. With the
    /// `metrics` feature.
    #[cfg(feature = "metrics")]
    pub fn serve_metrics(&self, listener: TcpListener) -> Result<(), Error> {
        Ok(self.instance.serve(Listener::Metrics(listener))?)
    }

    /// Closes every connection and listener, fsyncs the AOF, and waits until the files are closed.
    /// This stops the database for every clone. Replicas first get up to `shutdown-timeout` to
    /// catch up.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.instance.shut_down(StopRequest::Host);
        self.stopped().await
    }

    /// Waits until the database stops: by [`shutdown`](Self::shutdown), by a client's SHUTDOWN, or
    /// because of a fault, which is then the error.
    pub async fn stopped(&self) -> Result<(), Error> {
        self.instance.stopped().await.map_err(Error::Failed)
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}
