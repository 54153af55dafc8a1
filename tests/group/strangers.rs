//! What is not a member of the group is refused at `group-address`, and logged.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::membership::add;
use crate::support::TIMEOUT;
use crate::support::group::{Group, Member};
use crate::{QUICK, agreed_contents, assert_has};

#[test]
fn a_member_with_the_wrong_secret_is_refused_until_it_has_the_right_one() {
    let mut group = Group::start(1, &[QUICK, &["--group-secret", "open-sesame"]].concat());
    let mut member = Member::new(QUICK);
    for secret in [None, Some("open-barley")] {
        if let Some(secret) = secret {
            member.set("group-secret", &[secret]);
        }
        member.start();
        let error = group.client().run(&format!("GROUP ADD {}", member.group_address));
        assert_has(&error, "different values of group-secret");
        member.wait_for_log("different values of group-secret");
        assert_eq!(member.status().text("group-id"), "");
        assert!(!(error + &member.log() + &group[0].log()).contains("open-"));
        member.kill();
    }
    member.set("group-secret", &["open-sesame"]);
    add(&mut group, member);
    group.settle();
}

#[test]
fn a_follower_that_restarts_with_the_wrong_secret_gets_no_data() {
    let mut group = Group::start(3, &[QUICK, &["--group-secret", "open-sesame"]].concat());
    let leader = group.leader();
    let follower = group.others(leader)[0];
    group[follower].kill();
    group[follower].set("group-secret", &["open-barley"]);
    group.start_all();
    assert_eq!(group.client().run("SET a 1"), "+OK");
    for place in [leader, follower] {
        group[place].wait_for_log("different values of group-secret");
    }
    assert_has(&group[follower].client().run("GET a"), "-MASTERDOWN");
}

#[test]
fn a_member_of_another_group_is_refused_and_both_keep_their_data() {
    let [ours, theirs] = [(); 2].map(|()| Group::start(1, QUICK));
    ours.client().run("SET owner 1");
    theirs.client().run("SET owner 2");
    let error = ours.client().run(&format!("GROUP ADD {}", theirs[0].group_address));
    assert_has(&error, "different groups");
    theirs[0].wait_for_log("different groups");
    assert_eq!([ours, theirs].map(|it| it[it.settle()].client().int("GET owner")), [1, 2]);
}

#[test]
fn malformed_and_oversized_messages_are_refused_and_logged() {
    let group = Group::start(3, QUICK);
    let (leader, mut client) = (&group[group.leader()], group.client());
    let record = |len: u32, checksum: u32, body: &[u8]| {
        [b"tuttidb-group:1\n".as_slice(), &len.to_le_bytes(), &checksum.to_le_bytes(), body]
            .concat()
    };
    let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(b"junk");
    for (bytes, cause) in [
        (b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n".to_vec(), "not in the format of a tuttidb group"),
        (b"tuttidb-group:2\n".to_vec(), "of a later release"),
        (record(u32::MAX, 0, b""), "4294967295 bytes is too long"),
        // A member may send this much, but only once it has proved the secret.
        (record(1 << 20, 0, b""), "1048576 bytes is too long"),
        (record(4, !checksum, b"junk"), "wrong checksum"),
        (record(4, checksum, b"junk"), "is malformed"),
    ] {
        let mut stream = TcpStream::connect(&leader.group_address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(&bytes).unwrap();
        if let Err(error) = stream.read_to_end(&mut Vec::new()) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        leader.wait_for_log(cause);
    }
    assert_has(&leader.log(), "refused a connection from 127.0.0.1");
    assert_eq!(client.run("SET a 1"), "+OK");
    agreed_contents(&group);
}
