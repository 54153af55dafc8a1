//! A replica's connection to its primary. It makes one attempt, and tells the DB what comes of it.

mod protocol;

use std::convert::Infallible;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use actix::{Message, Recipient};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout, timeout_at};
use tuttidb_engine::{Admission, Attempt, LinkEvent};
use tuttidb_engine::{COMMAND_SET, load_primary_snapshot};

use super::dial::dial;
use crate::net::stream::{Stream, hang_up};

pub use protocol::{LinkProtocol, LinkStep};

const READ_SIZE: usize = 64 * 1024;
/// How often a replica that is loading a snapshot tells its primary that it is alive.
const KEEPALIVE: Duration = Duration::from_millis(500);

/// The offsets through which the replica has applied the stream, and has fsynced it.
type Offsets = (u64, Option<u64>);

/// News for the DB from the attempt with this number.
#[derive(Message)]
#[rtype("()")]
pub struct FromPrimary(pub u64, pub LinkEvent);

/// Dropping it ends the connection.
pub struct PrimaryLink {
    task: JoinHandle<()>,
    acks: watch::Sender<Offsets>,
}

impl PrimaryLink {
    pub fn start(attempt: Attempt, db: Recipient<FromPrimary>, admission: Arc<Admission>) -> Self {
        let (acks, to_acknowledge) = watch::channel((0, None));
        let task = actix_rt::spawn(async move {
            let number = attempt.number;
            let Err(error) = follow(Arc::new(attempt), &db, admission, to_acknowledge).await;
            db.do_send(FromPrimary(number, LinkEvent::Lost(error.to_string())));
        });
        Self { task, acks }
    }

    pub fn acknowledge(&self, offsets: Offsets) {
        self.acks.send_replace(offsets);
    }
}

impl Drop for PrimaryLink {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn follow(
    attempt: Arc<Attempt>,
    db: &Recipient<FromPrimary>,
    admission: Arc<Admission>,
    mut acks: watch::Receiver<Offsets>,
) -> io::Result<Infallible> {
    // Waiting for the DB to take each event is what holds a fast primary back.
    let tell =
        async |event| db.send(FromPrimary(attempt.number, event)).await.map_err(io::Error::other);
    let mut protocol = LinkProtocol::new(&attempt, &admission);
    let mut connection = Connection::open(&attempt, admission).await?;
    let mut load = None;
    let mut deadline = Instant::now() + connection.timeout;
    loop {
        connection.write(&std::mem::take(&mut protocol.output)).await?;
        protocol.input.reserve(READ_SIZE);
        tokio::select! {
            Ok(()) = acks.changed() => {
                let (applied, synced) = *acks.borrow_and_update();
                protocol.acknowledge(applied, synced);
                continue;
            }
            read = connection.read(&mut protocol.input, deadline) => read?,
        }
        while let Some(step) = protocol.next_step().map_err(io::Error::other)? {
            match (step, &load) {
                (LinkStep::Event(event), _) => tell(event).await?,
                (LinkStep::SnapshotBegins { id, offset }, _) => {
                    load = Some(SnapshotLoad::start(Arc::clone(&attempt), id, offset));
                }
                // The load may end before the mark has come. If it has failed, `finish` says so.
                (LinkStep::SnapshotPart(bytes), Some(load)) => _ = load.parts.send(bytes).await,
                (LinkStep::SnapshotPart(_), None) => {}
                (LinkStep::SnapshotEnds, _) => {
                    if let Some(load) = load.take() {
                        tell(load.finish(&mut connection).await?).await?;
                    }
                }
            }
        }
        deadline = Instant::now() + connection.timeout;
    }
}

struct Connection {
    stream: Box<dyn Stream>,
    /// The value of `repl-timeout`.
    timeout: Duration,
    admission: Arc<Admission>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        hang_up(&mut *self.stream);
    }
}

fn timed_out<E>(_: E) -> io::Error {
    io::Error::other("the primary has been silent for repl-timeout")
}

impl Connection {
    async fn open(attempt: &Attempt, admission: Arc<Admission>) -> io::Result<Self> {
        let Attempt { host, port, settings, .. } = attempt;
        let limit = Duration::from_secs(settings.repl_timeout as u64);
        let stream = timeout(limit, dial(settings, host, *port)).await.map_err(timed_out)??;
        Ok(Self { stream, timeout: limit, admission })
    }

    async fn read(&mut self, input: &mut Vec<u8>, deadline: Instant) -> io::Result<()> {
        let len = timeout_at(deadline, self.stream.read_buf(input)).await.map_err(timed_out)??;
        self.admission.traffic.input.add(len);
        self.admission.traffic.replication_input.add(len);
        if len == 0 { Err(io::Error::other("the primary closed the connection")) } else { Ok(()) }
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.admission.traffic.output.add(bytes.len());
        let write = async { self.stream.write_all(bytes).await.and(self.stream.flush().await) };
        timeout(self.timeout, write).await.map_err(timed_out)?
    }
}

/// A snapshot that another thread loads as it arrives.
struct SnapshotLoad {
    parts: mpsc::Sender<Vec<u8>>,
    result: JoinHandle<LinkEvent>,
}

impl SnapshotLoad {
    fn start(attempt: Arc<Attempt>, id: String, offset: u64) -> Self {
        let (parts, receiver) = mpsc::channel(16);
        let source = PartReader { parts: receiver, current: io::Cursor::default() };
        let result = tokio::task::spawn_blocking(move || {
            load_primary_snapshot(&attempt, &COMMAND_SET, source, id, offset)
        });
        Self { parts, result }
    }

    /// The primary now expects to hear from its replica, so this sends it empty lines meanwhile.
    async fn finish(self, connection: &mut Connection) -> io::Result<LinkEvent> {
        let Self { parts, mut result } = self;
        drop(parts);
        loop {
            match timeout(KEEPALIVE, &mut result).await {
                Ok(loaded) => return loaded.map_err(io::Error::other),
                Err(_) => _ = connection.write(b"\n").await,
            }
        }
    }
}

struct PartReader {
    parts: mpsc::Receiver<Vec<u8>>,
    current: io::Cursor<Vec<u8>>,
}

impl Read for PartReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = io::Cursor::new(self.parts.blocking_recv().unwrap_or_default());
        }
        Read::read(&mut self.current, buffer)
    }
}
