//! A replica's connection to its primary: the product's protocol, over the simulated network.

use std::io;
use std::mem;
use std::task::Poll;

use tuttidb_actors::parts::{LinkProtocol, LinkStep};
use tuttidb_engine::{Admission, Attempt, LinkEvent};
use tuttidb_engine::{COMMAND_SET, load_primary_snapshot};

use crate::network::Stream;
use crate::process::Mailbox;
use crate::time::{SECOND, Time, note, now};

pub struct Link {
    attempt: Attempt,
    stream: io::Result<Stream>,
    protocol: LinkProtocol,
    heard_at: Time,
    /// The snapshot so far, and the replication id and offset that it stands at.
    snapshot: (Vec<u8>, String, u64),
}

impl Link {
    pub fn new(stream: io::Result<Stream>, attempt: Attempt, admission: &Admission) -> Self {
        let protocol = LinkProtocol::new(&attempt, admission);
        Self { attempt, stream, protocol, heard_at: now(), snapshot: Default::default() }
    }

    pub fn acknowledge(&mut self, applied: u64, synced: Option<u64>) {
        self.protocol.acknowledge(applied, synced);
    }

    /// It is ready when the attempt is over.
    pub fn step(&mut self, db: &Mailbox) -> Poll<()> {
        let Err(cause) = self.exchange(db) else { return Poll::Pending };
        note("link lost", &cause);
        self.tell(db, LinkEvent::Lost(cause));
        Poll::Ready(())
    }

    fn tell(&self, db: &Mailbox, event: LinkEvent) {
        let number = self.attempt.number;
        db.call(move |engine| engine.link_event(number, event));
    }

    fn exchange(&mut self, db: &Mailbox) -> Result<(), String> {
        loop {
            let stream = self.stream.as_ref().map_err(io::Error::to_string)?;
            stream.send(&mem::take(&mut self.protocol.output));
            let timeout = self.attempt.settings.repl_timeout * SECOND;
            match stream.receive(usize::MAX).map_err(|error| error.to_string())? {
                Poll::Pending if now() > self.heard_at + timeout => return Err("timeout".into()),
                Poll::Pending => return Ok(()),
                Poll::Ready(bytes) if bytes.is_empty() => return Err("closed".into()),
                Poll::Ready(bytes) => self.protocol.input.extend(bytes),
            }
            self.heard_at = now();
            while let Some(step) = self.protocol.next_step()? {
                // A delivery has all that can be applied. One with an error would come again and
                // again, until the DB has dropped the link.
                let is_last = matches!(step, LinkStep::Event(LinkEvent::Delivered(_)));
                self.take_step(step, db);
                if is_last {
                    break;
                }
            }
        }
    }

    fn take_step(&mut self, step: LinkStep, db: &Mailbox) {
        match step {
            LinkStep::Event(event) => {
                if let LinkEvent::Resumed(_) = event {
                    note("partial sync", &self.attempt.settings.replica_announce_ip);
                }
                self.tell(db, event);
            }
            LinkStep::SnapshotBegins { id, offset } => self.snapshot = (Vec::new(), id, offset),
            LinkStep::SnapshotPart(bytes) => self.snapshot.0.extend(bytes),
            LinkStep::SnapshotEnds => {
                note("full sync", &self.attempt.settings.replica_announce_ip);
                let (bytes, id, offset) = mem::take(&mut self.snapshot);
                self.tell(
                    db,
                    load_primary_snapshot(&self.attempt, &COMMAND_SET, &bytes[..], id, offset),
                );
            }
        }
    }
}
