//! The fields of INFO that monitoring tools read.

use crate::support::{Client, Server};

fn number(client: &mut Client, field: &str) -> f64 {
    client.info(field).parse().unwrap()
}

#[test]
fn traffic_is_counted_until_the_statistics_are_reset() {
    let server = Server::start();
    let mut client = server.client();
    client.run(&format!("SET a {}\nGET a\nGET a", "x".repeat(100_000)));
    assert!((100_000.0..101_000.0).contains(&number(&mut client, "total_net_input_bytes")));
    assert!((200_000.0..220_000.0).contains(&number(&mut client, "total_net_output_bytes")));
    assert_eq!(client.info("total_net_repl_output_bytes"), "0");
    server.advance_until("a rate shows", || number(&mut client, "instantaneous_input_kbps") > 0.0);
    client.run("CONFIG RESETSTAT");
    assert!(number(&mut client, "total_net_input_bytes") < 1000.0);
}

#[test]
fn the_version_of_redis_that_is_reported_can_be_set() {
    for (settings, version) in [(&[][..], "8.6.2"), (&[("redis-version", "7.2.4")], "7.2.4")] {
        let server = Server::with(settings);
        let mut client = server.client();
        assert_eq!(client.info("redis_version"), version);
        assert!(client.run("HELLO").contains(&format!("version $5 {version}")));
        #[cfg(feature = "lua")]
        assert_eq!(client.text("EVAL 'return redis.REDIS_VERSION' 0").unwrap(), version);
    }
    assert!(tuttidb::Settings::default().set("redis-version", "latest").is_err());
}

#[test]
fn clients_are_counted_by_what_they_do() {
    let server = Server::start();
    let [mut client, mut first, mut second, mut listener] = [(); 4].map(|()| server.client());
    first.run("WATCH a b c");
    second.run("WATCH a");
    listener.run("SUBSCRIBE news");
    first.send("BLPOP list 0");
    second.send("BLPOP list 1000");
    client.wait_for_info("blocked_clients", "2");
    let fields =
        ["watching_clients", "total_watched_keys", "pubsub_clients", "clients_in_timeout_table"];
    assert_eq!(fields.map(|field| client.info(field)), ["2", "3", "1", "1"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_small_database_does_not_look_fragmented() {
    let dir = tempfile::TempDir::new().unwrap();
    let server = crate::support::Process::tuttidb(dir.path(), &[]);
    let mut client = server.client();
    client.run("SET a 1");
    let ratio = number(&mut client, "mem_fragmentation_ratio");
    assert!((0.9..1.5).contains(&ratio), "{ratio}");
    assert!(number(&mut client, "total_system_memory") > number(&mut client, "used_memory_rss"));
}

#[test]
fn a_move_or_a_last_pop_counts_as_one_change() {
    let server = Server::start();
    let mut client = server.client();
    client.run("RPUSH a x\nLMOVE a b LEFT LEFT\nLPOP b");
    assert_eq!(client.info("rdb_changes_since_last_save"), "3");
}

#[test]
fn info_tells_when_a_large_value_has_been_freed() {
    let server = Server::start();
    let mut client = server.client();
    // The start leaves something to be freed too.
    client.wait_for_info("lazyfree_pending_objects", "0");
    let members: String = (0..5000).map(|n| format!(" m{n}")).collect();
    let info = client.run(&format!("SADD s{members}\nMULTI\nUNLINK s\nINFO memory\nEXEC"));
    assert!(info.contains(" lazyfree_pending_objects:1 "), "{info}");
    client.wait_for_info("lazyfree_pending_objects", "0");
    assert_eq!(client.info("mem_not_counted_for_evict"), "0");
}

#[test]
fn a_command_that_waits_is_timed_once() {
    let server = Server::start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    waiter.send("BLPOP l 0");
    client.wait_for_info("blocked_clients", "1");
    assert!(client.run("RPUSH l x\nLATENCY HISTOGRAM blpop").contains("calls :1 "));
}

#[test]
fn commands_that_are_timed_by_sample_are_all_counted_and_see_the_time() {
    let server = Server::start();
    let mut client = server.client();
    client.run(&"SET k 1\nGET k\n".repeat(1500));
    for _ in 0..20 {
        assert_eq!(client.run("SET k 1 PX 5\nGET k"), "$1 1");
        server.advance(6);
        assert_eq!(client.run("GET k"), "$-1");
    }
    assert!(client.info("cmdstat_get").starts_with("calls=1540,"));
}

#[test]
fn what_write_commands_read_counts_as_hits_and_misses() {
    let server = Server::start();
    let mut client = server.client();
    client.run("SET a 1 GET\nGETEX a PERSIST\nCOPY a b\nGETSET b 2\nGETDEL c\nSUNIONSTORE d e f");
    client.run("INCR a\nSET a 1 NX\nEXPIRE a 9\nRENAME a z");
    assert_eq!([client.info("keyspace_hits"), client.info("keyspace_misses")], ["3", "4"]);
}

#[test]
fn an_exec_that_answers_with_an_error_counts_as_failed() {
    let server = Server::start();
    let mut client = server.client();
    client.run("MULTI\nGET\nEXEC\nWATCH k\nSET k 1\nMULTI\nEXEC\nMULTI\nEXEC");
    let line = client.info("cmdstat_exec");
    assert!(line.starts_with("calls=3,") && line.ends_with("failed_calls=1"), "{line}");
}
