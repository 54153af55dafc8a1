//! A clock for tests.

use std::fmt;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tuttidb_actors::SystemHost;

/// About 70,000 years, which leaves the engine's sums of times far from overflowing.
const MAX_MICROS: i64 = 1 << 61;

/// Tells a database that the clock has moved, and returns false if that database has stopped.
type Listener = Box<dyn Fn() -> bool + Send>;

/// A clock that stands still until the test moves it. Clones share it, and so can databases.
///
/// It drives expiry, the timeouts of blocking commands, TIME, stream IDs and the `save` rules. A
/// command that is sent after a move finds those already brought up to date. Since no time passes by
/// itself, no timeout ends by itself either.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> Result<(), tuttidb::Error> {
/// use std::time::{Duration, UNIX_EPOCH};
/// use tuttidb::testing::Clock;
/// use tuttidb::typed::Commands;
/// use tuttidb::{Database, Settings};
///
/// let clock = Clock::new();
/// let pool = Database::open(Settings::default().clock(&clock)).await?.pool();
/// pool.set_ex("session", "x", Duration::from_secs(3600)).await?;
/// clock.advance(Duration::from_secs(3601));
/// assert!(!pool.exists("session").await?);
///
/// clock.set(UNIX_EPOCH + Duration::from_secs(1000));
/// assert_eq!(pool.call::<(u64, u64)>(["TIME"]).await?, (1000, 0));
/// assert_eq!(clock.now(), UNIX_EPOCH + Duration::from_secs(1000));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Clock(Arc<Shared>);

struct Shared {
    /// Microseconds since 1970.
    wall: AtomicI64,
    /// The microseconds that have passed, which setting the clock back does not take away.
    elapsed: AtomicI64,
    /// Its lock also keeps two moves apart.
    listeners: Mutex<Vec<Listener>>,
}

impl Clock {
    /// A clock that shows the present time.
    pub fn new() -> Self {
        let wall = micros_since_1970(SystemTime::now()).into();
        Self(Arc::new(Shared { wall, elapsed: 0.into(), listeners: Mutex::default() }))
    }

    /// The time that it shows.
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.0.wall.load(SeqCst) as u64)
    }

    /// Lets `time` pass.
    pub fn advance(&self, time: Duration) {
        self.move_to(|wall| (wall + micros(time)).min(MAX_MICROS));
    }

    /// Moves it to `time`. A move forward lets that much time pass, and a move back lets none.
    pub fn set(&self, time: SystemTime) {
        self.move_to(|_| micros_since_1970(time));
    }

    fn move_to(&self, target: impl FnOnce(i64) -> i64) {
        let (mut listeners, Shared { wall, elapsed, .. }) = (self.listeners(), &*self.0);
        let (before, passed) = (wall.load(SeqCst), elapsed.load(SeqCst));
        let after = target(before);
        elapsed.store((passed + (after - before).max(0)).min(MAX_MICROS), SeqCst);
        wall.store(after, SeqCst);
        listeners.retain(|tell| tell());
    }

    pub(crate) fn install(&self, host: &mut SystemHost) {
        let (wall, elapsed) = (Arc::clone(&self.0), Arc::clone(&self.0));
        host.clock = Some(Arc::new(move || wall.wall.load(SeqCst)));
        host.monotonic_clock = Some(Arc::new(move || elapsed.elapsed.load(SeqCst)));
    }

    pub(crate) fn on_move(&self, listener: impl Fn() -> bool + Send + 'static) {
        self.listeners().push(Box::new(listener));
    }

    fn listeners(&self) -> MutexGuard<'_, Vec<Listener>> {
        self.0.listeners.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn micros(time: Duration) -> i64 {
    time.as_micros().min(MAX_MICROS as u128) as i64
}

fn micros_since_1970(time: SystemTime) -> i64 {
    micros(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

impl Default for Clock {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Clock").field(&self.now()).finish()
    }
}
