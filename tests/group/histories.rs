//! There are never two leaders for the same data, and a server that no longer belongs serves nothing.

use std::fs;

use crate::copies::{assert_no_election, back_up, files_of, replace, write};
use crate::membership::{add, remove};
use crate::support::group::{Group, Member};
use crate::support::{Client, wait_until};
use crate::{QUICK, agreed_contents, assert_has};

/// A group that has grown from its first member, which still has itself alone in `group-members`.
pub fn grown_group() -> Group {
    let mut group = Group::start(1, QUICK);
    (0..2).for_each(|_| add(&mut group, Member::new(QUICK)));
    group.client().run("SET a 1");
    group.settle();
    group
}

#[track_caller]
pub fn assert_serves_nothing(member: &Member, cause: &str) {
    let refuses = |command| {
        let reply = member.client().try_run(command).unwrap_or_default();
        reply.starts_with('-') && reply.contains(cause)
    };
    wait_until("it refuses reads", || refuses("GET a"));
    for command in ["SET a 9", "BLPOP list 0", "XREAD BLOCK 0 STREAMS s $", "SUBSCRIBE news"] {
        assert!(refuses(command), "{command}");
    }
    assert_ne!(member.status().text("role"), "leader");
}

/// Kills every member, and returns the id of their group.
fn kill_all(group: &mut Group) -> String {
    let id = group[group.settle()].status().text("group-id");
    group.members.iter_mut().for_each(Member::kill);
    id
}

#[test]
fn a_first_member_that_has_lost_its_disk_rejoins_although_it_has_founded_a_group() {
    let mut group = grown_group();
    let (data, id) = (agreed_contents(&group), kill_all(&mut group));
    group[0].wipe();
    group[0].start();
    assert_ne!(group[0].status().text("group-id"), id);
    group.start_all();
    group[0].wait_for("it has rejoined", |status| status.text("group-id") == id);
    data.assert_same(&agreed_contents(&group), "after it has rejoined");
}

#[test]
fn a_first_member_that_has_taken_writes_alone_stops_and_keeps_them() {
    let mut group = grown_group();
    kill_all(&mut group);
    let mut first = group.members.remove(0);
    first.wipe();
    first.start();
    assert_eq!(first.client().run("SET alone 1"), "+OK");
    group.start_all();
    assert_eq!(group.client().int("INCR a"), 2);
    assert_serves_nothing(&first, "has been replaced");

    // It stays so without the others, and is not recovered while they run.
    first.kill();
    first.start();
    assert_serves_nothing(&first, "has been replaced");
    let own = first.status().text("group-id");
    first.kill();
    first.set("group-recover", &[own]);
    assert_has(&first.try_start().unwrap_err(), "group-recover is refused");
    group.members.clear();
    first.start();
    assert_eq!(first.client().int("GET alone"), 1);
}

#[test]
fn group_recover_is_refused_while_another_member_is_up() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    let (data, id) = (agreed_contents(&group), group[0].status().text("group-id"));
    for stopped in [0, 1] {
        group[stopped].kill();
        group[0].set("group-recover", &[&id]);
        assert_has(&group[0].try_start().unwrap_err(), "group-recover is refused");
    }
    group[0].set("group-recover", &[""]);
    group.start_all();
    data.assert_same(&agreed_contents(&group), "after the refusal");
    assert_eq!(group[0].status().text("group-id"), id);
}

#[test]
fn members_that_come_back_after_a_recovery_serve_nothing() {
    for is_at_new_address in [false, true] {
        let mut group = Group::start(3, QUICK);
        group.client().run("SET a 1");
        let id = kill_all(&mut group);
        let mut survivor = group.members.remove(0);
        if is_at_new_address {
            let moved = Member::new(QUICK);
            moved.restore_files(&files_of(&survivor));
            survivor = moved;
        }
        survivor.set("group-recover", &[&id]);
        survivor.start();
        assert_eq!(survivor.client().int("INCR a"), 2);
        group.start_all();
        group.started().for_each(|old| assert_serves_nothing(old, "has been replaced"));
        assert_eq!(survivor.client().int("INCR a"), 3);

        survivor.kill();
        group.members.iter_mut().for_each(|old| assert!(old.stop().success()));
        group.start_all();
        group.started().for_each(|old| assert_serves_nothing(old, "has been replaced"));
    }
}

#[test]
fn members_that_came_back_unseen_give_up_their_lead_and_their_clients() {
    let mut group = Group::start(3, QUICK);
    let id = kill_all(&mut group);
    let mut survivor = group.members.remove(0);
    survivor.set("group-recover", &[&id]);
    survivor.start();
    survivor.kill();
    group.start_all();
    let clients = group.started().flat_map(waiting_clients).collect();
    survivor.start();
    assert_let_go(clients);
    group.started().for_each(|old| assert_serves_nothing(old, "has been replaced"));
    assert_eq!(survivor.client().run("SET a 1"), "+OK");
}

#[test]
fn of_two_survivors_that_were_each_recovered_only_one_goes_on() {
    let mut group = Group::start(3, QUICK);
    let id = kill_all(&mut group);
    group.members.truncate(2);
    group.members.iter_mut().for_each(|survivor| survivor.set("group-recover", &[&id]));
    group[0].start();
    assert_has(&group[1].try_start().unwrap_err(), "group-recover is refused");

    add(&mut group, Member::new(QUICK));
    group[0].kill();
    group[1].start();
    group[0].start();
    assert_serves_nothing(&group[1], "has been replaced");
    assert_eq!(group.client().run("SET a 1"), "+OK");
}

