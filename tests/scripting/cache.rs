//! The script cache evicts old scripts, so that it never crowds out keys.

use crate::support::{Client, Reply, Server};

const SMALL_CACHE: [(&str, &str); 2] = [("maxmemory", "8mb"), ("maxmemory-policy", "allkeys-lru")];

fn eval(client: &mut Client, numbers: std::ops::Range<i64>, len: usize) {
    for number in numbers {
        let script = format!("return {number} --{}", "x".repeat(len));
        assert_eq!(client.call(&["EVAL", &script, "0"]), Reply::Int(number));
    }
}

/// Runs a script that returns its own digest.
fn digest(client: &mut Client, name: &str) -> (String, String) {
    let script = format!("\"return redis.sha1hex(ARGV[1]) --{name}\"");
    (client.text(&format!("EVAL {script} 0 {script}")).unwrap(), script)
}

#[test]
fn ever_new_scripts_evict_no_key_however_large_they_are() {
    for (count, len) in [(5000, 2000), (120, 100_000), (4, 2_500_000)] {
        let server = Server::with(&SMALL_CACHE);
        let mut client = server.client();
        (0..100).for_each(|key| _ = client.run(&format!("SET {key} v")));
        eval(&mut client, 0..count, len);
        assert_eq!(client.run("SET k v\nDBSIZE"), ":101");
    }
}

#[test]
fn the_scripts_used_least_recently_go_and_loaded_ones_stay() {
    let server = Server::start();
    let mut client = server.client();
    let [(used, _), (unused, _), (promoted, source)] =
        ["used", "unused", "promoted"].map(|name| digest(&mut client, name));
    client.run(&format!("SCRIPT LOAD {source}"));
    let loaded = client.text("SCRIPT LOAD 'return 1'").unwrap();
    let exists = format!("SCRIPT EXISTS {used} {unused} {promoted} {loaded}");
    eval(&mut client, 0..498, 0);
    assert_eq!(client.run(&exists), "*4 :1 :1 :1 :1");
    client.run(&format!("EVALSHA {used} 0 x\nEVAL 'return 1' 0"));
    eval(&mut client, 498..600, 0);
    assert_eq!(client.run(&exists), "*4 :1 :0 :1 :1");
    eval(&mut client, 600..1100, 0);
    assert_eq!(client.run(&exists), "*4 :0 :0 :1 :1");
    assert_eq!(client.info("number_of_cached_scripts"), "502");
}

#[test]
fn a_transaction_does_not_evict_a_script_that_it_has_queued() {
    let server = Server::start();
    let mut client = server.client();
    let (digest, _) = digest(&mut client, "queued");
    let others: String = (0..600).map(|n| format!("EVAL 'return {n}' 0\n")).collect();
    let reply = client.run(&format!("MULTI\n{others}EVALSHA {digest} 0 x\nEXEC"));
    assert!(reply.starts_with("*601") && !reply.contains("NOSCRIPT"), "{reply}");
    assert_eq!(client.info("number_of_cached_scripts"), "500");
}

#[test]
fn a_lower_maxmemory_evicts_scripts_before_keys() {
    let server = Server::with(&[("maxmemory-policy", "allkeys-lru")]);
    let mut client = server.client();
    client.run("SET k v");
    eval(&mut client, 0..100, 100_000);
    assert_eq!(client.run("CONFIG SET maxmemory 8mb\nSET other v\nDBSIZE"), ":2");
}

#[test]
fn cached_scripts_leave_room_in_luas_own_memory() {
    let server = Server::with(&[("lua-max-memory", "8mb")]);
    let mut client = server.client();
    for number in 0..120 {
        let script = format!("return #'{number:03}{}'", "x".repeat(99_997));
        assert_eq!(client.call(&["EVAL", &script, "0"]), Reply::Int(100_000));
    }
}

#[test]
fn the_sources_of_loaded_scripts_count_towards_the_memory_limit() {
    let server = Server::with(&[("lua-max-memory", "2mb")]);
    let mut client = server.client();
    let mut load = |number: usize| {
        let comment = format!("--{number}{}", "x".repeat(600_000));
        matches!(client.call(&["SCRIPT", "LOAD", &comment]), Reply::Bulk(_))
    };
    assert_eq!([0, 1, 2, 3].map(&mut load), [true, true, true, false]);
    server.client().run("SCRIPT FLUSH");
    assert!(load(3));
}
