//! Describes a client's messages at the trace level, so that the actors can be watched at work.
//!
//! The field `kind` names each event. A field that is a list has one item on each line.

use tracing::{Level, enabled, trace};
use tuttidb_engine::spec::Flags;
use tuttidb_engine::{Batch, Call, ClientId, Queue, Step};

#[inline]
pub fn batch(batch: &Batch, queue: &Queue) {
    if enabled!(Level::TRACE) {
        describe_batch(batch, queue);
    }
}

#[cold]
fn describe_batch(batch: &Batch, queue: &Queue) {
    let describe = |step: &Step| match step {
        Step::Run(call) | Step::Watch { call, .. } => {
            command(&batch.direct, &batch.direct.calls()[*call])
        }
        Step::Refused { .. } | Step::Fatal(_) => "an error".into(),
        Step::Multi(_) => "MULTI".into(),
        Step::Queued(..) => "QUEUED".into(),
        Step::Discard(_) => "DISCARD".into(),
        Step::Exec { calls, .. } => {
            let calls = &batch.queued.calls()[calls.clone()];
            format!("EXEC [{}]", commands(&batch.queued, calls).join("; "))
        }
    };
    let steps: Vec<String> = batch.steps.iter().map(describe).collect();
    let (client, held) = (batch.client, commands(queue, queue.calls()));
    trace!(
        kind = "batch",
        %client,
        steps = steps.join("\n"),
        exec = commands(&batch.queued, batch.queued.calls()).join("\n"),
        queue = held.join("\n"),
        "Client {client} -> Db: Batch({}); its queue: [{}]",
        steps.join(", "),
        held.join("; ")
    );
}

#[inline]
pub fn replies(batch: &Batch) {
    let (client, bytes) = (batch.client, batch.replies.len());
    trace!(kind = "replies", %client, bytes, "Db -> Client {client}: Replies({bytes} bytes)");
}

pub fn gone(client: ClientId, queue: &Queue) {
    let held = || commands(queue, queue.calls());
    trace!(
        kind = "disconnect",
        %client,
        panicked = std::thread::panicking(),
        queue = held().join("\n"),
        "Client {client} -> Db: Disconnect; dropped with it: [{}]",
        held().join("; ")
    );
}

fn commands(queue: &Queue, calls: &[Call]) -> Vec<String> {
    calls.iter().map(|call| command(queue, call)).collect()
}

/// Only commands on data show their arguments, because others may hold a password. So may the
/// command inside a TX.REQUIRE.
fn command(queue: &Queue, call: &Call) -> String {
    let shows = !call.command.keys.is_empty() && !call.command.is(Flags::DANGEROUS | Flags::GUARD);
    let words = queue.words(call).into_iter().take(if shows { 8 } else { 1 });
    words
        .map(|word| word.escape_ascii().take(40).map(char::from).collect())
        .collect::<Vec<String>>()
        .join(" ")
}
