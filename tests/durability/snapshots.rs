//! Snapshots, and which files the server reads at startup.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tempfile::TempDir;

use crate::support::disk::Disk;
use crate::support::{Process, Server, TUTTIDB, wait_until};
use crate::{AOF, aof_files, count_whole, transaction};

const NO_AOF: &[(&str, &str)] = &[("appendonly", "no")];

#[test]
fn a_background_snapshot_is_of_one_point_in_time() {
    let (disk, may_write) = (Disk::default(), Arc::new(AtomicBool::new(false)));
    let server = disk.serve(NO_AOF);
    let (mut client, flag) = (server.client(), may_write.clone());
    let fields: String = (0..2000).map(|field| format!(" f{field} old")).collect();
    client.run(&format!("HSET big{fields}\nMSET{fields}"));
    disk.on_each(move |_, _| {
        wait_until("the snapshot may be written", || flag.load(SeqCst));
        true
    });
    client
        .run("BGSAVE\nHSET big f7 new\nHDEL big f8\nSET f7 new\nSET added 1\nSWAPDB 0 1\nSELECT 1\nFLUSHDB");
    may_write.store(true, SeqCst);
    client.wait_for_info("rdb_saves", "1");

    let after = disk.crashed().serve(NO_AOF);
    let replies = after.client().run("MULTI\nHMGET big f7 f8\nGET f7\nDBSIZE\nEXEC");
    assert_eq!(replies, "*3 *2 $3 old $3 old $3 old :2001");
}

#[test]
fn flushall_cancels_a_background_snapshot() {
    let (disk, may_write) = (Disk::default(), Arc::new(AtomicBool::new(false)));
    let server = disk.serve(NO_AOF);
    let (mut client, flag) = (server.client(), may_write.clone());
    disk.on_each(move |_, _| {
        wait_until("the snapshot may be written", || flag.load(SeqCst));
        true
    });
    client.run("SET k 1\nBGSAVE\nFLUSHALL");
    may_write.store(true, SeqCst);
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(disk.crashed().serve(NO_AOF).client().int("DBSIZE"), 0);
}

#[test]
fn bgsave_cancel_keeps_a_running_snapshot_from_replacing_the_file() {
    let (disk, may_write) = (Disk::default(), Arc::new(AtomicBool::new(false)));
    let server = disk.serve(NO_AOF);
    let (mut client, flag) = (server.client(), may_write.clone());
    client.run("SET k old\nSAVE");
    disk.on_each(move |_, _| {
        wait_until("the snapshot may be written", || flag.load(SeqCst));
        true
    });
    client.run("SET k new\nBGSAVE");
    assert_eq!(client.run("BGSAVE CANCEL"), "+Background saving cancelled");
    may_write.store(true, SeqCst);
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    assert_eq!(disk.crashed().serve(NO_AOF).client().run("GET k"), "$3 old");
}

#[test]
fn save_inside_a_transaction_writes_all_of_it() {
    let disk = Disk::default();
    disk.serve(NO_AOF).client().run(&transaction(1, "SAVE\n"));
    assert_eq!(count_whole(&mut disk.crashed().serve(NO_AOF).client()), 1);
}

#[test]
fn a_rule_saves_once_both_its_time_and_its_changes_are_reached() {
    let server = Server::with(&[("save", "60 2")]);
    let mut client = server.client();
    let started = client.int("LASTSAVE");
    client.run("SET a 1\nSET b 1");
    assert_eq!(client.info("rdb_changes_since_last_save"), "2");
    server.advance(60_000);
    client.wait_for_info("rdb_changes_since_last_save", "0");
    assert_eq!(client.int("LASTSAVE"), started + 60);
}

#[test]
fn shutdown_saves_as_the_rules_or_its_options_say() {
    for (rules, command, count) in [
        ("60 1", "SHUTDOWN", 1),
        ("60 1", "SHUTDOWN NOSAVE", 0),
        ("", "SHUTDOWN", 0),
        ("", "SHUTDOWN SAVE", 1),
    ] {
        let server = Server::with(&[("save", rules)]);
        assert_eq!(server.client().try_run(&format!("SET k 1\n{command}")), None);
        assert_eq!(
            Server::open(server.stop(), &[]).unwrap().client().int("DBSIZE"),
            count,
            "{command}"
        );
    }
}

#[test]
fn a_snapshot_seeds_a_new_aof_and_is_not_read_again() {
    let server = Server::start();
    server.client().run(&format!("{}\nSAVE", transaction(1, "")));
    let server = Server::open(server.stop(), AOF).unwrap();
    server.client().run(&transaction(2, ""));
    let dir = server.stop();
    fs::write(dir.path().join("dump.rdb"), "not read").unwrap();
    assert_eq!(count_whole(&mut Server::open(dir, AOF).unwrap().client()), 2);
}

