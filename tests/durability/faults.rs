//! What the server does when a write or an fsync fails.

use std::sync::{Arc, Barrier, Mutex};

use tuttidb::unstable::Storage;

use crate::support::disk::{Disk, Operation};
use crate::support::{Server, replica_of};
use crate::{assert_covers_file_replacement, commit, count_whole, rewrite, transaction};

const REFUSED: &str = "-MISCONF Errors writing to the AOF file: injected fault";

#[test]
fn a_write_that_the_aof_cannot_take_is_undone_and_refused() {
    let disk = Disk::default();
    let server = disk.serve(&[("notify-keyspace-events", "KA")]);
    let [mut client, mut waiter, mut subscriber] = [(); 3].map(|()| server.client());
    client.run(&transaction(1, ""));
    subscriber.run("SUBSCRIBE __keyspace@0__:queue");
    waiter.send("BLPOP queue 0");
    client.wait_for_info("blocked_clients", "1");

    disk.on_each(|operation, _| operation != Operation::Write);
    client.send("RPUSH queue job\nLLEN numbers\nPING");
    assert_eq!([(); 3].map(|()| client.read_text()), [REFUSED, REFUSED, "+PONG"]);
    assert_eq!(waiter.read_text(), REFUSED);
    assert_eq!(subscriber.run("SUBSCRIBE other"), "*3 $9 subscribe $5 other :2");
    assert_eq!(client.run("PING"), REFUSED, "or Sentinel would never replace this server");
    assert_eq!(client.run("SET k 1"), REFUSED);
    assert_eq!(client.run("EXISTS queue k"), ":0");
    assert_eq!(client.info("aof_last_write_status"), "err");

    disk.stop_failing();
    server.advance_until("writes resume", || client.info("aof_last_write_status") == "ok");
    client.run(&transaction(2, "TX.DURABLE\n"));
    let after = disk.crashed().serve(&[("aof-load-truncated", "no")]);
    assert_eq!((count_whole(&mut after.client()), after.client().int("EXISTS queue k")), (2, 0));
}

#[test]
fn a_file_whose_fsync_failed_is_never_trusted_again() {
    let disk = Disk::default();
    let server = disk.serve(&[("appendfsync", "no")]);
    let mut client = server.client();
    client.run(&transaction(1, ""));
    disk.on_each(|operation, _| operation != Operation::Sync);
    assert_eq!(
        client.run(&transaction(2, "TX.DURABLE\n")),
        "-IOERR the outcome is unknown, because the log could not be synced: injected fault"
    );
    assert_eq!(client.run("SET k 1"), REFUSED);

    disk.stop_failing();
    server.advance_until("writes resume", || client.info("aof_last_write_status") == "ok");
    commit(&mut client, 3, "TX.DURABLE\n");
    assert_eq!(count_whole(&mut disk.crashed().serve(&[]).client()), 3);
}

#[test]
fn after_a_failed_fsync_and_a_kill_nothing_is_appended_behind_what_may_be_gone() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    commit(&mut server.client(), 1, "TX.DURABLE\n");
    disk.on_each(|operation, _| operation != Operation::Sync);
    assert!(server.client().run(&transaction(2, "TX.DURABLE\n")).starts_with("-IOERR"));

    let killed = Disk::from(disk.state());
    let server = killed.serve(&[]);
    commit(&mut server.client(), 3, "TX.DURABLE\n");
    assert_eq!(count_whole(&mut killed.crashed().serve(&[]).client()), 3);
}

#[cfg(feature = "group")]
#[test]
fn after_a_failed_fsync_a_member_appends_nothing_behind_what_may_be_gone() {
    let (disk, port) = (Disk::default(), crate::support::group::Port::reserve());
    let address = format!("127.0.0.1:{}", port.number);
    let settings = [
        ("group-address", &*address),
        ("group-members", &address),
        ("group-election-timeout", "50"),
    ];
    let lead = |disk: &Disk| {
        let server = disk.serve(&settings);
        server.client().wait_for_info("role", "master");
        server
    };
    let fail = |server: Server| drop(crate::support::block_on(server.database.shutdown()));
    let server = lead(&disk);
    commit(&mut server.client(), 1, "");
    disk.on_each(|operation, _| operation != Operation::Sync);
    let answer = server.client().run(&transaction(2, ""));
    assert!(answer.starts_with("-IOERR the outcome is unknown"), "{answer}");
    fail(server);

    let killed = Disk::from(disk.state());
    let server = lead(&killed);
    commit(&mut server.client(), 3, "");
    let crashed = killed.crashed();
    fail(server);
    assert_eq!(count_whole(&mut lead(&crashed).client()), 3);
}

