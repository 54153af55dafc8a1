//! What Redis and Valkey make of our effects that use commands which Redis 7.0 lacks.

use std::time::{SystemTime, UNIX_EPOCH};

use tempfile::TempDir;

use crate::support::{Client, Process, Reply, Server, assert_has, replica_of, wait_until};

const NO_FILES: [&str; 4] = ["--save", "", "--appendonly", "no"];
const PEERS: [&str; 6] = ["REDIS_7", "REDIS_72", "REDIS_74", "VALKEY_9", "REDIS_86", "REDIS_8"];

/// A stream with two entries, of which a group has acknowledged only the second.
const STREAM: &str = "XADD s 1-1 f v\nXADD s 2-1 f v\nXGROUP CREATE s g 0\n\
                      XREADGROUP GROUP g c STREAMS s >\nXACK s g 2-1";

/// Each write, and how many of [`PEERS`] cannot apply it. RESTORE gets the payload of what it follows.
const WRITES: [(&str, usize); 9] = [
    ("HSETEX h EX 1000 FIELDS 1 f v", 2),
    ("HSETEX h EX 1000 FIELDS 1 f v\nRESTORE", 2),
    ("XTRIM s MAXLEN 0 ACKED", 4),
    ("XADD h IDMP producer 1 * f v", 4),
    ("XCFGSET s IDMP-MAXSIZE 7", 4),
    ("XADD h IDMP producer 1 * f v\nRESTORE", 4),
    ("XNACK s g FAIL IDS 1 1-1", 5),
    ("XNACK s g FAIL IDS 1 1-1\nRENAME s h\nRESTORE", 5),
    ("HSETEX h FIELDS 1 f v\nXDELEX s IDS 1 2-1", 0),
];

fn follow(peer: &str, primary: &Server) -> (Process, TempDir) {
    let dir = TempDir::new().unwrap();
    let replica = Process::peer(peer, dir.path(), &NO_FILES);
    replica.client().run(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port()));
    replica.client().wait_for_info("master_link_status", "up");
    (replica, dir)
}

