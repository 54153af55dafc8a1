//! Methods for the everyday commands.
//!
//! They are in a trait of their own module because redis-rs has methods of the same names. Import
//! [`Commands`] or `redis::AsyncCommands`, but not both in one scope.

use std::time::Duration;

pub use crate::client::{Call, Queued};
use crate::client::{Convert, Sealed};
use crate::{Arg, Command, FromReply, Reply};
#[cfg(doc)]
use crate::{Connection, ConnectionActor, Multi, Pool, Transaction};

/// The everyday commands, with typed arguments and results.
///
/// | On | A method returns |
/// |---|---|
/// | [`Connection`], [`Pool`], the address of a [`ConnectionActor`] | A [`Call`], to await |
/// | [`Transaction`], [`Multi`] | A [`Queued`], to look up in the outcome |
///
/// # Strings and keys
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let pool = db.pool();
/// use std::time::Duration;
/// use tuttidb::typed::Commands;
///
/// pool.set("a", 5).await?;
/// assert!(!pool.set_nx("a", 6).await?);
/// assert_eq!((pool.incr_by("a", 3).await?, pool.decr_by("a", 1).await?), (8, 7));
/// assert_eq!(pool.mget(["a", "b"]).await?, [Some(7), None]);
///
/// let minute = Duration::from_secs(60);
/// pool.set_ex("b", "text", minute).await?;
/// assert_eq!(pool.get::<String>("b").await?.as_deref(), Some("text"));
/// assert_eq!(pool.ttl("a").await?, None);
/// assert!(pool.expire("a", minute).await? && pool.ttl("a").await?.is_some());
/// assert!(pool.del("a").await? && !pool.exists("a").await?);
/// assert_eq!(pool.command::<usize>(("STRLEN", "b")).await?, 4);
/// # Ok(())
/// # }
/// ```
///
/// # Lists
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let pool = db.pool();
/// # use tuttidb::typed::Commands;
/// for job in 2..=5 {
///     pool.rpush("todo", job).await?;
/// }
/// pool.lpush("todo", 1).await?;
/// assert_eq!((pool.lpop("todo").await?, pool.rpop("todo").await?), (Some(1), Some(5)));
/// assert_eq!(pool.blpop("todo", std::time::Duration::from_secs(1)).await?, Some(2));
/// assert_eq!(pool.blmove("todo", "doing", None).await?, Some(3));
/// assert!(pool.lrem("doing", 3).await? && pool.llen("doing").await? == 0);
/// assert_eq!(pool.lrange::<i32>("todo", 0, -1).await?, [4]);
/// # Ok(())
/// # }
/// ```
///
/// # Hashes, sets and sorted sets
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// # let pool = db.pool();
/// # use tuttidb::typed::Commands;
/// pool.hset("stock", "nails", 10).await?;
/// pool.hincr_by("stock", "nails", -3).await?;
/// assert_eq!(pool.hget("stock", "nails").await?, Some(7));
/// assert_eq!(pool.hgetall::<Vec<(String, i32)>>("stock").await?, [("nails".into(), 7)]);
/// assert!(pool.hdel("stock", "nails").await?);
///
/// assert!(pool.sadd("ids", 7).await? && pool.sismember("ids", 7).await?);
/// assert_eq!(pool.smembers::<Vec<i32>>("ids").await?, [7]);
/// assert!(pool.srem("ids", 7).await?);
///
/// pool.zadd("scores", 7, 1.5).await?;
/// pool.zincr_by("scores", 7, 1.0).await?;
/// assert_eq!(pool.zrange("scores", 0, -1).await?, [(7, 2.5)]);
/// assert!(pool.zrem("scores", 7).await? && pool.zscore("scores", 7).await?.is_none());
/// # Ok(())
/// # }
/// ```
pub trait Commands: Sized {
    /// [`Call`] or [`Queued`].
    type Output<T>;

    /// Only this crate can implement the trait, because only it can name `Sealed`.
    #[doc(hidden)]
    fn run<T>(self, command: Command, convert: Convert<T>, _: Sealed) -> Self::Output<T>;

    /// Any command, with its reply converted to `T`.
    fn command<T: FromReply>(self, command: impl Into<Command>) -> Self::Output<T> {
        self.run(command.into(), Reply::parse, Sealed)
    }

