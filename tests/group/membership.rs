//! GROUP ADD and GROUP REMOVE.

use crate::load::Load;
use crate::support::group::{Group, Member};
use crate::support::{Server, wait_until};
use crate::{QUICK, agreed_contents, assert_has};

/// Starts a member, and has the leader add it.
#[track_caller]
pub fn add(group: &mut Group, mut member: Member) {
    if !member.is_started() {
        member.start();
    }
    assert_eq!(group.client().run(&format!("GROUP ADD {}", member.group_address)), "+OK");
    let listed = group[group.leader()].status().member(&member.group_address).unwrap();
    assert_eq!(listed.text("role"), "follower");
    group.members.push(member);
}

#[track_caller]
pub fn remove(group: &mut Group, place: usize) -> Member {
    assert_eq!(group.client().run(&format!("GROUP REMOVE {}", group[place].group_address)), "+OK");
    group.members.remove(place)
}

#[test]
fn a_group_of_three_grows_to_five_under_load_and_then_survives_two_deaths() {
    let mut group = Group::start(3, QUICK);
    let new = [Member::new(QUICK), Member::new(QUICK)];
    let load = Load::at(group.members.iter().chain(&new).map(|it| it.address).collect());
    new.into_iter().for_each(|member| add(&mut group, member));
    let leader = group.settle();
    let other = group.others(leader)[0];
    [leader, other].into_iter().for_each(|place| group[place].kill());
    load.finish(&group);
}

#[test]
fn a_group_shrinks_to_one_under_load_by_removing_its_leaders() {
    let mut group = Group::start(3, QUICK);
    let (load, mut removed) = (Load::on(&group), Vec::new());
    while group.members.len() > 1 {
        let leader = group.settle();
        removed.push(remove(&mut group, leader));
        load.wait_for_progress();
    }
    load.finish(&group);
    for member in removed {
        member.wait_for("it has stepped down", |status| status.text("role") != "leader");
        assert_has(&member.client().run("SET a 1"), "-READONLY");
    }
}

#[test]
fn a_removed_follower_can_be_added_again_with_its_files() {
    let mut group = Group::start(3, QUICK);
    let (load, follower) = (Load::on(&group), group.others(group.leader())[0]);
    let member = remove(&mut group, follower);
    group.settle();
    load.wait_for_progress();
    add(&mut group, member);
    load.finish(&group);
}

#[test]
fn a_dead_member_is_replaced_by_one_at_another_address() {
    let mut group = Group::start(3, QUICK);
    let (load, follower) = (Load::on(&group), group.others(group.leader())[0]);
    group[follower].kill();
    let _dead = remove(&mut group, follower);
    add(&mut group, Member::new(QUICK));
    load.finish(&group);
}

#[test]
fn adding_a_member_twice_changes_nothing() {
    let group = Group::start(3, QUICK);
    for member in &group.members {
        assert_eq!(group.client().run(&format!("GROUP ADD {}", member.group_address)), "+OK");
    }
    agreed_contents(&group);
}

#[test]
fn a_change_that_cannot_be_made_says_why() {
    let (group, absent) = (Group::start(1, QUICK), Member::new(QUICK));
    let (own, absent, mut client) =
        (&group[0].group_address, &absent.group_address, group.client());
    for (order, error) in [
        ("GROUP ADD nonsense".into(), "must be host:port"),
        ("GROUP REMOVE nonsense".into(), "must be host:port"),
        (format!("GROUP ADD {absent}"), "cannot add"),
        (format!("GROUP REMOVE {absent}"), "is not a member"),
        (format!("GROUP REMOVE {own}"), "the last member"),
        (format!("GROUP TRANSFER {absent}"), "is not a voter"),
        (format!("GROUP TRANSFER {own} {own}"), "wrong number of arguments"),
        ("GROUP TRANSFER".into(), "no other voter"),
        (format!("MULTI\nGROUP REMOVE {own}\nEXEC"), "-EXECABORT"),
    ] {
        assert_has(&client.run(&order), error);
    }
    assert_eq!(client.run("SET a 1"), "+OK");
    group.settle();
}

#[test]
fn a_removal_that_would_leave_no_majority_is_refused() {
    let mut group = Group::start(3, QUICK);
    let leader = group.leader();
    let [dead, alive] = group.others(leader)[..] else { unreachable!() };
    group[dead].kill();
    group[leader].wait_for("its link is down", |status| {
        status.member(&group[dead].group_address).unwrap().text("link") == "down"
    });
    let order = format!("GROUP REMOVE {}", group[alive].group_address);
    assert_has(&group.client().run(&order), "no majority");
    assert_eq!(group.client().run("SET a 1"), "+OK");
}

#[test]
fn a_follower_refuses_a_change_and_names_the_leader() {
    let group = Group::start(3, QUICK);
    let leader = group.leader();
    let follower = &group[group.others(leader)[0]];
    let expected = format!("-ERR Only the leader can do this. It is at {}", group[leader].address);
    for change in ["ADD", "REMOVE", "TRANSFER"] {
        let order = format!("GROUP {change} {}", follower.group_address);
        wait_until("it names the leader", || follower.client().run(&order) == expected);
    }
}

#[test]
fn a_server_outside_a_group_says_so() {
    let server = Server::start();
    for order in ["GROUP STATUS", "GROUP TRANSFER"] {
        assert_has(&server.client().run(order), "not a member of a group");
    }
}

#[test]
fn a_follower_that_is_removed_says_so_and_serves_no_more_reads() {
    let mut group = Group::start(3, QUICK);
    let follower = group.others(group.settle())[0];
    let removed = remove(&mut group, follower);
    removed.wait_for_log("has been removed from the group");
    removed.wait_for("it waits", |status| status.text("role") == "waiting");
    assert!(removed.client().run("GET a").starts_with("-MASTERDOWN"));
    add(&mut group, removed);
    assert_eq!(group.client().run("SET a 1"), "+OK");
    agreed_contents(&group);
}

#[test]
fn a_founder_moves_to_an_address_that_its_group_members_lacks() {
    let (mut group, spare) = (Group::start(3, QUICK), Member::new(&[]));
    group.client().run("SET a 1");
    let follower = group.others(group.settle())[0];
    let mut moved = group.members.remove(follower);
    moved.kill();
    let old = std::mem::replace(&mut moved.group_address, spare.group_address.clone());
    moved.start();
    assert_eq!(group.client().run(&format!("GROUP REMOVE {old}")), "+OK");
    add(&mut group, moved);
    wait_until("it serves", || group[2].client().run("GET a") == "$1 1");
}
