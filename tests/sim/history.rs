//! What the clients were told, and the checks on it.

use std::mem;

use crate::time::Time;
use crate::workload::{Data, Transaction};

/// The data as one EXEC saw it.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    pub data: Data,
    pub machine: usize,
    pub is_from_primary: bool,
    pub sent: Time,
    /// When the transaction was first sent. A replay shows the data as it was at some time since.
    pub first_sent: Time,
    pub received: Time,
    /// TX.DURABLE, WAITAOF or SAVE has said that it is on the primary's disk.
    pub is_synced: bool,
    /// It is a plain read after a disk fault, and may show writes whose outcome is unknown.
    pub is_in_doubt: bool,
    /// When WAIT said that every replica has it.
    pub replicated_at: Option<Time>,
}

/// An event after which a primary may lack transactions that it had.
#[derive(Debug)]
pub struct Loss {
    pub at: Time,
    pub machine: usize,
    pub kind: LossKind,
}

#[derive(Debug, PartialEq)]
pub enum LossKind {
    /// The primary crashed, and must keep all that it has answered for.
    Nothing,
    /// The primary crashed, and may lose what it answered for since then without an fsync.
    UnsyncedSince(Time),
    /// This loses nothing, unless that replica is promoted later.
    ReplicaCrash,
    /// This replica took over from a primary that was down.
    Promotion,
}

#[derive(Default)]
pub struct History {
    /// By number.
    pub transactions: Vec<Transaction>,
    /// The numbers of those that must never be seen.
    pub aborted: Vec<usize>,
    pub observations: Vec<Observation>,
    /// The jobs that BLMOVE has answered with. These observations have no data.
    pub taken_jobs: Vec<(usize, Observation)>,
    pub losses: Vec<Loss>,
}

impl History {
    pub fn check(&self) -> Result<(), String> {
        self.check_each_observation()?;
        let from_primary = || self.observations.iter().filter(|it| it.is_from_primary);
        for b in &self.observations {
            if b.is_from_primary {
                from_primary().try_for_each(|a| self.check_order(a, b))?;
                self.check_taken_jobs(b)?;
            } else {
                self.check_replica_read(b)?;
            }
        }
        Ok(())
    }

    /// In a group nothing may be lost, so every server shows a part of one history, whatever its role.
    pub fn check_one_history(&self) -> Result<(), String> {
        let Some(longest) = self.observations.iter().max_by_key(|it| it.data.log.len()) else {
            return Ok(());
        };
        let fork = self.observations.iter().find(|it| !includes(longest, it));
        fork.map_or(Ok(()), |it| {
            Err(format!("the history forks\ninto {}\nand  {}", show(it), show(longest)))
        })
    }

    /// Each transaction is seen whole and at most once. It always follows the same one, unless it is
    /// sent again: that may run it anew after an allowed loss, which `check_order` judges.
    fn check_each_observation(&self) -> Result<(), String> {
        let mut predecessors = vec![None; self.transactions.len()];
        for Observation { data, .. } in &self.observations {
            let mut is_seen = vec![false; self.transactions.len()];
            for (position, number) in data.log.iter().enumerate() {
                let predecessor = position.checked_sub(1).map(|before| data.log[before]);
                if mem::replace(&mut is_seen[*number], true) {
                    return Err(format!("{number} ran twice"));
                }
                if *predecessors[*number].get_or_insert(predecessor) != predecessor
                    && self.transactions[*number].once.is_none()
                {
                    return Err(format!("{number} has two places in the order"));
                }
            }
            data.check(&self.transactions)?;
        }
        match self.aborted.iter().find(|number| predecessors[**number].is_some()) {
            Some(number) => Err(format!("{number} aborted, but its writes were seen")),
            None => Ok(()),
        }
    }

    /// `b` must show all that `a` does if it came later, and one of them all of the other if they
    /// overlapped. This makes the primaries' history strictly serializable, except for allowed losses.
    fn check_order(&self, a: &Observation, b: &Observation) -> Result<(), String> {
        let is_in_order = includes(b, a) || (b.first_sent <= a.received && includes(a, b));
        if is_in_order || b.received < a.sent {
            return Ok(());
        }
        if self.is_excused(a, b) || (b.first_sent <= a.received && self.is_excused(b, a)) {
            return Ok(());
        }
        Err(format!("an acknowledged transaction is lost\nfrom {}\nto   {}", show(a), show(b)))
    }

    /// A job is never handed out again, and so it stays taken.
    fn check_taken_jobs(&self, later: &Observation) -> Result<(), String> {
        let taken = &later.data.jobs[..later.data.taken_jobs];
        let is_lost = |(job, at): &&(usize, Observation)| {
            at.received < later.first_sent && !taken.contains(job) && !self.is_excused(at, later)
        };
        let lost = self.taken_jobs.iter().find(is_lost);
        lost.map_or(Ok(()), |(job, _)| Err(format!("job {job} is not taken in {}", show(later))))
    }

    /// A replica has all that it has shown before, and all that WAIT said it has. This holds until it
    /// crashes, or until it may have to follow a primary that has lost something.
    fn check_replica_read(&self, read: &Observation) -> Result<(), String> {
        let is_lost = |earlier: &&Observation| {
            let shown_at = Some(earlier.received).filter(|_| earlier.machine == read.machine);
            let excuses = |loss: &Loss| match loss.kind {
                LossKind::ReplicaCrash => loss.machine == read.machine && loss.at >= earlier.sent,
                _ => true,
            };
            shown_at.or(earlier.replicated_at).is_some_and(|at| at < read.sent)
                && !includes(read, earlier)
                && !self.losses.iter().any(|loss| loss.at <= read.received && excuses(loss))
        };
        let lost = self.observations.iter().find(is_lost);
        lost.map_or(Ok(()), |it| {
            Err(format!("a replica went from {}\nto {}", show(it), show(read)))
        })
    }

    fn is_excused(&self, lost: &Observation, by: &Observation) -> bool {
        let is_between = |loss: &&Loss| (lost.sent..=by.received).contains(&loss.at);
        self.losses.iter().filter(is_between).any(|loss| self.may_lose(loss, lost))
    }

    fn may_lose(&self, loss: &Loss, seen: &Observation) -> bool {
        match loss.kind {
            LossKind::ReplicaCrash => false,
            LossKind::Promotion => {
                let since = self.losses.iter().filter(|it| (seen.sent..=loss.at).contains(&it.at));
                let mut stops = since.filter(|it| it.kind == LossKind::ReplicaCrash);
                seen.replicated_at.is_none() || stops.any(|stop| stop.machine == loss.machine)
            }
            // A new primary has promised nothing of what an earlier one answered for.
            _ if loss.machine != seen.machine => true,
            _ if seen.is_in_doubt => true,
            LossKind::Nothing => false,
            LossKind::UnsyncedSince(time) => !seen.is_synced && seen.received >= time,
        }
    }
}

fn includes(later: &Observation, earlier: &Observation) -> bool {
    later.data.log.starts_with(&earlier.data.log)
}

fn show(seen: &Observation) -> String {
    let Observation { machine, received, is_synced, data, .. } = seen;
    format!("m{machine} at {received} µs (synced: {is_synced}): {:?}", data.log)
}