#[test]
fn a_single_file_aof_seeds_a_multi_part_one() {
    let dir = Arc::new(TempDir::new().unwrap());
    fs::write(dir.path().join("appendonly.aof"), "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n*1\r\n$5\r\nMUL")
        .unwrap();
    let server = Server::open(dir, AOF).unwrap();
    assert_eq!(server.client().int("INCR n"), 2);
    assert_eq!(Server::open(server.stop(), AOF).unwrap().client().int("GET n"), 2);
}

#[test]
fn an_aof_that_has_lost_a_file_is_not_taken_for_an_empty_one() {
    for end in ["manifest", "rdb", "incr.aof"] {
        let dir = Server::with(AOF).stop();
        fs::remove_file(&aof_files(dir.path(), end)[0]).unwrap();
        let error = Server::open(dir, AOF).err().unwrap().to_string();
        assert!(error.contains(end), "{error}");
    }
}

#[test]
fn the_aof_is_rewritten_when_it_has_grown_and_old_files_go() {
    let server = Server::with(&[("appendonly", "yes"), ("auto-aof-rewrite-min-size", "2kb")]);
    let mut client = server.client();
    while client.info("aof_rewrites") == "0" {
        client.run("INCR n");
    }
    let (count, dir) = (client.int("GET n"), server.stop());
    assert_eq!(aof_files(dir.path(), ".rdb").len(), 1);
    assert_eq!(Server::open(dir, AOF).unwrap().client().int("GET n"), count);
}

#[test]
fn a_second_process_is_kept_out_of_the_directory() {
    let dir = TempDir::new().unwrap();
    let _first = Process::tuttidb(dir.path(), &[]);
    let output = Process::start(TUTTIDB, dir.path(), &[]).err().unwrap();
    assert!(output.starts_with("tuttidb: another tuttidb is using the directory"), "{output}");
}

#[test]
fn deleting_the_lock_file_does_not_let_a_second_process_in() {
    let dir = TempDir::new().unwrap();
    let first = Process::tuttidb(dir.path(), &[]);
    std::fs::remove_file(dir.path().join("tuttidb.lock")).unwrap();
    let output = Process::start(TUTTIDB, dir.path(), &[]).err().unwrap();
    assert!(output.starts_with("tuttidb: another tuttidb is using the directory"), "{output}");
    assert_eq!(first.client().run("SET k 1\nSAVE"), "+OK");
    drop(first);
    assert_eq!(Process::tuttidb(dir.path(), &[]).client().int("GET k"), 1);
}

#[test]
fn commands_on_data_get_loading_until_the_aof_is_ready() {
    let (disk, is_ready) = (Disk::default(), Arc::new(AtomicBool::new(false)));
    let flag = is_ready.clone();
    disk.on_each(move |_, _| {
        wait_until("the disk may work", || flag.load(SeqCst));
        true
    });
    let settings =
        tuttidb::Settings::default().set("dir", "/data").and_then(|it| it.set("appendonly", "yes"));
    let host =
        tuttidb::unstable::SystemHost { storage: Some(Arc::new(disk)), ..Default::default() };
    let database = tuttidb::unstable::start(settings.unwrap(), host).unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = crate::support::Client::connect(listener.local_addr().unwrap()).unwrap();
    database.serve(listener).unwrap();

    assert_eq!(client.run("GET k"), "-LOADING Redis is loading the dataset in memory");
    assert_eq!([client.info("loading"), client.info("loading_loaded_bytes")], ["1", "0"]);
    is_ready.store(true, SeqCst);
    client.wait_for_info("loading", "0");
    assert_eq!(client.run("GET k"), "$-1");
}

#[test]
fn flushall_replaces_the_snapshot_if_and_only_if_it_commits() {
    let (disk, settings) = (Disk::default(), [("appendonly", "no"), ("save", "3600 1")]);
    let server = disk.serve(&settings);
    let mut client = server.client();
    let saved = || disk.crashed().serve(&settings).client().run("KEYS *");
    client.run("SET a 1\nSAVE\nSET b 1\nMULTI\nFLUSHALL\nTX.REQUIRE EQ 1 DBSIZE\nEXEC");
    assert_eq!(saved(), "*1 $1 a");
    client.run("MULTI\nFLUSHALL\nSET c 1\nEXEC");
    assert_eq!(saved(), "*1 $1 c");
}
