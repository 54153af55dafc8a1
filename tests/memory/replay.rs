//! Short effects with large results, in each of the ways that effects are replayed.

use crate::support::cluster::{ClusterClient, start_cluster, start_node, tool};
use crate::support::group::{Group, Member, text};
use crate::support::{Client, wait_until};
use crate::{AOF, MB, NO_FILES, STEADY, ServerInDir, assert_peak_under, run_all, set};

/// The data takes under 30 MB. Each kind of write below makes 300 MB or more of old values.
const MAX_PEAK: usize = 200;

fn load(client: &mut Client) {
    set(client, "{a}bits", &vec![0x55; 8 * MB]);
    for member in 0..5 {
        client.call(&[b"RPUSH", &b"{a}list"[..], &vec![b'a' + member; MB]]);
    }
}

/// Each write makes a value of 5 or 8 MB. `{a}done` is set last.
fn replace_often(client: &mut Client) {
    let writes = [
        // With one operand BITOP only copies, which is quick in a debug build too.
        "BITOP OR {a}result {a}bits\n",
        "BITOP OR {a}result {a}bits\nUNLINK {a}result\n",
        "SORT {a}list BY nosort STORE {a}result\n",
    ];
    for write in writes {
        run_all(client, &write.repeat(60));
    }
    run_all(client, &format!("MULTI\n{}EXEC", writes[0].repeat(60)));
    run_all(client, "BITOP NOT {a}result {a}bits\nSET {a}done 1");
}

#[track_caller]
fn wait_for_result(client: &mut Client) {
    wait_until("the writes have arrived", || client.run("EXISTS {a}done") == ":1");
    assert_eq!(client.run("BITFIELD_RO {a}result GET u8 0"), "*1 :170");
}

#[test]
fn a_primary_its_replicas_and_its_restart_free_replaced_values_as_they_go() {
    let primary = ServerInDir::start(AOF);
    let replicas =
        [ServerInDir::replica_of(&primary, NO_FILES), ServerInDir::replica_of(&primary, AOF)];
    load(&mut primary.client());
    replace_often(&mut primary.client());
    for replica in &replicas {
        wait_for_result(&mut replica.client());
        assert_peak_under(replica.pid(), MAX_PEAK, "a replica");
    }
    assert_peak_under(primary.pid(), MAX_PEAK, "the primary");

    let restarted = primary.restart(AOF);
    wait_for_result(&mut restarted.client());
    assert_peak_under(restarted.pid(), MAX_PEAK, "loading the AOF");
}

#[test]
fn a_member_with_maxmemory_starts_again_under_a_cap_on_memory() {
    let mut member = Member::new(&[STEADY, &["--maxmemory", "50mb"]].concat());
    let capped = ["sh", "-c", "ulimit -v 1200000 && exec \"$@\"", "sh"].map(String::from);
    member.program.splice(..0, capped);
    let mut group = Group::found(vec![member]);
    set(&mut group.client(), "{a}bits", &vec![0x55; 8 * MB]);
    run_all(&mut group.client(), &"BITOP OR {a}result {a}bits\n".repeat(500));
    run_all(&mut group.client(), "BITOP NOT {a}result {a}bits\nSET {a}done 1");
    assert!(group[0].stop().success());
    group[0].start();
    wait_for_result(&mut group.client());
    assert_peak_under(group[0].pid(), MAX_PEAK, "the restart");
}

#[test]
fn a_follower_that_catches_up_and_a_member_that_restarts_free_replaced_values_as_they_go() {
    let mut group = Group::start(3, STEADY);
    let leader = group.leader();
    let behind = group.others(leader)[0];
    load(&mut group.client());
    group[behind].stop();
    replace_often(&mut group.client());
    assert_peak_under(group[leader].pid(), MAX_PEAK, "the leader");

    for what in ["catching up", "replaying its own log"] {
        group[behind].start();
        group.settle();
        wait_for_result(&mut group[behind].client());
        assert_peak_under(group[behind].pid(), MAX_PEAK, what);
        group[behind].stop();
    }
}

#[test]
fn the_target_of_a_move_frees_the_values_that_writes_during_the_move_replace() {
    let mut members = start_cluster(1, 0, STEADY);
    let mut client = members[0].client();
    load(&mut client);
    members.push(start_node(STEADY));
    let (source, target) = (members[0].address, members[1].address);
    let mover = std::thread::spawn(move || add_and_rebalance(source, target));
    // Each transaction that commits during the copy reaches the target as its commands.
    let writes = format!("MULTI\n{}EXEC", "BITOP OR {a}result {a}bits\n".repeat(40));
    while !mover.is_finished() && client.run(&writes).starts_with("*40") {}
    mover.join().unwrap();

    let mut client = ClusterClient::new(&members);
    assert_eq!(text(&client.run("STRLEN {a}result")), (8 * MB).to_string());
    assert_eq!(client.current, target);
    assert_peak_under(members[1].pid(), MAX_PEAK, "the target");
}

/// Joins `target` to the cluster of one shard, and gives it half the slots, with that of `{a}`.
pub fn add_and_rebalance(source: std::net::SocketAddr, target: std::net::SocketAddr) {
    tool(&format!("add {source} {target}")).unwrap();
    tool(&format!("rebalance {source}")).unwrap();
}

#[test]
fn databases_that_are_flushed_over_and_over_do_not_pile_up() {
    let fill_and_flush = "SETRANGE bits 0 x\nBITOP OR result bits\nFLUSHALL\n";
    let writes = format!("SETRANGE bits {} x\n{fill_and_flush}", 8 * MB).repeat(60);
    let server = ServerInDir::start(AOF);
    run_all(&mut server.client(), &format!("{writes}SET done 1"));
    assert_peak_under(server.pid(), MAX_PEAK, "the server");
    let restarted = server.restart(AOF);
    assert_eq!(restarted.client().run("KEYS *"), "*1 $4 done");
    assert_peak_under(restarted.pid(), MAX_PEAK, "loading the AOF");
}
