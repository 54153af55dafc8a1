//! Which member serves a request, and what the others answer.

use crate::support::cluster::{ClusterClient, start_cluster, start_node};
use crate::support::wait_until;
use crate::{MOVES, QUICK, STAYS, assert_has};

const CROSS_SLOT: &str = "-CROSSSLOT Keys in request don't hash to the same slot";

#[test]
fn a_key_of_another_shard_is_answered_with_its_address() {
    let nodes = start_cluster(2, 0, QUICK);
    let (mut first, moved) = (nodes[0].client(), format!("-MOVED 12182 {}", nodes[1].address));
    assert_eq!(first.run(&format!("SET {STAYS} 1")), "+OK");
    for command in ["SET foo 1", "GET {foo}x", "WATCH foo", "SSUBSCRIBE foo", "BLPOP foo 0"] {
        assert_eq!(first.run(command), moved, "{command}");
    }
    assert_eq!(nodes[1].client().run("MSET foo 1 {foo}x 2\nDBSIZE"), ":2");
    assert_eq!(first.run("MULTI\nSET foo 2"), moved);
    assert_has(&first.run("EXEC"), "-EXECABORT");
    assert_eq!(first.run("MULTI\nEXEC NX foo"), moved);
    assert_eq!(first.run("DBSIZE"), ":1");
}

#[test]
fn nothing_runs_of_a_transaction_across_slots() {
    let nodes = start_cluster(1, 0, QUICK);
    let mut client = nodes[0].client();
    assert_eq!(client.run("MSET a 1 b 2"), CROSS_SLOT);
    for (second, conditions) in [
        ("SET b 1", ""),
        ("TX.ONCE b 60", ""),
        ("TX.REQUIRE EQ 0 EXISTS b", ""),
        ("TX.ATOMIC b", ""),
        ("TX.DURABLE b", ""),
        ("SPUBLISH b news", ""),
        ("PING", "NX b"),
    ] {
        let reply = client.run(&format!("MULTI\nSET a 1\n{second}\nEXEC {conditions}"));
        assert_eq!(reply, CROSS_SLOT, "{second}");
        assert_has(&client.run("TX.WHY"), "CROSSSLOT");
        assert_eq!(client.run("DBSIZE"), ":0");
    }
}

#[test]
fn every_tx_command_works_within_a_slot() {
    let nodes = start_cluster(2, 0, QUICK);
    let mut client = nodes[1].client();
    let transfer = |receipt| {
        format!(
            "MULTI\nTX.ONCE {MOVES}{receipt} 60\nTX.ATOMIC {MOVES}\nTX.DURABLE {MOVES}\n\
             TX.REQUIRE GE 100 GET {MOVES}a\nDECRBY {MOVES}a 100\nINCRBY {MOVES}b 100\nEXEC"
        )
    };
    client.run(&format!("SET {MOVES}a 150\nWATCH {MOVES}a"));
    assert_eq!(client.run(&transfer(1)), "*6 +OK +OK +OK +OK :50 :100");
    assert_eq!(client.run(&transfer(1)), "*6 +REPLAYED +OK +OK +OK :50 :100");
    assert_has(&client.run(&transfer(2)), "CONDITION not met");
    assert_eq!(client.run(&format!("EXISTS {MOVES}")), ":0");
}

#[test]
#[cfg(feature = "lua")]
fn a_script_reaches_no_key_of_another_shard() {
    let nodes = start_cluster(2, 0, QUICK);
    let mut client = nodes[0].client();
    let script = "\"return redis.call('INCR', ARGV[1])\"";
    assert_eq!(client.run(&format!("EVAL {script} 1 {STAYS} {STAYS}n")), ":1");
    assert_has(&client.run(&format!("EVAL {script} 1 foo foo")), "-MOVED 12182");
    assert_has(&client.run(&format!("EVAL {script} 0 foo")), "non local key");
}

#[test]
fn a_follower_serves_reads_only_after_readonly() {
    let nodes = start_cluster(1, 2, QUICK);
    let mut router = ClusterClient::new(&nodes);
    router.run("SET foo 1");
    let follower = nodes.iter().find(|node| node.address != router.current).unwrap();
    let mut client = follower.client();
    let is_moved = |reply: String| reply.starts_with("-MOVED 12182 ");
    wait_until("it knows its leader", || is_moved(client.run("GET foo")));
    wait_until("it has the write", || client.run("READONLY\nGET foo") == "$1 1");
    assert_eq!(client.run("MULTI\nGET foo\nEXEC"), "*1 $1 1");
    assert!(is_moved(client.run("SET foo 2")));
    assert!(is_moved(client.run("READWRITE\nGET foo")));
    assert_eq!(client.run("SSUBSCRIBE foo\nSUNSUBSCRIBE foo"), "*3 $12 sunsubscribe $3 foo :0");
}

#[test]
fn a_message_reaches_every_member_once_whichever_gets_it() {
    let nodes = start_cluster(2, 2, QUICK);
    let mut listeners: Vec<_> = nodes.iter().map(|node| node.client()).collect();
    listeners.iter_mut().for_each(|listener| drop(listener.run("SUBSCRIBE news")));
    for (number, node) in nodes.iter().enumerate() {
        let rolled_back = "MULTI\nTX.ATOMIC\nPUBLISH news never\nSELECT 99\nEXEC";
        assert_has(&node.client().run(rolled_back), "-EXECABORT");
        assert_eq!(node.client().run(&format!("PUBLISH news {number}")), ":1");
        for listener in &mut listeners {
            assert_eq!(listener.read_text(), format!("*3 $7 message $4 news $1 {number}"));
        }
    }
}

#[test]
fn a_server_that_is_in_no_cluster_yet_serves_no_key() {
    let node = start_node(QUICK);
    assert_eq!(node.client().run("SET a 1"), "-CLUSTERDOWN Hash slot not served");
    assert_has(&node.client().run("CLUSTER INFO"), "cluster_state:fail");
}

#[test]
fn a_client_that_has_not_logged_in_learns_no_address() {
    let nodes = start_cluster(2, 0, QUICK);
    assert_eq!(nodes[0].client().run("CONFIG SET requirepass secret"), "+OK");
    assert_has(&nodes[0].client().run("GET foo"), "-NOAUTH");
}
