//! Reads each shard's log as it is committed, and checks that no two shards ever take writes for one
//! slot. A run has one thread, so this state is thread-local.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::Poll;

use tuttidb_engine::slots::SlotSet;
use tuttidb_engine::slots::{Map, ShardState, Stage};
use tuttidb_engine::spec::Route;
use tuttidb_engine::{Committed, LogId, command_table};
use tuttidb_proto::RequestCodec;

use crate::time::{Time, note, now, wake_in};

#[derive(Default)]
struct Log {
    members: Vec<String>,
    index: u64,
    /// Effects that end in the middle of a command.
    tail: Vec<u8>,
    state: Option<ShardState>,
    owned: SlotSet,
}

#[derive(Default)]
struct Ledger {
    logs: Vec<Log>,
    /// How many changes of any shard's state have been committed.
    steps: u64,
}

thread_local! {
    static LEDGER: RefCell<Ledger> = RefCell::default();
}

/// Takes the `group-address` of each shard's members. With no shards, nothing is checked.
pub fn begin(shards: Vec<Vec<String>>) {
    let logs = shards.into_iter().map(|members| Log { members, ..Log::default() }).collect();
    LEDGER.set(Ledger { logs, steps: 0 });
}

/// A member has been told of these entries. Only the first member to get each one counts.
pub fn observe(address: &str, entries: &[(LogId, Committed)]) {
    LEDGER.with_borrow_mut(|ledger| {
        let is_own = |log: &Log| log.members.iter().any(|member| member == address);
        let Some(shard) = ledger.logs.iter().position(is_own) else { return };
        for (at, entry) in entries {
            let log = &mut ledger.logs[shard];
            if at.index <= log.index {
                continue;
            }
            log.index = at.index;
            match entry {
                Committed::Effects(effects) => log.tail.extend(effects),
                Committed::Blank => log.tail.clear(),
                Committed::Membership => {}
            }
            let (tail, mut codec) = (std::mem::take(&mut log.tail), RequestCodec::new(1 << 20));
            let mut rest = &tail[..];
            while let Some((request, len)) = codec.parse(rest).unwrap() {
                ledger.take(shard, &request.iter().collect::<Vec<_>>());
                rest = &rest[len..];
            }
            ledger.logs[shard].tail = rest.into();
        }
    });
}

impl Ledger {
    fn take(&mut self, shard: usize, words: &[&[u8]]) {
        if let [b"CLUSTER", b"RECORD", record] = words {
            return self.take_state(shard, ShardState::read(record).unwrap());
        }
        let Log { state, owned, .. } = &self.logs[shard];
        let command = command_table().resolve(words.iter().copied()).ok().unwrap();
        if let Route::Slot(slot) = command_table().route(command, words) {
            let state = state.as_ref().unwrap();
            let is_purge = command.name == "del" && state.purgeable().contains(slot);
            let is_import = state.importing().contains(slot);
            assert!(
                owned.contains(slot) || is_import || is_purge,
                "shard {shard} has committed {} for slot {slot}, which it does not own",
                command.name
            );
            if is_import && command.name != "restore" {
                note("write during a move", format_args!("{} in slot {slot}", command.name));
            }
        }
    }

    fn take_state(&mut self, shard: usize, state: ShardState) {
        let owned = state.slots_of(state.id);
        for (other, log) in self.logs.iter().enumerate().filter(|(other, _)| *other != shard) {
            let both = owned.intersection(&log.owned);
            assert!(both.is_empty(), "the shards {shard} and {other} both serve {both}");
        }
        let before = self.logs[shard].state.as_ref();
        if let Some((it, Some(stage))) = state.current_move()
            && before.is_some_and(|before| before.last_move != state.last_move)
        {
            let event = match stage {
                Stage::Importing => "import begun",
                Stage::Abandoned => "move abandoned",
                Stage::Done if it.from == state.id => "slots handed over",
                Stage::Done => "slots accepted",
            };
            note(event, format_args!("shard {shard}, {it:?}"));
        }
        if state.map.keeper == state.id && before.is_some_and(|it| it.map.keeper != it.id) {
            note("new keeper", shard);
        }
        (self.logs[shard].owned, self.logs[shard].state) = (owned, Some(state));
        self.steps += 1;
    }

    fn latest_map(&self) -> Option<&Map> {
        let maps = self.logs.iter().filter_map(|log| Some(&log.state.as_ref()?.map));
        maps.max_by_key(|map| map.version)
    }
}

/// Waits until some shard's state has changed, or for `patience`. Returns whether one has.
pub async fn next_step(patience: Time) -> bool {
    let steps = || LEDGER.with_borrow(|ledger| ledger.steps);
    let (before, deadline) = (steps(), wake_in(patience));
    let is_over = || steps() != before || now() >= deadline;
    poll_fn(|_| if is_over() { Poll::Ready(steps() != before) } else { Poll::Pending }).await
}

pub fn with_map<T>(read: impl FnOnce(&Map) -> T) -> Option<T> {
    LEDGER.with_borrow(|ledger| ledger.latest_map().map(read))
}

pub fn owned_by(shard: usize) -> SlotSet {
    LEDGER.with_borrow(|ledger| ledger.logs[shard].owned.clone())
}

/// The events that a fault of this shard's leader would be now.
pub fn roles_of(shard: usize) -> Vec<&'static str> {
    LEDGER.with_borrow(|ledger| {
        let (state, map) = (ledger.logs[shard].state.as_ref(), ledger.latest_map());
        let Some((id, map)) = state.map(|state| state.id).zip(map) else { return Vec::new() };
        let roles = [
            (map.moves.iter().any(|it| it.from == id), "fault of a source"),
            (map.moves.iter().any(|it| it.to == id), "fault of a target"),
            (!map.moves.is_empty() && map.keeper == id, "fault of the keeper"),
        ];
        roles.into_iter().filter(|(is, _)| *is).map(|(_, role)| role).collect()
    })
}
