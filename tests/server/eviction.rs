//! The LRU times and LFU counters that eviction uses, and what else counts toward `maxmemory`.

use std::fs;

use crate::support::{Client, Reply, Server, errors, replica_of};

const LFU: [(&str, &str); 2] = [("maxmemory-policy", "allkeys-lfu"), ("lfu-log-factor", "0")];
const LRU: [(&str, &str); 1] = [("maxmemory-policy", "volatile-lru")];
const SNAPSHOTS_ONLY: [(&str, &str); 2] = [("appendonly", "no"), ("save", "3600 1")];
const AOF: [(&str, &str); 1] = [("appendonly", "yes")];
/// Keeps LFU counters from decaying when the minute changes.
const NO_DECAY: [(&str, &str); 1] = [("lfu-decay-time", "0")];

/// Leaves `hot` with an LFU counter of 25 and no idle time, and `cold` with a counter of 5 and ten
/// minutes of idle time.
fn use_keys(server: &Server) -> Client {
    let mut client = server.client();
    client.run("SET cold v\nSET hot v EX 100000");
    server.advance(600_000);
    client.run(&"GET hot\n".repeat(20));
    client
}

fn object(client: &mut Client, subcommand: &str) -> [i64; 2] {
    ["hot", "cold"].map(|key| client.int(&format!("OBJECT {subcommand} {key}")))
}

type Settings = Vec<(&'static str, &'static str)>;

/// For LFU and for LRU: the settings, the subcommand of OBJECT, and its replies for `hot` and
/// `cold` after [`use_keys`].
fn policies() -> [(Settings, &'static str, [i64; 2]); 2] {
    [([&LFU[..], &NO_DECAY].concat(), "FREQ", [25, 5]), (LRU.into(), "IDLETIME", [0, 600])]
}

#[test]
fn lru_and_lfu_data_survive_a_snapshot_and_a_rewrite() {
    for (policy, subcommand, expected) in policies() {
        for (files, save) in [(&SNAPSHOTS_ONLY[..], "SAVE"), (&AOF, "BGREWRITEAOF")] {
            let settings = [&policy, files].concat();
            let server = Server::with(&settings);
            let mut client = use_keys(&server);
            client.run(save);
            client.wait_for_info("aof_rewrite_in_progress", "0");
            client.wait_for_info("aof_rewrite_scheduled", "0");
            let server = Server::open(server.stop(), &settings).unwrap();
            assert_eq!(object(&mut server.client(), subcommand), expected);
        }
    }
}

#[test]
fn lru_and_lfu_data_survive_a_full_sync() {
    for (mut policy, subcommand, expected) in policies() {
        policy.push(("repl-diskless-sync-delay", "0"));
        let (primary, replica) = (Server::with(&policy), Server::with(&policy));
        use_keys(&primary);
        let mut client = replica.client();
        client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port()));
        client.wait_for_info("master_link_status", "up");
        assert_eq!(object(&mut client, subcommand), expected);
    }
}

#[test]
fn a_snapshot_holds_lru_or_lfu_data_as_in_redis_and_only_if_the_policy_uses_it() {
    let server = Server::with(&SNAPSHOTS_ONLY);
    let mut client = server.client();
    for (policy, usage) in [
        ("noeviction", &b""[..]),
        ("allkeys-random", b""),
        ("volatile-ttl", b""),
        ("allkeys-lru", b"\xf8\x00"),
        ("volatile-lfu", b"\xf9\x05"),
    ] {
        client.run(&format!("CONFIG SET maxmemory-policy {policy}\nFLUSHALL\nSET k v\nSAVE"));
        let file = fs::read(server.dir.path().join("dump.rdb")).unwrap();
        let end = [b"\xfb\x01\x00", usage, b"\x00\x01k\x01v\xff"].concat();
        assert!(file[..file.len() - 8].ends_with(&end), "{policy}");
    }
}

#[test]
fn a_moved_key_keeps_its_lfu_counter_and_a_copy_gets_a_new_one() {
    let server = Server::with(&[&LFU[..], &NO_DECAY].concat());
    let mut client = use_keys(&server);
    // RENAME, MOVE and COPY each count as one access to the source key.
    assert_eq!(client.run("RENAME hot cold\nOBJECT FREQ cold"), ":26");
    assert_eq!(client.run("RENAMENX cold hot\nOBJECT FREQ hot"), ":27");
    assert_eq!(client.run("MOVE hot 1\nSWAPDB 0 1\nOBJECT FREQ hot"), ":28");
    client.run("SET cold v\nGET cold\nCOPY hot cold REPLACE");
    assert_eq!(object(&mut client, "FREQ"), [29, 5]);
    let Reply::Bulk(payload) = client.call(&["DUMP", "hot"]) else { panic!("there is no key") };
    client.call(&[&b"RESTORE"[..], b"hot", b"0", &payload, b"REPLACE"]);
    assert_eq!(client.int("OBJECT FREQ hot"), 5);
}

