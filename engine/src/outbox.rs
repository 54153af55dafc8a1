//! What the engine hands to its host.

use crate::batch::Batch;
use crate::session::ClientId;

/// Work that must not hold up the DB's thread.
pub type Job = Box<dyn FnOnce() + Send>;

pub enum Output {
    Replies(Box<Batch>),
    /// End this connection now, without sending it anything more.
    Close(ClientId),
    Job(Job),
    /// The engine has stopped: by request, or because of the fault given.
    Stopped(Result<(), String>),
}

/// Replies wait here until the end of their group of batches.
#[derive(Default)]
pub struct Outbox {
    #[allow(clippy::vec_box)]
    held: Vec<Box<Batch>>,
    pub outputs: Vec<Output>,
}

impl Outbox {
    pub fn hold(&mut self, batch: Box<Batch>) {
        self.held.push(batch);
    }

    pub fn release(&mut self) {
        self.outputs.extend(self.held.drain(..).map(Output::Replies));
    }
}
