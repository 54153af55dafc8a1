//! Waiting without sleeping. To wake a thread takes longer than a transaction does, so the two ends
//! of an in-process connection stay awake for a moment while calls follow each other closely.

use std::sync::LazyLock;
use std::task::Context;
use std::time::{Duration, Instant};

const LONGEST: Duration = Duration::from_micros(50);
/// A wait that took this long, a wake-up included, would not have been bridged.
const HOPELESS: Duration = Duration::from_micros(200);

static HAS_CORES: LazyLock<bool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));

#[derive(Default)]
pub struct Spin {
    since: Option<Instant>,
    /// The last wait was short.
    is_promising: bool,
}

impl Spin {
    pub fn begin(&mut self) {
        self.since = Some(Instant::now());
    }

    /// Has the task polled again after the others of its thread, if that is worth it. Returns
    /// whether it has.
    pub fn again(&self, task: &Context<'_>) -> bool {
        let spins = self.is_promising && self.since.is_some_and(|since| since.elapsed() < LONGEST);
        if spins {
            task.waker().wake_by_ref();
        }
        spins
    }

    pub fn end(&mut self) {
        self.is_promising =
            self.since.take().is_some_and(|since| since.elapsed() < HOPELESS) && *HAS_CORES;
    }
}
