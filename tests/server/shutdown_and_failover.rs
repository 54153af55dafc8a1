//! Before SHUTDOWN or FAILOVER completes, a primary lets its replicas catch up.

use std::net::TcpListener;

use crate::support::{
    Client, MockReplica, Process, Server, block_on, errors, replica_of, wait_until,
};

const NOT_STOPPED: &str = "-ERR Errors trying to SHUTDOWN. Check logs.";

/// A primary with one write that its replica has not acknowledged.
fn ahead_of_its_replica(replica_port: u16) -> (Server, MockReplica, Client) {
    let primary = Server::start();
    let (replica, mut client) =
        (MockReplica::online(primary.address, replica_port), primary.client());
    wait_until("it is online", || client.info("slave0").contains("state=online"));
    client.run("SET k 1");
    (primary, replica, client)
}

fn catch_up(replica: &mut MockReplica, client: &mut Client) {
    replica.send(&format!("REPLCONF ACK {}", client.info("master_repl_offset")));
}

#[test]
fn shutdown_waits_for_replicas_and_pauses_writes_meanwhile() {
    let (primary, mut replica, mut client) = ahead_of_its_replica(1);
    let (mut stopper, mut writer) = (primary.client(), primary.client());
    stopper.send("SHUTDOWN");
    client.wait_for_info("blocked_clients", "1");
    writer.send("SET k 2");
    client.wait_for_info("blocked_clients", "2");
    assert_eq!([client.run("GET k"), client.info("shutdown_in_milliseconds")], ["$1 1", "10000"]);
    catch_up(&mut replica, &mut client);
    assert!(stopper.is_closed() && writer.is_closed());
    block_on(primary.database.stopped()).unwrap();
}

#[test]
fn shutdown_stops_waiting_at_the_timeout_or_on_shutdown_now() {
    for hurry in ["", "SHUTDOWN NOW"] {
        let (primary, _replica, mut client) = ahead_of_its_replica(1);
        let mut stopper = primary.client();
        stopper.send("SHUTDOWN");
        client.wait_for_info("blocked_clients", "1");
        primary.advance(if client.send(hurry) == 0 { 10_000 } else { 0 });
        assert!(stopper.is_closed());
    }
}

#[test]
fn a_shutdown_that_waits_can_be_aborted() {
    let (primary, replica, mut client) = ahead_of_its_replica(1);
    let (mut stopper, mut writer) = (primary.client(), primary.client());
    stopper.send("SHUTDOWN");
    client.wait_for_info("blocked_clients", "1");
    writer.send("INCR k");
    client.wait_for_info("blocked_clients", "2");
    assert_eq!(client.run("SHUTDOWN ABORT"), "+OK");
    assert_eq!([stopper.read_text(), writer.read_text()], [NOT_STOPPED, ":2"]);
    assert_eq!(client.run("SHUTDOWN ABORT"), "-ERR No shutdown in progress.");
    drop(replica);
}

#[test]
fn a_replica_that_is_behind_has_every_write_once_its_primary_has_stopped() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[("enable-debug-command", "yes")]);
    let mut reader = replica.client();
    reader.send("DEBUG SLEEP 0.5");
    let value = "v".repeat(10_000);
    primary.client().run(&(0..2000).map(|n| format!("SET {n} {value}\n")).collect::<String>());
    primary.stop();
    assert_eq!([reader.read_text(), reader.run("DBSIZE")], ["+OK", ":2000"]);
}

