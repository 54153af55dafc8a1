//! Tasks, timers and random numbers, for openraft and for the rest of the node. They come from the
//! [`Executor`] of the current thread, so the same code runs on tokio and in the simulator.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use openraft::AsyncRuntime;
use openraft::impls::TokioRuntime;
use rand::Rng;
use tokio::sync::oneshot;

pub trait Executor {
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs work that may block, such as an fsync.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
    /// Like [`Self::spawn_blocking`], but may run the work on this thread and so stall every task.
    fn block(&self, work: Box<dyn FnOnce() + Send>) {
        self.spawn_blocking(work);
    }
    /// The monotonic time since some fixed moment.
    fn now(&self) -> Duration;
    fn sleep_until(&self, time: Duration) -> BoxFuture<'static, ()>;
    /// The handshake's nonces come from here, so outside tests the result must be unpredictable.
    fn random(&self) -> u64;
}

thread_local! {
    static EXECUTOR: RefCell<Option<Rc<dyn Executor>>> = const { RefCell::new(None) };
}

/// Makes `executor` this thread's executor while `work` runs.
pub fn enter<T>(executor: Rc<dyn Executor>, work: impl FnOnce() -> T) -> T {
    let outer = EXECUTOR.replace(Some(executor));
    let result = work();
    EXECUTOR.set(outer);
    result
}

fn with<T>(work: impl FnOnce(&dyn Executor) -> T) -> T {
    EXECUTOR.with_borrow(|executor| work(executor.as_deref().expect("the thread has an executor")))
}

pub fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    with(|executor| executor.spawn(Box::pin(task)));
}

/// Runs `work` on another thread.
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> + Send {
    run_blocking(false, work)
}

/// Like [`blocking`]. With `may_stall`, this thread may run `work` itself, which saves two wake-ups.
pub fn run_blocking<T: Send + 'static>(
    may_stall: bool,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> + Send {
    let (sender, result) = oneshot::channel();
    let work = Box::new(|| drop(sender.send(work())));
    with(|executor| if may_stall { executor.block(work) } else { executor.spawn_blocking(work) });
    result.map(|received| {
        received.map_err(|_| io::Error::other("internal error; please report this bug"))?
    })
}

pub fn now() -> Instant {
    Instant(with(|executor| executor.now()))
}

pub fn sleep(time: Duration) -> BoxFuture<'static, ()> {
    sleep_until(now() + time)
}

pub fn sleep_until(Instant(time): Instant) -> BoxFuture<'static, ()> {
    with(|executor| executor.sleep_until(time))
}

/// Fails with `TimedOut` unless `work` ends within `time`.
pub async fn timeout<T>(
    time: Duration,
    work: impl Future<Output = io::Result<T>> + Send,
) -> io::Result<T> {
    RaftRuntime::timeout(time, work).await?
}

pub fn random() -> u64 {
    with(|executor| executor.random())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl openraft::Instant for Instant {
    fn now() -> Self {
        now()
    }

    fn checked_add(&self, time: Duration) -> Option<Self> {
        self.0.checked_add(time).map(Self)
    }

    fn checked_sub(&self, time: Duration) -> Option<Self> {
        self.0.checked_sub(time).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time))
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time))
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, time: Duration) {
        *self = *self + time;
    }
}

impl SubAssign<Duration> for Instant {
    fn sub_assign(&mut self, time: Duration) {
        *self = *self - time;
    }
}

pub struct Random;

impl rand::TryRng for Random {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(random() as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(random())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        bytes.fill_with(|| random() as u8);
        Ok(())
    }
}

/// The thread's executor, as openraft wants it. Tokio's channels work on any executor.
#[derive(Debug)]
pub struct RaftRuntime;

impl AsyncRuntime for RaftRuntime {
    type JoinError = oneshot::error::RecvError;
    type JoinHandle<T: Send + 'static> = oneshot::Receiver<T>;
    type Sleep = BoxFuture<'static, ()>;
    type Instant = Instant;
    type TimeoutError = io::Error;
    type Timeout<R, F: Future<Output = R> + Send> = Timeout<F>;
    type ThreadLocalRng = Random;
    type Mpsc = <TokioRuntime as AsyncRuntime>::Mpsc;
    type Watch = <TokioRuntime as AsyncRuntime>::Watch;
    type Oneshot = <TokioRuntime as AsyncRuntime>::Oneshot;
    type Mutex<T: Send + 'static> = <TokioRuntime as AsyncRuntime>::Mutex<T>;

    fn spawn<F: Future<Output: Send + 'static> + Send + 'static>(
        task: F,
    ) -> Self::JoinHandle<F::Output> {
        let (sender, result) = oneshot::channel();
        spawn(task.map(|output| drop(sender.send(output))));
        result
    }

    fn sleep(time: Duration) -> Self::Sleep {
        sleep(time)
    }

    fn sleep_until(deadline: Instant) -> Self::Sleep {
        sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(time: Duration, work: F) -> Timeout<F> {
        Self::timeout_at(now() + time, work)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(deadline: Instant, work: F) -> Timeout<F> {
        Timeout { work: Box::pin(work), deadline, timer: None }
    }

    /// No single task is ever cancelled, so a task that gave no result has panicked.
    fn is_panic(_: &Self::JoinError) -> bool {
        true
    }

    fn thread_rng() -> Random {
        Random
    }

    fn new(_: usize) -> Self {
        Self
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, work: F) -> T {
        on_tokio(work).expect("tokio starts")
    }
}

pub struct Timeout<F> {
    work: Pin<Box<F>>,
    deadline: Instant,
    /// Started only if the work does not end at its first poll.
    timer: Option<BoxFuture<'static, ()>>,
}

impl<F: Future> Future for Timeout<F> {
    type Output = io::Result<F::Output>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { work, deadline, timer } = &mut *self;
        if let Poll::Ready(output) = work.as_mut().poll(task) {
            return Poll::Ready(Ok(output));
        }
        let timer = timer.get_or_insert_with(|| sleep_until(*deadline));
        timer.as_mut().poll(task).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

/// Runs `work` on a tokio runtime of this thread's own. Then drops every task, and waits for the
/// blocking work that has begun.
pub fn on_tokio<T>(work: impl Future<Output = T>) -> io::Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let tokio = builder.enable_all().thread_name("tuttidb-log").build()?;
    let executor = Tokio { started: tokio::time::Instant::now() };
    Ok(enter(Rc::new(executor), move || tokio.block_on(work)))
}

struct Tokio {
    started: tokio::time::Instant,
}

impl Tokio {
    /// openraft subtracts durations from the current time, so the clock must not start at zero.
    const START: Duration = Duration::from_secs(1 << 20);
}

impl Executor for Tokio {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn block(&self, work: Box<dyn FnOnce() + Send>) {
        work();
    }

    fn now(&self) -> Duration {
        Self::START + self.started.elapsed()
    }

    fn sleep_until(&self, time: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(time.saturating_sub(self.now())))
    }

    fn random(&self) -> u64 {
        rand::rng().next_u64()
    }
}
