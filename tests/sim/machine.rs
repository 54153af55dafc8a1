//! A machine: its clock, its disk and the faults of that disk, and the server that runs on it.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use tuttidb_actors::parts::pause_script;
use tuttidb_engine::disk::Storage;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{COMMAND_SET, Engine, Host, Output, Resume, TimeSource};

use crate::disk::{Disk, Operation, ROOT, State};
use crate::network::Interface;
use crate::process::Process;
use crate::time::{MILLISECOND, SECOND, Time, below, note, now, one_in, pick, random, wake_in};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// The server stopped on SIGTERM and reported no error. The power goes too.
    Clean,
    /// The page cache survives.
    Kill,
    PowerLoss,
}

#[derive(Default)]
pub struct DiskFaults {
    /// Every write fails until then.
    pub is_full_until: Time,
    /// Until this time the disk has this size, and the server can see how much of it is free.
    pub capacity: Option<(Time, u64)>,
    /// Any operation may fail until then.
    pub is_flaky_until: Time,
    /// The machine is to crash in place of a later operation, after this many more.
    pub crash_after: Option<(usize, Stop)>,
    /// That crash has happened, and the disk was in this state.
    crash: Option<(State, Stop)>,
    /// When an operation last failed.
    pub failed_at: Option<Time>,
    /// When one last failed that leaves the contents of a file, or its name, unknown.
    pub in_doubt_at: Option<Time>,
}

impl DiskFaults {
    fn allows(&mut self, operation: Operation, path: &str, disk: &Disk) -> bool {
        match self.crash_after.take() {
            Some((0, stop)) => {
                note("crash in a disk operation", format_args!("{operation:?} {path}"));
                self.crash = Some((disk.state(), stop));
            }
            later => self.crash_after = later.map(|(left, stop)| (left - 1, stop)),
        }
        let needs_room = matches!(operation, Operation::Create | Operation::Write);
        let fails = (needs_room && now() < self.is_full_until)
            || (now() < self.is_flaky_until && one_in(4));
        if fails {
            let event = if operation == Operation::Sync { "failed fsync" } else { "failed I/O" };
            note(event, format_args!("{operation:?} {path}"));
            self.failed_at = self.failed_at.max(Some(now()));
            self.in_doubt_at = if needs_room { self.in_doubt_at } else { Some(now()) };
        }
        !fails
    }
}

#[derive(Default)]
struct Clock {
    /// The wall clock is ahead of the simulated time by this many microseconds.
    skew: AtomicI64,
    /// Simulated time stands still while a server works. For a script to take long, each reading of the
    /// clock must take this many microseconds.
    reading_cost: AtomicI64,
    spent: AtomicI64,
}

impl TimeSource for Clock {
    fn wall_micros(&self) -> i64 {
        1_800_000_000 * SECOND + self.monotonic_micros() + self.skew.load(Relaxed)
    }

    fn monotonic_micros(&self) -> i64 {
        now() + self.spent.fetch_add(self.reading_cost.load(Relaxed), Relaxed)
    }
}

struct SimulatedHost(Arc<Clock>, Disk);

impl Host for SimulatedHost {
    fn time(&self) -> Arc<dyn TimeSource> {
        self.0.clone()
    }

    fn seed(&self) -> u64 {
        random(0..i64::MAX) as u64
    }

    fn storage(&self) -> Arc<dyn Storage> {
        Arc::new(self.1.clone())
    }

    fn pause(&self, outputs: &mut Vec<Output>) -> Resume {
        pause_script(outputs)
    }
}

pub struct Machine {
    pub name: String,
    pub settings: Settings,
    pub interface: Rc<Interface>,
    pub process: RefCell<Option<Process>>,
    /// When the server is started again, if it is down.
    pub starts_at: Cell<Time>,
    pub started_at: Cell<Time>,
    /// It was told to save, or to stop, while it was a replica.
    pub has_saved_as_replica: Cell<bool>,
    /// Its id in a group, and whether it has had reason to change it.
    pub member_id: Cell<Option<u64>>,
    pub has_group: Cell<bool>,
    pub has_lost_files: Cell<bool>,
    /// The start and end of the latest run of faults that delay an fsync.
    trouble: Cell<Option<(Time, Time)>>,
    clock: Arc<Clock>,
    disk: RefCell<Disk>,
    faults: Arc<Mutex<DiskFaults>>,
}

impl Machine {
    pub fn new(name: String, settings: Settings) -> Self {
        Self {
            name,
            settings,
            interface: Rc::default(),
            process: RefCell::default(),
            starts_at: wake_in(0).into(),
            started_at: Cell::default(),
            has_saved_as_replica: Cell::default(),
            has_group: Cell::default(),
            member_id: Cell::default(),
            has_lost_files: Cell::default(),
            trouble: Cell::default(),
            clock: Arc::default(),
            disk: RefCell::default(),
            faults: Arc::default(),
        }
    }