/// The requests are those of Valkey's Sentinel for a coordinated failover.
#[test]
fn a_failover_swaps_roles_without_a_full_sync() {
    let old = Server::with(&[("tx-atomic", "yes")]);
    let new = replica_of(&old, &[]);
    let (mut client, mut blocked) = (old.client(), old.client());
    wait_until("it is online", || client.info("slave0").contains("state=online"));
    blocked.send("BLPOP l 0");
    client.wait_for_info("blocked_clients", "1");
    let failover = format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 9000", new.address.port());
    let requests = format!("INCR n\nMULTI\nCLIENT PAUSE 9000 WRITE\n{failover}\nEXEC");
    assert_eq!(client.run(&requests), "*2 +OK +OK");
    assert_eq!(blocked.read_text(), errors::UNBLOCKED_BY_ROLE_CHANGE);
    assert!(blocked.is_closed());
    new.client().wait_for_info("role", "master");
    client.wait_for_info("master_link_status", "up");
    assert_eq!(client.info("master_failover_state"), "no-failover");
    assert_eq!(client.run("CLIENT UNPAUSE\nINCR n"), errors::READONLY);
    assert_eq!(new.client().run("INCR n\nWAIT 1 0"), ":1");
    assert_eq!([client.int("GET n").to_string(), new.client().info("sync_full")], ["2", "0"]);
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_primary_as_it_was() {
    for ending in ["abort", "timeout", "dead target", "forced to a dead target"] {
        let target = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = target.local_addr().unwrap().port();
        let (primary, mut replica, mut client) = ahead_of_its_replica(port);
        let force = if ending.starts_with("forced") { "FORCE" } else { "" };
        let failover = format!("FAILOVER TO 127.0.0.1 {port} TIMEOUT 500 {force}");
        assert_eq!(client.run(&failover), "+OK");
        assert_eq!(client.run("FAILOVER"), "-ERR FAILOVER already in progress.");
        assert_eq!(
            client.run("REPLICAOF NO ONE"),
            "-ERR REPLICAOF not allowed while failing over."
        );
        let mut writer = primary.client();
        writer.send("INCR k");
        client.wait_for_info("blocked_clients", "1");
        assert_eq!(client.info("master_failover_state"), "waiting-for-sync");
        match ending {
            "abort" => assert_eq!(client.run("FAILOVER ABORT"), "+OK"),
            "dead target" => catch_up(&mut replica, &mut client),
            _ => primary.advance(600),
        }
        if ending.ends_with("dead target") {
            client.wait_for_info("master_failover_state", "failover-in-progress");
            drop(target.accept());
        }
        assert_eq!([writer.read_text(), client.info("role")], [":2", "master"], "{ending}");
    }
}

#[test]
fn a_failover_that_makes_no_sense_is_refused() {
    let primary = Server::start();
    let mut client = primary.client();
    assert_eq!(client.run("FAILOVER"), "-ERR FAILOVER requires connected replicas.");
    let replica = replica_of(&primary, &[]);
    for (request, error) in [
        ("FAILOVER ABORT", "No failover in progress."),
        ("FAILOVER ABORT FORCE", "syntax error"),
        ("FAILOVER TIMEOUT 0", "FAILOVER timeout must be greater than 0"),
        ("FAILOVER TO 127.0.0.1 9", "FAILOVER target HOST and PORT is not a replica."),
        (
            "FAILOVER FORCE",
            "FAILOVER with force option requires both a timeout and target HOST and IP.",
        ),
        ("PSYNC a 1 FAILOVER", "PSYNC FAILOVER can't be sent to a master."),
    ] {
        assert_eq!(client.run(request), format!("-ERR {error}"));
    }
    let mut client = replica.client();
    assert_eq!(client.run("FAILOVER"), "-ERR FAILOVER is not valid when server is a replica.");
    assert_eq!(
        client.run("PSYNC a 1 FAILOVER"),
        "-ERR PSYNC FAILOVER replid must match my replid."
    );
}

#[test]
fn sentinel_can_promote_a_replica_whose_transactions_are_all_atomic() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[("tx-atomic", "yes")]);
    let mut client = replica.client();
    assert_eq!(client.run("MULTI\nSLAVEOF NO ONE\nCLIENT KILL TYPE pubsub\nEXEC"), "*2 +OK :0");
    assert_eq!(client.info("role"), "master");
    let mixed = client.run("MULTI\nSET k 1\nCLIENT KILL TYPE pubsub\nEXEC");
    assert!(mixed.ends_with("'client|kill' cannot be rolled back"), "{mixed}");
}

#[test]
fn a_replica_logs_that_its_clock_differs_from_its_primarys() {
    let (primary, dir) = (Server::start(), tempfile::tempdir().unwrap());
    primary.step_wall_clock(-7_200_000);
    let port = primary.address.port().to_string();
    let replica = Process::tuttidb(dir.path(), &["--replicaof", "127.0.0.1", &port]);
    wait_until("the log says so", || replica.log().contains("and its primary differ by"));
}

#[test]
fn a_failover_to_a_replica_whose_clock_is_ahead_is_called_off() {
    let primary = Server::start();
    let (replica, mut client) = (replica_of(&primary, &[]), primary.client());
    wait_until("it is online", || client.info("slave0").contains("state=online"));
    replica.step_wall_clock(7_200_000);
    assert_eq!(client.run("SET k 1 EX 3600\nFAILOVER"), "+OK");
    primary.advance_until("it has ended", || client.info("master_failover_state") == "no-failover");
    assert_eq!([client.info("role"), replica.client().info("role")], ["master", "slave"]);
    assert_eq!(client.run("INCR k"), ":2");
}
