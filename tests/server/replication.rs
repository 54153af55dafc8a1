//! Replication between tuttidb servers. `random/replication.rs` tests replication with Redis.

use std::io::Write;
use std::net::TcpListener;

use tuttidb_proto::{split_words, write_request};

use crate::support::{Client, Reply, Server, errors, replica_of, wait_until};

pub fn encode(lines: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines
        .lines()
        .for_each(|line| write_request(&mut bytes, &split_words(line.as_bytes()).unwrap()));
    bytes
}

/// Acts as a primary for the next replica that connects. Returns the link, and the replication ID
/// and offset of its PSYNC.
pub fn accept(listener: &TcpListener) -> (Client, [String; 2]) {
    let mut link = Client::over(listener.accept().unwrap().0).unwrap();
    loop {
        let Reply::Array(words) = link.read() else { panic!("a request is an array") };
        match &words[..] {
            [Reply::Bulk(name), Reply::Bulk(id), Reply::Bulk(offset)] if name == b"PSYNC" => {
                return (link, [id, offset].map(|word| String::from_utf8_lossy(word).into()));
            }
            _ => link.stream.write_all(b"+OK\r\n").unwrap(),
        }
    }
}

/// Starts a replica whose primary is the test, and sends it an empty snapshot.
pub fn replica_of_mock_primary() -> (Server, TcpListener, Client) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = Server::with(&[(
        "replicaof",
        &format!("127.0.0.1 {}", listener.local_addr().unwrap().port()),
    )]);
    let (mut link, _) = accept(&listener);
    link.stream.write_all(b"+FULLRESYNC id 0\r\n\n$10\r\nREDIS0003\xff").unwrap();
    replica.client().wait_for_info("master_link_status", "up");
    (replica, listener, link)
}

#[test]
fn a_link_that_breaks_at_any_byte_of_a_transaction_shows_none_of_it() {
    let (replica, listener, mut link) = replica_of_mock_primary();
    let (mut client, transaction) =
        (replica.client(), encode("MULTI\nINCR a\nSELECT 0\nINCR b\nEXEC"));
    for cut in 0..transaction.len() {
        link.stream.write_all(&transaction[..cut]).unwrap();
        link.stream.shutdown(std::net::Shutdown::Write).unwrap();
        let offset;
        (link, [_, offset]) = accept(&listener);
        assert_eq!(offset, (cut * transaction.len() + 1).to_string());
        assert_eq!([client.int("GET a"), client.int("GET b")], [cut as i64; 2]);

        link.stream.write_all(&[b"+CONTINUE\r\n", &transaction[..]].concat()).unwrap();
        wait_until("it is applied", || client.int("GET b") > cut as i64);
    }
}

#[test]
fn the_first_acknowledgement_is_soon_repeated() {
    let (replica, _listener, mut link) = replica_of_mock_primary();
    assert!(link.read_text().contains(" ACK "));
    replica.advance(20);
    assert!(link.read_text().contains(" ACK "));
}

#[test]
fn a_command_that_cannot_be_applied_stops_the_link_and_its_transaction_is_undone() {
    for (command, named) in [("ARSET h 0 x", "'ARSET h'"), ("LPOP a", "'LPOP a': WRONGTYPE")] {
        let (replica, listener, mut link) = replica_of_mock_primary();
        link.stream
            .write_all(&encode(&format!("SET a 1\nMULTI\nINCR a\n{command}\nEXEC\nINCR a")))
            .unwrap();
        let mut client = replica.client();
        client.wait_for_info("master_link_status", "down");
        assert!(client.info("master_link_error").contains(named));
        assert_eq!(client.int("GET a"), 1);
        client.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
        assert_ne!(accept(&listener).1[0], "id", "a resumed stream would stop again");
    }
}

#[test]
fn the_stream_has_only_standard_commands_of_what_committed() {
    let primary = Server::start();
    let (mut client, mut tap) = (primary.client(), primary.client());
    tap.send("SYNC");
    let mut stream = std::io::BufReader::new(tap.stream);
    let mut header = String::new();
    while header.trim().is_empty() {
        std::io::BufRead::read_line(&mut stream, &mut header).unwrap();
    }
    client.run("MULTI\nTX.ATOMIC\nSET gone 1\nPUBLISH c gone\nLPOP gone\nEXEC");
    client.run("MULTI\nTX.REQUIRE EQ 0 EXISTS a\nSET a 1\nPUBLISH c m\nEXEC");
    let expected = encode("MULTI\nSELECT 0\nSET a 1\nPUBLISH c m\nEXEC");
    let mut bytes = vec![0; header.trim()[1..].parse::<usize>().unwrap() + expected.len()];
    std::io::Read::read_exact(&mut stream, &mut bytes).unwrap();
    assert!(bytes.ends_with(&expected), "{}", bytes.escape_ascii());
}

#[test]
fn replicated_writes_touch_watches_and_only_the_primary_deletes_expired_keys() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[]);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    reader.run("WATCH k");
    assert_eq!(writer.run("SET k 1 EX 5\nWAIT 1 0"), ":1");
    assert_eq!(reader.run("MULTI\nEXEC"), "*-1");
    assert_eq!(reader.run("SET k 2"), errors::READONLY);

    replica.advance(9000);
    assert_eq!([reader.run("GET k"), reader.run("DBSIZE")], ["$-1", ":1"]);
    primary.advance(9000);
    wait_until("the primary has deleted it", || reader.int("DBSIZE") == 0);
}

