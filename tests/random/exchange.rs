//! Snapshots, AOFs and DUMP payloads go both ways between tuttidb and the other servers.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::compare::show;
use crate::contents::{Contents, Detail};
use crate::generator::{Dialect, Generator};
use crate::route::{Kind, Route};
use crate::sample::{self, DATABASES};
use crate::scaled;
use crate::support::{Process, Reply, TUTTIDB};

const NO_AOF: [&str; 4] = ["--save", "", "--appendonly", "no"];
const AOF: [&str; 4] = ["--save", "", "--appendonly", "yes"];

pub fn contents(server: &Process) -> Contents {
    Contents::of(server.client(), Detail::Portable)
}

fn fill_and_mutate(server: &Process, random: &mut Generator) {
    sample::fill(&mut server.client());
    random.run(&mut server.client(), 300);
}

fn fill_and_mutate_for(route: Route, server: &Process, random: &mut Generator) {
    route.fill(&mut server.client());
    random.run(&mut server.client(), 300);
}

/// Stops the server cleanly, and returns what it held.
fn stop(mut server: Process) -> Contents {
    let held = contents(&server);
    assert_eq!(server.client().try_run("SHUTDOWN"), None);
    assert!(server.wait().success());
    held
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn snapshots_go_both_ways() {
    for route in Route::all() {
        let mut random = route.generator();
        for _ in 0..scaled(2) {
            let dir = TempDir::new().unwrap();
            let server = route.from.start(dir.path(), &NO_AOF);
            fill_and_mutate_for(route, &server, &mut random);
            assert_eq!(server.client().run("SAVE"), "+OK");
            let held = stop(server);
            let reader = route.to.start(dir.path(), &NO_AOF);
            held.assert_same(&contents(&reader), &format!("{route:?}"));

            if route.from != Kind::Valkey || !route.has_field_expiry {
                assert_eq!(reader.client().run("SAVE"), "+OK");
                stop(reader);
                let returned = contents(&route.from.start(dir.path(), &NO_AOF));
                held.assert_same(&returned, &format!("{route:?}, and back"));
            }
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn payloads_go_both_ways() {
    for route in Route::all() {
        let (dirs, mut random) = ([(); 2].map(|()| TempDir::new().unwrap()), route.generator());
        let servers =
            [route.from.start(dirs[0].path(), &NO_AOF), route.to.start(dirs[1].path(), &NO_AOF)];
        let [mut from, mut to] = servers.each_ref().map(Process::client);
        for _ in 0..scaled(3) {
            fill_and_mutate_for(route, &servers[0], &mut random);
            to.run("FLUSHALL");
            for db in 0..DATABASES {
                from.run(&format!("SELECT {db}"));
                to.run(&format!("SELECT {db}"));
                let Reply::Array(keys) = from.call(&["KEYS", "*"]) else { panic!("KEYS failed") };
                for key in keys {
                    let Reply::Bulk(key) = key else { panic!("a key is a string") };
                    let Reply::Bulk(payload) = from.call(&[b"DUMP", &key[..]]) else { continue };
                    let expiry = show(&from.call(&[b"PEXPIRETIME", &key[..]])).replace("-1", "0");
                    let reply =
                        to.call(&[b"RESTORE", &key[..], expiry.as_bytes(), &payload, b"ABSTTL"]);
                    assert_eq!(show(&reply), "+OK", "{} on {route:?}", key.escape_ascii());
                }
            }
            let Reply::Bulk(payload) = from.call(&["FUNCTION", "DUMP"]) else {
                panic!("no payload")
            };
            assert_eq!(show(&to.call(&[b"FUNCTION", &b"RESTORE"[..], &payload, b"FLUSH"])), "+OK");
            let [held, restored] = servers.each_ref().map(contents);
            held.assert_same(&restored, &format!("{route:?}"));
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn tuttidb_and_redis_append_to_each_others_aof() {
    for first in Route::all() {
        let dir = TempDir::new().unwrap();
        let mut turns = [first, first.reversed()].map(|route| (route, route.generator()));
        let mut server = first.from.start(dir.path(), &AOF);
        // Valkey takes field expiry back as commands, but not in an AOF that tuttidb has rewritten.
        let is_one_way = first.from == Kind::Valkey && first.has_field_expiry;
        for turn in 0..if is_one_way { 3 } else { scaled(4) } {
            let (route, random) = &mut turns[turn % 2];
            fill_and_mutate_for(*route, &server, random);
            if turn % 3 == 2 {
                server.client().run("BGREWRITEAOF");
                random.run(&mut server.client(), 100);
                server.client().wait_for_info("aof_rewrite_in_progress", "0");
            }
            let mut held = stop(server);
            // Redis does not log quite everything, so the reference is what it loads itself.
            if route.from != Kind::Tuttidb {
                held = stop(route.from.start(dir.path(), &AOF));
            }
            server = route.to.start(dir.path(), &AOF);
            held.assert_same(&contents(&server), &format!("{route:?}, turn {turn}"));
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_check_aof_accepts_our_aof() {
    let dir = TempDir::new().unwrap();
    let (server, mut random) =
        (Process::tuttidb(dir.path(), &AOF), Generator::new(Dialect::Portable));
    fill_and_mutate(&server, &mut random);
    server.client().run("BGREWRITEAOF");
    server.client().wait_for_info("aof_rewrite_in_progress", "0");
    fill_and_mutate(&server, &mut random);
    stop(server);
    let manifest = dir.path().join("appendonlydir/appendonly.aof.manifest");
    let output = Command::new("redis-check-aof").arg(manifest).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn an_aof_in_a_single_file_is_loaded_and_carried_on() {
    for (version, preamble) in [(7, "yes"), (7, "no"), (72, "yes"), (72, "no")] {
        let (dir, mut random) = (TempDir::new().unwrap(), Generator::new(Dialect::Redis));
        let args = [&AOF[..], &["--aof-use-rdb-preamble", preamble]].concat();
        let redis = Process::redis(version, dir.path(), &args);
        fill_and_mutate(&redis, &mut random);
        redis.client().run("BGREWRITEAOF");
        redis.client().wait_for_info("aof_rewrite_in_progress", "0");
        random.run(&mut redis.client(), 200);
        stop(redis);
        // Without a preamble, Redis itself loses the pending entries that were deleted.
        let held = stop(Process::redis(version, dir.path(), &args));

        // The base followed by the increments is what Redis 6 kept in one file.
        let parts = dir.path().join("appendonlydir");
        let manifest = fs::read_to_string(parts.join("appendonly.aof.manifest")).unwrap();
        let live = manifest.lines().filter(|line| !line.contains("type h"));
        let files = live.map(|line| fs::read(parts.join(line.split(' ').nth(1).unwrap())).unwrap());
        fs::write(dir.path().join("appendonly.aof"), files.collect::<Vec<_>>().concat()).unwrap();
        fs::remove_dir_all(parts).unwrap();
        for start in ["first", "second"] {
            let loaded = stop(Process::tuttidb(dir.path(), &AOF));
            held.assert_same(
                &loaded,
                &format!("Redis {version}, preamble {preamble}, {start} start"),
            );
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_database_that_no_longer_uses_anything_new_goes_back_to_redis_7() {
    let dir = TempDir::new().unwrap();
    let redis = Process::redis(8, dir.path(), &NO_AOF);
    sample::fill(&mut redis.client());
    let held = contents(&redis);
    sample::expire_fields(&mut redis.client());
    assert_eq!(redis.client().run("SAVE"), "+OK");
    stop(redis);

    let server = Process::tuttidb(dir.path(), &NO_AOF);
    let header_after = |commands: &str| {
        assert_eq!(server.client().run(&format!("{commands}\nSAVE")), "+OK");
        fs::read(dir.path().join("dump.rdb")).unwrap()[..9].to_vec()
    };
    assert_eq!(header_after("HPERSIST hash:0 FIELDS 2 m1 m3"), b"REDIS0012");
    assert_eq!(header_after("HPERSIST hash:1 FIELDS 5 m0 m2 m139 m4 m70"), b"REDIS0010");
    stop(server);
    held.assert_same(&contents(&Process::redis(7, dir.path(), &NO_AOF)), "in Redis 7.0");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_type_that_tuttidb_lacks_is_refused_with_its_key() {
    for (command, kind) in sample::FOREIGN_TYPES {
        for (args, last) in [(NO_AOF, "SAVE"), (AOF, "PING"), (AOF, "BGREWRITEAOF")] {
            let dir = TempDir::new().unwrap();
            let redis = Process::redis(8, dir.path(), &args);
            sample::fill(&mut redis.client());
            redis.client().run(&format!("{command}\n{last}"));
            redis.client().wait_for_info("aof_rewrite_in_progress", "0");
            let held = redis.client().int("DBSIZE");
            redis.client().try_run("SHUTDOWN");
            drop(redis);
            let output = Process::start(TUTTIDB, dir.path(), &args).err().expect("it is refused");
            assert!(output.contains("foreign'") && output.contains(kind), "{output}");
            assert_eq!(Process::redis(8, dir.path(), &args).client().int("DBSIZE"), held);
        }
    }
}
