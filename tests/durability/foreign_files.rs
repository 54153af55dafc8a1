//! A server never overwrites or deletes a file that it has neither loaded nor written.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;

use crate::AOF;
use crate::support::{Process, Server, TUTTIDB, assert_has, block_on};

const RULES: (&str, &str) = ("save", "3600 1");
const NOT_OWN: &str = "neither loaded nor written";

/// A backup in which `k` is `backup`.
pub fn backup() -> Vec<u8> {
    let server = Server::start();
    server.client().run("SET k backup");
    block_on(server.database.backup_to(Vec::new())).unwrap()
}

pub fn copy_dir(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for file in from.read_dir().unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[test]
fn a_backup_that_is_copied_over_the_snapshot_of_a_running_server_is_kept() {
    let (backup, primary) = (backup(), Server::start());
    let follow = format!("REPLICAOF 127.0.0.1 {}", primary.address.port());
    for appendonly in ["yes", "no"] {
        for order in ["SAVE", "BGSAVE", "FLUSHALL", "SHUTDOWN SAVE", &follow] {
            let server = Server::with(&[RULES, ("appendonly", appendonly)]);
            server.client().run("SET k live\nSAVE");
            fs::write(server.dir.path().join("dump.rdb"), &backup).unwrap();
            server.client().try_run(order);
            if order == "BGSAVE" {
                server.client().wait_for_info("rdb_saves", "2");
            } else if order == follow {
                server.client().wait_for_info("master_link_status", "up");
                server.client().run("SAVE");
            }
            let dir = server.stop();
            assert_eq!(fs::read(dir.path().join("dump.rdb.1.bak")).unwrap(), backup, "{order}");
            assert!(!dir.path().join("dump.rdb.2.bak").exists(), "{order}");
        }
    }
}

#[test]
fn a_stop_leaves_a_backup_that_was_copied_in_for_the_next_start_to_ask_about() {
    let server = Server::with(&[RULES, AOF[0]]);
    server.client().run("SET k live\nSAVE");
    fs::write(server.dir.path().join("dump.rdb"), backup()).unwrap();
    server.client().run("SET later 1");
    let dir = server.stop();
    assert_has(&Server::open(dir.clone(), AOF).err().unwrap().to_string(), "did not come from it");
    fs::remove_dir_all(dir.path().join("appendonlydir")).unwrap();
    assert_eq!(Server::open(dir, AOF).unwrap().client().run("GET k"), "$6 backup");
}

#[test]
fn config_set_does_not_aim_the_snapshot_at_a_file_of_someone_else() {
    let (server, other) =
        (Server::with(&[("enable-protected-configs", "yes")]), TempDir::new().unwrap());
    let files = [server.dir.path().join("notes"), other.path().join("dump.rdb")];
    files.iter().for_each(|file| fs::write(file, "mine").unwrap());
    let mut client = server.client();
    assert_has(&client.run("CONFIG SET dbfilename notes"), NOT_OWN);
    assert_has(&client.run(&format!("CONFIG SET dir {}", other.path().display())), NOT_OWN);
    for name in ["a.rdb", "b.rdb", "a.rdb"] {
        assert_eq!(client.run(&format!("CONFIG SET dbfilename {name}")), "+OK");
        assert_eq!(client.run("SAVE"), "+OK");
    }

    assert_eq!(client.run("CONFIG SET dbfilename later"), "+OK");
    let later = server.dir.path().join("later");
    fs::write(&later, "mine").unwrap();
    assert_has(&client.run("SAVE"), NOT_OWN);
    assert!(files.iter().chain([&later]).all(|file| fs::read(file).unwrap() == b"mine"));
}

#[test]
fn a_database_in_memory_does_not_save_over_a_snapshot_that_it_has_not_loaded() {
    use tuttidb::unstable::Storage;

    let disk = crate::support::disk::Disk::default();
    disk.create("./dump.rdb".as_ref()).unwrap().append(&[b"mine"]).unwrap();
    let server = disk.serve(&[("dir", "."), ("appendonly", "no")]);
    assert_has(&server.client().run("SAVE"), NOT_OWN);
}

#[test]
fn an_aof_of_other_data_is_not_rewritten() {
    let other = Server::with(AOF);
    other.client().run("SET k theirs");
    let other = other.stop();
    for is_on in [false, true] {
        let server = Server::with(if is_on { AOF } else { &[] });
        let (mut client, place) = (server.client(), server.dir.path().join("appendonlydir"));
        let _ = fs::remove_dir_all(&place);
        copy_dir(&other.path().join("appendonlydir"), &place);
        if is_on {
            client.run("BGREWRITEAOF");
            client.wait_for_info("aof_last_bgrewrite_status", "err");
        } else {
            assert_has(&client.run("CONFIG SET appendonly yes"), NOT_OWN);
            assert_has(&client.run("BGREWRITEAOF"), NOT_OWN);
        }
        assert_eq!(client.run("SET k ours").starts_with("-MISCONF"), is_on);
        assert_eq!(block_on(server.database.shutdown()).is_err(), is_on);
        assert_eq!(Server::open(server.dir, AOF).unwrap().client().run("GET k"), "$6 theirs");
    }
}

#[test]
fn a_servers_own_aof_is_turned_off_and_on_freely() {
    let server = Server::with(AOF);
    let mut client = server.client();
    for order in
        ["CONFIG SET appendonly no", "BGREWRITEAOF", "BGREWRITEAOF", "CONFIG SET appendonly yes"]
    {
        assert!(client.run(&format!("INCR k\n{order}")).starts_with('+'), "{order}");
        client.wait_for_info("aof_rewrite_in_progress", "0");
    }
    assert_eq!(Server::open(server.stop(), AOF).unwrap().client().int("GET k"), 4);
}

#[test]
fn files_with_names_like_those_of_temporary_ones_are_left_alone() {
    let dir = Arc::new(TempDir::new().unwrap());
    let names = ["temp-dump.rdb", "temp-background-dump.rdb", "temp-sync-1.rdb", "dump.rdb.1.bak"];
    names.iter().for_each(|name| fs::write(dir.path().join(name), "mine").unwrap());
    let (primary, server) = (Server::start(), Server::open(dir, &[RULES]).unwrap());
    let mut client = server.client();
    fs::write(server.dir.path().join("dump.rdb"), "another").unwrap();
    client.run("SAVE\nBGSAVE");
    client.wait_for_info("rdb_saves", "2");
    client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port()));
    client.wait_for_info("master_link_status", "up");
    let dir = server.stop();
    assert!(names.iter().all(|name| fs::read(dir.path().join(name)).unwrap() == b"mine"));
}

#[test]
fn pidfile_and_unixsocket_do_not_replace_an_ordinary_file() {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("notes"), "mine").unwrap();
    let mut command = std::process::Command::new(TUTTIDB);
    let output = command.args(["--port", "0", "--unixsocket", "notes"]).current_dir(&dir).output();
    assert_has(&String::from_utf8_lossy(&output.unwrap().stderr), "cannot listen on");
    let mut server = Process::tuttidb(dir.path(), &["--pidfile", "notes"]);
    server.client().try_run("SHUTDOWN");
    server.wait();
    assert_has(&server.log(), "no pidfile is written");
    assert_eq!(fs::read(dir.path().join("notes")).unwrap(), b"mine");
}