#[test]
fn a_start_that_cannot_secure_its_aof_serves_reads_and_takes_writes_once_it_can() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    commit(&mut server.client(), 1, "");
    server.stop();
    disk.on_each(|operation, _| operation != Operation::Write);
    let server = disk.serve(&[]);
    let mut client = server.client();
    assert_eq!((count_whole(&mut client), &*client.run("SET k 1")), (1, REFUSED));
    disk.stop_failing();
    server.advance_until("writes resume", || client.info("aof_last_write_status") == "ok");
    commit(&mut client, 2, "TX.DURABLE\n");
    assert_eq!(count_whole(&mut disk.crashed().serve(&[]).client()), 2);
}

#[test]
fn a_failed_bgrewriteaof_does_not_put_off_the_rewrite_that_ends_a_fault() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    let mut client = server.client();
    disk.on_each(|operation, _| operation != Operation::Create);
    rewrite(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
    disk.on_each(|operation, path| operation != Operation::Sync || !path.ends_with("1.incr.aof"));
    assert!(client.run(&transaction(1, "TX.DURABLE\n")).starts_with("-IOERR"));
    // The server's clock stands still, so this rewrite waits for no retry.
    client.wait_for_info("aof_last_write_status", "ok");
    commit(&mut client, 2, "TX.DURABLE\n");
}

#[test]
fn one_failure_anywhere_in_a_rewrite_loses_nothing() {
    let mut failed = Vec::new();
    for failing in 0.. {
        let (disk, operations) = (Disk::default(), Arc::new(Mutex::new(Vec::new())));
        let server = disk.serve(&[("appendfsync", "always")]);
        let mut client = server.client();
        client.run(&transaction(1, ""));
        let seen = operations.clone();
        disk.on_each(move |operation, _| {
            let mut seen = seen.lock().unwrap();
            seen.push(operation);
            seen.len() != failing + 1
        });
        rewrite(&mut client);
        let Some(&operation) = operations.lock().unwrap().get(failing) else { break };
        failed.push(operation);
        server.advance_until("writes are taken", || client.info("aof_last_write_status") == "ok");
        commit(&mut client, 2, "");
        for after in [disk.crashed(), Disk::from(disk.state())] {
            assert_eq!(count_whole(&mut after.serve(&[]).client()), 2, "operation {failing}");
        }
    }
    assert_covers_file_replacement(&failed);
}

#[test]
fn a_snapshot_that_fails_keeps_the_old_one_and_stops_writes() {
    let (disk, settings) = (Disk::default(), [("appendonly", "no"), ("save", "3600 1")]);
    let server = disk.serve(&settings);
    let mut client = server.client();
    client.run("SET k old\nSAVE\nSET k new");
    disk.on_each(|operation, _| operation != Operation::Write);
    assert_eq!(
        client.run("MULTI\nSAVE\nPING\nEXEC"),
        "*2 -ERR cannot save dump.rdb: injected fault +PONG"
    );
    let mut tracker = server.client();
    tracker.run("HELLO 3\nCLIENT TRACKING ON\nGET k");
    assert_eq!(
        tracker.run("MULTI\nSET k new\nSAVE\nEXEC"),
        "*2 +OK -ERR cannot save dump.rdb: injected fault"
    );
    assert_eq!(client.run("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.run("BGSAVE");
    client.wait_for_info("rdb_last_bgsave_status", "err");
    assert_eq!(
        client.run("SET k 1"),
        "-MISCONF Errors writing the snapshot: injected fault. Writes are refused until one \
         succeeds (stop-writes-on-bgsave-error)."
    );
    assert_eq!(disk.crashed().serve(&settings).client().run("GET k"), "$3 old");

    disk.stop_failing();
    server.advance_until("writes resume", || client.run("SET other 1") == "+OK");
    assert_eq!(disk.crashed().serve(&settings).client().run("GET k"), "$3 new");
}

#[test]
fn a_start_that_cannot_write_its_aof_fails() {
    let disk = Disk::default();
    disk.on_each(|operation, _| operation != Operation::Rename);
    let error = disk.try_serve(&[]).err().unwrap().to_string();
    assert_eq!(error, "cannot write the log in /data/appendonlydir: injected fault");
}

#[test]
fn no_snapshot_holds_a_write_that_the_aof_refused() {
    let (rules, no_aof) = ([("save", "3600 1")], [("appendonly", "no")]);
    for requests in [
        "SET k new\nSAVE",
        "SET k new\nBGSAVE",
        "FLUSHALL",
        "MULTI\nSET k new\nSAVE\nEXEC",
        "SET k new\nSHUTDOWN",
    ] {
        let disk = Disk::default();
        let server = disk.serve(&rules);
        let mut client = server.client();
        client.run("SET k old\nSAVE");
        disk.on_each(|operation, path| operation != Operation::Write || !path.ends_with(".aof"));
        client.send(requests);
        while client.read_text() != REFUSED {}
        if !requests.ends_with("SHUTDOWN") {
            server.client().wait_for_info("rdb_bgsave_in_progress", "0");
        }
        assert_eq!(disk.crashed().serve(&no_aof).client().run("GET k"), "$3 old", "{requests}");
    }
}

#[test]
fn what_a_failed_rewrite_leaves_does_not_hide_a_missing_manifest() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    server.client().run("SET k 1");
    disk.on_each(|operation, path| operation != Operation::Write || !path.ends_with(".rdb"));
    rewrite(&mut server.client());
    let disk = Disk::from(disk.state());
    disk.remove("/data/appendonlydir/appendonly.aof.manifest".as_ref()).unwrap();
    assert!(disk.try_serve(&[]).err().unwrap().to_string().contains("manifest is missing"));
}

#[test]
fn a_panic_in_a_save_a_rewrite_or_an_fsync_fails_only_that_job() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    let mut client = server.client();
    client.run(&transaction(1, ""));
    disk.on_each(|_, path| !path.ends_with(".rdb") || std::panic::resume_unwind(Box::new(())));
    assert!(client.run("SAVE").starts_with("-ERR cannot save dump.rdb: internal error"));
    assert_eq!(client.info("rdb_last_bgsave_status"), "err");
    client.run("BGSAVE\nBGREWRITEAOF");
    client.wait_for_info("rdb_last_bgsave_status", "err");
    client.wait_for_info("aof_last_bgrewrite_status", "err");

    disk.on_each(|it, _| it != Operation::Sync || std::panic::resume_unwind(Box::new(())));
    assert!(client.run(&transaction(2, "TX.DURABLE\n")).starts_with("-IOERR"));
    disk.stop_failing();
    server.advance_until("writes resume", || client.info("aof_last_write_status") == "ok");
    assert_eq!(client.run("SAVE"), "+OK");
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    assert_eq!(count_whole(&mut disk.crashed().serve(&[]).client()), 2);
}