    pub fn disk_faults(&self) -> MutexGuard<'_, DiskFaults> {
        self.faults.lock().unwrap()
    }

    /// A fault keeps the server from syncing, from now until then.
    pub fn delay_syncs(&self, until: Time) {
        let (start, end) = self.recent_trouble().unwrap_or((now(), until));
        self.trouble.set(Some((start, end.max(until))));
    }

    /// A server needs a few seconds to get over a fault: it may have to retry a rewrite.
    fn recent_trouble(&self) -> Option<(Time, Time)> {
        self.trouble.get().filter(|(_, end)| now() < end + 3 * SECOND)
    }

    /// The time before which `appendfsync everysec` must have synced every write. That is a second
    /// ago, less a tick and the longest that a job waits.
    pub fn synced_by_policy_until(&self) -> Time {
        self.recent_trouble().map_or(now(), |(start, _)| start) - 1500 * MILLISECOND
    }

    pub fn set_clock_right(&self) {
        self.clock.skew.store(0, Relaxed);
    }

    pub fn charge_for_clock_readings(&self, cost: Time) {
        self.clock.reading_cost.store(cost, Relaxed);
    }

    pub fn step_clock(&self, by: Time) {
        self.clock.skew.fetch_add(by, Relaxed);
    }

    pub fn with_process(&self, work: impl FnOnce(&mut Process)) {
        self.process.borrow_mut().as_mut().map(work);
    }

    pub fn start(&self, replicaof: Option<(String, u16)>, entry_len: usize) {
        note("start", &self.name);
        let disk = self.disk.borrow().clone();
        let (faults, hooked) = (self.faults.clone(), disk.clone());
        disk.on_each(move |operation, path| {
            faults.lock().unwrap().allows(operation, path, &hooked)
        });
        let faults = self.faults.clone();
        disk.set_capacity(move || {
            let capacity = faults.lock().unwrap().capacity;
            capacity.filter(|(until, _)| now() < *until).map(|(_, size)| size)
        });
        let mut settings = Settings { replicaof, ..self.settings.clone() };
        // The manual has the operator do this once a group of one has grown.
        if self.has_lost_files.get() && settings.group_members.len() == 1 {
            settings.group_members.clear();
        }
        let host = Box::new(SimulatedHost(self.clock.clone(), disk));
        self.process
            .replace(Some(Process::start(Engine::new(settings, host, &COMMAND_SET), entry_len)));
        self.started_at.set(now());
    }

    /// Another program takes all of the disk but `free` bytes, until then.
    pub fn fill_disk(&self, free: u64, until: Time) {
        let used = self.disk.borrow().used();
        let mut faults = self.disk_faults();
        faults.capacity = Some((until, used + free));
        faults.failed_at = faults.failed_at.max(Some(until));
    }

    pub fn remove_snapshot(&self) {
        self.disk.borrow().remove(&Path::new(ROOT).join("dump.rdb")).unwrap();
    }

    /// Replaces the disk of a member that is down: with an empty one, or with one on which one of its
    /// files is missing, cut short or has a wrong byte.
    pub fn lose_files(&self) {
        self.has_lost_files.set(true);
        let disk = Disk::from(self.disk.take().state().after_power_loss(|len| len));
        let names = disk.list(&Path::new(ROOT).join("group")).unwrap();
        let name = format!("group/{}", names[below(names.len())]);
        let (mut bytes, how) = (disk.contents(&name), below(4));
        let at = below(bytes.len().max(1));
        match how {
            0 => return note("disk replaced", &self.name),
            1 => disk.remove(&Path::new(ROOT).join(&name)).unwrap(),
            2 => bytes.truncate(at),
            _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 0x80),
        }
        note("file damaged", format_args!("{} {name} in way {how} at {at}", self.name));
        let disk = if how == 1 { disk } else { disk.with_contents(&name, bytes) };
        self.disk.replace(Disk::from(disk.state().after_power_loss(|len| len)));
    }

    /// Returns the crash that has happened inside a disk operation, if any.
    pub fn pending_crash(&self) -> Option<Stop> {
        self.disk_faults().crash.as_ref().map(|(_, stop)| *stop)
    }

    /// Ends the server. After a kill, what a failed fsync has dropped can still be read.
    pub fn stop(&self, stop: Stop) {
        let mut faults = self.disk_faults();
        let old = self.disk.take();
        old.stop_failing();
        let mut state = faults.crash.take().map_or_else(|| old.state(), |(state, _)| state);
        if stop == Stop::PowerLoss {
            self.interface.go_silent();
        }
        if stop != Stop::Kill {
            state = state.after_power_loss(|len| pick(&[0, len, below(len + 1)]));
        }
        self.disk.replace(Disk::from(state));
        self.process.take();
        self.starts_at.set(wake_in(random(MILLISECOND..600 * MILLISECOND)));
        if stop == Stop::Kill {
            self.delay_syncs(self.starts_at.get());
        }
    }
}

/// The hook holds a clone of its disk.
impl Drop for Machine {
    fn drop(&mut self) {
        self.disk.get_mut().stop_failing();
    }
}
