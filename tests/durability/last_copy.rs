//! A primary that has lost data does not make its replica erase the last copy.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use tempfile::TempDir;
use tuttidb_engine::disk::Storage;

use crate::support::disk::{Disk, ROOT};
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

/// The numbers of the copies that a replica has made of its old data.
fn copies(disk: &Disk) -> Vec<u32> {
    let names = disk.list(Path::new(ROOT)).unwrap();
    let number = |name: &String| {
        name.strip_prefix("tuttidb-before-sync-")?.strip_suffix(".rdb.bak")?.parse().ok()
    };
    let mut numbers: Vec<u32> = names.iter().filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

/// Restores a copy as it would be after a power loss, and returns its balance.
fn balance_in_copy(disk: &Disk, number: u32) -> i64 {
    let copy = disk.crashed().contents(&format!("tuttidb-before-sync-{number}.rdb.bak"));
    disk_with_snapshot(&copy).serve(&[]).client().int("GET balance")
}

fn disk_with_snapshot(snapshot: &[u8]) -> Disk {
    let disk = Disk::default();
    disk.create(&Path::new(ROOT).join("dump.rdb")).unwrap().append(&[snapshot]).unwrap();
    disk
}

fn choose(replica: &Server, port: &Port) {
    assert_eq!(replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", port.number)), "+OK");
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
fn a_replica_whose_files_have_no_history_is_judged_by_its_keys() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let of_redis = b"REDIS0003\0\x07balance\x03100\xff";
    disk.create(format!("{ROOT}/dump.rdb").as_ref()).unwrap().append(&[of_redis]).unwrap();
    let primary = primary_at(&port, &Disk::default(), &[]);
    let replica = replica_at(&port, &disk, &[]);
    assert_has(&wait_for_refusal(&replica), "the primary is empty");
    replica.stop();
    primary.client().run("SET heartbeat 1");
    let replica = replica_at(&port, &disk, &[]);
    assert_has(&wait_for_refusal(&replica), "lacks most");
    replica.stop();
    primary.client().run("SET balance 1");
    wait_for_value(&replica_at(&port, &disk, &[]), "1");
    assert_eq!(balance_in_copy(&disk, 1), 100);
}

#[test]
fn a_standalone_server_that_is_restarted_as_a_replica_follows_and_keeps_a_copy() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let server = disk.serve(&[]);
    server.client().run("SET balance 100");
    server.stop();
    let primary = primary_at(&port, &Disk::default(), &[]);
    let replica = replica_at(&port, &disk, &[]);
    assert_has(&wait_for_refusal(&replica), "the primary is empty");
    replica.stop();
    primary.client().run("SET other 1");
    wait_for_value(&replica_at(&port, &disk, &[]), "");
    assert_eq!(balance_in_copy(&disk, 1), 100);
}

/// Sentinel sends this REPLICAOF to a replica that was promoted behind its back.
#[test]
fn a_replica_that_is_told_to_drop_the_last_copy_first_keeps_it_in_a_file() {
    for settings in [KINDS[0], KINDS[1], &[("appendonly", "no"), ("save", "")]] {
        let (port, disk) = (Port::reserve(), Disk::default());
        let primary = primary_at(&port, &Disk::default(), &[]);
        primary.client().run("SET balance 100");
        let replica = replica_at(&port, &disk, settings);
        wait_for_value(&replica, "100");
        primary.stop();
        let primary = primary_at(&port, &Disk::default(), &[]);
        assert_has(&wait_for_refusal(&replica), "SENTINEL REMOVE");
        assert!(copies(&disk).is_empty());

        replica.client().run("REPLICAOF NO ONE");
        choose(&replica, &port);
        wait_for_value(&replica, "");
        assert_eq!((copies(&disk), balance_in_copy(&disk, 1)), (vec![1], 100));
        primary.client().run("SET balance 1");
        wait_for_value(&replica, "1");
        assert_eq!(primary.client().info("sync_partial_ok"), "1", "it resumes after the copy");
    }
}

#[test]
fn a_replica_that_cannot_write_the_copy_keeps_its_data_until_it_can() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let _primary = primary_at(&port, &Disk::default(), &[]);
    let replica = disk.serve(&[]);
    replica.client().run("SET balance 100");
    disk.on_each(|_, name| !name.contains("before-sync"));
    choose(&replica, &port);
    assert_has(&wait_for_refusal(&replica), "cannot be copied");
    assert_eq!(replica.client().int("GET balance"), 100);
    assert_eq!(Disk::from(disk.state()).serve(&[]).client().int("GET balance"), 100);
    disk.stop_failing();
    wait_for_value(&replica, "");
    assert_eq!(balance_in_copy(&disk, 1), 100);
}