#[test]
fn a_file_system_that_cannot_fsync_directories_works() {
    let disk = Disk::default();
    disk.refuse_to_sync_directories();
    let server = disk.serve(&[]);
    let mut client = server.client();
    assert_eq!(client.run("SET k 1\nSAVE"), "+OK");
    rewrite(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
    server.stop();
    assert_eq!(disk.serve(&[]).client().int("GET k"), 1);
}

#[test]
fn a_transaction_whose_aof_write_fails_is_rolled_back_with_its_select() {
    let disk = Disk::default();
    let server = disk.serve(&[]);
    let mut client = server.client();
    client.run("SET k zero");
    disk.on_each(|operation, _| operation != Operation::Write);
    assert_eq!(client.run("MULTI\nSELECT 1\nSET k one\nEXEC"), REFUSED);
    assert_eq!(client.run("GET k"), "$4 zero");
    assert!(client.run("TX.WHY").contains("rollback"));
    assert_eq!([client.info("tx_committed"), client.info("tx_rolled_back")], ["0", "1"]);
}

#[test]
fn replicas_follow_a_server_that_was_promoted_in_a_round_that_its_aof_refused() {
    let (primary, disk) = (Server::start(), Disk::default());
    let promoted = disk.serve(&[]);
    let [mut saver, mut admin] = [(); 2].map(|()| promoted.client());
    admin.run(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port()));
    admin.wait_for_info("master_link_status", "up");
    admin.wait_for_info("aof_rewrite_in_progress", "0");
    let replica = replica_of(&promoted, &[]);

    // SAVE holds the server up, so that the primary's write and the promotion share a round.
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    disk.on_each(move |operation, path| {
        if operation == Operation::Create && path.ends_with("temp-dump.rdb") {
            held.wait();
            held.wait();
        }
        operation != Operation::Write || !path.ends_with(".aof")
    });
    saver.send("SAVE");
    gate.wait();
    primary.client().run("MSET a 1 b 1\nWAIT 0 0");
    admin.send("REPLICAOF NO ONE");
    gate.wait();
    assert_eq!([saver.read_text(), admin.read_text()], ["+OK", "+OK"]);

    disk.stop_failing();
    promoted.advance_until("writes resume", || admin.info("aof_last_write_status") == "ok");
    admin.run("MULTI\nINCR a\nINCR c\nEXEC");
    let expected = admin.run("MGET a b c");
    replica
        .advance_until("it has the same data", || replica.client().run("MGET a b c") == expected);
}
