//! A primary that has lost data does not make its replica erase the last copy.

use std::net::TcpListener;

use tempfile::TempDir;

use crate::support::disk::Disk;
use crate::support::group::Port;
use crate::support::{Process, Server, assert_has, replica_of, wait_until};

type Settings<'a> = &'a [(&'a str, &'a str)];

/// Each way to keep data.
const KINDS: [Settings; 2] = [&[], &[("appendonly", "no"), ("save", "3600 1")]];

fn primary_at(port: &Port, disk: &Disk, settings: Settings) -> Server {
    let server = disk.serve(settings);
    let mut listener = None;
    wait_until("the port is free", || {
        listener = TcpListener::bind(("127.0.0.1", port.number)).ok();
        listener.is_some()
    });
    server.database.serve(listener.unwrap()).unwrap();
    server
}

fn replica_at(port: &Port, disk: &Disk, settings: Settings) -> Server {
    disk.serve(&[settings, &[("replicaof", &*format!("127.0.0.1 {}", port.number))]].concat())
}

#[track_caller]
fn wait_for_value(replica: &Server, value: &str) {
    let mut client = replica.client();
    replica.advance_until("the replica follows", || {
        client.info("master_link_status") == "up"
            && client.info("aof_rewrite_in_progress") == "0"
            && client.text("GET balance").unwrap_or_default() == value
    });
}

#[track_caller]
fn wait_for_refusal(replica: &Server) -> String {
    let mut client = replica.client();
    let mut info = String::new();
    replica.advance_until("the replica refuses", || {
        info = client.run("INFO replication");
        info.contains("keeps its data")
    });
    assert_has(&info, "master_link_status:down");
    info
}

/// Kills a server, and returns its disk as that leaves it.
fn kill(server: Server, disk: &Disk) -> Disk {
    let left = Disk::from(disk.state());
    server.stop();
    left
}

#[test]
fn a_replica_keeps_its_data_from_a_primary_that_has_lost_its_files() {
    for (settings, writes) in
        KINDS.into_iter().flat_map(|kind| [(kind, "PING"), (kind, "SET balance 0")])
    {
        let (port, disk) = (Port::reserve(), Disk::default());
        let primary = primary_at(&port, &Disk::default(), settings);
        primary.client().run("SET balance 100");
        let replica = replica_at(&port, &disk, settings);
        wait_for_value(&replica, "100");
        let below = replica_of(&replica, &[]);
        primary.stop();

        let primary = primary_at(&port, &Disk::default(), settings);
        primary.client().run(writes);
        assert_has(&wait_for_refusal(&replica), &format!("REPLICAOF 127.0.0.1 {}", port.number));
        assert_eq!([&replica, &below].map(|server| server.client().int("GET balance")), [100; 2]);

        let disk = kill(replica, &disk);
        let replica = replica_at(&port, &disk, settings);
        wait_for_refusal(&replica);
        assert_eq!(replica.client().int("GET balance"), 100, "after its own restart");

        primary.client().run("SET balance 1");
        assert_eq!(replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", port.number)), "+OK");
        wait_for_value(&replica, "1");
    }
}

#[test]
fn a_replica_refuses_older_files_and_follows_once_the_right_ones_are_back() {
    for settings in KINDS {
        let (port, disk) = (Port::reserve(), Disk::default());
        let primary = primary_at(&port, &disk, settings);
        let replica = replica_at(&port, &Disk::default(), settings);
        wait_for_value(&replica, "");
        primary.client().run("SET balance 100\nSAVE");
        let older = Disk::from(disk.state());
        primary.client().run("SET balance 200");
        wait_for_value(&replica, "200");
        primary.stop();

        let primary = primary_at(&port, &older, settings);
        primary.client().run("SET a 1\nSET b 2\nSET c 3");
        assert_has(&wait_for_refusal(&replica), "has lost writes");
        assert_eq!(replica.client().int("GET balance"), 200);
        primary.stop();

        let primary = primary_at(&port, &disk, settings);
        primary.client().run("INCR balance");
        wait_for_value(&replica, "201");
    }
}

#[test]
fn a_restart_with_the_files_needs_nothing_typed_whatever_was_written_meanwhile() {
    for (settings, is_killed) in [(KINDS[0], true), (KINDS[0], false), (KINDS[1], false)] {
        let (port, mut disk) = (Port::reserve(), Disk::default());
        let mut primary = primary_at(&port, &disk, settings);
        primary.client().run("SET balance 1");
        let replica = replica_at(&port, &Disk::default(), settings);
        wait_for_value(&replica, "1");
        let rounds = [
            ("PING", "INCR balance", "2"),
            ("INCR balance", "INCR balance", "4"),
            ("BGREWRITEAOF", "FLUSHALL", ""),
        ];
        for (before, after, value) in rounds {
            primary.client().run(before);
            primary.client().wait_for_info("aof_rewrite_in_progress", "0");
            // A ping moves the replica's offset, but is no write.
            primary.advance(11_000);
            assert_eq!(primary.client().run("WAIT 1 0"), ":1");
            match is_killed {
                true => disk = kill(primary, &disk),
                false => drop(primary.stop()),
            }
            primary = primary_at(&port, &disk, settings);
            primary.client().run(after);
            wait_for_value(&replica, value);
        }
    }
}

#[test]
fn an_old_primary_and_a_replicas_own_replica_follow_a_failover_that_lost_writes() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let (old, new) = (disk.serve(&[]), primary_at(&port, &Disk::default(), &[]));
    old.client().run("SET balance 1");
    new.client().run(&format!("REPLICAOF 127.0.0.1 {}", old.address.port()));
    let middle = replica_of(&old, &[]);
    let below = replica_of(&middle, &[]);
    wait_for_value(&new, "1");
    new.client().run("REPLICAOF NO ONE\nSET balance 2");
    old.client().run("SET balance 9");
    wait_for_value(&below, "9");
    old.stop();

    middle.client().run(&format!("REPLICAOF 127.0.0.1 {}", port.number));
    for replica in [middle, below, replica_at(&port, &disk, &[])].iter() {
        wait_for_value(replica, "2");
    }
}

