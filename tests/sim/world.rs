//! The machines of one run, and the loop that drives them and their clients.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Waker};

use tuttidb_engine::settings::{Fsync, Setting, Settings};
use tuttidb_engine::{Attempt, GroupStatus};

use crate::disk::ROOT;
use crate::history::{History, Loss, LossKind};
use crate::machine::{Machine, Stop};
use crate::network::{self, Interface, Stream};
use crate::raft::Addresses;
use crate::time::{self, Time, note, now, one_in, pick};

pub const PORT: u16 = 6379;

pub type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

pub struct World {
    pub machines: Vec<Machine>,
    /// The machine that the operator means to be the primary. The others start as its replicas. In a
    /// group, it is the last to have led.
    pub primary: Cell<usize>,
    /// False from a promotion until the operator has seen that the new primary's AOF is whole.
    pub is_primary_aof_whole: Cell<bool>,
    /// Faults are being injected.
    pub is_storm: Cell<bool>,
    /// The clients send nothing until then.
    pub rests_until: Cell<Time>,
    pub history: RefCell<History>,
    /// Where the clients are.
    pub outside: Rc<Interface>,
    /// The most effects in an entry of a group's log.
    pub entry_len: usize,
    addresses: Addresses,
    /// The latest term in which a member has led.
    term: Cell<u64>,
}

pub fn choose_settings() -> Settings {
    let has_aof = !one_in(8);
    let values = [
        ("dir", ROOT),
        ("appendonly", if has_aof { "yes" } else { "no" }),
        ("appendfsync", pick(&["always", "always", "everysec", "everysec", "no"])),
        ("auto-aof-rewrite-min-size", pick(&["2kb", "64mb"])),
        ("save", if has_aof { pick(&["", "1 10", "3600 1"]) } else { "1 10" }),
        ("repl-backlog-size", pick(&["1", "1mb"])),
        ("repl-ping-replica-period", "1"),
        ("repl-timeout", "2"),
        ("shutdown-timeout", "1"),
    ];
    settings_of(&values)
}

pub fn settings_of(values: &[(&str, &str)]) -> Settings {
    note("settings", format_args!("{values:?}"));
    let mut settings = Settings::for_server();
    for (name, value) in values {
        (Setting::find(name).unwrap().set)(&mut settings, value).unwrap();
    }
    settings
}

impl World {
    pub fn with_replicas() -> Self {
        let settings = choose_settings();
        let own = |name: &str| Settings { replica_announce_ip: name.into(), ..settings.clone() };
        Self::new(pick(&[1, 2, 2, 3]), own)
    }

