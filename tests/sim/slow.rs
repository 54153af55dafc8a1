//! Slow links, sick disks and large values, for groups and clusters.

use tuttidb_proto::Reply;

use crate::clients::read;
use crate::connection::Connection;
use crate::network::Speed;
use crate::operator::{until_on, until_primary};
use crate::raft::SPARE;
use crate::time::{
    MILLISECOND, SECOND, Time, below, note, now, one_in, pick, random, sleep, wake_in,
};
use crate::workload::text;
use crate::world::World;

/// Stands for "until it is ended".
const FOR_GOOD: Time = Time::MAX / 2;

/// In some runs, makes the links between the members slow from start to end. An entry can then take
/// longer than any timeout, and a round trip almost the third of one that the manual allows.
pub fn choose_speed(world: &World) {
    if one_in(5) {
        let timeout = world.settings().group_election_timeout as Time * MILLISECOND;
        let speed = Speed {
            delay: timeout / pick(&[8, 8, 100]),
            bytes_per_second: pick(&[20_000, 20_000, 200_000]),
            send_buffer: pick(&[4 << 10, 128 << 10]),
        };
        note("slow links", format_args!("{speed:?}"));
        world.machines.iter().for_each(|machine| machine.interface.speed.set(Some(speed)));
    }
}

/// Letters that do not compress, and fill up to several entries.
pub fn large_value(world: &World) -> String {
    let len = 1 + below(4 * world.entry_len.min(16 << 10));
    let mut rng = fastrand::Rng::with_seed(random(0..i64::MAX) as u64);
    (0..len).map(|_| rng.alphabetic()).collect()
}

/// Returns whether the write is known to be committed.
async fn set_large(connection: &mut Connection, value: &str) -> Option<bool> {
    let reply = connection.call(&[format!("SET large {value}")]).await?;
    if text(&reply).contains("group's log") {
        note("write without room", text(&reply));
    }
    Some(matches!(reply, Reply::Status(_)))
}

/// Sends the leader a large value, and waits for its answer only for a moment.
pub async fn write_large(world: &World) {
    if let Some(mut connection) = Connection::open(world, world.primary.get()) {
        connection.patience = 100 * MILLISECOND;
        set_large(&mut connection, &large_value(world)).await;
    }
}

/// Checks that a large value is committed, and reaches every member whole.
pub async fn check_large_value(world: &World, members: impl Iterator<Item = usize>) {
    let value = large_value(world);
    let commits = async |it: &mut Connection| {
        it.patience = 25 * SECOND;
        let reply = it.call(&[format!("SET last-large {value}")]).await?;
        matches!(reply, Reply::Status(_)).then_some(())
    };
    until_primary(world, "a large value is committed", commits).await;
    note("large value", value.len());
    for member in members {
        let has_it = async |it: &mut Connection| match it.call(&["GET last-large"]).await? {
            Reply::Bulk(found) => Some(found),
            _ => None,
        };
        let found =
            until_on(world, || member, "it has the large value", 50 * MILLISECOND, has_it).await;
        assert!(found == value.as_bytes(), "m{member} has a wrong large value");
    }
}

/// Stalls or fills the disk of one member. Returns when that will have ended.
pub fn sicken_disk(world: &World) -> Time {
    let index = if one_in(2) { world.primary.get() } else { below(world.machines.len()) };
    let longest = if one_in(16) { 12 * SECOND } else { pick(&[SECOND, 3 * SECOND]) };
    let (machine, until) = (&world.machines[index], wake_in(random(longest / 2..longest)));
    if one_in(2) {
        note("stalled disk", format_args!("m{index} until {until} µs"));
        machine.with_process(|process| process.is_disk_stalled_until = until);
    } else {
        let free = pick(&[0, below(10 * SPARE as usize) as u64]);
        note("disk filled", format_args!("m{index} but for {free} bytes, until {until} µs"));
        machine.fill_disk(free, until);
    }
    until
}

/// Stalls the leader's disk under a stream of writes, and checks that another member takes them over
/// while it is still stalled. The group must have three voters, and no other fault.
pub async fn stall_leader(world: &World) {
    let leader = world.primary.get();
    let stall = |until| world.machines[leader].with_process(|it| it.is_disk_stalled_until = until);
    note("leader's disk stalled", format_args!("m{leader}"));
    stall(FOR_GOOD);
    if let Some(mut writer) = Connection::open(world, leader) {
        for _ in 0..if world.entry_len < 1000 { 40 } else { 1 } {
            set_large(&mut writer, &large_value(world)).await;
        }
    }
    let is_replaced = async |it: &mut Connection| {
        let has_committed = set_large(it, "small").await?;
        // A restart ends the stall.
        let mut is_stalled = false;
        world.machines[leader].with_process(|it| is_stalled = it.is_disk_stalled_until > now());
        (has_committed && (it.machine != leader || !is_stalled)).then_some(())
    };
    until_primary(world, "another member takes the writes", is_replaced).await;
    stall(wake_in(0));
}

/// Fills every disk, with or without the members seeing it, and checks that the leader refuses writes
/// and goes on reading. The group must have no other fault.
pub async fn fill_all_disks(world: &World) {
    let (leader, is_seen) = (world.primary.get(), one_in(2));
    let fill = |machine: usize, until| match is_seen {
        true => world.machines[machine].fill_disk(0, until),
        false => world.machines[machine].disk_faults().is_full_until = until,
    };
    let machines = 0..world.machines.len();
    let term = || {
        let mut term = None;
        world.machines[leader].with_process(|it| term = it.group_status().map(|it| it.term));
        term
    };
    let before = term();
    note("all disks filled", format_args!("seen: {is_seen}"));
    machines
        .clone()
        .filter(|machine| *machine != leader)
        .for_each(|it| fill(it, now() + 60 * SECOND));
    // A leader whose disk failed first would rightly hand over, and an election needs the disks.
    if !is_seen {
        sleep(SECOND / 2).await;
    }
    fill(leader, now() + 60 * SECOND);
    write_large(world).await;
    let only_reads = async |it: &mut Connection| {
        // A request for a transfer may have been on its way.
        if term() != before {
            return Some(());
        }
        let refusal = it.call(&["SET refused 1"]).await?;
        // A purge can leave room for the log, but none for a snapshot that a `save` rule asks for.
        text(&refusal).starts_with("MISCONF").then_some(())?;
        read(world, it).await.map(|_| note("read of a full group", leader))
    };
    until_on(world, || leader, "it refuses writes and reads", 50 * MILLISECOND, only_reads).await;
    sleep(random(0..200 * MILLISECOND)).await;
    machines.for_each(|machine| fill(machine, wake_in(0)));
}