#[test]
fn a_server_that_is_first_started_as_a_replica_takes_any_data_but_none() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let server = disk.serve(&[]);
    server.client().run("SET balance 100");
    server.stop();
    let primary = primary_at(&port, &Disk::default(), &[]);
    let replica = replica_at(&port, &disk, &[]);
    assert_has(&wait_for_refusal(&replica), "the primary is empty");
    replica.stop();
    primary.client().run("SET balance 1");
    wait_for_value(&replica_at(&port, &disk, &[]), "1");
}

#[cfg(feature = "group")]
#[test]
fn a_replica_follows_a_member_through_a_restart_but_not_into_a_new_group() {
    let mut group = crate::support::group::Group::start(1, &["--group-election-timeout", "100"]);
    group.client().run("SET balance 1");
    let primary = format!("127.0.0.1 {}", group[0].address.port());
    let replica = Server::with(&[("replicaof", &primary)]);
    wait_for_value(&replica, "1");
    group[0].kill();
    group.start_all();
    group[group.settle()].client().run("INCR balance");
    wait_for_value(&replica, "2");

    group[0].wipe();
    group.start_all();
    group[group.settle()].client().run("SET balance 0");
    wait_for_refusal(&replica);
    assert_eq!(replica.client().int("GET balance"), 2);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_replica_of_redis_keeps_its_data_only_if_redis_has_lost_its_files() {
    let (port, dir) = (Port::reserve(), TempDir::new().unwrap());
    let start = |dir: &TempDir, writes: &str| {
        let args = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];
        let redis = Process::redis(72, dir.path(), &args);
        assert_eq!(
            redis.client().run(&format!("{writes}\nCONFIG SET port {}", port.number)),
            "+OK"
        );
        redis
    };
    let replica = replica_at(&port, &Disk::default(), &[]);
    for (writes, value) in [("MSET balance 1 a 1 b 1 c 1", "1"), ("INCR balance\nDEL a", "2")] {
        let _redis = start(&dir, writes);
        wait_for_value(&replica, value);
    }
    for writes in ["SET balance 0", "PING"] {
        let empty = TempDir::new().unwrap();
        let _redis = start(&empty, writes);
        let cause = if writes == "PING" { "is empty" } else { "lacks most" };
        replica.advance_until("it refuses", || {
            replica.client().run("INFO replication").contains(cause)
        });
        assert_eq!(replica.client().int("GET balance"), 2);
    }
}
