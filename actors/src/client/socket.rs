//! Moves a client's bytes to and from its socket.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;
use tuttidb_engine::Activity;

use super::Pipeline;
use crate::net::stream::{Stream, hang_up};

const READ_SIZE: usize = 16 * 1024;
const MAX_READ_SIZE: usize = 128 * 1024;
/// With this much unsent, nothing more is run until the peer reads.
const OUTPUT_HIGH_MARK: usize = 256 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum PeerState {
    Open,
    /// The peer will send no more, but may still read.
    HalfClosed,
    /// The peer has gone. As in Redis, the requests that came before still run.
    Gone,
}

pub struct Socket {
    stream: Box<dyn Stream>,
    activity: Arc<Activity>,
    peer: PeerState,
    /// It grows while reads fill the buffer, so that large requests take few system calls.
    read_size: usize,
}

impl Drop for Socket {
    fn drop(&mut self) {
        hang_up(&mut *self.stream);
    }
}

impl Socket {
    pub fn new(stream: Box<dyn Stream>, activity: Arc<Activity>) -> Self {
        Self { stream, activity, peer: PeerState::Open, read_size: READ_SIZE }
    }

    /// Does all that can be done now. It is ready when the connection is over.
    pub fn poll(&mut self, pipeline: &mut Pipeline, task: &mut Context<'_>) -> Poll<()> {
        let progress = self.poll_io(pipeline, task);
        pipeline.report_buffers_if_changed();
        progress
    }

    fn poll_io(&mut self, pipeline: &mut Pipeline, task: &mut Context<'_>) -> Poll<()> {
        loop {
            let written = self.poll_write(pipeline, task);
            if let Poll::Ready(Err(error)) = written {
                tracing::debug!("writing to client {}: {error}", pipeline.id);
                self.peer = PeerState::Gone;
                continue;
            }
            if self.peer == PeerState::Gone && pipeline.output.is_sending_snapshot() {
                return Poll::Ready(());
            }
            let is_stalled = pipeline.output.unsent_len() >= OUTPUT_HIGH_MARK;
            match if is_stalled { Poll::Pending } else { pipeline.output.poll_snapshot(task) } {
                Poll::Pending => {}
                Poll::Ready(Ok(())) => continue,
                Poll::Ready(Err(error)) => {
                    tracing::warn!("closing client {}: {error}", pipeline.id);
                    return Poll::Ready(());
                }
            }
            if pipeline.output.is_over_limit(&pipeline.admission) {
                tracing::warn!(
                    "closing client {}: it reached client-output-buffer-limit",
                    pipeline.id
                );
                return Poll::Ready(());
            }
            // After a slow batch, the task is woken again once the other sockets have been polled.
            if !pipeline.is_closing && pipeline.take_was_slow() {
                ready!(pin!(tokio::task::yield_now()).poll(task));
            }
            if !is_stalled {
                pipeline.submit();
            }
            let (is_at_end, is_blocked) = (self.peer != PeerState::Open, pipeline.is_blocked());
            let is_over = pipeline.is_closing || (is_at_end && pipeline.is_idle());
            let is_drained = written.is_ready() && !pipeline.output.is_sending_snapshot();
            if (is_over && is_drained) || (is_blocked && (is_at_end || pipeline.takes_no_more())) {
                return Poll::Ready(());
            }

            // While the DB has the batch, reading stops, and TCP holds the peer back. It goes on for a
            // peer that reads no replies, because that may want to finish writing first, and for a
            // blocked client, so that its close is noticed.
            let waits_for_db = !pipeline.is_idle() && !is_stalled && !is_blocked;
            if is_at_end || (waits_for_db && pipeline.input.len() >= READ_SIZE) {
                return Poll::Pending;
            }
            ready!(self.poll_read(pipeline, task));
        }
    }

    #[inline]
    fn poll_read(&mut self, pipeline: &mut Pipeline, task: &mut Context<'_>) -> Poll<()> {
        let room = pipeline.make_room_for_input(self.read_size);
        match ready!(poll_read_buf(Pin::new(&mut self.stream), task, &mut pipeline.input)) {
            Ok(0) => self.peer = PeerState::HalfClosed,
            Ok(_) if pipeline.takes_no_more() => pipeline.input.clear(),
            Ok(len) => {
                let wanted = if len == room { 2 * self.read_size } else { 2 * len };
                self.read_size = wanted.clamp(READ_SIZE, MAX_READ_SIZE);
                pipeline.admission.traffic.note_read(&self.activity, len);
                pipeline.check_input_size();
            }
            Err(error) => {
                tracing::debug!("reading from client {}: {error}", pipeline.id);
                self.peer = PeerState::Gone;
            }
        }
        Poll::Ready(())
    }

    fn poll_write(
        &mut self,
        pipeline: &mut Pipeline,
        task: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let (output, traffic) = (&mut pipeline.output, &pipeline.admission.traffic);
        if self.peer == PeerState::Gone {
            output.advance(output.unsent_len());
            return Poll::Ready(Ok(()));
        }
        while output.unsent_len() > 0 {
            let len = ready!(output.poll_write(Pin::new(&mut *self.stream), task))?;
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            output.advance(len);
            traffic.note_written(&self.activity, len);
            if output.is_for_replica {
                traffic.replication_output.add(len);
            }
        }
        Pin::new(&mut self.stream).poll_flush(task)
    }
}
