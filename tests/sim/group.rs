//! A run of a group: its members, the faults that only a group has, and its operator.

use std::collections::BTreeSet;

use tuttidb_engine::settings::Settings;
use tuttidb_proto::Reply;

use crate::clients::{next_burst, read, write};
use crate::connection::Connection;
use crate::disk::ROOT;
use crate::faults::{choose_crash, inject_one, send, wait_for_calm};
use crate::history::{Loss, LossKind};
use crate::machine::Stop;
use crate::operator::{check_recovery, until_primary};
use crate::slow;
use crate::time::{
    MILLISECOND, SECOND, Time, below, latency, note, now, one_in, pick, random, sleep, wake_in,
};
use crate::workload::{Transaction, text};
use crate::world::{World, settings_of};

fn address(machine: usize) -> String {
    format!("m{machine}:7000")
}

/// The first machines found the group. One more may wait to be added.
pub fn world() -> World {
    let (founders, spare) = pick(&[(1, 0), (1, 2), (3, 0), (3, 0), (3, 0), (3, 0), (3, 1), (5, 0)]);
    let settings = settings_of(&[
        ("dir", ROOT),
        ("group-secret", "secret"),
        ("group-election-timeout", pick(&["100", "200", "200"])),
        ("appendonly", pick(&["yes", "yes", "no"])),
        ("auto-aof-rewrite-min-size", pick(&["2kb", "64mb"])),
        ("save", pick(&["", "", "1 10"])),
        ("shutdown-timeout", "1"),
    ]);
    let addresses: Vec<String> = (0..founders).map(address).collect();
    World::new(founders + spare, |name| {
        let group_address = format!("{name}:7000");
        let group_members =
            if addresses.contains(&group_address) { addresses.clone() } else { Vec::new() };
        Settings { group_address, group_members, ..settings.clone() }
    })
}

/// Injects the faults, and then checks that the group gets over them.
pub async fn run(world: &World) {
    let mut members: BTreeSet<usize> = (0..world.settings().group_members.len()).collect();
    // With both, a removal that arrives late could leave the group without a majority for good.
    let (may_remove, mut may_lose_files) = pick(&[(true, false), (false, true)]);
    let mut calm_at = 0;
    slow::choose_speed(world);
    if !one_in(8) {
        wait_for_members(world, &members).await;
    }
    for _ in 0..random(2..8) {
        for _ in 0..random(0..3) {
            next_burst().await;
        }
        sleep(latency(3 * MILLISECOND)).await;
        let machine = below(world.machines.len());
        if one_in(6) {
            slow::write_large(world).await;
        }
        match below(24) {
            0..4 => calm_at = calm_at.max(cut_links(world)),
            4 => (0..world.machines.len()).for_each(|each| world.stop(each, choose_crash())),
            5 | 6 => {
                let target =
                    if one_in(2) { format!(" {}", address(machine)) } else { String::new() };
                send(world, world.primary.get(), &format!("GROUP TRANSFER{target}")).await;
            }
            7..11 if !members.contains(&machine) => {
                change(world, "ADD", machine).await;
                members.insert(machine);
            }
            7 | 8 if may_remove && members.len() > 1 => {
                change(world, "REMOVE", machine).await;
                members.remove(&machine);
            }
            9 | 10 if may_lose_files && members.len() >= 3 => {
                wait_for_members(world, &members).await;
                may_lose_files = !lose_files(world, machine);
            }
            11 | 12 => calm_at = calm_at.max(pause_leader(world).await),
            13..16 => calm_at = calm_at.max(slow::sicken_disk(world)),
            16 => {
                wait_for_calm(world, calm_at).await;
                let voters = until_primary(world, "every member votes", healthy_voters).await;
                match voters.len() >= 3 && one_in(2) {
                    true => slow::stall_leader(world).await,
                    false => slow::fill_all_disks(world).await,
                }
            }
            _ => calm_at = calm_at.max(inject_one(world).await),
        }
    }
    wait_for_calm(world, calm_at).await;
    world.is_storm.set(false);
    // A leader that removes itself may answer as soon as any successor would finish that.
    if members.len() < world.machines.len() {
        sleep(SECOND).await;
    }
    // A change that was sent again may have arrived late, after the one that followed it.
    let members = until_primary(world, "every member votes", voters).await;
    if one_in(3) {
        slow::check_large_value(world, members.iter().copied()).await;
    }
    check_recovery(world, members.into_iter()).await;
}

