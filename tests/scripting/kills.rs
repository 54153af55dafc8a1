//! A kill undoes what the script has written, wherever the server keeps undo.

use crate::scripts::wait_until_busy;
use crate::support::scripts::{KILLED, assert_killed, endless, load_endless};
use crate::support::{Server, assert_has, block_on, replica_of, wait_until};

const WITH_AOF: &[(&str, &str)] = &[("appendonly", "yes"), ("repl-timeout", "900000")];

#[test]
fn nobody_hears_of_the_writes_of_a_killed_script() {
    let server = Server::with(WITH_AOF);
    let replica = replica_of(&server, &[]);
    let [mut runner, mut watcher, mut listener] = [(); 3].map(|()| server.client());
    load_endless(&mut runner);
    runner.run("SET half old");
    listener.run("SUBSCRIBE news");
    for (requests, kill) in endless("write") {
        watcher.run("WATCH half");
        runner.send(&requests);
        assert_eq!(wait_until_busy(&server).run(kill), "+OK");
        assert_killed(&mut runner, &requests);
        assert_eq!(watcher.run("MULTI\nGET half\nEXEC"), "*1 $3 old");
    }
    runner.run("PUBLISH news last\nSET last 1");
    assert_eq!(listener.read_text(), "*3 $7 message $4 news $4 last");
    wait_until("the replica has caught up", || replica.client().run("GET last") == "$1 1");
    assert_eq!(replica.client().run("GET half"), "$3 old");
    drop(replica);
    let server = Server::open(server.stop(), WITH_AOF).unwrap();
    assert_eq!(server.client().run("MGET half last"), "*2 $3 old $1 1");
}

#[test]
fn a_kill_inside_exec_undoes_only_the_script() {
    let server = Server::with(WITH_AOF);
    let mut runner = server.client();
    let script =
        "redis.call('flushall') redis.call('select', 1) while true do redis.call('incr', 'n') end";
    runner.run(&format!("MULTI\nINCR n\nEVAL \"{script}\" 0\nINCR n"));
    runner.send("EXEC");
    assert_eq!(wait_until_busy(&server).run("SCRIPT KILL"), "+OK");
    let reply = runner.read_text();
    assert!(reply.starts_with(&format!("*3 :1 {KILLED}")) && reply.ends_with(" :2"), "{reply}");
    let server = Server::open(server.stop(), WITH_AOF).unwrap();
    let mut client = server.client();
    assert_eq!([client.run("GET n"), client.run("SELECT 1\nDBSIZE")], ["$1 2", ":0"]);
}

#[test]
fn a_kill_keeps_the_earlier_writes_of_its_round() {
    let server = Server::with(WITH_AOF);
    let mut runner = server.client();
    let requests = format!("SET half old\n{}", endless("write")[0].0);
    runner.send(&requests);
    assert_eq!(wait_until_busy(&server).run("SCRIPT KILL"), "+OK");
    assert_killed(&mut runner, &requests);
    let server = Server::open(server.stop(), WITH_AOF).unwrap();
    assert_eq!(server.client().run("GET half"), "$3 old");
}

#[test]
fn without_the_aof_a_script_under_tx_once_is_undone_too() {
    let server = Server::start();
    let mut runner = server.client();
    runner.run(&format!("MULTI\nTX.ONCE receipt 900000000\n{}", endless("write")[0].0));
    runner.send("EXEC");
    assert_eq!(wait_until_busy(&server).run("SCRIPT KILL"), "+OK");
    assert_has(&runner.read_text(), KILLED);
    assert_eq!(runner.run("EXISTS half"), ":0");
}

#[test]
fn without_undo_a_script_that_wrote_ends_only_with_the_server() {
    let server = Server::start();
    let mut runner = server.client();
    runner.run("SET before 1\nSAVE");
    runner.send(&endless("write")[0].0);
    let mut other = wait_until_busy(&server);
    assert_has(&other.run("SCRIPT KILL"), "-UNKILLABLE");
    assert_eq!(other.try_run("SHUTDOWN NOSAVE"), None);
    let server = Server::open(server.stop(), &[]).unwrap();
    assert_eq!(server.client().run("MGET before half"), "*2 $1 1 $-1");
}

#[test]
fn stopping_the_database_undoes_a_script_that_wrote() {
    let server = Server::with(WITH_AOF);
    let mut runner = server.client();
    runner.send(&endless("write")[0].0);
    wait_until_busy(&server);
    block_on(server.database.shutdown()).unwrap();
    assert_has(&runner.read_text(), KILLED);
    assert_eq!(Server::open(server.dir, WITH_AOF).unwrap().client().run("DBSIZE"), ":0");
}
