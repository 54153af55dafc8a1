//! Snapshots, AOFs and DUMP payloads go both ways between tuttidb and Redis.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::compare::show;
use crate::contents::{Contents, Detail};
use crate::generator::{Dialect, Generator};
use crate::sample::{self, DATABASES, all_keys};
use crate::scaled;
use crate::support::{Process, Reply, TUTTIDB};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Tuttidb,
    Redis(u8),
}

impl Kind {
    pub fn start(self, dir: &Path, args: &[&str]) -> Process {
        match self {
            Self::Tuttidb => Process::tuttidb(dir, args),
            Self::Redis(version) => Process::redis(version, dir, args),
        }
    }

    /// Makes commands for this kind of server, whose results `reader` can read.
    pub fn generator(self, reader: Self) -> Generator {
        Generator::new(match (self, reader) {
            (Self::Tuttidb, Self::Tuttidb) => Dialect::Own,
            (Self::Tuttidb, Self::Redis(_)) => Dialect::Portable,
            (Self::Redis(_), _) => Dialect::Redis,
        })
    }
}

/// Each pair is a writer and its reader. The files of Redis 8.8 and Valkey 9.1 do not load here.
const PAIRS: [(Kind, Kind); 4] = [
    (Kind::Tuttidb, Kind::Redis(7)),
    (Kind::Tuttidb, Kind::Redis(72)),
    (Kind::Redis(7), Kind::Tuttidb),
    (Kind::Redis(72), Kind::Tuttidb),
];
const NO_AOF: [&str; 4] = ["--save", "", "--appendonly", "no"];
const AOF: [&str; 4] = ["--save", "", "--appendonly", "yes"];

pub fn contents(server: &Process) -> Contents {
    Contents::of(server.client(), Detail::Portable)
}

/// Relabels a snapshot of Redis 8.8 as RDB version 12, with no checksum. Both versions encode
/// hashes alike, and tuttidb would refuse the later version before it reached them.
pub fn as_version_12(path: &Path) -> Vec<u8> {
    let snapshot = fs::read(path).unwrap();
    [b"REDIS0012", &snapshot[9..snapshot.len() - 8], &[0; 8]].concat()
}

fn fill_and_mutate(server: &Process, random: &mut Generator) {
    sample::fill(&mut server.client());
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
    for (writer, reader) in PAIRS {
        let mut random = writer.generator(reader);
        for _ in 0..scaled(2) {
            let dir = TempDir::new().unwrap();
            let server = writer.start(dir.path(), &NO_AOF);
            fill_and_mutate(&server, &mut random);
            assert_eq!(server.client().run("SAVE"), "+OK");
            let held = stop(server);
            let loaded = contents(&reader.start(dir.path(), &NO_AOF));
            held.assert_same(&loaded, &format!("from {writer:?} to {reader:?}"));
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn payloads_go_both_ways() {
    for (writer, reader) in PAIRS {
        let (dirs, mut random) =
            ([(); 2].map(|()| TempDir::new().unwrap()), writer.generator(reader));
        let servers =
            [writer.start(dirs[0].path(), &NO_AOF), reader.start(dirs[1].path(), &NO_AOF)];
        let [mut from, mut to] = servers.each_ref().map(Process::client);
        for _ in 0..scaled(3) {
            fill_and_mutate(&servers[0], &mut random);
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
                    assert_eq!(show(&reply), "+OK", "{} to {reader:?}", key.escape_ascii());
                }
            }
            let Reply::Bulk(payload) = from.call(&["FUNCTION", "DUMP"]) else {
                panic!("no payload")
            };
            assert_eq!(show(&to.call(&[b"FUNCTION", &b"RESTORE"[..], &payload, b"FLUSH"])), "+OK");
            let [held, restored] = servers.each_ref().map(contents);
            held.assert_same(&restored, &format!("from {writer:?} to {reader:?}"));
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn tuttidb_and_redis_append_to_each_others_aof() {
    for (first, second) in PAIRS {
        let (dir, mut random) = (TempDir::new().unwrap(), Generator::new(Dialect::Redis));
        let mut server = first.start(dir.path(), &AOF);
        for (turn, next) in [second, first].into_iter().cycle().take(scaled(4)).enumerate() {
            fill_and_mutate(&server, &mut random);
            if turn % 3 == 2 {
                server.client().run("BGREWRITEAOF");
                random.run(&mut server.client(), 100);
                server.client().wait_for_info("aof_rewrite_in_progress", "0");
            }
            let held = stop(server);
            server = next.start(dir.path(), &AOF);
            held.assert_same(&contents(&server), &format!("{first:?} and {second:?}, turn {turn}"));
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
fn hash_fields_that_expire_are_refused_by_the_name_of_their_key() {
    let base = "appendonlydir/appendonly.aof.1.base.rdb";
    for (args, last, snapshot) in [(NO_AOF, "SAVE", "dump.rdb"), (AOF, "PING", base)] {
        for key in all_keys().filter(|key| key.starts_with("hash")).take(2) {
            let dir = TempDir::new().unwrap();
            let redis = Process::redis(8, dir.path(), &args);
            sample::fill(&mut redis.client());
            // The two RDB versions encode streams differently.
            let streams: Vec<_> = all_keys().filter(|key| key.starts_with("stream")).collect();
            for db in 0..DATABASES {
                redis.client().run(&format!("SELECT {db}\nDEL {}", streams.join(" ")));
            }
            redis.client().run(&format!("HEXPIRE {key} 100000 FIELDS 1 m1\n{last}"));
            stop(redis);
            let snapshot = dir.path().join(snapshot);
            fs::write(&snapshot, as_version_12(&snapshot)).unwrap();
            let output = Process::start(TUTTIDB, dir.path(), &args).err().expect("it is refused");
            assert!(output.contains(&key), "{output}");
        }
    }
}
