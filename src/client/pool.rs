//! A handle that many tasks share.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tuttidb_actors::ExchangeKind;

use super::plan_future::PlanFuture;
#[cfg(feature = "redis")]
use super::redis_rs::Watches;
use super::retry::transact;
use crate::{Arg, Command, Connection, Database, Error, FromReply, Multi, Outcome, Reply};
use crate::{Retry, Transaction};

const MAX_IDLE: usize = 64;

/// A handle that clones cheaply and runs commands through `&self`, for `web::Data` or any number of
/// tasks. It keeps the database running.
///
/// Each call has a connection to itself, so a blocking command holds nobody up and no two tasks'
/// watches mix. For the same reason it refuses the commands that only make sense on a connection of
/// one's own: MULTI, WATCH, SELECT, AUTH, WAIT and the like.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// use tuttidb::typed::Commands;
///
/// let pool = db.pool();
/// let tasks = [pool.clone(), pool.clone()]
///     .map(|pool| tokio::spawn(async move { pool.incr_by("visits", 1).await }));
/// for task in tasks {
///     task.await.unwrap()?;
/// }
/// assert_eq!(pool.call::<i64>(("GET", "visits")).await?, 2);
/// # Ok(())
/// # }
/// ```
///
/// # With redis-rs
///
/// With the `redis` feature it is a `ConnectionLike`, and `transaction_async` runs on it. A WATCH
/// belongs to the handle that sent it and to the clones that are then made of that handle. A
/// transaction that would run without the watches that its task has asked for gets an error: if another
/// of those clones has ended them, or if it is sent through an unrelated clone.
#[derive(Clone)]
pub struct Pool {
    shared: Arc<Shared>,
    #[cfg(feature = "redis")]
    pub(super) watches: Watches,
}

struct Shared {
    idle: Mutex<Vec<Connection>>,
    setup: Vec<Command>,
    database: Database,
}

impl Database {
    /// Returns a new [`Pool`], which opens connections as it needs them. Make one and clone it.
    pub fn pool(&self) -> Pool {
        Pool::new(self.clone(), Vec::new())
    }
}

impl Pool {
    fn new(database: Database, setup: Vec<Command>) -> Self {
        Self {
            shared: Arc::new(Shared { idle: Mutex::default(), setup, database }),
            #[cfg(feature = "redis")]
            watches: Watches::default(),
        }
    }

    /// Returns another pool, whose connections and subscriptions also start with this command.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// use tuttidb::typed::Commands;
    ///
    /// let second = pool.with_setup(("SELECT", 1));
    /// second.set("k", "v").await?;
    /// assert!(second.exists("k").await? && !pool.exists("k").await?);
    /// # Ok(())
    /// # }
    /// ```
    pub fn with_setup(&self, command: impl Into<Command>) -> Self {
        Self::new(self.database().clone(), [self.setup(), &[command.into()]].concat())
    }

    /// Opens a connection of your own, which has run the pool's setup and refuses nothing.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// let mut conn = pool.with_setup(("CLIENT", "SETNAME", "web")).connect().await?;
    /// assert_eq!(conn.call::<String>(("CLIENT", "GETNAME")).await?, "web");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn connect(&self) -> Result<Connection, Error> {
        let mut connection = self.database().connect().await?;
        for command in self.setup() {
            connection.call::<()>(command.clone()).await?;
        }
        Ok(connection)
    }

    /// Like [`Connection::call`].
    pub async fn call<T: FromReply>(&self, command: impl Into<Command>) -> Result<T, Error> {
        self.request(&command.into()).await?.parse()
    }

    /// Like [`Connection::exec`].
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// let outcome = pool.exec(tuttidb::Multi::new().queue(("INCR", "n"))).await?;
    /// assert_eq!(outcome.committed()?, [tuttidb::Reply::Int(1)]);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn exec(&self, multi: &Multi) -> Result<Outcome, Error> {
        #[cfg(feature = "redis")]
        self.watches.check_unwatched()?;
        let mut connection = self.take().await?;
        let outcome = connection.exec(multi).await;
        self.put_back(connection);
        outcome
    }

    /// Like [`Connection::transact`].
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let pool = db.pool();
    /// use tuttidb::typed::Commands;
    ///
    /// let doubling = pool.transact(["n"], tuttidb::Retry::default(), async |tx| {
    ///     let doubled = 2 * tx.now().get("n").await?.unwrap_or(1);
    ///     tx.set("n", doubled);
    ///     Ok::<i64, tuttidb::Error>(doubled)
    /// });
    /// assert_eq!(doubling.await?.0, 2);
    /// # Ok(())
    /// # }
    /// ```
    pub fn transact<T, E: From<Error>>(
        &self,
        keys: impl IntoIterator<Item: Arg>,
        retry: Retry,
        plan: impl AsyncFnMut(&mut Transaction<'_>) -> Result<T, E>,
    ) -> impl Future<Output = Result<(T, Outcome), E>> {
        let watch = Command::new("WATCH").args(keys);
        PlanFuture::new(plan, |plan| async move {
            let mut connection = self.take().await?;
            let result = transact(connection.transaction(), watch, retry, plan).await;
            self.put_back(connection);
            result
        })
    }

    pub(super) async fn request(&self, command: &Command) -> Result<Reply, Error> {
        let mut connection = self.take().await?;
        let reply = connection.request(command, ExchangeKind::UnqueuedCommand).await;
        self.put_back(connection);
        reply
    }

    /// A call that is cancelled drops its connection, so that only settled ones come back.
    pub(super) async fn take(&self) -> Result<Connection, Error> {
        let idle = std::iter::from_fn(|| self.idle().pop()).find(|idle| !idle.client.is_closed());
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        connection.is_shared = true;
        Ok(connection)
    }

    pub(super) fn put_back(&self, connection: Connection) {
        let mut idle = self.idle();
        if connection.is_clean && connection.is_shared && idle.len() < MAX_IDLE {
            idle.push(connection);
        }
    }

    pub(super) fn database(&self) -> &Database {
        &self.shared.database
    }

    pub(super) fn setup(&self) -> &[Command] {
        &self.shared.setup
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.shared.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}
