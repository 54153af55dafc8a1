//! What an operator does: replaces a primary, and sees that work goes on once the faults have stopped.

use tuttidb_proto::Reply;

use crate::clients::{read, write};
use crate::connection::Connection;
use crate::history::{Loss, LossKind};
use crate::machine::Stop;
use crate::time::{MILLISECOND, SECOND, Time, below, note, now, sleep};
use crate::workload::{Transaction, Work};
use crate::world::{PORT, World};

const RETRY_INTERVAL: Time = 150 * MILLISECOND;

/// Tries `attempt` on new connections to a machine until it gives a value.
async fn until<T>(
    world: &World,
    machine: usize,
    what: &str,
    attempt: impl AsyncFn(&mut Connection) -> Option<T>,
) -> T {
    until_on(world, || machine, what, RETRY_INTERVAL, attempt).await
}

/// The same, on whichever machine is the primary or the leader.
pub async fn until_primary<T>(
    world: &World,
    what: &str,
    attempt: impl AsyncFn(&mut Connection) -> Option<T>,
) -> T {
    until_on(world, || world.primary.get(), what, RETRY_INTERVAL, attempt).await
}

/// The same, on the machine that `machine` gives each time, with `interval` between the tries.
pub async fn until_on<T>(
    world: &World,
    machine: impl Fn() -> usize,
    what: &str,
    interval: Time,
    attempt: impl AsyncFn(&mut Connection) -> Option<T>,
) -> T {
    let (began, deadline) = (now(), now() + 30 * SECOND);
    loop {
        let machine = machine();
        // A member on a slow link can catch up only once the writes no longer outrun it.
        if world.machines[machine].interface.speed.get().is_some() && now() > began + 8 * SECOND {
            world.rests_until.set(now() + 2 * SECOND);
        }
        if let Some(mut connection) = Connection::open(world, machine)
            && let Some(value) = attempt(&mut connection).await
        {
            return value;
        }
        assert!(now() < deadline, "m{machine} makes no progress: waited in vain until {what}");
        sleep(interval).await;
    }
}

async fn until_shown(world: &World, machine: usize, lines: &[&str]) {
    let shows = async |it: &mut Connection| it.shows(lines).await?.then_some(());
    until(world, machine, &format!("INFO shows {lines:?}"), shows).await;
}

/// Has a replica take its primary's data, if it refuses to because that has lost writes.
async fn accept_loss(world: &World, replica: &mut Connection) -> Option<()> {
    let Reply::Bulk(info) = replica.call(&["INFO replication"]).await? else { return None };
    if String::from_utf8_lossy(&info).contains("keeps its data") {
        let may_lose =
            |loss: &Loss| matches!(loss.kind, LossKind::UnsyncedSince(_) | LossKind::Promotion);
        let has_cause = world.history.borrow().losses.iter().any(may_lose)
            || world.machines.iter().any(|machine| machine.disk_faults().failed_at.is_some());
        assert!(has_cause, "a replica refuses a primary that has lost nothing");
        let order = format!("REPLICAOF {} {PORT}", world.machines[world.primary.get()].name);
        note("loss accepted", &order);
        replica.call(&[&order]).await?;
    }
    Some(())
}

pub fn replicas(world: &World) -> impl Iterator<Item = usize> {
    (0..world.machines.len()).filter(|machine| *machine != world.primary.get())
}

/// Gives each server the role that `world.primary` says, and waits for the new primary's AOF.
async fn assign_roles(world: &World) {
    let primary = world.primary.get();
    let follow = format!("REPLICAOF {} {PORT}", world.machines[primary].name);
    let orders = replicas(world).map(|machine| (machine, follow.as_str()));
    for (machine, order) in [(primary, "REPLICAOF NO ONE")].into_iter().chain(orders) {
        let obeys = async |it: &mut Connection| {
            matches!(it.call(&[order]).await?, Reply::Status(_)).then_some(())
        };
        until(world, machine, order, obeys).await;
    }
    let whole = ["loading:0", "aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0"];
    until_shown(world, primary, &[&whole[..], &["aof_last_write_status:ok"]].concat()).await;
    world.is_primary_aof_whole.set(true);
}

/// Stops the primary and promotes a replica, as Sentinel would.
pub async fn replace_primary(world: &World, stop: Stop) {
    let candidates: Vec<usize> = replicas(world).collect();
    let machine = candidates[below(candidates.len())];
    world.stop(world.primary.get(), stop);
    note("promotion", &world.machines[machine].name);
    world.history.borrow_mut().losses.push(Loss { at: now(), machine, kind: LossKind::Promotion });
    world.primary.set(machine);
    world.is_primary_aof_whole.set(false);
    assign_roles(world).await;
}

/// Runs FAILOVER, which must lose nothing. No fault may be active.
pub async fn fail_over(world: &World) {
    let old = world.primary.get();
    for replica in replicas(world) {
        let is_up = async |it: &mut Connection| {
            accept_loss(world, it).await?;
            it.shows(&["master_link_status:up"]).await?.then_some(())
        };
        until(world, replica, "its link is up", is_up).await;
    }
    until(world, old, "FAILOVER", async |it| it.call(&["FAILOVER TIMEOUT 1000"]).await).await;
    until_shown(world, old, &["master_failover_state:no-failover"]).await;
    for machine in 0..world.machines.len() {
        let is_primary = async |it: &mut Connection| it.shows(&["role:master"]).await;
        if until(world, machine, "it shows its role", is_primary).await && machine != old {
            note("failover", &world.machines[machine].name);
            world.primary.set(machine);
            world.is_primary_aof_whole.set(false);
        }
    }
    assign_roles(world).await;
}

/// Checks that the primary commits again, and that each replica comes to hold the same data.
pub async fn check_recovery(world: &World, replicas: impl Iterator<Item = usize>) {
    let is_durable = world.settings().appendonly;
    let transaction =
        Transaction { work: Work::Draw, flaw: None, is_durable, is_script: false, once: None };
    let commits = async |it: &mut Connection| write(world, it, transaction).await?.then_some(());
    until_primary(world, "a transaction commits", commits).await;
    for replica in replicas {
        let has_converged = async |it: &mut Connection| {
            accept_loss(world, it).await?;
            let mut ours = read(world, it).await?;
            let theirs = read(world, &mut Connection::open(world, world.primary.get())?).await?;
            // A replica hides a key or a field that has expired by its own clock.
            if ours.lease.is_empty() {
                (ours.lease, ours.lease_expiry) = (theirs.lease.clone(), theirs.lease_expiry);
            }
            if ours.holds.recent == 0 {
                ours.holds = theirs.holds;
            }
            ours.holds.pair = ours.holds.pair.or(theirs.holds.pair);
            (ours == theirs).then_some(())
        };
        until(world, replica, "it has the primary's data", has_converged).await;
    }
}
