//! The WATCH loop.

use std::time::Duration;

use super::plan_future::PlanFuture;
use crate::{Arg, Command, Connection, Error, Outcome, Transaction};

/// How many times [`Connection::watch_loop`] tries, and how long it pauses between attempts.
///
/// The default is 32 attempts, with pauses that grow from 1 ms to 100 ms.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    attempts: u32,
    first_pause: Duration,
    longest_pause: Duration,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: 32,
            first_pause: Duration::from_millis(1),
            longest_pause: Duration::from_millis(100),
        }
    }
}

impl Retry {
    /// Sets the maximum number of attempts. There is always at least one.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts: attempts.max(1), ..self }
    }

    /// After a conflict, pauses for a random time up to a bound, which starts at `first` and
    /// doubles until it is `longest`.
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { first_pause: first, longest_pause: longest, ..self }
    }
}

impl Connection {
    /// Watches `keys`, lets `plan` read them and queue commands, and runs those. After a conflict it
    /// pauses and starts again, so the outcome is never [`Outcome::Conflict`]; when the attempts are
    /// used up, the error is [`Error::Contended`]. An error of `plan` ends the loop with nothing run.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let mut conn = db.connect().await?;
    /// let outcome = conn
    ///     .watch_loop(["n"], tuttidb::Retry::default(), async |tx| {
    ///         let n: Option<i64> = tx.read(("GET", "n")).await?;
    ///         tx.queue(("SET", "n", n.unwrap_or(1) * 2));
    ///         Ok(())
    ///     })
    ///     .await?;
    /// assert!(matches!(outcome, tuttidb::Outcome::Committed(_)));
    /// # Ok(())
    /// # }
    /// ```
    pub fn watch_loop(
        &mut self,
        keys: impl IntoIterator<Item: Arg>,
        retry: Retry,
        plan: impl AsyncFnMut(&mut Transaction<'_>) -> Result<(), Error>,
    ) -> impl Future<Output = Result<Outcome, Error>> {
        let watch = Command::new("WATCH").args(keys);
        PlanFuture::new(plan, |plan| async move {
            Ok(run(self.transaction(), watch, retry, false, plan).await?.1)
        })
    }

    /// A WATCH loop whose closure returns your own value or error. The value comes back, beside the
    /// outcome, only once its transaction has committed.
    ///
    /// The transaction is atomic, so any error means that nothing was written, unless
    /// [`Error::may_have_committed`] says otherwise. An outcome other than a commit or a replay is
    /// [`Error::Aborted`]. After a replay the value is that of this call's closure, whose commands did
    /// not run, and the outcome has the replies of the first run.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), tuttidb::Error> {
    /// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
    /// # let mut conn = db.connect().await?;
    /// use tuttidb::Retry;
    /// use tuttidb::typed::Commands;
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// enum Shop {
    ///     #[error("sold out")]
    ///     SoldOut,
    ///     #[error(transparent)]
    ///     Db(#[from] tuttidb::Error),
    /// }
    ///
    /// conn.set("stock", 1).await?;
    /// for is_last_one in [true, false] {
    ///     let sale = conn.transact(["stock"], Retry::default(), async |tx| {
    ///         let stock = tx.now().get::<i64>("stock").await?.filter(|stock| *stock > 0);
    ///         tx.decr_by("stock", 1);
    ///         stock.ok_or(Shop::SoldOut)
    ///     });
    ///     assert_eq!(matches!(sale.await, Ok((1, _))), is_last_one);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn transact<T, E: From<Error>>(
        &mut self,
        keys: impl IntoIterator<Item: Arg>,
        retry: Retry,
        plan: impl AsyncFnMut(&mut Transaction<'_>) -> Result<T, E>,
    ) -> impl Future<Output = Result<(T, Outcome), E>> {
        let watch = Command::new("WATCH").args(keys);
        PlanFuture::new(plan, move |plan| transact(self.transaction(), watch, retry, plan))
    }
}

pub(super) async fn transact<T, E: From<Error>>(
    transaction: Transaction<'_>,
    watch: Command,
    retry: Retry,
    plan: impl AsyncFnMut(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<(T, Outcome), E> {
    let (value, outcome) = run(transaction, watch, retry, true, plan).await?;
    outcome.committed()?;
    Ok((value, outcome))
}

async fn run<T, E: From<Error>>(
    mut transaction: Transaction<'_>,
    watch: Command,
    retry: Retry,
    is_atomic: bool,
    mut plan: impl AsyncFnMut(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<(T, Outcome), E> {
    let mut bound = retry.first_pause.min(retry.longest_pause);
    for attempt in 1..=retry.attempts {
        transaction.send_watch(&watch).await?;
        let value = plan(&mut transaction).await?;
        if is_atomic {
            transaction.atomic();
        }
        match transaction.exec().await? {
            Outcome::Conflict if attempt == retry.attempts => {}
            Outcome::Conflict => tokio::time::sleep(bound.mul_f64(fastrand::f64())).await,
            outcome => return Ok((value, outcome)),
        }
        bound = bound.saturating_mul(2).min(retry.longest_pause);
    }
    Err(Error::Contended { attempts: retry.attempts }.into())
}
