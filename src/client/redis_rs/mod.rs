//! Lets code written for redis-rs run on an in-process connection, or on a pool.

mod watches;

use std::io;

use redis::aio::ConnectionLike;
use redis::{Cmd, Parser, Pipeline, RedisError, RedisFuture, RedisResult, Value};
use tuttidb_actors::ExchangeKind;

use super::connection::receive;
use super::role::Role;
use crate::{Connection, Error, Pool};
pub(super) use watches::Watches;

/// A command or a pipeline of redis-rs.
struct Packed {
    requests: Vec<u8>,
    kind: ExchangeKind,
    /// The caller wants the `count` replies that follow the first `skip`.
    skip: usize,
    count: usize,
}

impl Packed {
    fn command(command: &Cmd) -> Self {
        Self {
            requests: command.get_packed_command(),
            kind: ExchangeKind::Command,
            skip: 0,
            count: 1,
        }
    }

    fn pipeline(pipeline: &Pipeline, skip: usize, count: usize) -> Self {
        let kind = if pipeline.is_transaction() {
            ExchangeKind::Transaction
        } else {
            ExchangeKind::Pipeline
        };
        Self { requests: pipeline.get_packed_pipeline(), kind, skip, count }
    }

    async fn run(self, connection: &mut Connection) -> RedisResult<Vec<Value>> {
        let Self { requests, kind, skip, count } = self;
        let replies = connection.exchange(requests, kind).await;
        let replies = replies.and_then(|mut replies| receive(&mut replies)).map_err(convert)?;
        let (mut parser, mut rest) = (Parser::new(), &replies[..]);
        let mut values = Vec::with_capacity(skip + count);
        while values.len() < skip + count {
            match parser.parse_value(&mut rest)? {
                Value::Push { .. } => {}
                value => values.push(value),
            }
        }
        // What is skipped is the `QUEUED` of a transaction, or the error that says why it aborted.
        // A replay succeeds even if commands were refused for lack of memory.
        let has_result = matches!(values.last(), Some(Value::Array(_)));
        for value in values.drain(..skip).filter(|_| !has_result) {
            value.extract_error()?;
        }
        Ok(values)
    }
}

fn convert(error: Error) -> RedisError {
    match error {
        Error::Closed => io::Error::new(io::ErrorKind::BrokenPipe, error).into(),
        _ => (redis::ErrorKind::Client, "tuttidb sent nothing", error.to_string()).into(),
    }
}

fn words(command: &Cmd) -> impl Iterator<Item = &[u8]> {
    command.args_iter().map(|arg| if let redis::Arg::Simple(word) = arg { word } else { b"0" })
}

fn role(command: &Cmd) -> Role {
    Role::of(words(command))
}

impl Connection {
    /// The closure of [`Pool::transact`] is lent a connection that others use afterwards.
    fn check_shareable<'a>(&self, mut commands: impl Iterator<Item = &'a Cmd>) -> RedisResult<()> {
        if !self.is_shared {
            return Ok(());
        }
        commands.try_for_each(|command| role(command).check_shareable()).map_err(convert)
    }
}

/// With the `redis` feature.
impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            self.check_shareable([command].into_iter())?;
            Ok(Packed::command(command).run(self).await?.remove(0))
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            self.check_shareable(pipeline.cmd_iter())?;
            Packed::pipeline(pipeline, offset, count).run(self).await
        })
    }

    /// The database in which the connection started, as for the connections of redis-rs.
    fn get_db(&self) -> i64 {
        0
    }
}

/// With the `redis` feature.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// # let db = tuttidb::Database::open(tuttidb::Settings::default()).await?;
/// use redis::AsyncCommands;
///
/// let double = |mut conn: tuttidb::Pool, mut pipe: redis::Pipeline| async move {
///     let n: Option<i64> = conn.get("n").await?;
///     pipe.set("n", 2 * n.unwrap_or(1)).ignore().get("n").query_async(&mut conn).await
/// };
/// let (n,): (i64,) = redis::aio::transaction_async(db.pool(), &["n"], double).await.unwrap();
/// assert_eq!(n, 2);
/// # Ok(())
/// # }
/// ```
impl ConnectionLike for Pool {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(
            async move { Ok(self.route(&[command], Packed::command(command)).await?.remove(0)) },
        )
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            let commands: Vec<&Cmd> = pipeline.cmd_iter().collect();
            self.route(&commands, Packed::pipeline(pipeline, offset, count)).await
        })
    }

    fn get_db(&self) -> i64 {
        0
    }
}