#[test]
fn a_promotion_while_the_copy_is_written_calls_the_full_sync_off() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let _primary = primary_at(&port, &Disk::default(), &[]);
    let replica = disk.serve(&[]);
    replica.client().run("SET balance 100");
    let [is_writing, is_promoted] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
    let (writing, promoted) = (Arc::clone(&is_writing), Arc::clone(&is_promoted));
    disk.on_each(move |_, name| {
        if name.contains("before-sync") {
            writing.store(true, SeqCst);
            wait_until("it is promoted", || promoted.load(SeqCst));
        }
        true
    });
    choose(&replica, &port);
    wait_until("the copy has begun", || is_writing.load(SeqCst));
    assert_eq!(replica.client().run("REPLICAOF NO ONE\nINCR balance"), ":101");
    is_promoted.store(true, SeqCst);
    choose(&replica, &port);
    wait_for_value(&replica, "");
    assert_eq!((copies(&disk), balance_in_copy(&disk, 1)), (vec![1], 101));
}

#[test]
fn only_the_largest_copy_and_the_latest_three_are_kept() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let _primary = primary_at(&port, &Disk::default(), &[]);
    let replica = disk.serve(&[]);
    replica.client().run("SETRANGE large 1000000 x");
    for balance in 1..=6 {
        replica.client().run(&format!("REPLICAOF NO ONE\nSET balance {balance}"));
        choose(&replica, &port);
        wait_for_value(&replica, "");
    }
    assert_eq!(copies(&disk), [1, 4, 5, 6]);
    assert_eq!([1, 6].map(|number| balance_in_copy(&disk, number)), [1, 6]);
}

#[test]
fn an_old_primary_keeps_a_copy_only_if_the_failover_lost_writes() {
    for (last_write, kept) in [("PING", vec![]), ("SET balance 9", vec![1])] {
        let (port, disk) = (Port::reserve(), Disk::default());
        let (old, new) = (disk.serve(&[]), primary_at(&port, &Disk::default(), &[]));
        old.client().run("SET balance 1");
        new.client().run(&format!("REPLICAOF 127.0.0.1 {}", old.address.port()));
        wait_for_value(&new, "1");
        new.client().run("REPLICAOF NO ONE\nSET balance 2");
        old.client().run(last_write);
        old.stop();
        let old = disk.serve(&[]);
        choose(&old, &port);
        wait_for_value(&old, "2");
        assert_eq!(copies(&disk), kept);
    }
}

#[test]
fn a_lost_change_of_an_expiry_is_a_lost_write() {
    for write in ["PERSIST balance", "EXPIRE balance 9000", "HPERSIST hash FIELDS 1 field"] {
        let (port, disk) = (Port::reserve(), Disk::default());
        let primary = primary_at(&port, &disk, &[]);
        primary.client().run("SET balance 1 EX 5000\nHSETEX hash EX 5000 FIELDS 1 field 1");
        let replica = replica_at(&port, &Disk::default(), &[]);
        wait_for_value(&replica, "1");
        let older = Disk::from(disk.state());
        assert_eq!(primary.client().run(&format!("{write}\nWAIT 1 0")), ":1");
        primary.stop();
        let _primary = primary_at(&port, &older, &[]);
        assert_has(&wait_for_refusal(&replica), "has lost writes");
    }
}

#[test]
fn a_replicas_own_replica_follows_it_back_to_a_restored_primary() {
    let (port, disk) = (Port::reserve(), Disk::default());
    let primary = primary_at(&port, &disk, &[]);
    let replica = replica_at(&port, &Disk::default(), &[]);
    wait_for_value(&replica, "");
    let below = replica_of(&replica, &[]);
    primary.client().run("SET balance 100");
    let older = Disk::from(disk.state());
    primary.client().run("SET balance 200");
    wait_for_value(&below, "200");
    primary.stop();
    let _primary = primary_at(&port, &older, &[]);
    wait_for_refusal(&replica);
    choose(&replica, &port);
    wait_for_value(&replica, "100");
    wait_for_value(&below, "100");
}

#[cfg(feature = "group")]
mod groups {
    use std::process::Command;

    use super::*;
    use crate::support::group::{Group, Member};

    const ARGS: [&str; 2] = ["--group-election-timeout", "100"];

    fn copy_dir(from: &Path, to: &Path) {
        let copied = Command::new("cp").arg("-a").arg(from.join(".")).arg(to).status();
        assert!(copied.unwrap().success());
    }

    fn copy_of(member: &Member) -> TempDir {
        let copy = TempDir::new().unwrap();
        copy_dir(&member.dir(), copy.path());
        copy
    }

    fn replica_of_member(member: &Member, disk: &Disk) -> Server {
        disk.serve(&[("replicaof", &*format!("127.0.0.1 {}", member.address.port()))])
    }