    /// GET: the value of a string.
    fn get<T: FromReply>(self, key: impl Arg) -> Self::Output<Option<T>> {
        self.command(("GET", key))
    }

    /// MGET: the values of several strings.
    fn mget<T: FromReply>(
        self,
        keys: impl IntoIterator<Item: Arg>,
    ) -> Self::Output<Vec<Option<T>>> {
        self.command(Command::new("MGET").args(keys))
    }

    /// SET: stores a string, with no expiry.
    fn set(self, key: impl Arg, value: impl Arg) -> Self::Output<()> {
        self.command(("SET", key, value))
    }

    /// SET with PX: stores a string that expires after `ttl`.
    fn set_ex(self, key: impl Arg, value: impl Arg, ttl: Duration) -> Self::Output<()> {
        self.command(("SET", key, value, "PX", millis(ttl)))
    }

    /// SETNX: stores a string unless the key exists. Returns true if it did.
    fn set_nx(self, key: impl Arg, value: impl Arg) -> Self::Output<bool> {
        self.command(("SETNX", key, value))
    }

    /// INCRBY: returns the new value.
    fn incr_by(self, key: impl Arg, amount: i64) -> Self::Output<i64> {
        self.command(("INCRBY", key, amount))
    }

    /// DECRBY: returns the new value.
    fn decr_by(self, key: impl Arg, amount: i64) -> Self::Output<i64> {
        self.command(("DECRBY", key, amount))
    }

    /// DEL: returns true if the key existed.
    fn del(self, key: impl Arg) -> Self::Output<bool> {
        self.command(("DEL", key))
    }

    /// EXISTS.
    fn exists(self, key: impl Arg) -> Self::Output<bool> {
        self.command(("EXISTS", key))
    }

    /// PEXPIRE: returns false if the key does not exist.
    fn expire(self, key: impl Arg, ttl: Duration) -> Self::Output<bool> {
        self.command(("PEXPIRE", key, millis(ttl)))
    }

    /// PTTL: `None` if the key has no expiry or does not exist.
    fn ttl(self, key: impl Arg) -> Self::Output<Option<Duration>> {
        self.run(
            ("PTTL", key).into(),
            |reply| Ok(u64::try_from(reply.parse::<i64>()?).ok().map(Duration::from_millis)),
            Sealed,
        )
    }

    /// HGET: the value of a field.
    fn hget<T: FromReply>(self, key: impl Arg, field: impl Arg) -> Self::Output<Option<T>> {
        self.command(("HGET", key, field))
    }

    /// HGETALL: every field with its value, as a map or a vector of pairs.
    fn hgetall<T: FromReply>(self, key: impl Arg) -> Self::Output<T> {
        self.command(("HGETALL", key))
    }

    /// HSET: returns true if the field is new.
    fn hset(self, key: impl Arg, field: impl Arg, value: impl Arg) -> Self::Output<bool> {
        self.command(("HSET", key, field, value))
    }

    /// HINCRBY: returns the new value.
    fn hincr_by(self, key: impl Arg, field: impl Arg, amount: i64) -> Self::Output<i64> {
        self.command(("HINCRBY", key, field, amount))
    }

    /// HDEL: returns true if the field existed.
    fn hdel(self, key: impl Arg, field: impl Arg) -> Self::Output<bool> {
        self.command(("HDEL", key, field))
    }

    /// LPUSH: adds an item at the head, and returns the new length.
    fn lpush(self, key: impl Arg, value: impl Arg) -> Self::Output<usize> {
        self.command(("LPUSH", key, value))
    }

    /// RPUSH: adds an item at the tail, and returns the new length.
    fn rpush(self, key: impl Arg, value: impl Arg) -> Self::Output<usize> {
        self.command(("RPUSH", key, value))
    }

    /// LPOP: takes the item at the head.
    fn lpop<T: FromReply>(self, key: impl Arg) -> Self::Output<Option<T>> {
        self.command(("LPOP", key))
    }

    /// RPOP: takes the item at the tail.
    fn rpop<T: FromReply>(self, key: impl Arg) -> Self::Output<Option<T>> {
        self.command(("RPOP", key))
    }

