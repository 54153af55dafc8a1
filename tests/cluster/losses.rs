//! No act of an operator has a cluster lose keys in silence, or serve a slot in two places.

use nix::sys::signal::Signal;

use crate::recovery::{fall_behind, group_of, recover};
use crate::support::cluster::{ClusterClient, start_cluster, tool};
use crate::support::group::Member;
use crate::support::{Process, Reply, wait_until};
use crate::{MOVES, QUICK, STAYS, assert_has, inspect, rebalance, start_unbalanced};

#[test]
fn slots_that_a_recovered_shard_never_got_are_refused_until_their_loss_is_accepted() {
    let mut nodes = start_unbalanced(QUICK);
    nodes[0].client().run(&format!("SET {MOVES} 1\nSET {STAYS} 1"));
    let (group, mut survivor) = (group_of(&nodes[1]), fall_behind(&mut nodes[1]));
    rebalance(&nodes[0]);
    nodes[1].kill();
    recover(&mut survivor, &group);
    let (any, read) = (nodes[0].address, format!("GET {MOVES}"));
    for _ in 0..2 {
        wait_until("it knows of the loss", || {
            let reply = survivor.client().run(&read);
            assert!(reply.starts_with('-'), "{reply}");
            reply.contains("keys of this slot are lost")
        });
        survivor.kill();
        survivor.start();
    }
    assert_has(&survivor.client().run(&format!("INCR {MOVES}")), "-CLUSTERDOWN");
    assert_has(&tool(&format!("status {any}")).unwrap_err(), "1 of 2 shards are not serving");
    // A move must not pass them on as empty slots.
    let remove = format!("remove {any} {} --timeout 2", survivor.address);
    assert_has(&tool(&remove).unwrap_err(), "the keys of some are lost");

    assert_has(&tool(&format!("accept-loss {any}")).unwrap(), "8192 slots are served again");
    nodes[1] = survivor;
    assert_eq!(ClusterClient::new(&nodes).run(&format!("INCR {MOVES}")), Reply::Int(1));
    assert_has(&tool(&format!("accept-loss {any}")).unwrap(), "No shard has lost");
}

#[test]
fn a_shard_that_is_restored_from_before_a_move_refuses_those_slots_too() {
    let mut nodes = start_unbalanced(QUICK);
    nodes[0].client().run(&format!("SET {MOVES} 1"));
    let mut copy = fall_behind(&mut nodes[1]);
    rebalance(&nodes[0]);
    nodes[1].kill();
    copy.start();
    wait_until("it knows of the loss", || {
        let reply = copy.client().run(&format!("GET {MOVES}"));
        assert!(reply.starts_with('-'), "{reply}");
        reply.contains("keys of this slot are lost")
    });
}

#[test]
fn a_shard_that_was_given_up_takes_no_write_when_it_returns_and_keeps_its_keys() {
    for (lost, left, key) in [(1, 0, MOVES), (0, 1, STAYS)] {
        let mut nodes = start_cluster(2, 0, QUICK);
        let write = format!("INCR {key}");
        assert_eq!(nodes[lost].client().run(&write), ":1");
        nodes[lost].kill();
        tool(&format!("remove {} {} --lost", nodes[left].address, nodes[lost].address)).unwrap();
        let moved = format!(" {}", nodes[left].address);
        for _ in 0..2 {
            nodes[lost].kill();
            nodes[lost].start();
            let mut client = nodes[lost].client();
            let reply = client.run(&write);
            assert!(reply.starts_with("-MOVED") && reply.ends_with(&moved), "{reply}");
            for command in ["KEYS *", "FLUSHALL", "SUBSCRIBE news"] {
                assert_has(&client.run(command), "-CLUSTERDOWN");
            }
        }
        assert_eq!(nodes[left].client().run(&write), ":1");
        let add = format!("add {} {}", nodes[left].address, nodes[lost].address);
        assert_has(&tool(&add).unwrap_err(), "has data");

        let backup = tempfile::tempdir().unwrap();
        assert_eq!(nodes[lost].client().run("SAVE"), "+OK");
        assert!(nodes[lost].stop().success());
        std::fs::copy(nodes[lost].dir().join("dump.rdb"), backup.path().join("dump.rdb")).unwrap();
        assert_eq!(Process::tuttidb(backup.path(), &[]).client().int(&format!("GET {key}")), 1);
    }
}

