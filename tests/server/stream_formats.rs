//! The stream types and effects of Redis 8.6 and 8.8, and the lifetime of idempotent IDs.

use std::fs;

use tempfile::TempDir;
use tuttidb_proto::write_request;

use crate::support::{Client, Reply, Server, wait_until};

const AOF: (&str, &str) = ("appendonly", "yes");

/// Three entries from 9000000000000-0 on, all pending for `c` in the group `g`. The second was sent
/// twice with `IDMP p i`, and the third with `IDMPAUTO q`. IDMP-MAXSIZE is 7.
const FROM_REDIS_8_6: &str = "\
    1a01100000082f79cd90000000000000000000404444000000180003010001010181660200010201000100018176\
    02040102010001010181760204010001000102010201846e616d650501018162028576616c7565060801ff038100\
    00082f79cd900002810000082f79cd900000000003010167810000082f79cd90000203030000082f79cd90000000\
    0000000000006a7d1ca8a2010000010000082f79cd900000000000000000016a7d1ca8a2010000010000082f79cd\
    900000000000000000026a7d1ca8a2010000010101636a7d1ca8a20100006a7d1ca8a2010000030000082f79cd90\
    0000000000000000000000082f79cd900000000000000000010000082f79cd900000000000000000024064070201\
    70010169810000082f79cd90000101710110f8cbfe57ae6c24b2638b80d086efe6cf810000082f79cd9000020201\
    0d0059ae3515e7b54f42";
/// The same, after an XNACK FATAL of the third entry and then the first.
const FROM_REDIS_8_8: &str = "\
    1b01100000082f79cd90000000000000000000404444000000180003010001010181660200010201000100018176\
    02040102010001010181760204010001000102010201846e616d650501018162028576616c7565060801ff038100\
    00082f79cd900002810000082f79cd900000000003010167810000082f79cd90000203030000082f79cd90000000\
    0000000000000000000000000000817fffffffffffffff0000082f79cd900000000000000000016c7d1ca8a20100\
    00010000082f79cd900000000000000000020000000000000000817fffffffffffffff0101636c7d1ca8a2010000\
    6c7d1ca8a2010000010000082f79cd90000000000000000001020000082f79cd900000000000000000020000082f\
    79cd90000000000000000000406407020170010169810000082f79cd90000101710110f8cbfe57ae6c24b2638b80\
    d086efe6cf810000082f79cd90000202010e0043ec1b6716bc8e17";
/// One entry and one group, with nothing that Redis 7.0 lacks.
const PLAIN_FROM_REDIS_8_8: &str = "\
    1b0110000000000000000100000000000000001d1d0000000a000101000101018166020001020100010001817602\
    0401ff0101000100000001010167000081ffffffffffffffff000000406440640000000e00fedfa6ee0e89c0d0";

fn restore(client: &mut Client, hex: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let payload: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
    let reply = client.call(&[&b"RESTORE"[..], b"s", b"0", &payload, b"REPLACE"]);
    assert!(matches!(reply, Reply::Status(_)), "{reply:?}");
    payload
}

fn dump(client: &mut Client) -> Vec<u8> {
    let Reply::Bulk(payload) = client.call(&["DUMP", "s"]) else { panic!("there is no stream") };
    payload
}

#[test]
fn payloads_of_redis_keep_their_iids_and_are_written_back_unchanged() {
    let server = Server::with(&[("rdbcompression", "no")]);
    let mut client = server.client();
    for hex in [FROM_REDIS_8_6, FROM_REDIS_8_8] {
        let payload = restore(&mut client, hex);
        assert_eq!(dump(&mut client)[..payload.len() - 10], payload[..payload.len() - 10]);
        assert_eq!(client.run("XADD s IDMP p i * f v"), "$15 9000000000000-1");
        assert_eq!(client.run("XADD s IDMPAUTO q * b value name 1"), "$15 9000000000000-2");
    }
    let claimed = client.run("XREADGROUP GROUP g d COUNT 1 CLAIM 0 STREAMS s >");
    assert!(claimed.contains("9000000000000-2") && claimed.ends_with(":9223372036854775807"));
}

