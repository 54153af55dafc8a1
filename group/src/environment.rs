//! What the node needs from the program that runs it: settings, storage, clocks and a network.
//! Tasks and timers come from an [`Executor`](crate::runtime::Executor).

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tuttidb_engine::disk::Storage;
use tuttidb_engine::disk::storage::Cancel;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{CLOCK_TOLERANCE, GroupEvent, Launch, TimeSource};

// In election timeouts.
const PEER_TIMEOUT: f64 = 4.0;

pub trait ByteStream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> ByteStream for T {}

/// A connection that may still have a TLS handshake to make.
pub type Opening = BoxFuture<'static, io::Result<Box<dyn ByteStream>>>;

pub trait Network: Send + Sync {
    fn dial(&self, address: &str) -> Opening;
    /// Waits for a connection to `group-address`. Returns the remote address, and the connection.
    fn accept(&self) -> BoxFuture<'_, (String, Opening)>;
}

/// Sizes in bytes. The simulator makes them tiny, so that a short run crosses each of them.
#[derive(Clone, Copy)]
pub struct LogLimits {
    /// The most effects in one entry, and about the most in one message.
    pub entry: usize,
    /// The size at which the log starts a new segment file.
    pub segment: u64,
    /// How much of the log's end is kept in memory.
    pub cache: usize,
    /// How much of the log is kept although the snapshot covers it, for members that lag.
    pub kept: u64,
    /// A leader proposes nothing while it has yet to write this much of its own log.
    pub backlog: u64,
    /// The unit of the free space that is kept on the disk. `files::space` has the rules.
    pub spare: u64,
}

impl Default for LogLimits {
    fn default() -> Self {
        Self {
            entry: 1 << 20,
            segment: 8 << 20,
            cache: 16 << 20,
            kept: 16 << 20,
            backlog: 32 << 20,
            spare: 1 << 20,
        }
    }
}

pub struct Environment {
    pub settings: Settings,
    pub storage: Arc<dyn Storage>,
    pub time: Arc<dyn TimeSource>,
    pub limits: LogLimits,
    /// Set when the node stops, to cancel the writing of a snapshot.
    pub cancel: Cancel,
    /// Passes an event to the engine. Events must arrive in order.
    pub tell: Box<dyn Fn(GroupEvent) + Send + Sync>,
}

impl Environment {
    pub fn new(launch: Launch, tell: impl Fn(GroupEvent) + Send + Sync + 'static) -> Self {
        let Launch { settings, storage, time } = launch;
        let (limits, cancel) = Default::default();
        Self { settings, storage, time, limits, cancel, tell: Box::new(tell) }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.settings.group_dir().join(name)
    }

    /// In milliseconds since 1970.
    pub(crate) fn wall_time(&self) -> i64 {
        self.time.wall_micros() / 1000
    }

    /// Converts another member's clock reading, `time`, to an offset from our monotonic clock, in
    /// microseconds. Returns `None` if the round trip took too long for the reading to be accurate.
    pub(crate) fn clock_offset(&self, time: i64, asked_at: i64) -> Option<i64> {
        let round_trip = self.time.monotonic_micros() - asked_at;
        let is_usable = round_trip <= CLOCK_TOLERANCE && (0..1 << 62).contains(&time);
        is_usable.then(|| time - (asked_at + round_trip / 2))
    }

    pub(crate) fn is_sole_founder(&self) -> bool {
        self.settings.group_members == [self.settings.group_address.clone()]
    }

    /// The duration of `count` election timeouts. Every interval of the node is given in this unit,
    /// which is `group-election-timeout`.
    pub(crate) fn timeouts(&self, count: f64) -> Duration {
        Duration::from_millis(self.settings.group_election_timeout).mul_f64(count)
    }

    /// How long another member may be silent before it counts as gone.
    pub(crate) fn peer_timeout(&self) -> Duration {
        self.timeouts(PEER_TIMEOUT)
    }
}
