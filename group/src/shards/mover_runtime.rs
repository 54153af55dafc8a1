//! Runs the engine's mover on this member's links, clock and threads.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tokio::sync::Notify;
use tuttidb_engine::Leadership;
use tuttidb_engine::cluster::{self, LocalShard, MoverRuntime, ShardRequest, ShardResponse};
use tuttidb_engine::slots::Destination;

use super::link::ShardCaller;
use crate::runtime::{blocking, now, sleep};
use crate::shared::Shared;

pub async fn move_slots(
    shared: &Shared,
    leadership: Leadership,
    map_changed: &Notify,
) -> Infallible {
    cluster::move_slots(NodeMoverRuntime {
        caller: ShardCaller::new(shared, leadership),
        map_changed,
    })
    .await
}

struct NodeMoverRuntime<'a> {
    caller: ShardCaller<'a>,
    map_changed: &'a Notify,
}

impl MoverRuntime for NodeMoverRuntime<'_> {
    async fn transact<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut LocalShard) -> T + Send + 'static,
    ) -> io::Result<T> {
        self.caller.transact(work).await
    }

    fn start_transaction(&self, work: impl FnOnce(&mut LocalShard) + Send + 'static) {
        self.caller.tell(work);
    }

    async fn call(&mut self, to: &Destination, request: ShardRequest) -> io::Result<ShardResponse> {
        self.caller.call(to, request).await
    }

    async fn call_once(
        &mut self,
        to: &Destination,
        request: ShardRequest,
    ) -> io::Result<ShardResponse> {
        self.caller.call_once(to, request).await
    }

    fn spawn_blocking<T: Send + 'static>(
        work: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = io::Result<T>> + Send {
        blocking(|| Ok(work()))
    }

    async fn map_changed(&mut self) {
        self.map_changed.notified().await;
    }

    async fn sleep(&mut self, election_timeouts: f64) {
        sleep(self.caller.shared.env.timeouts(election_timeouts)).await;
    }

    fn uptime(&self) -> Duration {
        now() - self.caller.shared.started_at
    }

    fn warn(&self, message: String) {
        self.caller.shared.warn(message);
    }
}
