//! Requests in every form, good and bad.

use std::io::Write;
use std::net::Shutdown;

use tuttidb_proto::write_request;

use crate::support::{Reply, Server, errors, wait_until};

#[test]
fn a_transaction_sent_byte_by_byte_gets_the_same_replies() {
    let server = Server::start();
    let (mut client, mut other) = (server.client(), server.client());
    for byte in b"MULTI\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4\r\n\r\n\0*\r\n\r\nstrlen 'k'\nexec\r\n"
    {
        client.stream.write_all(&[*byte]).unwrap();
        other.run("PING");
    }
    assert_eq!([(); 4].map(|()| client.read_text()), ["+OK", "+QUEUED", "+QUEUED", "*2 +OK :4"]);
    assert_eq!(client.call(&["GET", "k"]), Reply::Bulk(b"\r\n\0*".into()));
}

#[test]
fn long_and_short_requests_keep_their_words_however_they_are_mixed_and_split() {
    let (server, mut rng) = (Server::start(), fastrand::Rng::with_seed(1));
    let mut client = server.client();
    for _ in 0..10 {
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..20 {
            let len = [5, 8160, 20_000, 150_000][rng.usize(..4)] + rng.usize(..30);
            let word: String = std::iter::repeat_with(|| rng.alphanumeric()).take(len).collect();
            let (request, echo) = (["ECHO", &word], Reply::Bulk(word.clone().into()));
            match rng.u8(..4) {
                0 if len < 60_000 => {
                    stream.extend(format!("{:len$}\r\nECHO {word}\r\n", "").bytes())
                }
                1 => {
                    for request in [&["MULTI"][..], &request, &["EXEC"]] {
                        write_request(&mut stream, request);
                    }
                    expected.extend(["OK", "QUEUED"].map(|it| Reply::Status(it.into())));
                    expected.push(Reply::Array(vec![echo]));
                    continue;
                }
                _ => write_request(&mut stream, &request),
            }
            expected.push(echo);
        }
        for piece in stream.chunks(rng.usize(1000..300_000)) {
            client.stream.write_all(piece).unwrap();
        }
        assert!(expected.iter().all(|reply| client.read() == *reply));
    }
}

#[test]
fn a_malformed_request_gets_an_error_and_ends_only_its_connection() {
    let server = Server::with(&[("proto-max-bulk-len", "1mb")]);
    let mut bystander = server.client();
    for (request, cause) in [
        ("*x\r\n".into(), "invalid multibulk length"),
        ("*3000000000\r\n".into(), "invalid multibulk length"),
        ("*1\r\n$-1\r\n".into(), "invalid bulk length"),
        ("*1\r\n$1048577\r\n".into(), "invalid bulk length"),
        ("*1\r\n+PING\r\n".into(), "expected '$', got '+'"),
        ("SET k \"open\r\n".into(), "unbalanced quotes in request"),
        ("a".repeat(65_537), "too big inline request"),
    ] {
        let mut client = server.client();
        client.run("MULTI\nSET k 1");
        client.stream.write_all(request.as_bytes()).unwrap();
        assert_eq!(client.read_text(), format!("-ERR Protocol error: {cause}"));
        assert!(client.is_closed());
    }
    assert_eq!(bystander.run("DBSIZE"), ":0");
}

#[test]
fn text_echoed_in_an_error_cannot_break_the_framing() {
    let server = Server::start();
    let mut client = server.client();
    for line in [r#""x\r\n+OK" "\r\n:1""#, r#"CLIENT "\r\n+OK""#, r#"CONFIG SET "\n+OK\r\n" 1"#] {
        assert!(client.run(line).starts_with("-ERR"));
        assert_eq!(client.run("PING"), "+PONG");
    }
}

