//! A server that finds both an AOF and a snapshot never silently drops the newer one.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use crate::support::Server;
use crate::support::disk::{Disk, Operation};
use crate::{AOF, aof_files, assert_covers_file_replacement};

const NO_AOF: &[(&str, &str)] = &[("appendonly", "no")];

fn run(dir: &Arc<TempDir>, settings: &[(&str, &str)], requests: &str) -> String {
    let server = Server::open(dir.clone(), settings).unwrap();
    let reply = server.client().run(requests);
    server.stop();
    reply
}

fn set_age(path: &Path, seconds: u64) {
    let time = SystemTime::now() - Duration::from_secs(seconds);
    File::open(path).unwrap().set_modified(time).unwrap();
}

#[track_caller]
fn assert_refused(dir: &Arc<TempDir>) {
    let snapshot = fs::read(dir.path().join("dump.rdb")).unwrap();
    let error = Server::open(dir.clone(), AOF).err().expect("a refusal").to_string();
    assert!(error.contains("dump.rdb is newer than the log") && error.contains("appendonly"));
    assert_eq!(fs::read(dir.path().join("dump.rdb")).unwrap(), snapshot);
}

/// A directory as Redis leaves it: an AOF with `SET k old`, and a snapshot in which `k` is `value`.
fn from_redis(value: &str, aof: &str) -> Arc<TempDir> {
    let dir = Arc::new(TempDir::new().unwrap());
    let write = |name: &str, bytes: &[u8]| fs::write(dir.path().join(name), bytes).unwrap();
    fs::create_dir(dir.path().join("appendonlydir")).unwrap();
    if aof.contains('/') {
        write("appendonlydir/appendonly.aof.manifest", b"file a.aof seq 1 type i\n");
    }
    write(aof, b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$3\r\nold\r\n");
    write("dump.rdb", &[b"REDIS0003\0\x01k\x03", value.as_bytes(), b"\xff"].concat());
    set_age(&dir.path().join(aof), 100);
    dir
}

#[test]
fn a_stale_aof_of_redis_beside_a_newer_snapshot_stops_the_start() {
    for aof in ["appendonlydir/a.aof", "appendonly.aof"] {
        let dir = from_redis("new", aof);
        assert_refused(&dir);
        fs::remove_dir_all(dir.path().join("appendonlydir")).unwrap();
        let _ = fs::remove_file(dir.path().join(aof));
        assert_eq!(run(&dir, AOF, "GET k"), "$3 new");
    }
}

#[test]
fn a_snapshot_of_redis_that_is_older_or_has_the_same_data_allows_startup() {
    for (value, age) in [("old", 0), ("ago", 200)] {
        let dir = from_redis(value, "appendonlydir/a.aof");
        set_age(&dir.path().join("dump.rdb"), age);
        assert_eq!(run(&dir, AOF, "APPEND k er"), ":5");
        set_age(&dir.path().join("dump.rdb"), 0);
        assert_eq!(run(&dir, AOF, "GET k"), "$5 older");
    }
}

#[test]
fn a_restored_backup_stops_the_start_whatever_time_it_has() {
    for (age, saves_again) in [(0, "SAVE"), (1000, "SAVE"), (0, "BGREWRITEAOF\nSAVE")] {
        let dir = Arc::new(TempDir::new().unwrap());
        let snapshot = dir.path().join("dump.rdb");
        run(&dir, AOF, "SET k good\nSAVE");
        let backup = fs::read(&snapshot).unwrap();
        run(&dir, AOF, &format!("SET k spoilt\n{saves_again}"));
        fs::write(&snapshot, backup).unwrap();
        set_age(&snapshot, age);
        assert_refused(&dir);
        fs::remove_file(&snapshot).unwrap();
        assert_eq!(run(&dir, AOF, "GET k"), "$6 spoilt");
    }
}

#[test]
fn an_aof_that_was_turned_off_does_not_win_over_later_snapshots() {
    let dir = Arc::new(TempDir::new().unwrap());
    run(&dir, AOF, "SET k 1\nCONFIG SET appendonly no");
    run(&dir, NO_AOF, "SET k 2\nSAVE");
    assert_refused(&dir);
    run(&dir, NO_AOF, "INCR k\nCONFIG SET appendonly yes");
    assert_eq!(run(&dir, AOF, "GET k"), "$1 3");
}

#[test]
fn the_servers_own_snapshots_never_prevent_startup() {
    let dir = Arc::new(TempDir::new().unwrap());
    let settings = [AOF[0], ("enable-protected-configs", "yes")];
    run(&dir, &settings, "SET k 1\nSAVE\nINCR k\nCONFIG SET dbfilename \"a b\"\nSAVE\nINCR k");
    aof_files(dir.path(), "").iter().for_each(|file| set_age(file, 100));
    for name in ["dump.rdb", "a b"] {
        assert_eq!(run(&dir, &[AOF[0], ("dbfilename", name)], "GET k"), "$1 3");
    }
}

#[test]
fn a_crash_or_a_failure_at_any_step_of_a_save_leaves_a_directory_that_opens() {
    let mut failed = Vec::new();
    for failing in 0.. {
        let (disk, operations) = (Disk::default(), Arc::new(Mutex::new(Vec::new())));
        let server = disk.serve(&[("appendfsync", "always")]);
        let (mut client, seen) = (server.client(), operations.clone());
        client.run("SET k 1\nSAVE\nINCR k");
        disk.on_each(move |operation, path| {
            if path.ends_with(".aof") || operation == Operation::Remove {
                return true;
            }
            let mut seen = seen.lock().unwrap();
            seen.push(operation);
            seen.len() <= failing
        });
        let is_saved = client.run("SAVE") == "+OK";
        client.run("INCR k");
        for after in [disk.crashed(), Disk::from(disk.state())] {
            assert_eq!(after.serve(&[]).client().int("GET k"), 3, "operation {failing}");
        }
        if is_saved {
            break;
        }
        failed.push(operations.lock().unwrap()[failing]);
    }
    assert_covers_file_replacement(&failed);
}

#[test]
fn a_save_that_is_killed_before_its_rename_is_synced_leaves_a_directory_that_opens() {
    let disk = Disk::default();
    let server = disk.serve(&[("appendfsync", "always")]);
    server.client().run("SET k 1\nSAVE\nINCR k");
    let is_renamed = AtomicBool::new(false);
    disk.on_each(move |operation, path| {
        !is_renamed.fetch_or(operation == Operation::Rename && path == "/data/dump.rdb", SeqCst)
    });
    assert!(server.client().run("SAVE").starts_with("-ERR"));
    let killed = Disk::from(disk.state());
    killed.serve(&[("appendfsync", "always")]).client().run("INCR k");
    assert_eq!(killed.crashed().serve(&[]).client().int("GET k"), 3);
}

#[test]
fn a_newer_snapshot_that_cannot_be_read_is_never_overwritten() {
    let dir = from_redis("new", "appendonlydir/a.aof");
    for later_format in ["REDIS0099", "VALKEY081"] {
        fs::write(dir.path().join("dump.rdb"), later_format).unwrap();
        assert_refused(&dir);
    }
    fs::write(dir.path().join("dump.rdb"), "REDIS0009 and damage").unwrap();
    assert_eq!(run(&dir, AOF, "SAVE\nGET k"), "$3 old");
    assert_eq!(fs::read(dir.path().join("dump.rdb.1.damaged")).unwrap(), b"REDIS0009 and damage");
}

/// An RDB file as Redis writes it, taken `age` seconds ago, in which `k` is `value`.
fn snapshot_taken(age: u64, value: &str) -> Vec<u8> {
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - age;
    let (start, key) = (b"REDIS0009\xfa\x05ctime\x0a", b"\0\x01k\x03");
    [&start[..], time.to_string().as_bytes(), key, value.as_bytes(), b"\xff", &[0; 8]].concat()
}

/// An AOF of Redis in which `k` was `one` 300 seconds ago, then `two`, and `six` 100 seconds ago.
fn aof_with_history() -> Arc<TempDir> {
    let dir = from_redis("old", "appendonlydir/a.aof");
    let write = |name: &str, bytes: &[u8], age| {
        let path = dir.path().join("appendonlydir").join(name);
        fs::write(&path, bytes).unwrap();
        set_age(&path, age);
    };
    let set = |value| format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$3\r\n{value}\r\n");
    write("appendonly.aof.manifest", b"file a.rdb seq 1 type b\nfile a.aof seq 1 type i\n", 300);
    write("a.rdb", &snapshot_taken(300, "one"), 300);
    write("a.aof", (set("two") + &set("six")).as_bytes(), 100);
    dir
}

fn place_snapshot(dir: &TempDir, taken: u64, modified: u64, value: &str) {
    let path = dir.path().join("dump.rdb");
    fs::write(&path, snapshot_taken(taken, value)).unwrap();
    set_age(&path, modified);
}

#[test]
fn a_refused_start_cuts_no_torn_tail_and_is_refused_again() {
    let dir = from_redis("new", "appendonlydir/a.aof");
    let aof = dir.path().join("appendonlydir/a.aof");
    let torn = [fs::read(&aof).unwrap(), b"*3\r\n$3\r\nSE".into()].concat();
    fs::write(&aof, &torn).unwrap();
    set_age(&aof, 100);
    for _ in 0..2 {
        assert_refused(&dir);
        assert_eq!(fs::read(&aof).unwrap(), torn);
    }
}

#[test]
fn an_earlier_state_of_the_aof_is_ignored_unless_it_was_put_there_later() {
    let dir = aof_with_history();
    place_snapshot(&dir, 200, 0, "two");
    assert_refused(&dir);
    place_snapshot(&dir, 200, 200, "two");
    assert_eq!(run(&dir, AOF, "GET k"), "$3 six");
    assert!(!dir.path().join("dump.rdb.1.bak").exists());
}

#[test]
fn a_copied_directory_is_judged_by_its_contents_in_whatever_order_it_was_copied() {
    for modified in [0, 20] {
        let dir = aof_with_history();
        aof_files(dir.path(), "").iter().for_each(|file| set_age(file, 10));
        place_snapshot(&dir, 50, modified, "new");
        assert_refused(&dir);
        place_snapshot(&dir, 200, modified, "two");
        let snapshot = fs::read(dir.path().join("dump.rdb")).unwrap();
        assert_eq!(run(&dir, AOF, "GET k"), "$3 six");
        assert_eq!(fs::read(dir.path().join("dump.rdb.1.bak")).unwrap(), snapshot);
    }
}

#[test]
fn a_list_that_went_stale_while_another_server_ran_here_does_not_stop_the_start() {
    let dir = aof_with_history();
    place_snapshot(&dir, 250, 250, "one");
    assert_eq!(run(&dir, AOF, "GET k"), "$3 six");
    set_age(&aof_files(dir.path(), ".snapshots")[0], 240);
    place_snapshot(&dir, 200, 200, "two");
    assert_eq!(run(&dir, AOF, "GET k"), "$3 six");
}

#[test]
fn without_appendonly_a_start_uses_an_aof_that_is_newer_than_the_snapshot() {
    for writes in
        ["SET k old\nSAVE\nSET k new", "SET k new", "SAVE\nSET k new\nCONFIG SET appendonly no"]
    {
        let dir = Arc::new(TempDir::new().unwrap());
        run(&dir, AOF, writes);
        assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 new", "{writes}");
        run(&dir, NO_AOF, "APPEND k er\nSAVE");
        assert_eq!(run(&dir, NO_AOF, "GET k"), "$5 newer", "{writes}");
    }
}

#[test]
fn without_appendonly_the_files_of_redis_are_judged_too() {
    let dir = aof_with_history();
    place_snapshot(&dir, 200, 200, "two");
    assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 six");
    place_snapshot(&dir, 50, 50, "new");
    assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 new");
    aof_files(dir.path(), "").iter().for_each(|file| set_age(file, 10));
    assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 new", "in a copied directory");

    let dir = aof_with_history();
    place_snapshot(&dir, 200, 0, "two");
    let error = Server::open(dir, NO_AOF).err().expect("a refusal").to_string();
    assert!(error.contains("may have writes that the snapshot"), "{error}");
}

#[test]
fn a_stale_aof_is_not_read_so_damage_to_it_stops_no_start() {
    let dir = Arc::new(TempDir::new().unwrap());
    run(&dir, AOF, "SET k 1\nCONFIG SET appendonly no\nSET k 2\nSAVE");
    let increment = &aof_files(dir.path(), "incr.aof")[0];
    fs::write(increment, "damage").unwrap();
    aof_files(dir.path(), "").iter().for_each(|file| set_age(file, 100));
    assert_eq!(run(&dir, NO_AOF, "GET k"), "$1 2");
}

fn increment(dir: &TempDir) -> std::path::PathBuf {
    dir.path().join("appendonlydir/appendonly.aof.1.incr.aof")
}

#[test]
fn a_snapshot_is_kept_if_the_aof_has_lost_writes_that_it_has() {
    for keeps_whole_write in [false, true] {
        let dir = Arc::new(TempDir::new().unwrap());
        run(&dir, AOF, "SET k old");
        let len = fs::metadata(increment(&dir)).unwrap().len() + u64::from(!keeps_whole_write) * 9;
        run(&dir, AOF, "SET k new\nSAVE");
        let snapshot = fs::read(dir.path().join("dump.rdb")).unwrap();
        File::options().write(true).open(increment(&dir)).unwrap().set_len(len).unwrap();

        assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 new");
        assert_eq!(run(&dir, AOF, "GET k"), "$3 old");
        run(&dir, AOF, "SAVE");
        assert_eq!(fs::read(dir.path().join("dump.rdb.1.bak")).unwrap(), snapshot);
        assert!(!dir.path().join("dump.rdb.2.bak").exists());
    }
}

#[test]
fn an_aof_that_is_emptied_or_removed_under_the_server_is_written_again() {
    let empty: fn(&TempDir) = |dir| fs::write(increment(dir), "").unwrap();
    let remove: fn(&TempDir) = |dir| fs::remove_dir_all(dir.path().join("appendonlydir")).unwrap();
    for harm in [empty, remove] {
        let server = Server::with(AOF);
        let mut client = server.client();
        client.run("SET k old");
        harm(&server.dir);
        server.advance_until("it is rewritten", || client.info("aof_rewrites") != "0");
        assert_eq!(client.run("APPEND k er"), ":5");
        assert_eq!(run(&server.stop(), AOF, "GET k"), "$5 older");
    }
}

#[test]
fn a_snapshot_is_saved_although_the_aof_has_been_moved_away() {
    let server = Server::with(AOF);
    server.client().run("SET k old");
    fs::rename(server.dir.path().join("appendonlydir"), server.dir.path().join("moved")).unwrap();
    assert_eq!(server.client().run("SET k new\nSAVE"), "+OK");
    assert_eq!(run(&server.stop(), AOF, "GET k"), "$3 new");
}

#[test]
fn without_appendonly_a_start_uses_an_aof_that_was_written_after_the_snapshot() {
    let server = Server::with(NO_AOF);
    let mut client = server.client();
    client.run("SET k old\nSAVE\nSET k new\nBGREWRITEAOF");
    client.wait_for_info("aof_rewrites", "1");
    let dir = server.stop();
    set_age(&dir.path().join("dump.rdb"), 10);
    assert_eq!(run(&dir, NO_AOF, "GET k"), "$3 new");
}

#[test]
fn an_aof_of_another_name_is_not_passed_over_for_its_older_snapshot() {
    let dir = Arc::new(TempDir::new().unwrap());
    run(&dir, AOF, "SET k old\nSAVE\nSET k new");
    set_age(&dir.path().join("dump.rdb"), 10);
    let renamed = [AOF, &[("appendfilename", "other.aof")]].concat();
    let error = Server::open(dir.clone(), &renamed).err().expect("a refusal").to_string();
    assert!(error.contains("set appendfilename appendonly.aof"), "{error}");
    assert_eq!(run(&dir, AOF, "GET k"), "$3 new");
}

#[test]
fn an_aof_in_another_directory_is_not_passed_over_for_its_older_snapshot() {
    let under = |name| [AOF, &[("appenddirname", name)]].concat();
    for (before, after) in [("appendonlydir", "aof"), ("my aof", "appendonlydir")] {
        let dir = Arc::new(TempDir::new().unwrap());
        run(&dir, &under(before), "SET k old\nSAVE\nSET k new");
        set_age(&dir.path().join("dump.rdb"), 10);
        let error = Server::open(dir.clone(), &under(after)).err().expect("a refusal").to_string();
        assert!(error.contains(&format!("set appenddirname {before},")), "{error}");
        assert_eq!(run(&dir, &under(before), "GET k"), "$3 new");
    }
}

#[test]
fn an_aof_that_was_moved_away_within_the_directory_gives_way_to_an_older_snapshot() {
    let dir = Arc::new(TempDir::new().unwrap());
    run(&dir, AOF, "SET k old\nSAVE\nSET k new");
    set_age(&dir.path().join("dump.rdb"), 10);
    fs::rename(dir.path().join("appendonlydir"), dir.path().join("appendonlydir.old")).unwrap();
    assert_eq!(run(&dir, AOF, "GET k"), "$3 old");
}
