//! Injects a run's faults, one after another. A fault that lasts overlaps with the next ones.

use crate::clients::next_burst;
use crate::connection::Connection;
use crate::machine::Stop;
use crate::operator::{fail_over, replace_primary};
use crate::process::Process;
use crate::time::{
    MILLISECOND, SECOND, Time, below, latency, note, now, one_in, pick, random, sleep, wake_in,
};
use crate::world::World;

const COMMANDS: [&str; 6] = [
    "BGREWRITEAOF",
    "BGREWRITEAOF",
    "BGSAVE",
    "SAVE",
    "CLIENT KILL TYPE replica",
    "CLIENT PAUSE 300 WRITE",
];

/// Returns once all the faults have ended.
pub async fn inject_all(world: &World) {
    let mut calm_at = 0;
    for _ in 0..random(3..12) {
        for _ in 0..random(0..3) {
            next_burst().await;
        }
        sleep(latency(3 * MILLISECOND)).await;
        match below(24) {
            0 | 1 if world.machines.len() > 1 => replace_primary(world, choose_crash()).await,
            2 if world.machines.len() > 1 => {
                wait_for_calm(world, calm_at).await;
                fail_over(world).await;
            }
            _ => calm_at = calm_at.max(inject_one(world).await),
        }
    }
    wait_for_calm(world, calm_at).await;
}

pub async fn wait_for_calm(world: &World, calm_at: Time) {
    sleep(calm_at - now()).await;
    world.machines.iter().for_each(|machine| machine.disk_faults().crash_after = None);
}

pub fn choose_crash() -> Stop {
    pick(&[Stop::Kill, Stop::PowerLoss, Stop::PowerLoss])
}

/// Returns when the fault will have ended.
pub async fn inject_one(world: &World) -> Time {
    let index = if one_in(2) { world.primary.get() } else { below(world.machines.len()) };
    let machine = &world.machines[index];
    let until = wake_in(random(MILLISECOND..pick(&[SECOND / 10, SECOND, SECOND, 3 * SECOND])));
    let begin = |event| note(event, format_args!("{} until {until} µs", machine.name));
    match below(16) {
        0 | 1 => world.stop(index, choose_crash()),
        2 | 3 => {
            machine.disk_faults().crash_after = Some((below(20), choose_crash()));
            send(world, index, pick(&COMMANDS[1..4])).await;
            return until;
        }
        4 => {
            note("SIGTERM", &machine.name);
            expect_snapshot(world, index);
            machine.with_process(|process| process.send_sigterm());
            // It may wait for its replicas, and is then started again.
            return until + 2 * SECOND;
        }
        5 | 6 => {
            begin("flaky disk");
            machine.disk_faults().is_flaky_until = until;
            machine.delay_syncs(until);
            return until;
        }
        7 => {
            begin("full disk");
            machine.disk_faults().is_full_until = until;
            machine.delay_syncs(until);
            return until;
        }
        8 => {
            begin("partition");
            machine.interface.is_cut_until.set(until);
            return until;
        }
        9 => {
            begin("lost packets");
            machine.interface.is_lossy_until.set(until);
            return until + SECOND;
        }
        10 => {
            begin("stall");
            machine.with_process(|process| process.is_stalled_until = until);
            machine.delay_syncs(until);
            return until;
        }
        11 => {
            note("connections reset", &machine.name);
            machine.interface.reset_connections(2);
        }
        12 => {
            note("actors killed", &machine.name);
            machine.with_process(|process| process.kill_client_actors(|| one_in(2)));
            machine.with_process(Process::kill_registry);
        }
        13 => {
            let step = pick(&[-1, 1]) * pick(&[SECOND / 5, 5 * SECOND, 86_400 * SECOND]);
            note("clock step", format_args!("{} by {step} µs", machine.name));
            machine.step_clock(step);
        }
        _ => send(world, index, pick(&COMMANDS)).await,
    }
    now() + SECOND / 2
}

fn expect_snapshot(world: &World, machine: usize) {
    if machine != world.primary.get() {
        world.machines[machine].has_saved_as_replica.set(true);
    }
}

pub async fn send(world: &World, machine: usize, command: &str) {
    note("command", format_args!("m{machine} {command}"));
    if command.ends_with("SAVE") {
        expect_snapshot(world, machine);
    }
    if let Some(mut connection) = Connection::open(world, machine) {
        connection.call(&[command]).await;
    }
}
