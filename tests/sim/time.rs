//! Simulated time and chance. A run has one thread, so this state is thread-local.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Display;
use std::future::poll_fn;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::task::Poll;

/// Microseconds since the run began.
pub type Time = i64;

pub const MILLISECOND: Time = 1000;
pub const SECOND: Time = 1_000_000;

/// How often each kind of event happened.
pub type Counts = BTreeMap<&'static str, u64>;

#[derive(Default)]
struct Run {
    now: Time,
    rng: fastrand::Rng,
    /// The moments at which something is due.
    wakeups: BTreeSet<Time>,
    trace: DefaultHasher,
    counts: Counts,
    is_verbose: bool,
}

thread_local! {
    static RUN: RefCell<Run> = RefCell::default();
}

pub fn begin(seed: u64, is_verbose: bool) {
    RUN.set(Run { rng: fastrand::Rng::with_seed(seed), is_verbose, ..Run::default() });
}

/// Returns a hash of all that was traced, and the counts.
pub fn end() -> (u64, Counts) {
    let run = RUN.take();
    (run.trace.finish(), run.counts)
}

pub fn now() -> Time {
    RUN.with_borrow(|run| run.now)
}

/// Moves on to the next moment at which something is due.
pub fn advance() {
    RUN.with_borrow_mut(|run| run.now = run.wakeups.pop_first().expect("something is due"));
}

/// Makes sure that the run visits the moment `delay` from now, and returns that moment.
pub fn wake_in(delay: Time) -> Time {
    RUN.with_borrow_mut(|run| {
        let at = run.now + delay.max(1);
        run.wakeups.insert(at);
        at
    })
}

pub async fn sleep(delay: Time) {
    let until = wake_in(delay);
    poll_fn(|_| if now() >= until { Poll::Ready(()) } else { Poll::Pending }).await;
}

pub fn random(range: Range<i64>) -> i64 {
    RUN.with_borrow_mut(|run| run.rng.i64(range))
}

pub fn below(limit: usize) -> usize {
    random(0..limit as i64) as usize
}

pub fn one_in(count: usize) -> bool {
    below(count) == 0
}

pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[below(choices.len())]
}

/// Mostly up to `usual`, but now and then a hundred times as long.
pub fn latency(usual: Time) -> Time {
    random(1..if one_in(50) { 100 * usual } else { usual })
}

/// Adds to the hash by which two runs are compared.
pub fn trace(what: impl Hash) {
    RUN.with_borrow_mut(|run| (run.now, what).hash(&mut run.trace));
}

/// Counts an event, and prints it if the run is verbose.
pub fn note(event: &'static str, detail: impl Display) {
    let is_verbose = RUN.with_borrow_mut(|run| {
        *run.counts.entry(event).or_default() += 1;
        run.is_verbose
    });
    if is_verbose {
        println!("{:>10.6} {event}: {detail}", now() as f64 / SECOND as f64);
    }
}

/// A queue whose items come out in order, each no earlier than it is due.
pub struct Delayed<T>(VecDeque<(Time, T)>);

impl<T> Default for Delayed<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Delayed<T> {
    pub fn push(&mut self, delay: Time, item: T) {
        self.0.push_back((wake_in(delay), item));
    }

    pub fn is_due(&self) -> bool {
        self.0.front().is_some_and(|(due, _)| *due <= now())
    }

    pub fn pop(&mut self) -> Option<T> {
        if self.is_due() { self.0.pop_front().map(|(_, item)| item) } else { None }
    }
}
