//! The clients of an epoch: writers that follow the leader, and a reader on each member.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::epoch::{Epoch, items};
use crate::support::checker::{Operation, Record};
use crate::support::group::{Probe, text};
use crate::support::{Reply, TIMEOUT};

/// Shorter than an election, so that clients reach a new leader while the old one still serves.
const PATIENCE: Duration = Duration::from_millis(200);
/// It leaves the members some of the CPU.
const PAUSE: Duration = Duration::from_millis(2);

enum Attempt {
    /// With the moment of the reply.
    Committed(usize, Vec<Reply>),
    Refused,
    Unanswered,
}

/// Panics on an error that no fault excuses.
pub fn is_refusal(reply: &Reply) -> bool {
    let Reply::Error(_) = reply else { return false };
    let error = text(reply);
    let is_excused = ["READONLY", "MASTERDOWN", "LOADING", "because of previous errors"];
    assert!(is_excused.iter().any(|words| error.contains(words)), "{error}");
    true
}

struct Writer<'a> {
    epoch: &'a Epoch,
    rng: Rng,
    leader: Option<(usize, Probe)>,
}

pub fn write(epoch: &Epoch, rng: Rng) {
    let mut writer = Writer { epoch, rng, leader: None };
    while !epoch.has_ended() {
        writer.run_transaction();
    }
}

impl Writer<'_> {
    fn run_transaction(&mut self) {
        let (epoch, is_once) = (self.epoch, self.rng.u8(..4) > 0);
        let (mut operations, mut lines) = (Vec::new(), "MULTI\n".to_string());
        if is_once {
            lines += &format!("TX.ONCE {} 3600\n", epoch.receipt(epoch.new_item()));
        }
        let count = self.rng.usize(1..=4);
        // With an append, it cannot commit on a follower.
        let append = self.rng.usize(..count);
        for place in 0..count {
            let key = epoch.any_key(&mut self.rng);
            if place == append || self.rng.bool() {
                let item = epoch.new_item();
                lines += &epoch.append_command(key, item);
                operations.push(Operation::Append(key, item));
            } else {
                lines += &epoch.read_command(key);
                operations.push(Operation::Read(key, Vec::new()));
            }
        }
        lines += "EXEC";

        let (start, began, mut losses) = (epoch.tick(), Instant::now(), 0);
        let (committed, end, replies) = loop {
            assert!(began.elapsed() < TIMEOUT, "no leader has answered");
            match self.attempt(&lines) {
                Some(Attempt::Committed(end, replies)) => break (Some(true), end, replies),
                Some(Attempt::Refused) if losses == 0 => {
                    break (Some(false), epoch.tick(), Vec::new());
                }
                Some(Attempt::Unanswered) if !is_once => break (None, epoch.tick(), Vec::new()),
                Some(Attempt::Unanswered) => losses += 1,
                Some(Attempt::Refused) | None => {}
            }
        };
        for (operation, reply) in operations.iter_mut().zip(replies.iter().skip(is_once.into())) {
            match operation {
                Operation::Read(_, seen) => *seen = items(reply),
                Operation::Append(..) => assert!(matches!(reply, Reply::Int(_)), "{reply:?}"),
            }
        }
        let is_replayed = replies.first() == Some(&Reply::Status(b"REPLAYED".into()));
        assert!(losses > 0 || !is_replayed, "a first attempt was replayed");
        let mut history = epoch.history.lock().unwrap();
        history.transactions.push(Record { start, end, operations, committed });
        history.resent += usize::from(losses > 0);
        history.replayed += usize::from(is_replayed);
    }

    /// `None` if it has found no leader to send to.
    fn attempt(&mut self, lines: &str) -> Option<Attempt> {
        sleep(PAUSE);
        let shunned = self.epoch.shunned.read().unwrap();
        let known = self.leader.take().filter(|(place, _)| Some(*place) != *shunned);
        let (place, mut probe) = known.or_else(|| {
            let place = self.rng.usize(..self.epoch.addresses.len());
            let address = (Some(place) != *shunned).then_some(self.epoch.addresses[place])?;
            let mut probe = Probe::connect(address, PATIENCE)?;
            probe.leads()?.then_some((place, probe))
        })?;
        let Some(mut replies) = probe.send(lines).and_then(|count| probe.receive(count)) else {
            return Some(Attempt::Unanswered);
        };
        let refusals = replies.iter().filter(|reply| is_refusal(reply)).count();
        Some(match replies.pop().unwrap() {
            Reply::Array(replies) if refusals == 0 => {
                self.leader = Some((place, probe));
                // In this order, a read that follows the count must show the transaction.
                let end = self.epoch.tick();
                self.epoch.commits.fetch_add(1, SeqCst);
                Attempt::Committed(end, replies)
            }
            Reply::Error(_) => Attempt::Refused,
            other => panic!("EXEC gave {other:?}"),
        })
    }
}

/// Reads from one member, whatever its role.
pub fn read(epoch: &Epoch, member: usize, mut rng: Rng) {
    let mut read_on_one_connection = || {
        let (mut probe, mut has_led) = (Probe::connect(epoch.addresses[member], PATIENCE)?, false);
        while !epoch.has_ended() {
            // A leader that steps down closes its connections, so one answer of `master` is enough.
            has_led = has_led || probe.leads()?;
            let (key, start) = (epoch.any_key(&mut rng), epoch.tick());
            match probe.run(&epoch.read_command(key))? {
                reply if is_refusal(&reply) => {}
                reply if has_led => epoch.add_leader_read(start, key, items(&reply)),
                reply => epoch.history.lock().unwrap().follower_reads.push((key, items(&reply))),
            }
            sleep(if has_led { PAUSE } else { 5 * PAUSE });
        }
        Some(())
    };
    while read_on_one_connection().is_none() && !epoch.has_ended() {
        sleep(5 * PAUSE);
    }
}
