//! SAVE and BGSAVE on a member write an ordinary RDB file, with committed data only.

use std::fs;

use tempfile::TempDir;

use crate::load::Load;
use crate::majority::strand_leader;
use crate::support::group::{Group, Member};
use crate::support::{Process, wait_until};
use crate::{PATIENT, QUICK};

/// Loads the member's RDB file into a standalone server, and reads a number there.
fn saved(member: &Member, key: &str) -> i64 {
    let dir = TempDir::new().unwrap();
    fs::copy(member.dir().join("dump.rdb"), dir.path().join("dump.rdb")).unwrap();
    let server = Process::tuttidb(dir.path(), &["--appendonly", "no"]);
    server.client().int(&format!("GET {key}"))
}

#[test]
fn a_save_under_load_has_every_acknowledged_write() {
    let group = Group::start(3, QUICK);
    let (load, leader) = (Load::on(&group), &group[group.leader()]);
    for (order, reply) in [("SAVE", "+OK"), ("BGSAVE", "+Background saving")] {
        let (count, file) = (load.acknowledged(0), leader.dir().join("dump.rdb"));
        crate::assert_has(&leader.client().run(order), reply);
        wait_until("the file is there", || order == "SAVE" || file.exists());
        assert!(saved(leader, "count:0") >= count);
        fs::remove_file(file).unwrap();
        load.wait_for_progress();
    }
    load.finish(&group);
}

#[test]
fn a_follower_saves_too() {
    let group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    let follower = &group[group.others(group.settle())[0]];
    assert_eq!(follower.client().run("SAVE"), "+OK");
    assert_eq!(saved(follower, "a"), 1);
}

#[test]
fn a_save_never_has_an_uncommitted_write() {
    for order in ["SAVE", "BGSAVE", "SHUTDOWN SAVE"] {
        let mut group = Group::start(3, PATIENT);
        let mut client = group.client();
        assert_eq!(client.run("SET a 1\nSAVE"), "+OK");
        let leader = strand_leader(&mut group);
        client.send(&format!("SET a 2\n{order}"));
        assert!(client.is_closed());
        if order.starts_with("SHUTDOWN") {
            group[leader].wait();
        } else {
            group[leader].client().wait_for_info("rdb_bgsave_in_progress", "0");
        }
        assert_eq!(saved(&group[leader], "a"), 1, "after {order}");
    }
}

#[test]
fn a_leader_makes_the_bgsave_that_comes_with_another_save() {
    let group = Group::start(1, QUICK);
    let mut client = group.client();
    assert_eq!(client.run("SAVE"), "+OK");
    client.run("MULTI\nFLUSHALL\nBGSAVE\nEXEC");
    client.wait_for_info("rdb_saves", "3");
}
