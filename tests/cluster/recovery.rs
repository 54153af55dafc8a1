//! Shards that have lost their majority, or all their members, for good.

use nix::sys::signal::Signal;
use tuttidb_engine::cluster::MapChange;

use crate::support::cluster::{ClusterClient, start_cluster, start_node, tags, tool};
use crate::support::group::Member;
use crate::support::{Reply, wait_until};
use crate::{
    PATIENT, QUICK, assert_has, inspect, order, order_move_that_does_not_fit, rebalance,
    start_unbalanced, wait_for_map,
};

/// Keeps a copy of a member's files as they are now. To recover from that is as if the member had
/// been a follower that fell behind here.
pub fn fall_behind(member: &mut Member) -> Member {
    member.kill();
    let survivor = Member::new(&[QUICK, &["--cluster-enabled", "yes"]].concat());
    survivor.restore_files(&member.dir().join("group"));
    member.start();
    survivor
}

pub fn recover(survivor: &mut Member, group: &str) {
    survivor.set("group-recover", &[group]);
    survivor.start();
}

pub fn group_of(member: &Member) -> String {
    member.status().text("group-id")
}

#[test]
fn a_recovered_shard_takes_no_write_for_a_slot_that_it_has_handed_over() {
    for (lost, other) in [(0, 1), (1, 0)] {
        let mut nodes = start_cluster(2, 0, QUICK);
        let (group, key) = (group_of(&nodes[lost]), ["b", "foo"][lost]);
        assert_eq!(nodes[lost].client().run(&format!("SET {key} 1")), "+OK");
        let mut survivor = fall_behind(&mut nodes[lost]);
        tool(&format!("remove {} {}", nodes[other].address, nodes[lost].address)).unwrap();
        tool(&format!("add {} {}", nodes[other].address, nodes[lost].address)).unwrap();
        nodes.iter_mut().for_each(Member::kill);

        recover(&mut survivor, &group);
        let write = format!("INCR {key}");
        assert_has(&survivor.client().run(&write), "-CLUSTERDOWN This shard has been recovered");
        nodes[other].start();
        wait_until("it has the current map", || {
            let reply = survivor.client().run(&write);
            assert!(reply.starts_with('-'), "it has taken a write");
            reply.starts_with("-MOVED")
        });
        assert_eq!(nodes[other].client().run(&write), ":2");
        rebalance(&nodes[other]);
    }
}

#[test]
fn a_move_ends_although_one_end_is_recovered_from_before_it() {
    // The target's write is lost with its majority, and the source then still has the key.
    for (lost, expected) in [(1, 3), (2, 2)] {
        let mut nodes = start_cluster(3, 0, PATIENT);
        let [source, target] = [1, 2].map(|place| inspect(&nodes[place]).unwrap().state.unwrap());
        let (tags, slots) = (tags(), source.slots_of(source.id));
        let keys: Vec<_> = slots.iter().step_by(500).map(|slot| &tags[usize::from(slot)]).collect();
        keys.iter().for_each(|key| assert_eq!(nodes[1].client().int(&format!("INCR {key}")), 1));
        let (group, mut survivor) = (group_of(&nodes[lost]), fall_behind(&mut nodes[lost]));

        // The keeper lists a move, and dies before it can hear of the end.
        nodes[2].signal(Signal::SIGSTOP);
        order(&nodes[0], MapChange::Drain(source.id));
        wait_for_map(&nodes[1], "the move is listed", |map| map.move_of(target.id).is_some());
        let listed = inspect(&nodes[1]).unwrap().state.unwrap().map.moves.remove(0);
        nodes[0].kill();
        nodes[2].signal(Signal::SIGCONT);
        let key = keys.iter().find(|key| listed.slots.contains_key(key.as_bytes())).unwrap();
        let write = format!("INCR {key}");
        wait_until("the target serves the key", || nodes[2].client().run(&write) == ":2");

        nodes[lost].kill();
        recover(&mut survivor, &group);
        nodes[lost] = survivor;
        nodes[0].start();
        wait_for_map(&nodes[0], "the source is drained", |map| map.misplaced() == 0);
        assert_eq!(ClusterClient::new(&nodes).run(&write), Reply::Int(expected));
    }
}

#[test]
fn several_lost_shards_can_be_given_up_with_the_keeper_among_them() {
    let mut nodes = start_cluster(4, 0, QUICK);
    let (left, lost) = (nodes[1].address, [0, 2, 3].map(|place| nodes[place].address));
    [0, 2, 3].into_iter().for_each(|place| nodes[place].kill());
    assert_has(&tool(&format!("status {left}")).unwrap_err(), "3 of 4 shards are not serving");
    let too_few = format!("remove {left} {} --lost --timeout 0", lost[0]);
    assert_has(&tool(&too_few).unwrap_err(), "must answer or be named as lost");
    for _ in 0..2 {
        tool(&format!("remove {left} {} {} {} --lost", lost[0], lost[1], lost[2])).unwrap();
    }
    assert_has(&nodes[1].client().run("CLUSTER NODES"), "connected 0-16383");
    assert_eq!(nodes[1].client().run("INCR foo\nINCR b"), ":1");
}

#[test]
fn a_server_that_has_lost_its_files_is_added_only_after_its_shard_is_given_up() {
    let mut nodes = start_cluster(3, 0, QUICK);
    nodes[1].kill();
    nodes[2].wipe();
    nodes[2].start();
    let both = format!("{} {}", nodes[0].address, nodes[2].address);
    assert_has(&tool(&format!("add {both}")).unwrap_err(), "`remove --lost` first");
    tool(&format!("remove {both} --lost")).unwrap();
    tool(&format!("add {both}")).unwrap();
}

#[test]
fn half_a_copy_from_a_lost_source_is_not_served() {
    let mut nodes = start_unbalanced(&["--enable-debug-command", "yes"]);
    order_move_that_does_not_fit(&nodes[0], &nodes[1]);
    let mut target = nodes[1].client();
    wait_until("it has some keys", || target.info("used_memory").parse::<u32>().unwrap() > 2 << 20);
    nodes[0].kill();
    tool(&format!("remove {} {} --lost", nodes[1].address, nodes[0].address)).unwrap();
    assert_eq!(target.run("DBSIZE"), ":0");
}

#[test]
fn the_other_shards_find_a_keeper_whose_members_have_all_changed() {
    let (mut nodes, new) = (start_cluster(2, 0, QUICK), start_node(QUICK));
    nodes[1].kill();
    let change =
        format!("GROUP ADD {}\nGROUP REMOVE {}", new.group_address, nodes[0].group_address);
    assert_eq!(nodes[0].client().run(&change), "+OK");
    nodes[0].kill();
    nodes[1].start();
    let moved = format!("-MOVED 3300 {}", new.address);
    wait_until("it knows the new member", || nodes[1].client().run("GET b") == moved);
    tool(&format!("remove {}", nodes[1].address)).unwrap();
    assert_eq!(new.client().run("INCR foo"), ":1");
}
