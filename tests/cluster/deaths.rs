//! Processes are killed while slots move under transfers. The simulator tries each step of a move.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::support::Reply;
use crate::support::cluster::{
    ClusterClient, addresses, start_cluster, start_node, tags, tool, tool_command,
};
use crate::support::group::{Member, text};
use crate::{QUICK, inspect, rebalance, wait_for_map};

const KEYS: i64 = 6000;

/// Ends the transfers when it is dropped, so that a test that fails does not hang.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Each reply must have the next balance, so a lost or doubled transfer shows at once. Returns how
/// many keys it has created.
fn transfer_until(is_done: &AtomicBool, mut client: ClusterClient) -> i64 {
    let tags: Vec<String> = tags().into_iter().step_by(1024).collect();
    for round in 1.. {
        // The last round begins after the faults, so it sees what they have left.
        let is_last = is_done.load(SeqCst);
        for tag in &tags {
            let reply = client.run(&format!(
                "MULTI\nTX.ONCE {{{tag}}}{round} 3600\nDECR {{{tag}}}a\nINCR {{{tag}}}b\nEXEC"
            ));
            let Reply::Array(replies) = reply else { panic!("a transfer got {reply:?}") };
            assert_eq!(replies[1..], [Reply::Int(-round), Reply::Int(round)]);
        }
        if is_last {
            return (round + 2) * tags.len() as i64;
        }
    }
    unreachable!("the rounds do not end")
}

/// Fills the cluster, runs `disturb` under transfers, and checks that each key is then on one shard.
fn under_transfers(nodes: &mut [Member], disturb: impl FnOnce(&mut [Member])) {
    for node in nodes.iter().filter(|node| inspect(node).unwrap().is_leader) {
        assert_eq!(node.client().run(&format!("DEBUG POPULATE {KEYS}")), "+OK");
    }
    let (is_done, client) = (AtomicBool::new(false), ClusterClient::new(nodes));
    let created = thread::scope(|scope| {
        let (transfers, stop) =
            (scope.spawn(|| transfer_until(&is_done, client)), StopOnDrop(&is_done));
        disturb(nodes);
        drop(stop);
        transfers.join().unwrap()
    });
    let status = tool(&format!("status {}", nodes[0].address)).unwrap();
    let counts =
        status.split(" keys").filter_map(|text| text.rsplit(' ').next()?.parse::<i64>().ok());
    assert_eq!(counts.sum::<i64>(), KEYS + created, "{status}");
    let mut client = ClusterClient::new(nodes);
    for number in (0..KEYS).step_by(97) {
        assert_eq!(text(&client.run(&format!("GET key:{number}"))), format!("value:{number}"));
    }
}

fn args() -> Vec<&'static str> {
    [QUICK, &["--enable-debug-command", "yes"]].concat()
}

#[test]
fn nothing_is_lost_if_the_tool_a_source_the_target_or_the_keeper_dies() {
    let mut nodes = start_cluster(2, 0, &args());
    nodes.push(start_node(&args()));
    tool(&format!("add {} {}", nodes[0].address, nodes[2].address)).unwrap();
    under_transfers(&mut nodes, |nodes| {
        let [keeper, source, target] = [0, 1, 2].map(|place| nodes[place].address);
        for (words, victim) in [
            (format!("rebalance {keeper}"), 2),
            (format!("remove {keeper} {source}"), 1),
            (format!("remove {keeper} {target}"), 0),
        ] {
            let epoch = inspect(&nodes[0]).unwrap().state.unwrap().map.version.epoch;
            let mut first_run = tool_command(&words).stdout(Stdio::null()).spawn().unwrap();
            wait_for_map(&nodes[0], "a move has begun", |map| map.version.epoch >= epoch + 2);
            nodes[victim].kill();
            first_run.kill().and_then(|()| first_run.wait()).unwrap();
            nodes[victim].start();
            tool(&words).unwrap();
        }
        wait_for_map(&nodes[0], "one shard is left", |map| map.shards.len() == 1);
    });
}

#[test]
fn a_rebalance_ends_although_the_leaders_of_both_shards_die() {
    let mut nodes = start_cluster(1, 2, &args());
    nodes.extend((0..3).map(|_| start_node(&args())));
    tool(&format!("add {} {} --replicas 2", nodes[0].address, addresses(&nodes[3..]))).unwrap();
    under_transfers(&mut nodes, |nodes| {
        let words = format!("rebalance {}", nodes[0].address);
        let mut run = tool_command(&words).stdout(Stdio::null()).spawn().unwrap();
        wait_for_map(&nodes[0], "a move has begun", |map| {
            !map.moves.is_empty() || !map.shards[1].slots.is_empty()
        });
        [0, 3].into_iter().for_each(|leader| nodes[leader].kill());
        assert!(run.wait().unwrap().success());
        [0, 3].into_iter().for_each(|place| nodes[place].start());
        rebalance(&nodes[1]);
        wait_for_map(&nodes[0], "it has caught up", |map| map.shards[1].slots.len() == 8192);
    });
}

#[test]
fn a_shard_serves_its_slots_while_the_keeper_is_down_and_after_a_restart() {
    let mut nodes = start_cluster(2, 0, QUICK);
    nodes[0].kill();
    assert_eq!(nodes[1].client().run("SET foo 1"), "+OK");
    nodes[1].kill();
    nodes[1].start();
    assert_eq!(nodes[1].client().run("INCR foo"), ":2");
    assert_eq!(nodes[1].client().run("GET b"), format!("-MOVED 3300 {}", nodes[0].address));
}
