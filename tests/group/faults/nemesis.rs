//! The faults. Each is undone before the next, but the group is given no time to recover.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use super::clients::is_refusal;
use super::epoch::{Epoch, items};
use super::network::Network;
use crate::support::group::{Group, Member, Probe, text};
use crate::support::{TIMEOUT, wait_until};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    KillAll,
    KillFollowers,
    Pause,
    PauseIdleLeader,
    Terminate,
    Transfer,
    RemoveAndAdd,
    Wipe,
    Compact,
    Isolate,
    IsolateIdleLeader,
    Deafen,
    Mute,
    /// The leader keeps a minority on its side.
    Split,
    /// The leader and one follower lose each other, while the rest reach both.
    CutOneLink,
}

use Fault::*;

impl Fault {
    pub const OF_PROCESSES: [Self; 10] = [
        Kill,
        KillAll,
        KillFollowers,
        Pause,
        PauseIdleLeader,
        Terminate,
        Transfer,
        RemoveAndAdd,
        Wipe,
        Compact,
    ];
    const OF_NETWORKS: [Self; 6] = [Isolate, IsolateIdleLeader, Deafen, Mute, Split, CutOneLink];
    /// A stale read needs luck in a race, so a run with partitions has these more often.
    const REPEATS: [Self; 4] =
        [PauseIdleLeader, PauseIdleLeader, IsolateIdleLeader, IsolateIdleLeader];
}

pub struct Nemesis<'a> {
    pub group: &'a mut Group,
    pub rng: Rng,
    pub strikes: usize,
    network: Option<&'a Network>,
    /// The faults that are yet to come before the next shuffle, so that a short run has every kind.
    deck: Vec<Fault>,
}

impl<'a> Nemesis<'a> {
    pub fn new(group: &'a mut Group, network: Option<&'a Network>, rng: Rng) -> Self {
        Self { group, rng, strikes: 0, network, deck: Vec::new() }
    }

    pub fn strike(&mut self, epoch: &Epoch) {
        if self.deck.is_empty() {
            self.deck.extend(Fault::OF_PROCESSES);
            if self.network.is_some() {
                self.deck.extend(Fault::OF_NETWORKS.into_iter().chain(Fault::REPEATS));
            }
            self.rng.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().unwrap();
        epoch.wait_for_commits(self.rng.u32(1..60));
        // The first two take a vote away, and the others wait for an election without the leader's.
        // So every other member must have its own.
        let leader = match fault {
            Wipe | RemoveAndAdd | PauseIdleLeader | IsolateIdleLeader => self.group.settle(),
            _ => self.group.leader(),
        };
        let mut followers = self.group.others(leader);
        self.rng.shuffle(&mut followers);
        let victim = if self.rng.u8(..4) > 0 { leader } else { followers[0] };
        let (rest, network) = (self.group.others(victim), || self.network.unwrap());
        // Some faults end before an election, and some long after.
        let time = Duration::from_millis(self.rng.u64(100..1200));
        println!("  {fault:?} for {time:?}, with leader {leader} and victim {victim}");
        match fault {
            Kill => self.group[victim].kill(),
            KillAll => self.group.members.iter_mut().for_each(Member::kill),
            KillFollowers => followers.iter().for_each(|place| self.group[*place].kill()),
            Pause => self.group[victim].signal(SIGSTOP),
            PauseIdleLeader => {
                self.depose_idle(epoch, leader, || self.group[leader].signal(SIGSTOP));
            }
            Terminate => assert!(self.group[victim].stop().success()),
            Transfer => _ = self.order(leader, "TRANSFER", followers[0]),
            RemoveAndAdd => self.remove_and_add(victim),
            Wipe => self.group[victim].wipe(),
            Compact => {
                let mut probes = self.group.started().filter_map(Member::probe).collect::<Vec<_>>();
                probes.iter_mut().for_each(|probe| _ = probe.run("BGREWRITEAOF"));
                self.group[victim].kill();
            }
            Isolate => network().split(&[victim], &rest),
            IsolateIdleLeader => {
                self.depose_idle(epoch, leader, || network().split(&[leader], &followers));
            }
            Deafen => network().cut(&rest, &[victim]),
            Mute => network().cut(&[victim], &rest),
            Split => {
                let (near, far) = followers.split_at(followers.len() / 2 - 1);
                network().split(&[near, &[leader]].concat(), far);
            }
            CutOneLink => network().split(&[leader], &followers[..1]),
        }
        if !matches!(fault, PauseIdleLeader | IsolateIdleLeader | Transfer | RemoveAndAdd) {
            sleep(time);
        }
        self.heal();
        self.strikes += 1;
    }

    fn heal(&mut self) {
        self.network.iter().for_each(|network| network.heal());
        for member in &mut self.group.members {
            assert!(!member.has_exited(), "{} has exited by itself", member.group_address);
        }
        self.group.started().for_each(|member| member.signal(SIGCONT));
        self.group.start_all();
    }

    /// Returns the reply, or nothing if there was none.
    fn order(&self, leader: usize, change: &str, subject: usize) -> String {
        let line = format!("GROUP {change} {}", self.group[subject].group_address);
        let reply = self.group[leader].probe().and_then(|mut probe| probe.run(&line));
        reply.as_ref().map(text).unwrap_or_default()
    }

    fn remove_and_add(&mut self, victim: usize) {
        wait_until("the member is removed", || {
            let reply = self.order(self.group.leader(), "REMOVE", victim);
            reply == "OK" || reply.contains("is not a member")
        });
        let removed = self.group.members.remove(victim);
        self.group.settle();
        self.group.members.insert(victim, removed);
        if self.rng.bool() {
            self.group[victim].wipe();
            self.group.start_all();
        }
        wait_until("the member is added", || {
            self.order(self.group.leader(), "ADD", victim) == "OK"
        });
    }

    /// Aims at stale reads. A read waits behind an uncommitted write in any case, so the leader is cut
    /// off while it has none. Once its successor has committed, it is asked for the same keys.
    fn depose_idle(&self, epoch: &Epoch, leader: usize, cut_off: impl FnOnce()) {
        let mut shunned = epoch.shunned.write().unwrap();
        let witness = Probe::connect(epoch.addresses[leader], TIMEOUT);
        let witness = witness.and_then(|mut probe| probe.leads()?.then_some(probe));
        cut_off();
        *shunned = Some(leader);
        drop(shunned);
        epoch.wait_for_commits(1);

        let (keys, start) = (epoch.active_keys(), epoch.tick());
        let reads: String = keys.clone().map(|key| epoch.read_command(key)).collect();
        let sent = witness.and_then(|mut probe| Some((probe.send(&reads)?, probe)));
        self.group[leader].signal(SIGCONT);
        let replies = sent.and_then(|(count, mut probe)| probe.receive(count)).unwrap_or_default();
        for (key, reply) in keys.zip(replies).filter(|(_, reply)| !is_refusal(reply)) {
            epoch.add_leader_read(start, key, items(&reply));
        }
        *epoch.shunned.write().unwrap() = None;
    }
}