    /// `settings` gives those of the machine with a name.
    pub fn new(count: usize, settings: impl Fn(&str) -> Settings) -> Self {
        let names = (0..count).map(|index| format!("m{index}"));
        let machines: Vec<_> =
            names.map(|name| Machine::new(name.clone(), settings(&name))).collect();
        let addresses =
            machines.iter().map(|it| (it.settings.group_address.clone(), it.interface.clone()));
        Self {
            addresses: Rc::new(RefCell::new(addresses.collect())),
            term: Cell::default(),
            entry_len: pick(&[200, 200, 16 << 10, 1 << 20]),
            machines,
            primary: Cell::new(0),
            is_primary_aof_whole: Cell::new(true),
            is_storm: Cell::new(true),
            rests_until: Cell::new(0),
            history: RefCell::default(),
            outside: Rc::default(),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.machines[0].settings
    }

    pub fn is_group(&self) -> bool {
        self.settings().is_member()
    }

    pub fn dial(&self, from: &Rc<Interface>, name: &str, to: usize) -> io::Result<Stream> {
        let machine = &self.machines[to];
        let mut process = machine.process.borrow_mut();
        let process = process.as_mut().ok_or(ErrorKind::ConnectionRefused)?;
        let [near, far] = network::connect(from, &machine.interface);
        process.accept(far, name);
        Ok(near)
    }

    /// Runs the machines and `background` until `main` has ended.
    pub fn run(&self, mut main: Task, mut background: Vec<Task>) {
        let context = &mut Context::from_waker(Waker::noop());
        while main.as_mut().poll(context).is_pending() {
            background.retain_mut(|task| task.as_mut().poll(context).is_pending());
            time::advance();
            (0..self.machines.len()).for_each(|index| self.step(index));
        }
    }

    fn step(&self, index: usize) {
        let machine = &self.machines[index];
        if machine.process.borrow().is_none() {
            if now() >= machine.starts_at.get() {
                let primary =
                    Some(self.primary.get()).filter(|it| *it != index && !self.is_group());
                machine.start(
                    primary.map(|it| (self.machines[it].name.clone(), PORT)),
                    self.entry_len,
                );
            }
            return;
        }
        let (mut outcome, mut has_loaded) = (None, false);
        machine.with_process(|process| {
            let dial = |attempt: &Attempt| {
                let to = self.machines.iter().position(|it| it.name == attempt.host);
                self.dial(&machine.interface, &machine.name, to.expect("a machine's name"))
            };
            process.step(&dial, &self.addresses);
            process.group_status().inspect(|status| self.take_status(index, status));
            (outcome, has_loaded) = (process.outcome.take(), process.has_loaded);
        });
        match (machine.pending_crash(), outcome) {
            (Some(stop), _) => self.stop(index, stop),
            // A server that stops while it loads leaves the files as it found them, synced or not.
            (None, Some(Ok(()))) if !has_loaded => self.stop(index, Stop::Kill),
            (None, Some(Ok(()))) => self.stop(index, Stop::Clean),
            // The manual leaves this choice to the operator. A snapshot is ahead of the AOF if it is
            // saved while the AOF is broken, or is being written anew after a full sync.
            (None, Some(Err(error)))
                if error.contains("is newer than the log")
                    && (machine.disk_faults().failed_at.is_some()
                        || machine.has_saved_as_replica.get()) =>
            {
                note("snapshot moved away", &machine.name);
                self.stop(index, Stop::Kill);
                machine.remove_snapshot();
            }
            (None, Some(Err(error))) => {
                let has_cause = machine.disk_faults().failed_at >= Some(machine.started_at.get());
                assert!(has_cause, "{} stopped although its disk works: {error}", machine.name);
                note("stop with an error", error);
                self.stop(index, Stop::Kill);
            }
            (None, None) => {}
        }
    }

    fn take_status(&self, index: usize, status: &GroupStatus) {
        let machine = &self.machines[index];
        let had_group = machine.has_group.replace(status.group.is_some());
        if machine.member_id.replace(Some(status.id)).is_some_and(|id| id != status.id) {
            // One that has promised nothing drops its identity if its start fails.
            let has_failed_to_start = !had_group && machine.disk_faults().failed_at.is_some();
            assert!(
                machine.has_lost_files.get() || has_failed_to_start,
                "{} takes its sound files for damaged",
                machine.name
            );
            note("new identity", &machine.name);
        }
        // The shards of a cluster each have their own terms.
        let is_only_group = !self.settings().cluster_enabled;
        if is_only_group && status.leader == Some(status.id) && status.term >= self.term.get() {
            let is_other = self.primary.replace(index) != index;
            assert!(
                self.term.replace(status.term) < status.term || !is_other,
                "a term has two leaders"
            );
        }
    }

    /// Stops a machine's server, and records what the manual allows that to lose.
    pub fn stop(&self, index: usize, stop: Stop) {
        let machine = &self.machines[index];
        if machine.process.borrow().is_none() {
            return;
        }
        machine.stop(stop);
        let settings = self.settings();
        let event = match stop {
            Stop::Clean => "clean stop",
            Stop::Kill => "kill",
            Stop::PowerLoss => "power loss",
        };
        note(event, &machine.name);
        let has_aof = settings.appendonly && self.is_primary_aof_whole.get();
        let kind = match stop {
            Stop::Clean => return,
            _ if self.is_group() => return,
            _ if index != self.primary.get() => LossKind::ReplicaCrash,
            _ if !has_aof => LossKind::UnsyncedSince(0),
            Stop::Kill => LossKind::Nothing,
            Stop::PowerLoss => match settings.appendfsync {
                Fsync::Always => LossKind::Nothing,
                Fsync::No => LossKind::UnsyncedSince(0),
                _ => LossKind::UnsyncedSince(machine.synced_by_policy_until()),
            },
        };
        self.history.borrow_mut().losses.push(Loss { at: now(), machine: index, kind });
    }
}