#[test]
fn a_stream_is_written_as_the_lowest_type_that_holds_it() {
    let server = Server::start();
    let mut client = server.client();
    restore(&mut client, PLAIN_FROM_REDIS_8_8);
    for (commands, tag) in [
        ("PING", 19),
        ("XNACK s g FAIL IDS 1 1 FORCE", 27),
        ("XREADGROUP GROUP g c CLAIM 0 STREAMS s >", 19),
        ("XCFGSET s IDMP-MAXSIZE 5", 26),
        ("XCFGSET s IDMP-MAXSIZE 100", 19),
        ("XADD s IDMP p i * f v", 26),
        ("XNACK s g FAIL IDS 1 1", 27),
        ("MULTI\nTX.ATOMIC\nXGROUP DESTROY s g\nINCR s\nEXEC", 27),
        ("XGROUP DESTROY s g", 26),
    ] {
        client.run(commands);
        assert_eq!(dump(&mut client)[0], tag, "{commands}");
        assert_eq!(client.run("XINFO STREAM s").contains("idmp-duration"), tag != 19);
    }
}

#[test]
fn a_replay_follows_what_redis_decided_about_duplicates() {
    let (dir, mut aof) = (TempDir::new().unwrap(), Vec::new());
    for line in [
        // The iid had not expired when Redis saw it again, though it has by now.
        "XADD s IDMP p i 1-0 f v",
        "XADD s IDMP p i * f v",
        // This one had expired for Redis, though it has not here.
        "XADD s IDMP p j 9000000000000-0 f v",
        "XADD s IDMP p j 9000000000000-1 f v",
        "XIDMPRECORD s p deleted 8000000000000-0",
    ] {
        write_request(&mut aof, &line.split(' ').collect::<Vec<_>>());
    }
    fs::write(dir.path().join("appendonly.aof"), aof).unwrap();
    let server = Server::open(dir.into(), &[AOF]).unwrap();
    let mut client = server.client();
    assert_eq!(client.int("XLEN s"), 3);
    assert_eq!(client.run("XADD s IDMP p j * f v"), "$15 9000000000000-1");
    assert_eq!(client.run("XADD s IDMP p deleted * f v"), "$15 8000000000000-0");
}

/// Gives the stream one iid from each of 200 producers, and returns its size.
fn add_producers(client: &mut Client) -> i64 {
    (0..200).for_each(|n| _ = client.run(&format!("XADD s IDMP producer{n} i MAXLEN 0 * f v")));
    client.int("MEMORY USAGE s")
}

#[test]
fn the_iids_of_an_idle_stream_are_counted_and_then_freed() {
    let server = Server::with(&[AOF]);
    let mut client = server.client();
    client.run("SELECT 3");
    let full = add_producers(&mut client);
    assert!(full > 200 * 100, "{full}");
    client.run("WATCH s");
    server.advance(101_000);
    assert!(client.run("XINFO STREAM s").contains("pids-tracked :0 $12 iids-tracked :0"));
    wait_until("the iids are freed", || {
        server.advance(100);
        client.int("MEMORY USAGE s") < full / 20
    });
    assert_eq!(client.run("MULTI\nEXEC"), "*0");
}

#[test]
fn a_rollback_puts_back_the_iids_that_expired_in_it() {
    let server = Server::start();
    let mut client = server.client();
    client.run("XADD s 1 f v\nXADD s 9000000000000 f v");
    client.run("XIDMPRECORD s p new 9000000000000\nXIDMPRECORD s p old 1");
    let before = dump(&mut client);
    // The first commands push `new` out, and so leave `old` to expire.
    let adds: String = (0..100).map(|n| format!("XADD s IDMP p {n} * f v\n")).collect();
    let reply = client.run(&format!("MULTI\nTX.ATOMIC\n{adds}INCR s\nEXEC"));
    assert!(reply.starts_with("-EXECABORT Transaction rolled back: command 102"), "{reply}");
    assert_eq!(dump(&mut client), before);
}
