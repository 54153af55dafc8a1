//! What CLUSTER and COMMAND tell clients and tools.

use crate::support::cluster::{start_cluster, start_node, tool};
use crate::support::group::{Member, Port};
use crate::support::wait_until;
use crate::{QUICK, assert_has};

#[test]
fn every_member_describes_the_same_shards() {
    let nodes = start_cluster(2, 0, QUICK);
    let ids: Vec<_> = nodes.iter().map(|it| it.client().text("CLUSTER MYID").unwrap()).collect();
    let ports: Vec<_> = nodes.iter().map(|node| node.address.port()).collect();
    let range = |at: usize| {
        let (first, port, id) = (8192 * at, ports[at], &ids[at]);
        format!("*3 :{first} :{} *4 $9 127.0.0.1 :{port} $40 {id} *0", first + 8191)
    };
    for (node, id) in nodes.iter().zip(&ids) {
        let mut client = node.client();
        assert_eq!(client.run("CLUSTER SLOTS"), format!("*2 {} {}", range(0), range(1)));
        let shard = format!("slots *2 :8192 :16383 $5 nodes *1 *14 $2 id $40 {}", ids[1]);
        assert_has(&client.run("CLUSTER SHARDS"), &shard);
        let lines = client.text("CLUSTER NODES").unwrap();
        let own = lines.lines().find(|line| line.contains(" myself,master - ")).unwrap();
        assert!(own.starts_with(&format!("{id} {}@", node.address)), "{own}");
        assert_has(&lines, " connected 0-8191\n");
        let info = client.run("CLUSTER INFO");
        assert_has(&info, "cluster_state:ok cluster_slots_assigned:16384 ");
        assert_has(&info, "cluster_known_nodes:2 cluster_size:2 ");
        assert_eq!(client.info("cluster_enabled"), "1");
        assert_eq!(client.info("redis_mode"), "cluster");
    }
}

#[test]
fn clients_are_sent_to_the_announced_address() {
    let (first, outer) = (start_cluster(1, 0, QUICK).remove(0), Port::reserve());
    let mut second = start_node(QUICK);
    tool(&format!("add {} {}", first.address, second.address)).unwrap();
    crate::rebalance(&first);
    second.kill();
    second.set("cluster-announce-ip", &["127.0.0.2"]);
    second.set("cluster-announce-port", &[outer.number.to_string()]);
    second.set("cluster-announce-hostname", &["second.example"]);
    second.start();

    let (mut client, port) = (first.client(), outer.number);
    let moved = format!("-MOVED 12182 127.0.0.2:{port}");
    wait_until("the new address is known", || client.run("GET foo") == moved);
    assert_has(&client.run("CLUSTER SLOTS"), "*2 $8 hostname $14 second.example");
    for (kind, host) in [("hostname", "second.example"), ("unknown-endpoint", "")] {
        client.run(&format!("CONFIG SET cluster-preferred-endpoint-type {kind}"));
        assert_eq!(client.run("GET foo"), format!("-MOVED 12182 {host}:{port}"));
    }
}

#[test]
fn the_commands_of_gossip_say_what_to_use_instead() {
    let nodes = start_cluster(1, 0, QUICK);
    for (command, advice) in [
        ("MEET 127.0.0.1 1", "tuttidb-cluster add"),
        ("FORGET id", "tuttidb-cluster remove"),
        ("ADDSLOTS 1", "tuttidb-cluster rebalance"),
        ("SETSLOT 1 STABLE", "tuttidb-cluster rebalance"),
        ("REPLICATE id", "GROUP ADD"),
        ("FAILOVER", "GROUP TRANSFER"),
        ("BUMPEPOCH", "tuttidb-cluster status"),
    ] {
        assert_has(&nodes[0].client().run(&format!("CLUSTER {command}")), advice);
    }
}

#[test]
fn command_gives_the_keys_of_the_tx_commands_and_tips_for_routing() {
    let nodes = start_cluster(1, 0, QUICK);
    let mut client = nodes[0].client();
    for call in ["TX.ATOMIC k", "TX.DURABLE k", "TX.ONCE k 60", "TX.REQUIRE EQ 1 HGET k f"] {
        assert_eq!(client.run(&format!("COMMAND GETKEYS {call}")), "*1 $1 k", "{call}");
    }
    let tips = "*2 $25 request_policy:all_shards $23 response_policy:agg_sum";
    assert_has(&client.run("COMMAND INFO dbsize"), tips);
}

#[test]
fn a_malformed_control_message_changes_nothing() {
    let nodes = start_cluster(1, 0, QUICK);
    let (mut client, mut rng) = (nodes[0].client(), fastrand::Rng::with_seed(1));
    let before = client.run("CLUSTER NODES");
    for _ in 0..300 {
        let mut message = vec![1, rng.u8(..3)];
        message.extend(
            (0..rng.usize(12..60)).map(|_| if rng.bool() { rng.u8(..4) } else { rng.u8(..) }),
        );
        for subcommand in ["CONTROL", "RECORD"] {
            client.send_words(&[b"CLUSTER", subcommand.as_bytes(), &message]);
            assert_has(&client.read_text(), "-ERR");
        }
    }
    assert_eq!(client.run("CLUSTER NODES"), before);
}

#[test]
fn a_shard_does_not_serve_its_keys_outside_its_cluster() {
    let mut node: Member = start_cluster(1, 0, QUICK).remove(0);
    node.stop();
    node.set("cluster-enabled", &["no"]);
    node.spawn();
    assert!(!node.wait().success());
    assert_has(&node.log(), "set cluster-enabled yes");
}

#[test]
fn a_shard_that_is_asked_for_tls_does_not_start_without_it() {
    let mut node = Member::new(&["--cluster-enabled", "yes", "--tls-cluster", "yes"]);
    assert_has(&node.try_start().unwrap_err(), "tls-cluster needs tls-replication");
}