/// Runs a transfer with `write` inside it.
fn transfer(client: &mut Client, write: &str) {
    client.run("MULTI\nINCR paid");
    if let Some(making) = write.strip_suffix("\nRESTORE") {
        let other = Server::start();
        other.client().run(&format!("{STREAM}\n{making}"));
        let Reply::Bulk(payload) = other.client().call(&["DUMP", "h"]) else { panic!("{write}") };
        client.call(&[&b"RESTORE"[..], b"h", b"0", &payload, b"REPLACE"]);
    } else {
        client.run(write);
    }
    let replies = client.run("EXEC");
    assert!(replies.starts_with('*') && !replies.contains("-ERR"), "{write}: {replies}");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_replica_that_cannot_apply_a_write_is_cut_off_before_it_and_is_not_counted() {
    for (write, too_old) in WRITES {
        let primary = Server::with(&[("min-replicas-max-lag", "1000")]);
        let mut client = primary.client();
        client.run(STREAM);
        let replicas = PEERS.map(|peer| follow(peer, &primary));
        let own = replica_of(&primary, &[]);
        client.run("SET paid 1");
        transfer(&mut client, write);
        let able = 1 + PEERS.len() - too_old;
        assert_eq!(client.run(&format!("INCR paid\nWAIT {able} 0")), format!(":{able}"), "{write}");
        client.wait_for_info("connected_slaves", &able.to_string());
        assert_eq!(own.client().int("GET paid"), 3);
        for (index, (replica, _)) in replicas.iter().enumerate() {
            if index < too_old {
                wait_until("it is told why", || {
                    replica.log().contains("This replica cannot apply")
                });
                assert_eq!(replica.client().info("master_link_status"), "down");
            }
            let paid = if index < too_old { 1 } else { 3 };
            assert_eq!(replica.client().int("GET paid"), paid, "{write} on {}", PEERS[index]);
        }
        assert_eq!(client.info("sync_full"), "7");
        let refused =
            client.run(&format!("CONFIG SET min-replicas-to-write {}\nINCR paid", able + 1));
        assert_has(&refused, "NOREPLICAS");
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_replica_that_was_away_meets_the_probe_when_it_resumes() {
    let primary = Server::start();
    let mut client = primary.client();
    let [(old, _old_dir), (new, _new_dir)] =
        ["REDIS_72", "REDIS_74"].map(|it| follow(it, &primary));
    assert_eq!(client.run("SET paid 1\nWAIT 2 0"), ":2");
    for paid in [2, 3] {
        let writes = "CLIENT KILL TYPE replica\nINCR paid\nHSETEX h EX 1000 FIELDS 1 f v";
        client.run(&format!("MULTI\n{writes}\nEXEC"));
        wait_until("the newer one has it", || new.client().int("GET paid") == paid);
        wait_until("the older one is told", || old.log().contains("This replica cannot apply"));
        assert_eq!(old.client().int("GET paid"), 1);
    }
    assert_eq!(client.info("sync_full"), "2");

    client.run("HPERSIST h FIELDS 1 f");
    old.client().run(&format!("REPLICAOF NO ONE\nREPLICAOF 127.0.0.1 {}", primary.address.port()));
    wait_until("the older one follows again", || old.client().run("GET paid") == "$1 3");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_replica_of_a_replica_never_goes_on_past_a_write_that_it_cannot_apply() {
    let primary = Server::start();
    let middle = replica_of(&primary, &[]);
    let [(old, _old_dir), (new, _new_dir)] = ["REDIS_72", "REDIS_74"].map(|it| follow(it, &middle));
    let mut client = primary.client();
    transfer(&mut client, WRITES[0].0);
    client.run("SET later 1");
    wait_until("the newer one has it", || new.client().run("MGET paid later") == "*2 $1 1 $1 1");
    wait_until("the older one says so", || old.log().contains("Can't handle RDB format"));
    assert_ne!(old.client().run("GET later"), "$1 1");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_loses_no_field_and_no_count_when_it_replays_our_aof_after_an_earlier_expiry() {
    let later = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 1000;
    let extend = |option: &str| format!("HEXPIREAT K {later} {option} FIELDS 1 f");
    let writes = [
        ("HPERSIST K FIELDS 1 f".into(), 5),
        ("HGETEX K PERSIST FIELDS 1 f".into(), 5),
        (format!("HGETEX K EXAT {later} FIELDS 1 f"), 5),
        (extend(""), 5),
        (extend("GT"), 5),
        (extend("XX"), 5),
        (format!("HINCRBY K f 2\n{}", extend("")), 7),
        ("HINCRBY K f 2\nHPERSIST K FIELDS 1 f\nHINCRBY K f 2".into(), 9),
        (format!("HINCRBYFLOAT K f 2\n{}", extend("")), 7),
        (format!("HSETEX K KEEPTTL FIELDS 1 f 6\n{}", extend("")), 6),
        (format!("HSETNX K f 6\nHSETEX K FXX EXAT {later} FIELDS 1 f 8"), 8),
        ("RENAME K other\nCOPY other K REPLACE\nHPERSIST K FIELDS 1 f".into(), 5),
    ];
    for is_in_base in [false, true] {
        // The server's clock is an hour behind, so to Redis the first expiry has passed.
        let server = Server::with(&[("appendonly", "yes")]);
        server.step_wall_clock(-3_600_000);
        let mut client = server.client();
        for key in 0..writes.len() {
            client.run(&format!("HSETEX {key} EX 10 FIELDS 1 f 5\nEXPIREAT {key} {later}"));
        }
        if is_in_base {
            client.run("BGREWRITEAOF");
            client.wait_for_info("aof_rewrites", "1");
        }
        for (key, (write, value)) in writes.iter().enumerate() {
            client.run(&write.replace(" K ", &format!(" {key} ")));
            assert_eq!(client.int(&format!("HGET {key} f")), *value, "{write}");
        }
        let dir = server.stop();
        for peer in ["REDIS_74", "REDIS_86", "REDIS_8"] {
            let redis = Process::peer(peer, dir.path(), &["--save", "", "--appendonly", "yes"]);
            for (key, (write, value)) in writes.iter().enumerate() {
                let found =
                    redis.client().run(&format!("MULTI\nHGET {key} f\nEXPIRETIME {key}\nEXEC"));
                assert_eq!(
                    found,
                    format!("*2 $1 {value} :{later}"),
                    "{write} on {peer}, {is_in_base}"
                );
            }
        }
    }
}