#[test]
fn a_shard_that_was_given_up_takes_no_write_while_the_others_are_down() {
    let mut nodes = start_cluster(2, 0, QUICK);
    nodes[1].kill();
    tool(&format!("remove {} {} --lost", nodes[0].address, nodes[1].address)).unwrap();
    nodes[0].kill();
    let write = format!("INCR {MOVES}");
    for _ in 0..2 {
        nodes[1].kill();
        nodes[1].start();
        assert_has(&nodes[1].client().run(&write), "-CLUSTERDOWN This shard has been down");
    }
    nodes[0].start();
    wait_until("it redirects", || {
        let reply = nodes[1].client().run(&write);
        assert!(reply.starts_with('-'), "it has taken a write");
        reply.starts_with("-MOVED")
    });
}

#[test]
fn a_keeper_that_was_given_up_does_not_vouch_for_a_shard_that_went_with_it() {
    let mut nodes = start_cluster(4, 0, QUICK);
    let lost = [0, 2];
    lost.into_iter().for_each(|place| nodes[place].kill());
    let [keeper, left, other] = [0, 1, 2].map(|place| nodes[place].address);
    tool(&format!("remove {left} {keeper} {other} --lost")).unwrap();
    nodes.iter_mut().for_each(Member::kill);
    lost.into_iter().for_each(|place| nodes[place].start());
    for (place, tag) in lost.into_iter().zip([STAYS, MOVES]) {
        let reply = nodes[place].client().run(&format!("INCR {tag}"));
        assert_has(&reply, "-CLUSTERDOWN This shard has been down");
    }
}

#[test]
fn a_shard_that_was_given_up_while_it_was_frozen_takes_no_write() {
    let nodes = start_cluster(2, 0, QUICK);
    let mut client = nodes[1].client();
    assert_eq!(client.int(&format!("INCR {MOVES}")), 1);
    nodes[1].signal(Signal::SIGSTOP);
    tool(&format!("remove {} {} --lost", nodes[0].address, nodes[1].address)).unwrap();
    client.send(&format!("INCR {MOVES}"));
    nodes[1].signal(Signal::SIGCONT);
    assert_has(&client.read_text(), "-MOVED");
}

#[test]
fn a_shard_that_is_removed_lets_its_subscribers_go() {
    let nodes = start_cluster(2, 0, QUICK);
    let mut subscriber = nodes[1].client();
    subscriber.run("SUBSCRIBE news");
    tool(&format!("remove {} {}", nodes[0].address, nodes[1].address)).unwrap();
    assert!(subscriber.is_closed());
    assert_has(&nodes[1].client().run("SUBSCRIBE news"), "has been removed from its cluster");
}

#[test]
fn remove_refuses_a_follower_and_says_what_to_type() {
    let mut nodes = start_cluster(2, 2, QUICK);
    let any = nodes[0].address;
    let follows = |node: &Member| inspect(node).is_some_and(|found| !found.is_leader);
    let follower = (2..6).find(|place| follows(&nodes[*place])).unwrap();
    let (address, group_address) = (nodes[follower].address, nodes[follower].group_address.clone());
    let advice = format!("GROUP REMOVE {group_address}");
    assert_has(&tool(&format!("remove {address}")).unwrap_err(), &advice);
    assert_has(&tool(&format!("remove {any} {address}")).unwrap_err(), &advice);
    nodes[follower].kill();
    assert_has(&tool(&format!("remove {any} {address}")).unwrap_err(), &advice);
    let map = inspect(&nodes[0]).unwrap().state.unwrap().map;
    assert!(map.shards.iter().all(|shard| !shard.is_leaving && shard.slots.len() == 8192));
}
