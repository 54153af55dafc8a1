//! A run of a cluster: slots move between two or three shards, under the faults of a group.

mod clients;
pub mod ledger;
mod operator;

use std::cell::RefCell;
use std::ops::Range;

use tuttidb_engine::settings::Settings;

use crate::disk::ROOT;
use crate::faults::{choose_crash, inject_one, send, wait_for_calm};
use crate::group::cut_links;
use crate::slow;
use crate::time::{MILLISECOND, below, latency, note, one_in, pick, random, sleep};
use crate::world::{Task, World, settings_of};

struct Cluster {
    world: World,
    /// The machines of each shard.
    shards: Vec<Range<usize>>,
    history: RefCell<clients::History>,
}

/// Runs one seed, and panics if a guarantee is broken.
pub fn simulate() {
    let cluster = &Cluster::new();
    let mut tasks: Vec<Task> = (0..3).map(|_| Box::pin(clients::run(cluster)) as Task).collect();
    let operator = operator::Operator::new(cluster);
    tasks.push(Box::pin(operator.keep_slots_moving()));
    slow::choose_speed(&cluster.world);
    let script = async {
        operator.create().await;
        cluster.inject_faults().await;
        cluster.world.is_storm.set(false);
        // No slot moves between shards whose times differ.
        cluster.world.machines.iter().for_each(|machine| machine.set_clock_right());
        operator.check_recovery().await;
    };
    cluster.world.run(Box::pin(script), tasks);
}

impl Cluster {
    fn new() -> Self {
        let sizes = pick::<&[usize]>(&[
            &[1, 1],
            &[1, 1],
            &[1, 1, 1],
            &[1, 1, 1],
            &[3, 1],
            &[1, 3],
            &[1, 3, 1],
            &[3, 3],
        ]);
        let ends =
            sizes.iter().scan(0, |end, size| Some(std::mem::replace(end, *end + size)..*end));
        let shards: Vec<Range<usize>> = ends.collect();
        let settings = settings_of(&[
            ("dir", ROOT),
            ("cluster-enabled", "yes"),
            ("group-secret", "secret"),
            ("group-election-timeout", pick(&["100", "200"])),
            ("auto-aof-rewrite-min-size", pick(&["2kb", "64mb"])),
            ("save", ""),
            ("shutdown-timeout", "1"),
        ]);
        let address = |machine| format!("m{machine}:7000");
        let world = World::new(sizes.iter().sum(), |name| {
            let group_address = format!("{name}:7000");
            let mut groups = shards.iter().map(|it| it.clone().map(address).collect::<Vec<_>>());
            let group_members = groups.find(|members| members.contains(&group_address)).unwrap();
            Settings { group_address, group_members, ..settings.clone() }
        });
        ledger::begin(
            shards.iter().map(|machines| machines.clone().map(address).collect()).collect(),
        );
        Self { world, shards, history: RefCell::default() }
    }

    /// The machine that has led a shard most recently, or else any of its machines.
    fn leader(&self, shard: usize) -> usize {
        let term = |machine: &usize| {
            let mut term = None;
            self.world.machines[*machine].with_process(|process| {
                term =
                    process.group_status().filter(|it| it.leader == Some(it.id)).map(|it| it.term);
            });
            term
        };
        self.shards[shard].clone().max_by_key(term).unwrap()
    }

    /// Most faults come just after a step of a move, and hit the leader of some shard.
    async fn inject_faults(&self) {
        let (world, mut calm_at) = (&self.world, 0);
        for _ in 0..random(2..6) {
            for _ in 0..random(1..8) {
                ledger::next_step(200 * MILLISECOND).await;
            }
            sleep(latency(3 * MILLISECOND)).await;
            let shard = below(self.shards.len());
            world.primary.set(self.leader(shard));
            ledger::roles_of(shard).into_iter().for_each(|role| note(role, shard));
            match below(14) {
                0 | 1 => calm_at = calm_at.max(cut_links(world)),
                2..5 => world.stop(world.primary.get(), choose_crash()),
                5 if one_in(2) => {
                    (0..world.machines.len()).for_each(|each| world.stop(each, choose_crash()))
                }
                5 => send(world, world.primary.get(), "GROUP TRANSFER").await,
                6 | 7 => calm_at = calm_at.max(slow::sicken_disk(world)),
                _ => calm_at = calm_at.max(inject_one(world).await),
            }
        }
        wait_for_calm(world, calm_at).await;
    }
}
