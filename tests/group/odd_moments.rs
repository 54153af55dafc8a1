//! An administrative command that is refused, or sent at an odd moment, leaves a member able to do all that
//! it could before.

use std::time::Duration;

use crate::QUICK;
use crate::support::group::{Group, Member, Port, Probe, text};
use crate::support::wait_until;

/// Sends each command on a connection of its own. Some wait for a leader, and their clients give up.
fn pester(member: &Member) {
    let nowhere = Port::reserve();
    let own = &member.group_address;
    for command in [
        "BGREWRITEAOF",
        "SAVE",
        "BGSAVE",
        "BGSAVE CANCEL",
        "BGREWRITEAOF",
        "SHUTDOWN ABORT",
        "SHUTDOWN FAILOVER",
        "CONFIG SET maxmemory 1 appendonly maybe",
        "CONFIG SET maxmemory 1 replica-read-only no",
        "CONFIG REWRITE",
        "REPLICAOF NO ONE",
        "FAILOVER",
        "SCRIPT KILL",
        "PSYNC ? -1",
        &format!("GROUP ADD {own}"),
        &format!("GROUP ADD {}", member.address),
        &format!("GROUP ADD 127.0.0.1:{}", nowhere.number),
        &format!("GROUP REMOVE 127.0.0.1:{}", nowhere.number),
        &format!("GROUP TRANSFER 127.0.0.1:{}", nowhere.number),
    ] {
        Probe::connect(member.address, Duration::from_millis(100)).unwrap().run(command);
    }
}

/// Has each member in turn lead, write, compact and save, and at last stop cleanly.
fn assert_able(mut group: Group) {
    for (place, member) in group.members.iter().enumerate() {
        wait_until("the member leads", || {
            let transfer = format!("GROUP TRANSFER {}", member.group_address);
            group[group.settle()].probe().and_then(|mut leader| leader.run(&transfer));
            group.settle() == place
        });
        let mut client = member.client();
        let before = client.info("group_snapshot_bytes");
        assert_eq!(client.run(&format!("SET key{place} value")), "+OK");
        wait_until("it has compacted", || {
            assert!(client.run("BGREWRITEAOF").starts_with("+Background"));
            client.info("group_snapshot_bytes") != before
        });
        wait_until("no save runs", || client.info("rdb_bgsave_in_progress") == "0");
        assert_eq!(client.run("SAVE"), "+OK");
        assert_eq!(client.info("maxmemory"), "0");
        assert_eq!(member.status().problems(), [""; 0]);
    }
    group.members.iter_mut().for_each(|member| assert!(member.stop().success()));
}

/// Elections that a busy machine causes would close the connections of `assert_able`.
const STEADY: &[&str] = &["--group-election-timeout", "1000"];

#[test]
fn on_founders_that_wait_for_each_other_and_on_a_server_that_waits_to_be_added() {
    let mut members: Vec<Member> = (0..2).map(|_| Member::new(STEADY)).collect();
    let founders: Vec<String> = members.iter().map(|it| it.group_address.clone()).collect();
    let mut added = Member::new(STEADY);
    members.iter_mut().for_each(|member| member.set("group-members", &founders));
    for member in [&mut members[1], &mut added] {
        member.start();
        pester(member);
        let refusal = member.client().run("BGREWRITEAOF");
        assert_eq!(refusal, "-ERR This member has no log to compact yet");
    }
    let mut group = Group { members };
    group.start_all();
    pester(&group[0]);
    let leader = group.settle();
    assert_eq!(group[leader].client().run(&format!("GROUP ADD {}", added.group_address)), "+OK");
    group.members.push(added);
    assert_able(group);
}

#[test]
fn on_a_leader_that_loses_its_majority_and_on_a_member_that_starts_alone() {
    let mut group = Group::start(3, STEADY);
    let leader = group.leader();
    let others = group.others(leader);
    others.iter().for_each(|other| group[*other].kill());
    let mut writer = group[leader].client();
    writer.send("SET uncommitted 1");
    pester(&group[leader]);
    group[leader].wait_for("it steps down", |status| status.text("role") != "leader");
    pester(&group[leader]);
    group.start_all();
    group.settle();

    group.members.iter_mut().for_each(Member::kill);
    group[others[0]].start();
    pester(&group[others[0]]);
    group.start_all();
    assert_able(group);
}

#[test]
fn on_a_removed_member_that_is_added_again() {
    let group = Group::start(3, STEADY);
    let removed = &group[group.others(group.leader())[0]];
    assert_eq!(group.client().run(&format!("GROUP REMOVE {}", removed.group_address)), "+OK");
    removed.wait_for("it knows", |status| status.text("role") == "waiting");
    pester(removed);
    assert!(removed.client().run("GROUP FOUND").starts_with("-ERR This server has a group"));
    assert_eq!(group.client().run(&format!("GROUP ADD {}", removed.group_address)), "+OK");
    assert_able(group);
}

#[test]
fn on_a_leader_whose_shutdown_is_refused_and_on_a_group_of_one() {
    for size in [1, 3] {
        let group = Group::start(size, STEADY);
        let leader = &group[group.leader()];
        let obstacle = leader.dir().join("dump.rdb");
        std::fs::create_dir(&obstacle).unwrap();
        let refusal = leader.probe().unwrap().run("SHUTDOWN SAVE").unwrap();
        assert_eq!(text(&refusal), "ERR Errors trying to SHUTDOWN. Check logs.");
        pester(leader);
        std::fs::remove_dir(obstacle).unwrap();
        // As in Redis, a failed BGSAVE has stopped the writes until a save succeeds.
        wait_until("it saves", || leader.client().run("SAVE") == "+OK");
        assert_able(group);
    }
}

#[test]
fn a_server_that_a_group_has_refused_to_add_can_still_found_its_own() {
    let group = Group::start(1, QUICK);
    let mut refused = Member::new(&["--group-secret", "another"]);
    refused.start();
    let refusal = group.client().run(&format!("GROUP ADD {}", refused.group_address));
    assert!(refusal.contains("different values of group-secret"), "{refusal}");
    assert_eq!(refused.client().run("GROUP FOUND"), "+OK");
    assert_able(Group { members: vec![refused] });
    assert_able(group);
}