    /// BLPOP: takes the item at the head, and waits for one for up to `timeout`, or for ever if that
    /// is `None`.
    fn blpop<T: FromReply>(
        self,
        key: impl Arg,
        timeout: impl Into<Option<Duration>>,
    ) -> Self::Output<Option<T>> {
        self.run(
            ("BLPOP", key, seconds(timeout.into())).into(),
            |reply| Ok(reply.parse::<Option<((), T)>>()?.map(|(_, item)| item)),
            Sealed,
        )
    }

    /// BLMOVE: like [`blpop`](Self::blpop), and adds the item at the tail of `to`.
    fn blmove<T: FromReply>(
        self,
        from: impl Arg,
        to: impl Arg,
        timeout: impl Into<Option<Duration>>,
    ) -> Self::Output<Option<T>> {
        self.command(("BLMOVE", from, to, "LEFT", "RIGHT", seconds(timeout.into())))
    }

    /// LLEN.
    fn llen(self, key: impl Arg) -> Self::Output<usize> {
        self.command(("LLEN", key))
    }

    /// LRANGE: the items from `start` to `stop` inclusive, where -1 is the last.
    fn lrange<T: FromReply>(self, key: impl Arg, start: i64, stop: i64) -> Self::Output<Vec<T>> {
        self.command(("LRANGE", key, start, stop))
    }

    /// LREM: removes the first item that equals `value`. Returns true if there was one.
    fn lrem(self, key: impl Arg, value: impl Arg) -> Self::Output<bool> {
        self.command(("LREM", key, 1, value))
    }

    /// SADD: returns true if the member is new.
    fn sadd(self, key: impl Arg, member: impl Arg) -> Self::Output<bool> {
        self.command(("SADD", key, member))
    }

    /// SREM: returns true if the member existed.
    fn srem(self, key: impl Arg, member: impl Arg) -> Self::Output<bool> {
        self.command(("SREM", key, member))
    }

    /// SISMEMBER.
    fn sismember(self, key: impl Arg, member: impl Arg) -> Self::Output<bool> {
        self.command(("SISMEMBER", key, member))
    }

    /// SMEMBERS: every member, as a set or a vector.
    fn smembers<T: FromReply>(self, key: impl Arg) -> Self::Output<T> {
        self.command(("SMEMBERS", key))
    }

    /// ZADD: sets a member's score. Returns true if the member is new.
    fn zadd(self, key: impl Arg, member: impl Arg, score: f64) -> Self::Output<bool> {
        self.command(("ZADD", key, score, member))
    }

    /// ZINCRBY: returns the new score.
    fn zincr_by(self, key: impl Arg, member: impl Arg, amount: f64) -> Self::Output<f64> {
        self.command(("ZINCRBY", key, amount, member))
    }

    /// ZREM: returns true if the member existed.
    fn zrem(self, key: impl Arg, member: impl Arg) -> Self::Output<bool> {
        self.command(("ZREM", key, member))
    }

    /// ZSCORE.
    fn zscore(self, key: impl Arg, member: impl Arg) -> Self::Output<Option<f64>> {
        self.command(("ZSCORE", key, member))
    }

    /// ZRANGE: the members from rank `start` to `stop` inclusive, with their scores.
    fn zrange<T: FromReply>(
        self,
        key: impl Arg,
        start: i64,
        stop: i64,
    ) -> Self::Output<Vec<(T, f64)>> {
        self.command(("ZRANGE", key, start, stop, "WITHSCORES"))
    }

    /// PUBLISH: returns how many subscribers get the message.
    fn publish(self, channel: impl Arg, message: impl Arg) -> Self::Output<usize> {
        self.command(("PUBLISH", channel, message))
    }
}

/// Rounds up, and stays far enough below the largest time that Redis takes.
fn millis(time: Duration) -> u128 {
    time.as_nanos().div_ceil(1_000_000).min(1 << 62)
}

/// A timeout as blocking commands take it, where zero means for ever.
fn seconds(timeout: Option<Duration>) -> f64 {
    timeout.map_or(0.0, |timeout| millis(timeout).max(1) as f64 / 1000.0)
}
