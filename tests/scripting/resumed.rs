//! A script that had to wait before it ran is as easy to interrupt as any other.

use crate::scripts::{BUSY, wait_until_busy};
use crate::support::scripts::{KILLED, assert_killed, endless, load_endless};
use crate::support::{Client, MockReplica, Server, assert_has, wait_until};

/// `begin` makes writes wait, and `end` lets them go on.
fn is_killable_between(begin: &str, end: impl Fn(&Server, &mut Client)) {
    for (requests, kill) in endless("") {
        // The test moves the clock, which must not end a wait for the replica.
        let server = Server::with(&[("shutdown-timeout", "900000"), ("repl-timeout", "900000")]);
        let _lagging_replica = MockReplica::online(server.address, 1);
        let [mut pauser, mut runner, mut other] = [(); 3].map(|()| server.client());
        wait_until("the replica is online", || other.info("slave0").contains("state=online"));
        load_endless(&mut other);
        pauser.send(begin);
        let mut blocked = 0;
        wait_until("writes are paused", || {
            blocked = other.info("blocked_clients").parse().unwrap();
            blocked == 1 || pauser.has_input()
        });
        runner.send(&requests);
        other.wait_for_info("blocked_clients", &(blocked + 1).to_string());
        end(&server, &mut other);
        let mut killer = wait_until_busy(&server);
        assert_eq!(killer.run(kill), "+OK");
        assert_killed(&mut runner, &requests);
        assert_eq!(killer.run("SET k 1"), "+OK");
    }
}

#[test]
fn a_script_that_waited_for_client_pause_to_run_out_can_be_killed() {
    is_killable_between("CLIENT PAUSE 50 WRITE", |server, _| server.advance(60));
}

#[test]
fn a_script_that_waited_for_client_unpause_can_be_killed() {
    is_killable_between("CLIENT PAUSE 900000000 WRITE", |_, client| {
        _ = client.send("CLIENT UNPAUSE")
    });
}

#[test]
fn a_script_that_waited_for_a_failover_can_be_killed() {
    is_killable_between("FAILOVER", |_, client| _ = client.send("FAILOVER ABORT"));
}

#[test]
fn a_script_that_waited_for_a_shutdown_can_be_killed() {
    is_killable_between("SHUTDOWN", |_, client| _ = client.send("SHUTDOWN ABORT"));
}

#[test]
fn a_script_behind_a_blocking_command_can_be_killed() {
    for (script, kill) in endless("") {
        let server = Server::start();
        let (mut runner, mut other) = (server.client(), server.client());
        load_endless(&mut other);
        let requests = format!("BLPOP list 0\n{script}");
        runner.send(&requests);
        other.wait_for_info("blocked_clients", "1");
        other.send("RPUSH list item");
        assert_eq!(wait_until_busy(&server).run(kill), "+OK");
        assert_killed(&mut runner, &requests);
    }
}

#[test]
fn batches_resume_in_order_and_those_behind_a_long_script_get_busy() {
    let server = Server::start();
    let mut other = server.client();
    other.run("CLIENT PAUSE 900000000 WRITE");
    let mut blocked = 0;
    let [mut before, mut runner, mut behind] =
        ["INCR n", &endless("")[0].0, "INCR n"].map(|request| {
            let mut client = server.client();
            client.send(request);
            blocked += 1;
            other.wait_for_info("blocked_clients", &blocked.to_string());
            client
        });
    other.send("CLIENT UNPAUSE");
    let mut killer = wait_until_busy(&server);
    assert_has(&behind.read_text(), BUSY);
    assert_eq!(killer.run("SCRIPT KILL"), "+OK");
    assert_has(&runner.read_text(), KILLED);
    assert_eq!([before.read_text(), killer.run("GET n")], [":1", "$1 1"]);
}
