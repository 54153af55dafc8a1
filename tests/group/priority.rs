//! A member with `replica-priority 0` does not serve as the leader.

use crate::copies::assert_no_election;
use crate::support::group::{Group, Member};
use crate::support::wait_until;
use crate::{QUICK, assert_has};

/// The first member has priority 0.
fn start() -> Group {
    let mut members: Vec<Member> = (0..3).map(|_| Member::new(QUICK)).collect();
    members[0].set("replica-priority", &["0"]);
    Group::found(members)
}

#[test]
fn it_passes_the_lead_on_even_if_it_alone_has_the_last_write() {
    let mut group = start();
    let leader = group.settle();
    let behind = 3 - leader;
    group[behind].kill();
    assert_eq!(group.client().run("SET a 1"), "+OK");
    group[leader].kill();
    group[behind].start();
    assert_eq!(group.settle(), behind);
    assert_eq!(group.client().int("GET a"), 1);
    assert!(!group[0].log().contains("leads the group"));
}

#[test]
fn the_lead_is_not_handed_to_it_until_its_priority_is_raised() {
    let group = start();
    let transfer = format!("GROUP TRANSFER {}", group[0].group_address);
    assert_has(&group.client().run(&transfer), "has replica-priority 0");
    assert!(!group[0].log().contains("leads the group"));
    assert_eq!(group[0].client().run("CONFIG SET replica-priority 100"), "+OK");
    wait_until("it takes the lead", || group.client().run(&transfer) == "+OK");
    assert_eq!(group.settle(), 0);
}

#[test]
fn a_group_has_no_leader_while_every_member_that_is_up_has_priority_0() {
    let mut group = start();
    let leader = group.settle();
    assert_eq!(group[3 - leader].client().run("CONFIG SET replica-priority 0"), "+OK");
    group[leader].kill();
    assert_no_election(&group);
    group.start_all();
    assert_eq!(group.settle(), leader);
}

#[test]
fn the_only_member_leads_whatever_its_priority() {
    let group = Group::start(1, &["--replica-priority", "0"]);
    assert_eq!(group.client().run("SET a 1"), "+OK");
}

#[test]
fn the_last_member_that_may_lead_is_not_removed() {
    let group = start();
    let leader = group.settle();
    assert_eq!(group[3 - leader].client().run("CONFIG SET replica-priority 0"), "+OK");
    let transfer = format!("GROUP TRANSFER {}", group[3 - leader].group_address);
    wait_until("the leader knows", || {
        let members = group[leader].status().members();
        members.iter().filter(|member| member.text("priority") == "0").count() == 2
    });
    assert_has(&group.client().run(&transfer), "has replica-priority 0");
    let remove = format!("GROUP REMOVE {}", group[leader].group_address);
    assert_has(&group.client().run(&remove), "the group would have no leader");
}

#[test]
fn a_priority_that_is_set_before_the_founding_is_kept() {
    let mut member = Member::new(QUICK);
    member.start();
    assert_eq!(member.client().run("CONFIG SET replica-priority 5\nGROUP FOUND"), "+OK");
    let status = member.wait_for("it leads", |status| !status.text("leader").is_empty());
    assert_eq!(status.members()[0].text("priority"), "5");
}