#[test]
fn a_member_that_is_removed_keeps_no_client_waiting() {
    let mut group = Group::start(3, QUICK);
    let follower = group.others(group.settle())[0];
    let clients = waiting_clients(&group[follower]);
    let mut removed = remove(&mut group, follower);
    assert_let_go(clients);
    assert_serves_nothing(&removed, "has been removed");
    removed.kill();
    removed.start();
    assert_serves_nothing(&removed, "has been removed");
}

/// A subscriber, a client with a cache and one that is blocked.
fn waiting_clients(member: &Member) -> Vec<Client> {
    wait_until("it serves reads", || member.client().run("EXISTS a").starts_with(':'));
    let [mut subscriber, mut caching, mut blocked] = [(); 3].map(|()| member.client());
    assert_has(&subscriber.run("SUBSCRIBE news"), "subscribe");
    assert_eq!(caching.run("HELLO 3\nCLIENT TRACKING ON"), "+OK");
    blocked.send("XREAD BLOCK 0 STREAMS s $");
    member.client().wait_for_info("blocked_clients", "1");
    vec![subscriber, caching, blocked]
}

fn assert_let_go(clients: Vec<Client>) {
    for mut client in clients {
        wait_until("the client is told", || client.has_input());
        assert!(client.try_read().is_none_or(|(_, bytes)| bytes.starts_with(b"-UNBLOCKED")));
    }
}

#[test]
fn a_straggler_does_not_end_a_group_that_was_restored_at_a_members_address() {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    group.settle();
    assert!(group[0].stop().success());
    kill_all(&mut group);
    let first = group.members.remove(0);
    fs::remove_dir_all(files_of(&first)).unwrap();
    let restored = Group::found(vec![first]);
    group[0].start();
    restored[0].wait_for_log("different groups");
    assert_eq!(restored.client().int("INCR a"), 2);
    group[1].start();
    assert_serves_nothing(&restored[0], "has been replaced");
}

/// The old group is down. Its first member has lost its disk, and has founded and grown the new one.
fn old_and_new_group() -> (Group, Group) {
    let mut old = grown_group();
    kill_all(&mut old);
    let mut new = Group { members: vec![old.members.remove(0)] };
    new[0].wipe();
    new.start_all();
    add(&mut new, Member::new(QUICK));
    (old, new)
}

#[test]
fn old_members_end_if_the_first_one_has_made_a_whole_new_group() {
    let (mut old, new) = old_and_new_group();
    old.start_all();
    old.started().for_each(|member| assert_serves_nothing(member, "has been replaced"));
    assert_eq!(new.client().int("INCR a"), 1);
}

#[test]
fn old_members_that_come_back_one_by_one_elect_no_leader_beside_the_new_group() {
    let (mut old, _new) = old_and_new_group();
    old[0].start();
    assert_no_election(&old);
    old[1].start();
    for member in old.started() {
        assert_serves_nothing(member, "has been replaced");
        assert!(!member.log().contains("leads the group"));
    }
}

/// A group whose first member is down, and has files that still list a removed server. That server has
/// founded a group of its own, which is returned too.
fn group_with_a_reused_address(is_copy: bool) -> (Group, Group) {
    let mut group = Group::start(4, QUICK);
    let backup = back_up(&mut group[0]);
    if is_copy {
        replace(backup.path(), &files_of(&group[0]));
    }
    group.settle();
    let mut reused = remove(&mut group, 3);
    reused.wipe();
    let other = Group::found(vec![reused]);
    write(&other, "SET a 1");
    (group, other)
}

#[test]
fn a_member_that_has_missed_a_removal_does_not_end_the_group_of_one_at_that_address() {
    for is_copy in [false, true] {
        let (mut group, other) = group_with_a_reused_address(is_copy);
        group.start_all();
        group.settle();
        assert_goes_on(&other[0]);
    }
}

#[test]
fn a_member_that_has_missed_a_removal_does_not_end_its_own_group() {
    for is_copy in [false, true] {
        let (mut group, mut other) = group_with_a_reused_address(is_copy);
        add(&mut other, Member::new(QUICK));
        kill_all(&mut group);
        group[0].start();
        assert_no_election(&group);
        group.start_all();
        group.settle();
        write(&group, "SET a 7");
        write(&other, "SET a 8");
    }
}

/// A group of three that has shrunk to its leader, which is stopped. The removed servers still run.
fn shrunk_group() -> (Member, [Member; 2]) {
    let mut group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    group.settle();
    let removed = [(); 2].map(|()| {
        let follower = group.others(group.leader())[0];
        let removed = remove(&mut group, follower);
        assert_serves_nothing(&removed, "has been removed");
        removed
    });
    let mut survivor = group.members.remove(0);
    assert!(survivor.stop().success());
    (survivor, removed)
}

/// Nothing marks a call that has no effect. A whole other group is founded in the meantime.
#[track_caller]
fn assert_goes_on(survivor: &Member) {
    Group::start(3, QUICK).settle();
    assert_eq!(survivor.client().run("INCR a"), ":2");
}

#[test]
fn removed_servers_do_not_end_their_group_when_its_directory_is_moved() {
    for have_forgotten in [false, true] {
        let (mut survivor, mut removed) = shrunk_group();
        let backup = back_up(&mut survivor);
        replace(backup.path(), &files_of(&survivor));
        for server in removed.iter_mut().filter(|_| have_forgotten) {
            server.kill();
            fs::remove_file(files_of(server).join("notes")).unwrap();
            server.start();
        }
        survivor.start();
        assert_goes_on(&survivor);
    }
}

#[test]
fn removed_servers_do_not_claim_a_member_that_is_restored_from_a_backup() {
    let (survivor, mut removed) = shrunk_group();
    removed.iter_mut().for_each(Member::kill);
    removed.iter_mut().for_each(Member::start);
    fs::remove_dir_all(files_of(&survivor)).unwrap();
    assert_goes_on(&Group::found(vec![survivor])[0]);
}
