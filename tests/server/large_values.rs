//! Large strings, whose replies are sent from the stored pages and not from a copy.

use crate::support::{Client, Reply, Server, wait_until};

const LEN: usize = 3 << 20;

fn store_value(client: &mut Client) -> Vec<u8> {
    let value: Vec<u8> = (0..LEN).map(|index| (index / 1000 % 251) as u8).collect();
    client.call(&[&b"SET"[..], b"big", &value]);
    value
}

fn is_bulk(reply: &Reply, bytes: &[u8]) -> bool {
    matches!(reply, Reply::Bulk(held) if held[..] == *bytes)
}

#[test]
fn a_reply_that_is_read_late_has_the_value_as_it_was() {
    let server = Server::start();
    let (mut reader, mut writer) = (server.client(), server.client());
    let value = store_value(&mut writer);
    reader
        .send(&format!("MULTI\n{}SET started 1\nEXEC\nPING", "GET big\nECHO between\n".repeat(8)));
    wait_until("the reads have run", || writer.int("EXISTS started") == 1);
    writer.run(&format!("SETRANGE big 0 new\nSETRANGE big {} new\nDEL big", LEN - 3));

    (0..18).for_each(|_| _ = reader.read());
    let Reply::Array(replies) = reader.read() else { panic!("EXEC commits") };
    assert!(
        replies[..16].chunks(2).all(|it| is_bulk(&it[0], &value) && is_bulk(&it[1], b"between"))
    );
    assert_eq!(reader.read_text(), "+PONG");
}

#[test]
fn a_rollback_takes_back_a_large_reply_and_a_write_across_pages() {
    let server = Server::start();
    let mut client = server.client();
    let value = store_value(&mut client);
    client.send("GET big");
    let writes = format!("SETRANGE big 65520 0123456789abcdef\nSETBIT big {} 1", LEN * 16);
    client.send(&format!("MULTI\nTX.ATOMIC\nGET big\n{writes}\nGET big\nINCR big\nEXEC\nGET big"));
    assert!(is_bulk(&client.read(), &value));
    (0..7).for_each(|_| _ = client.read());
    assert!(client.read_text().starts_with("-EXECABORT"));
    assert!(is_bulk(&client.read(), &value));
}

#[test]
fn a_receipt_keeps_a_large_reply() {
    let server = Server::with(&[("tx-once-max-reply", "10mb")]);
    let mut client = server.client();
    let value = store_value(&mut client);
    for _ in 0..2 {
        client.send("MULTI\nGET big\nTX.ONCE receipt 60\nGETDEL big\nEXEC");
        (0..4).for_each(|_| _ = client.read());
        let Reply::Array(replies) = client.read() else { panic!("EXEC answers") };
        assert!(is_bulk(&replies[0], &value) && is_bulk(&replies[2], &value));
    }
}

#[test]
fn a_large_string_survives_a_snapshot_with_or_without_compression() {
    for compresses in ["yes", "no"] {
        let server = Server::with(&[("rdbcompression", compresses)]);
        let value = store_value(&mut server.client());
        assert_eq!(server.client().run("SAVE"), "+OK");
        let after = Server::open(server.stop(), &[]).unwrap();
        assert!(is_bulk(&after.client().call(&["GET", "big"]), &value));
    }
}

#[test]
fn a_large_reply_counts_against_the_output_limit() {
    let server = Server::with(&[("client-output-buffer-limit", "normal 1mb 0 0")]);
    let mut client = server.client();
    store_value(&mut client);
    client.send("GET big");
    assert!(client.is_closed());
}