#[test]
fn a_writable_replica_removes_only_the_keys_whose_expiry_its_own_clients_set() {
    let primary = Server::start();
    let replica = replica_of(&primary, &[("replica-read-only", "no")]);
    let (mut writer, mut local) = (primary.client(), replica.client());
    local.run(&(0..500).map(|n| format!("SET own{n} 1 EX 5\n")).collect::<String>());
    local.run("MULTI\nTX.ATOMIC\nDEL own0\nPERSIST own1\nLPOP own2\nEXEC");
    local.run("SET lasting 1 EX 99\nSET taken 1 EX 5");
    assert_eq!(writer.run("SET theirs 1 EX 5\nSET taken 1 EX 6\nWAIT 1 0"), ":1");

    replica.advance(9000);
    wait_until("its own are gone", || local.int("DBSIZE") <= 3);
    assert_eq!(writer.run("PERSIST theirs\nPERSIST taken\nWAIT 1 0"), ":1");
    assert_eq!(local.int("EXISTS lasting theirs taken"), 3);
}

#[test]
fn a_transaction_queued_before_a_demotion_aborts() {
    let (old, new) = (Server::start(), Server::start());
    let (mut client, mut blocked) = (old.client(), old.client());
    blocked.send("BLPOP l 0");
    client.wait_for_info("blocked_clients", "1");
    client.run("MULTI\nSET k 1");
    old.client().run(&format!("REPLICAOF 127.0.0.1 {}", new.address.port()));
    assert!(
        client.run("EXEC").starts_with("-EXECABORT Transaction discarded because of: READONLY")
    );
    assert_eq!(blocked.read_text(), errors::UNBLOCKED_BY_ROLE_CHANGE);
}

#[test]
fn after_a_promotion_a_chain_and_the_old_primary_resume_without_a_snapshot() {
    let first = Server::start();
    let second = replica_of(&first, &[]);
    first.client().run("SELECT 3\nINCR n\nWAIT 1 0");
    let third = replica_of(&second, &[]);
    first.client().run("SELECT 3\nINCR n\nWAIT 1 0");

    let mut promoted = second.client();
    promoted.run("REPLICAOF NO ONE\nSELECT 3\nINCR n");
    first.client().run(&format!("REPLICAOF 127.0.0.1 {}", second.address.port()));
    promoted.wait_for_info("sync_partial_ok", "2");
    assert_eq!(promoted.run("INCR n\nWAIT 2 0"), ":2");
    assert_eq!([&first, &third].map(|server| server.client().run("SELECT 3\nGET n")), ["$1 4"; 2]);
    assert_eq!(promoted.info("sync_full"), "1");
}

#[test]
fn waitaof_counts_replicas_that_have_fsynced_and_their_aof_is_complete() {
    let primary = Server::with(&[("user", "copier on >pw +psync +replconf +ping")]);
    let mut client = primary.client();
    client.run("SET before 1\nCONFIG SET requirepass other");
    let login = [
        ("masteruser", "copier"),
        ("masterauth", "pw"),
        ("appendonly", "yes"),
        ("appendfsync", "no"),
    ];
    let replica = replica_of(&primary, &login);
    assert_eq!(client.run("SET after 1\nWAITAOF 0 1 0"), "*2 :0 :1");
    assert_eq!(Server::open(replica.stop(), &login[2..]).unwrap().client().int("DBSIZE"), 2);
}

#[test]
fn settings_can_refuse_writes_without_a_replica_and_reads_without_a_primary() {
    let primary = Server::with(&[("min-replicas-to-write", "1")]);
    let mut client = primary.client();
    assert_eq!(client.run("SET k 1"), "-NOREPLICAS Not enough good replicas to write.");
    let replica = replica_of(&primary, &[("replica-serve-stale-data", "no")]);
    wait_until("the replica counts", || client.run("SET k 1") == "+OK");
    primary.stop();
    wait_until("reads are refused", || replica.client().run("GET k").starts_with("-MASTERDOWN"));
}

#[test]
fn a_replica_that_does_not_read_is_dropped_and_holds_nobody_up() {
    let primary = Server::with(&[("client-output-buffer-limit", "replica 1mb 0 0")]);
    let (mut client, mut stuck, value) = (primary.client(), primary.client(), "v".repeat(100_000));
    stuck.send("PSYNC ? -1");
    client.wait_for_info("connected_slaves", "1");
    wait_until("it is dropped", || {
        client.call(&["SET", "k", &value]);
        client.info("connected_slaves") == "0"
    });
}

#[test]
fn a_snapshot_can_be_asked_for_without_its_keys() {
    let primary = Server::with(&[("rdbcompression", "no")]);
    let mut client = primary.client();
    client.run("SET some-key 1");
    let library = "#!lua name=some_library\nredis.register_function('f', function() end)";
    client.call(&["FUNCTION", "LOAD", library]);
    client.run("REPLCONF rdb-only 1 rdb-filter-only functions");
    client.send("SYNC");
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut client.stream, &mut bytes).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    assert!(text.contains(library) && !text.contains("some-key"), "{text}");
}