#[test]
fn a_client_may_write_its_whole_pipeline_before_it_reads() {
    let server = Server::start();
    let (mut client, value) = (server.client(), "v".repeat(10_000));
    let count = client.send(&format!("ECHO {value}\n").repeat(2000));
    client.stream.shutdown(Shutdown::Write).unwrap();
    (0..count).for_each(|_| assert_eq!(client.read(), Reply::Bulk(value.clone().into())));
    assert!(client.is_closed());
}

#[test]
fn a_disconnect_before_exec_runs_nothing() {
    let server = Server::start();
    server.client().run("WATCH k\nMULTI\nSET k 1");
    let mut client = server.client();
    client.wait_for_info("connected_clients", "1");
    assert_eq!(
        [client.info("tx_open"), client.info("watched_keys"), client.run("DBSIZE")],
        ["0", "0", ":0"]
    );
}

#[test]
fn what_would_break_the_array_of_exec_cannot_be_queued() {
    let server = Server::start();
    for command in ["CLIENT REPLY OFF", "MONITOR", "SYNC", "PSYNC ? -1"] {
        let mut client = server.client();
        assert_eq!(
            client.run(&format!("MULTI\n{command}")),
            "-ERR Command not allowed inside a transaction"
        );
        assert_eq!(client.run("EXEC"), errors::EXECABORT);
    }
}

#[test]
fn pushes_come_after_the_array_of_exec() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(
        client.run("HELLO 3\nMULTI\nSUBSCRIBE a b\nPUBLISH a x\nEXEC"),
        "*2 >3 $9 subscribe $1 a :1 :1"
    );
    assert_eq!(
        [(); 2].map(|()| client.read_text()),
        [">3 $9 subscribe $1 b :2", ">3 $7 message $1 a $1 x"]
    );
}

#[test]
fn a_client_hears_of_a_write_by_the_blocked_client_that_it_woke() {
    let server = Server::start();
    let (mut client, mut blocked) = (server.client(), server.client());
    blocked.send("BLMOVE from to LEFT LEFT 0");
    client.wait_for_info("blocked_clients", "1");
    assert_eq!(client.run("HELLO 3\nCLIENT TRACKING ON\nLLEN to\nRPUSH from x"), ":1");
    assert_eq!(client.read_text(), ">2 $10 invalidate *1 $2 to");
}

#[test]
fn an_http_request_ends_the_connection_before_its_body_runs() {
    let server = Server::start();
    for head in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: x\r\n"] {
        let mut client = server.client();
        client.stream.write_all(format!("{head}\r\nSET k 1\r\n").as_bytes()).unwrap();
        while client.try_read().is_some() {}
    }
    assert_eq!(server.client().run("DBSIZE"), ":0");
}

#[test]
fn before_auth_requests_must_be_small() {
    let server = Server::with(&[("requirepass", "secret")]);
    for (request, kind) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.stream.write_all(request.as_bytes()).unwrap();
        assert_eq!(
            client.read_text(),
            format!("-ERR Protocol error: unauthenticated {kind} length")
        );
    }
    assert_eq!(server.client().run(&format!("AUTH secret\nSET k {}", "v".repeat(100_000))), "+OK");
}

#[test]
fn a_pipeline_runs_to_its_end_although_its_sender_has_gone() {
    let server = Server::start();
    server.client().send(&"SELECT 0\nINCR n\n".repeat(100));
    let mut client = server.client();
    wait_until("all of it has run", || client.run("GET n") == "$3 100");
}

#[test]
fn a_write_that_a_pause_holds_back_is_dropped_with_its_client() {
    let server = Server::start();
    let (mut client, mut writer) = (server.client(), server.client());
    client.run("CLIENT PAUSE 600000 WRITE");
    writer.send("INCR n");
    client.wait_for_info("blocked_clients", "1");
    drop(writer);
    client.wait_for_info("connected_clients", "1");
    assert_eq!(client.run("CLIENT UNPAUSE\nPING"), "+PONG");
    assert_eq!(client.run("GET n"), "$-1");
}
