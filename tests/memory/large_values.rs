//! One value of 100 MB takes less than four times that on every server that it passes.

use crate::replay::add_and_rebalance;
use crate::support::cluster::{ClusterClient, start_cluster, start_node};
use crate::support::group::{Group, text};
use crate::support::{Client, Reply, wait_until};
use crate::{AOF, MB, NO_FILES, STEADY, ServerInDir, assert_peak_under, set};

const LEN: usize = 100_000_000;
const MAX_PEAK: usize = 4 * LEN / MB;

/// Its pages all differ, and it does not compress.
fn value() -> Vec<u8> {
    let mut noise = vec![0; 1_000_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise.repeat(LEN / noise.len())
}

/// Waits until a server has the value at `{a}`, and reads it.
#[track_caller]
fn expect_value(client: &mut Client, value: &[u8]) {
    wait_until("the value has arrived", || client.run("STRLEN {a}") == format!(":{LEN}"));
    assert!(matches!(client.call(&["GET", "{a}"]), Reply::Bulk(held) if held[..] == *value));
}

#[test]
fn on_a_primary_its_replicas_and_after_a_restart() {
    let (primary, value) = (ServerInDir::start(AOF), value());
    let [first, second] = [AOF, NO_FILES].map(|args| ServerInDir::replica_of(&primary, args));
    let chained = ServerInDir::replica_of(&first, NO_FILES);
    set(&mut primary.client(), "{a}", &value);
    for node in [&primary, &first, &second, &chained] {
        expect_value(&mut node.client(), &value);
        assert_peak_under(node.pid(), MAX_PEAK, "a primary or a replica");
    }
    let restarted = primary.restart(AOF);
    expect_value(&mut restarted.client(), &value);
    assert_peak_under(restarted.pid(), MAX_PEAK, "loading the AOF");
}

#[test]
fn in_the_place_of_another_and_from_a_script() {
    let (primary, mut value) = (ServerInDir::start(AOF), value());
    let replica = ServerInDir::replica_of(&primary, AOF);
    let mut client = primary.client();
    set(&mut client, "{a}", &value);
    // Until the replica has the first value, that is a second one on its way.
    assert_eq!(client.run("WAIT 1 0"), ":1");
    value[LEN / 2] ^= 1;
    client.call(&[b"SETEX", &b"{a}"[..], b"1000", &value]);
    assert_eq!(client.run("WAIT 1 0"), ":1");
    for node in [&primary, &replica] {
        expect_value(&mut node.client(), &value);
        assert_peak_under(node.pid(), MAX_PEAK, "replacing the value");
    }

    let server = ServerInDir::start(AOF);
    let script = b"redis.call('SET', '{a}', ARGV[1]) redis.call('INCR', 'n')";
    server.client().call(&[&b"EVAL"[..], script, b"0", &value]);
    assert_peak_under(server.pid(), MAX_PEAK, "a script's SET");
    expect_value(&mut server.restart(AOF).client(), &value);
}

#[test]
fn in_a_transaction_as_a_field_and_as_an_item() {
    let value = value();
    for command in ["SET {a}", "HSET {a} field", "RPUSH {a}", "XADD {a} * field"] {
        let server = ServerInDir::start(AOF);
        let mut client = server.client();
        client.send("MULTI");
        client.send_words(
            &command.split(' ').map(str::as_bytes).chain([&*value]).collect::<Vec<_>>(),
        );
        client.send("EXPIRE {a} 1000\nEXEC");
        let replies = [(); 4].map(|()| client.read_text());
        assert!(replies[3].starts_with("*2") && replies[3].ends_with(":1"), "{replies:?}");
        assert_peak_under(server.pid(), MAX_PEAK, command);
    }
}

#[test]
fn through_a_snapshot_a_dump_and_a_restore() {
    let (server, value) = (ServerInDir::start(NO_FILES), value());
    set(&mut server.client(), "{a}", &value);
    assert_eq!(server.client().run("CONFIG SET rdbcompression no\nSAVE"), "+OK");
    let server = server.restart(NO_FILES);
    let dump = "CONFIG SET rdbcompression no\nDUMP {a}";
    let mut client = server.client();
    client.send(dump);
    let (_, Reply::Bulk(payload)) = (client.read(), client.read()) else { panic!("DUMP fails") };
    assert_peak_under(server.pid(), MAX_PEAK, "loading a snapshot, and DUMP");

    let other = ServerInDir::start(AOF);
    other.client().call(&[b"RESTORE", &b"{a}"[..], b"0", &payload]);
    expect_value(&mut other.client(), &value);
    assert_peak_under(other.pid(), MAX_PEAK, "RESTORE");
}

#[test]
fn on_a_leader_its_followers_and_after_a_restart() {
    let (mut group, value) = (Group::start(3, STEADY), value());
    set(&mut group.client(), "{a}", &value);
    let leader = group.settle();
    for (place, member) in group.members.iter().enumerate() {
        expect_value(&mut member.client(), &value);
        let role = if place == leader { "the leader" } else { "a follower" };
        assert_peak_under(member.pid(), MAX_PEAK, role);
    }
    let follower = group.others(leader)[0];
    group[follower].stop();
    group[follower].start();
    expect_value(&mut group[follower].client(), &value);
    assert_peak_under(group[follower].pid(), MAX_PEAK, "replaying the log");
}

#[test]
fn on_the_source_and_the_target_of_a_move() {
    let (mut members, value) = (start_cluster(1, 0, STEADY), value());
    set(&mut members[0].client(), "{a}", &value);
    members.push(start_node(STEADY));
    add_and_rebalance(members[0].address, members[1].address);
    let mut client = ClusterClient::new(&members);
    assert_eq!(text(&client.run("STRLEN {a}")), LEN.to_string());
    assert_eq!(client.current, members[1].address);
    expect_value(&mut members[1].client(), &value);
    assert_peak_under(members[0].pid(), MAX_PEAK, "the source");
    assert_peak_under(members[1].pid(), MAX_PEAK, "the target");
}