    /// Returns once the replica has the write, and all that the member has sent after it.
    fn write(member: &Member, replica: &Server, balance: &str) {
        member.client().run(&format!("SET balance {balance}"));
        wait_for_value(replica, balance);
        let offset = |mut client: crate::support::Client| client.info("master_repl_offset");
        wait_until("it has the stream", || offset(member.client()) == offset(replica.client()));
    }

    /// Starts the member on these files, and writes before the replica can compare the data.
    fn restart_on(group: &mut Group, files: &TempDir, balance: &str) {
        group[0].wipe();
        copy_dir(files.path(), &group[0].dir());
        group.start_all();
        group[group.settle()].client().run(&format!("SET balance {balance}"));
    }

    #[test]
    fn a_replica_follows_a_group_that_was_moved_unless_the_copy_was_older() {
        let (mut group, disk) = (Group::start(1, &ARGS), Disk::default());
        let replica = replica_of_member(&group[0], &disk);
        write(&group[0], &replica, "1");
        replica.stop();
        for balance in ["2", "3"] {
            group[0].stop();
            let moved = copy_of(&group[0]);
            restart_on(&mut group, &moved, balance);
        }
        let replica = replica_of_member(&group[0], &disk);
        wait_for_value(&replica, "3");
        assert!(copies(&disk).is_empty());

        let older = copy_of(&group[0]);
        write(&group[0], &replica, "4");
        replica.stop();
        restart_on(&mut group, &older, "0");
        group[0].client().run("SET a 1\nSET b 1\nSET c 1");
        let replica = replica_of_member(&group[0], &disk);
        assert_has(&wait_for_refusal(&replica), "has lost writes");
        assert_eq!(replica.client().int("GET balance"), 4);
    }

    #[test]
    fn a_replica_follows_a_recovered_group_unless_the_survivor_was_behind() {
        for is_behind in [false, true] {
            let (mut group, disk) = (Group::start(3, &ARGS), Disk::default());
            let leader = group.settle();
            let (survivor, id) = (group.others(leader)[0], group[leader].status().text("group-id"));
            let replica = replica_of_member(&group[leader], &disk);
            write(&group[leader], &replica, "1");
            group.settle();
            if is_behind {
                group[survivor].kill();
                write(&group[leader], &replica, "2");
            }
            replica.stop();
            (0..3).for_each(|place| group[place].kill());
            group[survivor].set("group-recover", &[id]);
            group[survivor].start();
            group[group.leader()].client().run("SET balance 3");
            let replica = replica_of_member(&group[survivor], &disk);
            match is_behind {
                true => assert_has(&wait_for_refusal(&replica), "has lost writes"),
                false => wait_for_value(&replica, "3"),
            }
        }
    }

    #[test]
    fn a_replica_follows_its_primary_into_a_group_unless_the_files_were_older() {
        let (port, disk, mut group) = (Port::reserve(), Disk::default(), Group::start(1, &ARGS));
        let primary = primary_at(&port, &disk, &[]);
        let replica_disk = Disk::default();
        let replica = replica_at(&port, &replica_disk, &[]);
        wait_for_value(&replica, "");
        let [older, latest] = ["1", "2"].map(|balance| {
            primary.client().run(&format!("SET balance {balance}\nSAVE"));
            wait_for_value(&replica, balance);
            let dir = TempDir::new().unwrap();
            std::fs::write(dir.path().join("dump.rdb"), disk.contents("dump.rdb")).unwrap();
            dir
        });
        replica.stop();

        restart_on(&mut group, &older, "0");
        let replica = replica_of_member(&group[0], &replica_disk);
        assert_has(&wait_for_refusal(&replica), "has lost writes");
        replica.stop();
        restart_on(&mut group, &latest, "3");
        wait_for_value(&replica_of_member(&group[0], &replica_disk), "3");
        assert!(copies(&replica_disk).is_empty());
    }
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

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_replica_follows_a_redis_that_has_changed_its_replication_id_without_a_restart() {
    let (dir, disk) = (TempDir::new().unwrap(), Disk::default());
    let args = ["--repl-backlog-ttl", "1", "--repl-diskless-sync-delay", "0"];
    let redis = Process::redis(72, dir.path(), &args);
    let primary = format!("127.0.0.1 {}", redis.address.port());
    let mut client = redis.client();
    client.run("MSET balance 1 a 1 b 1");
    let replica = disk.serve(&[("replicaof", &primary)]);
    wait_for_value(&replica, "1");
    let id = client.info("master_replid");
    replica.stop();
    wait_until("the backlog has expired", || client.info("master_replid") != id);
    client.run("FLUSHALL\nSET balance 2");
    wait_for_value(&disk.serve(&[("replicaof", &primary)]), "2");
    assert_eq!(balance_in_copy(&disk, 1), 1);
}
