//! The executor of one member's Raft node. The seed chooses which ready task runs next.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use send_wrapper::SendWrapper;
use tuttidb_group::runtime::{self, Executor};

use crate::time::{MILLISECOND, SECOND, Time, below, latency, now, random, wake_in};

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;
type Job = Box<dyn FnOnce() + Send>;
type Condition = Box<dyn Fn() -> bool>;

/// The node's clock is this far ahead of the run's, because openraft looks back from the present.
const START: Time = 1000 * SECOND;

/// A set, because tokio's channels wake their tasks in an order that no seed decides.
type Ready = Arc<Mutex<BTreeSet<u64>>>;

struct TaskWaker(u64, Ready);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().insert(self.0);
    }
}

#[derive(Default)]
pub struct Tasks {
    /// How long the clock has stood still.
    suspended: Cell<Time>,
    own: Weak<Tasks>,
    tasks: RefCell<BTreeMap<u64, (Task, Waker)>>,
    ready: Ready,
    last_id: Cell<u64>,
    /// By when they are due, and then by number.
    timers: RefCell<BTreeMap<(Time, u64), Waker>>,
    conditions: RefCell<BTreeMap<u64, (Condition, Waker)>>,
    jobs: RefCell<Vec<(Time, Job)>>,
}

impl Tasks {
    pub fn new() -> Rc<Self> {
        Rc::new_cyclic(|own| Self { own: own.clone(), ..Self::default() })
    }

    pub fn next_id(&self) -> u64 {
        self.last_id.replace(self.last_id.get() + 1)
    }

    /// Wakes a task once `is_met`. It replaces any earlier condition with this id.
    pub fn wake_when(&self, id: u64, is_met: impl Fn() -> bool + 'static, task: &Context) {
        self.conditions.borrow_mut().insert(id, (Box::new(is_met), task.waker().clone()));
    }

    /// Runs the tasks until all of them wait.
    pub fn step(self: &Rc<Self>) {
        while let Some(timer) =
            self.timers.borrow_mut().first_entry().filter(|it| it.key().0 <= self.uptime())
        {
            timer.remove().wake();
        }
        self.conditions.borrow_mut().retain(|_, (is_met, waker)| {
            let is_met = is_met();
            is_met.then(|| waker.wake_by_ref());
            !is_met
        });
        runtime::enter(self.clone(), || {
            while let Some(id) = self.take_ready() {
                let Some((mut task, waker)) = self.tasks.borrow_mut().remove(&id) else { continue };
                if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                    self.tasks.borrow_mut().insert(id, (task, waker));
                }
            }
        });
    }

    pub fn run_due_jobs(&self) {
        let due: Vec<_> = self.jobs.borrow_mut().extract_if(.., |(at, _)| *at <= now()).collect();
        for (_, job) in due {
            job();
            wake_in(0);
        }
    }

    fn uptime(&self) -> Time {
        now() - self.suspended.get()
    }

    /// Stops the clock for `duration`, as in a suspended machine. No step may be taken meanwhile.
    pub fn suspend(&self, duration: Time) {
        self.suspended.set(self.suspended.get() + duration);
        self.timers.borrow().keys().for_each(|(due, _)| _ = wake_in((due - self.uptime()).max(0)));
    }

    fn take_ready(&self) -> Option<u64> {
        let mut ready = self.ready.lock().unwrap();
        let chosen = *ready.iter().nth(if ready.len() > 1 { below(ready.len()) } else { 0 })?;
        ready.take(&chosen)
    }

    /// Drops every task, and those that they spawn as they go.
    pub fn clear(self: &Rc<Self>) {
        runtime::enter(self.clone(), || while !self.tasks.take().is_empty() {});
        drop((self.jobs.take(), self.conditions.take()));
    }
}

impl Executor for Tasks {
    fn spawn(&self, task: Task) {
        let id = self.next_id();
        let waker = Waker::from(Arc::new(TaskWaker(id, self.ready.clone())));
        waker.wake_by_ref();
        self.tasks.borrow_mut().insert(id, (task, waker));
    }

    fn spawn_blocking(&self, job: Job) {
        self.jobs.borrow_mut().push((wake_in(latency(2 * MILLISECOND)), job));
    }

    fn now(&self) -> Duration {
        Duration::from_micros((START + self.uptime()) as u64)
    }

    fn sleep_until(&self, time: Duration) -> Task {
        let due = time.as_nanos().div_ceil(1000) as Time - START;
        let timer = SendWrapper::new(Timer { tasks: self.own.clone(), key: (due, self.next_id()) });
        Box::pin(poll_fn(move |task| timer.poll(task)))
    }

    fn random(&self) -> u64 {
        random(i64::MIN..i64::MAX) as u64
    }
}

struct Timer {
    tasks: Weak<Tasks>,
    key: (Time, u64),
}

impl Timer {
    fn poll(&self, task: &Context) -> Poll<()> {
        let (due, _) = self.key;
        let tasks = self.tasks.upgrade().expect("only its own executor polls it");
        if due <= tasks.uptime() {
            return Poll::Ready(());
        }
        if tasks.timers.borrow_mut().insert(self.key, task.waker().clone()).is_none() {
            wake_in(due - tasks.uptime());
        }
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.tasks.upgrade().map(|tasks| tasks.timers.borrow_mut().remove(&self.key));
    }
}