#[test]
fn a_rollback_restores_an_lfu_counter_that_was_replaced() {
    let server = Server::with(&[&LFU[..], &NO_DECAY].concat());
    let mut client = use_keys(&server);
    client.run("MULTI\nTX.ATOMIC\nRENAME cold hot\nLPUSH hot x\nEXEC");
    // `hot` has its own counter back: 25, and one access by the transaction.
    assert_eq!(client.int("OBJECT FREQ hot"), 26);
}

#[test]
fn the_aof_keeps_the_lfu_counter_that_restore_set() {
    let settings = [&LFU[..], &NO_DECAY, &AOF].concat();
    let server = Server::with(&settings);
    let mut client = use_keys(&server);
    let Reply::Bulk(payload) = client.call(&["DUMP", "hot"]) else { panic!("there is no key") };
    client.call(&[&b"RESTORE"[..], b"copy", b"0", &payload, b"FREQ", b"100"]);
    let server = Server::open(server.stop(), &settings).unwrap();
    assert_eq!(server.client().int("OBJECT FREQ copy"), 100);
}

#[test]
fn a_change_of_policy_keeps_new_keys_new_and_old_keys_old() {
    let server = Server::start();
    let mut client = use_keys(&server);
    client.run("CONFIG SET maxmemory-policy allkeys-lfu");
    assert_eq!(object(&mut client, "FREQ"), [5, 0]);
    assert_eq!(client.run("SET new v\nOBJECT FREQ new"), ":5");

    use_keys(&server);
    client.run("CONFIG SET maxmemory-policy allkeys-lru");
    let [hot, cold] = object(&mut client, "IDLETIME");
    // LFU keeps its times in whole minutes, so up to a minute of the ten is lost.
    assert!(hot == 0 && (540..=600).contains(&cold), "{hot} {cold}");
}

#[test]
fn a_clock_that_is_set_back_ages_no_key() {
    for (policy, subcommand, expected) in [(&LFU[..], "FREQ", 6), (&LRU, "IDLETIME", 0)] {
        let server = Server::with(policy);
        let mut client = server.client();
        client.run("SET k v\nGET k");
        server.advance(-3_600_000);
        assert_eq!(client.int(&format!("OBJECT {subcommand} k")), expected);
    }
}

#[test]
fn tracked_keys_that_do_not_exist_evict_no_key() {
    let server = Server::with(&[("maxmemory", "2mb"), ("maxmemory-policy", "allkeys-lru")]);
    let [mut client, mut reader, mut listener] = [(); 3].map(|()| server.client());
    client.run("SET k v");
    reader.run(&format!("CLIENT TRACKING ON REDIRECT {}", listener.int("CLIENT ID")));
    listener.run("SUBSCRIBE __redis__:invalidate");
    for batch in 0..200 {
        let keys: String = (0..100).map(|key| format!(" {batch}:{key}")).collect();
        reader.run(&format!("EXISTS{keys}"));
    }
    assert!(listener.read_text().starts_with("*3 $7 message $20 __redis__:invalidate *"));
    assert_eq!(client.run("SET other v\nDBSIZE"), ":2");
}

const EVICTING: [&str; 7] = [
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
];

fn pay(numbers: std::ops::Range<usize>) -> String {
    numbers.map(|number| format!("MULTI\nTX.ONCE pay:{number} 60\nECHO paid\nEXEC\n")).collect()
}

#[test]
fn no_policy_evicts_a_receipt_and_each_finds_the_few_other_keys() {
    for policy in EVICTING {
        let server = Server::with(&[("maxmemory-policy", policy)]);
        let mut client = server.client();
        client.run(&pay(0..3000));
        let limit = client.info("used_memory").parse::<usize>().unwrap() + 200_000;
        client.run(&format!("CONFIG SET maxmemory {limit}"));
        for number in 0..100 {
            assert_eq!(client.run(&format!("SET k{number} {} EX 600", "v".repeat(20_000))), "+OK");
        }
        assert!((3001..3015).contains(&client.int("DBSIZE")), "{policy}");
        assert_eq!(client.run("CONFIG SET maxmemory 1\nSET k v"), errors::OOM);
        assert_eq!(client.int("DBSIZE"), 3000, "{policy}");
        assert_eq!(client.run(&pay(0..1)), "*2 +REPLAYED $4 paid");
    }
}

#[test]
fn a_receipt_is_not_evicted_after_a_restart_or_a_promotion() {
    let squeeze = |server: &Server| {
        let mut client = server.client();
        client.run("REPLICAOF NO ONE\nCONFIG SET maxmemory 1 maxmemory-policy allkeys-random");
        assert_eq!(client.run("KEYS *"), "*1 $5 pay:0");
    };
    for files in [&SNAPSHOTS_ONLY[..], &AOF] {
        let primary = Server::with(files);
        primary.client().run(&format!("SET k v\n{}", pay(0..1)));
        let replica = replica_of(&primary, &[]);
        squeeze(&replica);
        squeeze(&Server::open(primary.stop(), files).unwrap());
    }
}