/// Parts the machines in two, in one direction or both. Clients still reach all of them.
pub fn cut_links(world: &World) -> Time {
    let until = wake_in(random(MILLISECOND..pick(&[SECOND, 2 * SECOND, 3 * SECOND])));
    let alone = if one_in(3) { below(world.machines.len()) } else { world.primary.get() };
    let side: Vec<bool> = (0..world.machines.len()).map(|it| it == alone || one_in(6)).collect();
    let (outward, inward) = pick(&[(true, true), (true, true), (true, false), (false, true)]);
    let event = if outward && inward { "members parted" } else { "one-way partition" };
    note(event, format_args!("{side:?}, outward {outward}, inward {inward}, until {until} µs"));
    let machines = || world.machines.iter().zip(&side);
    for (from, is_inside) in
        machines().filter(|(_, is_inside)| if **is_inside { outward } else { inward })
    {
        for (to, _) in machines().filter(|(_, other)| *other != is_inside) {
            from.interface.cut_link(&to.interface, until);
        }
    }
    until
}

/// Suspends the leader until the others have replaced it and written more. It wakes to a read, before it
/// can know that it was deposed.
async fn pause_leader(world: &World) -> Time {
    let leader = world.primary.get();
    let Some(mut reader) = Connection::open(world, leader) else { return 0 };
    if reader.call(&["PING"]).await.is_none() {
        return 0;
    }
    let until = wake_in(1200 * MILLISECOND);
    note("leader paused", format_args!("m{leader} until {until} µs"));
    world.machines[leader].with_process(|process| process.suspend(until));
    for other in &world.machines {
        other.interface.cut_link(&world.machines[leader].interface, until + 50 * MILLISECOND);
    }
    sleep((until - now() - 200 * MILLISECOND).max(0)).await;
    let successor = Some(world.primary.get()).filter(|primary| *primary != leader);
    if let Some(mut writer) = successor.and_then(|it| Connection::open(world, it)) {
        write(world, &mut writer, Transaction::choose(None, world.settings().appendonly)).await;
        note("read of a paused leader", format_args!("m{leader}"));
        read(world, &mut reader).await;
    }
    sleep((until - now()).max(0)).await;
    until + 50 * MILLISECOND
}

/// Sends a change until it is known to be made.
async fn change(world: &World, what: &str, machine: usize) {
    let command = format!("GROUP {what} {}", address(machine));
    let is_made = async |it: &mut Connection| match it.call(&[&command]).await? {
        Reply::Status(_) => Some(()),
        refusal if text(&refusal).contains("falls ever further behind") => {
            note("laggard", address(machine));
            None
        }
        refusal => text(&refusal).ends_with("is not a member of the group").then_some(()),
    };
    until_primary(world, &command, is_made).await;
    note(if what == "ADD" { "member added" } else { "member removed" }, address(machine));
}

/// Returns false if the member is not in a state in which its files could show damage.
fn lose_files(world: &World, index: usize) -> bool {
    let (machine, mut is_serving) = (&world.machines[index], false);
    machine.with_process(|it| is_serving = it.group_status().is_some_and(|it| it.leader.is_some()));
    // After a failed fsync or a crash inside a write, the kill would be a power loss too.
    if !is_serving || machine.disk_faults().failed_at.is_some() || machine.pending_crash().is_some()
    {
        return false;
    }
    world.stop(index, Stop::Kill);
    machine.lose_files();
    world.history.borrow_mut().losses.push(Loss {
        at: now(),
        machine: index,
        kind: LossKind::ReplicaCrash,
    });
    true
}

/// The machines of the group, if this is its leader, and each of them is up and votes.
async fn voters(connection: &mut Connection) -> Option<BTreeSet<usize>> {
    let info = connection.call(&["INFO group"]).await?;
    let members = text(&info).lines().filter_map(|line| line.split_once(":address=m"));
    let machine = |(_, member): (_, &str)| {
        let is_settled = member.contains("link=up") && !member.contains("learner");
        member[..1].parse().ok().filter(|_| is_settled)
    };
    members
        .map(machine)
        .collect::<Option<_>>()
        .filter(|_| text(&info).contains("group_role:leader"))
}

/// The same, once the leader knows of no problem and commits.
async fn healthy_voters(connection: &mut Connection) -> Option<BTreeSet<usize>> {
    let info = connection.call(&["INFO group"]).await?;
    text(&info).contains("group_problems:0").then_some(())?;
    matches!(connection.call(&["SET healthy 1"]).await?, Reply::Status(_)).then_some(())?;
    voters(connection).await
}

async fn wait_for_members(world: &World, members: &BTreeSet<usize>) {
    let are_there = async |it: &mut Connection| (voters(it).await? == *members).then_some(());
    until_primary(world, "the group has its members", are_there).await;
}
