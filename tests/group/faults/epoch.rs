//! One epoch: its keys, what its clients have seen, and the check of that.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Mutex, RwLock};

use fastrand::Rng;

use crate::support::checker::{self, Lists, Operation, Record};
use crate::support::group::{Group, Member, text};
use crate::support::{Reply, wait_until};

/// Clients work on this many keys at a time, and move on by one after this many commits. That keeps
/// the lists short.
const ACTIVE_KEYS: u32 = 3;
const COMMITS_PER_KEY: u32 = 16;

#[derive(Debug, Default)]
pub struct Tally {
    pub committed: usize,
    pub unknown: usize,
    pub resent: usize,
    pub replayed: usize,
    pub leader_reads: usize,
    pub follower_reads: usize,
}

#[derive(Default)]
pub struct History {
    pub transactions: Vec<Record>,
    /// Plain reads on connections that had seen ROLE say `master`.
    pub leader_reads: Vec<Record>,
    /// These may be stale, but must show nothing uncommitted.
    pub follower_reads: Vec<(u32, Vec<u64>)>,
    pub resent: usize,
    pub replayed: usize,
}

#[derive(Default)]
pub struct Epoch {
    number: usize,
    pub addresses: Vec<SocketAddr>,
    pub history: Mutex<History>,
    pub commits: AtomicU32,
    /// A writer holds this for reading during each attempt, so the nemesis can make all of them
    /// pause. It names a member that they must keep away from.
    pub shunned: RwLock<Option<usize>>,
    clock: AtomicUsize,
    items: AtomicU64,
    has_ended: AtomicBool,
}

/// Ends an epoch when dropped, so that a failure stops the clients too.
pub struct Ending<'a>(&'a Epoch);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.has_ended.store(true, SeqCst);
    }
}

pub fn items(reply: &Reply) -> Vec<u64> {
    let Reply::Array(items) = reply else { panic!("{reply:?} is not a list") };
    items.iter().map(|item| text(item).parse().unwrap()).collect()
}

impl Epoch {
    pub fn new(number: usize, addresses: Vec<SocketAddr>) -> Self {
        Self { number, addresses, ..Self::default() }
    }

    pub fn end_on_drop(&self) -> Ending<'_> {
        Ending(self)
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    pub fn tick(&self) -> usize {
        self.clock.fetch_add(1, SeqCst)
    }

    pub fn new_item(&self) -> u64 {
        self.items.fetch_add(1, SeqCst)
    }

    pub fn active_keys(&self) -> std::ops::Range<u32> {
        let first = self.commits.load(SeqCst) / COMMITS_PER_KEY;
        first..first + ACTIVE_KEYS
    }

    pub fn any_key(&self, rng: &mut Rng) -> u32 {
        self.active_keys().start + rng.u32(..ACTIVE_KEYS)
    }

    pub fn receipt(&self, item: u64) -> String {
        format!("{}:receipt:{item}", self.number)
    }

    pub fn append_command(&self, key: u32, item: u64) -> String {
        format!("RPUSH {}:list:{key} {item}\n", self.number)
    }

    pub fn read_command(&self, key: u32) -> String {
        format!("LRANGE {}:list:{key} 0 -1\n", self.number)
    }

    /// Records a read that began at `start` and has just been answered.
    pub fn add_leader_read(&self, start: usize, key: u32, seen: Vec<u64>) {
        let operations = vec![Operation::Read(key, seen)];
        let record = Record { start, end: self.tick(), operations, committed: Some(true) };
        self.history.lock().unwrap().leader_reads.push(record);
    }

    #[track_caller]
    pub fn wait_for_commits(&self, count: u32) {
        let goal = self.commits.load(SeqCst) + count;
        wait_until("writes go on", || self.commits.load(SeqCst) >= goal);
    }

    fn lists_on(&self, member: &Member) -> Option<Lists> {
        let reads: String = (0..self.active_keys().end).map(|key| self.read_command(key)).collect();
        let Reply::Array(lists) = member.probe()?.run(&format!("MULTI\n{reads}EXEC"))? else {
            return None;
        };
        Some((0..).zip(lists.iter().map(items)).collect())
    }

    /// The lists, which must be the same on every member.
    pub fn agreed_lists(&self, group: &Group) -> Lists {
        let mut agreed = None;
        wait_until("every member answers", || {
            let leader = &group[group.settle()];
            let before = self.lists_on(leader);
            group.settle();
            let all: Option<Vec<Lists>> = group.started().map(|it| self.lists_on(it)).collect();
            group.settle();
            // A transaction that its client has given up on may have arrived in the meantime.
            let Some(all) = all.filter(|_| before.is_some() && before == self.lists_on(leader))
            else {
                return false;
            };
            for (lists, member) in all.iter().zip(group.started()) {
                for (key, expected) in before.iter().flatten() {
                    let (own, other) = (&member.group_address, &leader.group_address);
                    assert_eq!(lists[key], *expected, "list {key} differs on {own} and {other}");
                }
            }
            agreed = before;
            true
        });
        agreed.unwrap()
    }

    pub fn check(&self, lists: &Lists, tally: &mut Tally) -> Result<(), String> {
        let history = self.history.lock().unwrap();
        let History { transactions, leader_reads, follower_reads, .. } = &*history;
        checker::check(transactions, lists)?;
        checker::check(&[&transactions[..], leader_reads].concat(), lists)
            .map_err(|error| format!("a read on a leader was stale or uncommitted: {error}"))?;
        if let Some((key, seen)) = follower_reads.iter().find(|it| !lists[&it.0].starts_with(&it.1))
        {
            return Err(format!("a follower showed {seen:?}, but the list is {:?}", lists[key]));
        }
        let count = |outcome| transactions.iter().filter(|it| it.committed == outcome).count();
        tally.committed += count(Some(true));
        tally.unknown += count(None);
        tally.resent += history.resent;
        tally.replayed += history.replayed;
        tally.leader_reads += leader_reads.len();
        tally.follower_reads += follower_reads.len();
        Ok(())
    }

    /// Checks that the lists have outlived the faults of the next epoch, and deletes the keys.
    pub fn retire(self, group: &Group, then: &Lists) {
        for (key, list) in self.agreed_lists(group) {
            assert!(list.starts_with(&then[&key]), "list {key} of epoch {} changed", self.number);
        }
        let delete = || {
            let mut probe = group[group.leader()].probe()?;
            let Reply::Array(keys) = probe.run(&format!("KEYS {}:*", self.number))? else {
                return None;
            };
            probe.run(&format!("DEL none {}", keys.iter().map(text).collect::<Vec<_>>().join(" ")))
        };
        wait_until("the keys are deleted", || matches!(delete(), Some(Reply::Int(_))));
    }
}
