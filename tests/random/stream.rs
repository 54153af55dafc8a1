//! After random commands, a stream comes back unchanged from a rollback, a DUMP, the AOF or
//! a replica.

use fastrand::Rng;

use crate::support::{Client, Reply, Server, wait_until};

/// With small nodes, even a short run of commands crosses the boundaries between nodes.
const SMALL_NODES: (&str, &str) = ("stream-node-max-entries", "3");
const AOF: (&str, &str) = ("appendonly", "yes");
/// The fields of XINFO that effects do not carry.
const LOCAL: [&str; 4] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time"];
/// IDs start at this time in the far future, so `*` gives a known ID and no iid expires.
const START: u64 = 9_000_000_000_000;
/// Only released entries have been idle for this long.
const RELEASED: u64 = 1_000_000_000_000;

/// Generates commands on the stream `s`. Some of them fail.
struct History {
    rng: Rng,
    top: u64,
}

impl History {
    fn new() -> Self {
        Self { rng: Rng::with_seed(crate::support::seed()), top: START }
    }

    fn command(&mut self) -> String {
        let rng = &mut self.rng;
        let (id, count) = (self.top.saturating_sub(rng.u64(..12)), rng.usize(1..5));
        let (group, consumer) = (rng.char('g'..='h'), rng.char('a'..='c'));
        let (member, sign) = (format!("{group} {consumer}"), ['~', '='][rng.usize(..2)]);
        let (name, value) = (rng.char('e'..='f'), rng.i64(..) >> rng.u32(..64));
        let policy = ["KEEPREF", "DELREF", "ACKED"][rng.usize(..3)];
        let mode = ["SILENT", "FAIL", "FATAL"][rng.usize(..3)];
        let (ids, iid) = (format!("IDS 3 {} {} {id}", id + 1, id - 1), rng.char('t'..='w'));
        self.top += 1;
        match rng.u8(..38) {
            0..7 => format!("XADD s {} {name} {value}", self.top),
            7 => format!("XADD s MAXLEN {sign} 9 {}-* f x{value} {name} ''", self.top),
            8 => format!("XTRIM s MINID {sign} {}", id.saturating_sub(10)),
            9 => format!("XDEL s {id} {}", id + 1),
            10 => format!("XSETID s {id} ENTRIESADDED {} MAXDELETEDID 1", self.top - START),
            11 => format!("XGROUP CREATE s {group} {id} MKSTREAM"),
            12 => format!("XGROUP SETID s {group} {id} ENTRIESREAD {count}"),
            13 if count == 1 => format!("XGROUP DESTROY s {group}"),
            13 => format!("XGROUP CREATECONSUMER s {member}"),
            14 => format!("XGROUP DELCONSUMER s {member}"),
            15..18 => format!("XREADGROUP GROUP {member} COUNT {count} STREAMS s >"),
            18 => format!("XREADGROUP GROUP {member} NOACK STREAMS s >"),
            19 => format!("XREADGROUP GROUP {member} COUNT {count} STREAMS s 0"),
            20 => format!("XACK s {group} {id} {}", id + 1),
            21 => format!("XCLAIM s {member} 2 {id} {} FORCE IDLE 5 LASTID {id}", id + 1),
            22..24 => format!("XAUTOCLAIM s {member} 3 - COUNT {count}"),
            24 => format!("XTRIM s {policy} MAXLEN {sign} {}", count * 3),
            25 => format!("XDELEX s {policy} {ids}"),
            26 => format!("XACKDEL s {group} {policy} {ids}"),
            27 => format!("XNACK s {group} {mode} {ids} FORCE"),
            28..30 => format!("XNACK s {group} {mode} {ids}"),
            30..32 => format!("XREADGROUP GROUP {member} COUNT {count} CLAIM 4 STREAMS s >"),
            32 if count == 1 => format!("XCFGSET s IDMP-MAXSIZE {}", rng.usize(1..4)),
            32 => format!("XIDMPRECORD s {name} {iid} {id}"),
            33 => format!("XADD s {policy} IDMPAUTO {name} MAXLEN {sign} 12 * {iid} v"),
            _ => format!("XADD s IDMP {name} {iid} * f v"),
        }
    }

    /// Runs commands a millisecond apart, and returns those that succeeded.
    fn run(&mut self, server: &Server, client: &mut Client, len: usize) -> Vec<String> {
        let succeeds = |command: &String| {
            server.advance(1);
            !client.run(command).starts_with('-')
        };
        (0..len).map(|_| self.command()).filter(succeeds).collect()
    }
}

/// XINFO STREAM FULL without the values of the fields in `hidden`, which must be integers.
fn describe(client: &mut Client, key: &str, hidden: &[&str]) -> String {
    let text = client.run(&format!("XINFO STREAM {key} FULL COUNT 0"));
    let words: Vec<&str> = text.split(' ').collect();
    let shown = words.windows(2).filter(|pair| !hidden.contains(&pair[0])).map(|pair| pair[1]);
    shown.collect::<Vec<_>>().join(" ")
}

/// Shows what XINFO does not: the order in which CLAIM takes entries that have been idle for
/// `min_idle`, and the entry that each iid stands for. It works on a copy.
fn probe(client: &mut Client, key: &str, min_idle: u64) -> String {
    client.run(&format!("DEL probe\nCOPY {key} probe"));
    let mut replies = Vec::new();
    for group in ["g", "h"] {
        replies.push(
            client.run(&format!("XREADGROUP GROUP {group} z CLAIM {min_idle} STREAMS probe >")),
        );
    }
    for (name, iid) in ["e", "f"].into_iter().flat_map(|name| ('t'..='w').map(move |it| (name, it)))
    {
        client.run(&format!("DEL probe\nCOPY {key} probe"));
        // After this entry, the ID of a new one does not depend on the clock.
        client.run(&format!("XADD probe NOMKSTREAM {} f v", START * 2));
        replies.push(client.run(&format!("XADD probe NOMKSTREAM IDMP {name} {iid} * f v")));
    }
    let text = replies.join(" ");
    text.split(' ').filter(|word| !word.starts_with(':')).collect::<Vec<_>>().join(" ")
}

fn dump(client: &mut Client) -> Vec<u8> {
    let Reply::Bulk(payload) = client.call(&["DUMP", "s"]) else { panic!("there is no stream") };
    payload.to_vec()
}

#[test]
fn a_rollback_restores_entries_counters_and_groups() {
    let (server, scratch) = (Server::with(&[SMALL_NODES]), Server::with(&[SMALL_NODES]));
    let (mut client, mut other, mut history) = (server.client(), scratch.client(), History::new());
    client.run("SET text v");
    for _ in 0..150 {
        // A second server shows which commands succeed, so that only the last one of the
        // transaction fails.
        let commands = history.run(&scratch, &mut other, 12).join("\n");
        let before = describe(&mut client, "s", &[]) + &probe(&mut client, "s", 0);
        server.advance(7);
        let reply = client.run(&format!("MULTI\nTX.ATOMIC\n{commands}\nLPUSH text x\nEXEC"));
        assert!(reply.starts_with("-EXECABORT Transaction rolled back: command "), "{reply}");
        let after = describe(&mut client, "s", &[]) + &probe(&mut client, "s", 0);
        assert_eq!(after, before, "after undoing:\n{commands}");
        client.run(&commands);
    }
    assert!(client.int("XLEN s") > 0);
}

#[test]
fn a_dump_restores_to_the_same_stream() {
    let server = Server::with(&[SMALL_NODES]);
    let (mut client, mut history) = (server.client(), History::new());
    client.run("XGROUP CREATE s g 0 MKSTREAM");
    for _ in 0..100 {
        let payload = dump(&mut client);
        client.call(&[&b"RESTORE"[..], b"copy", b"0", &payload, b"REPLACE"]);
        let [original, copy] = ["s", "copy"].map(|key| {
            describe(&mut client, key, &["active-time"]) + &probe(&mut client, key, RELEASED)
        });
        assert_eq!(copy, original);
        history.run(&server, &mut client, 15);
    }
}

#[test]
fn replaying_the_aof_gives_the_same_stream_whatever_the_size_of_nodes() {
    let (mut server, mut history) = (Server::with(&[AOF, SMALL_NODES]), History::new());
    for _ in 0..12 {
        let mut client = server.client();
        client.run("CONFIG SET stream-node-max-entries 3");
        history.run(&server, &mut client, 120);
        let before = describe(&mut client, "s", &LOCAL) + &probe(&mut client, "s", 0);
        server = Server::open(server.stop(), &[AOF]).unwrap();
        let mut client = server.client();
        assert_eq!(describe(&mut client, "s", &LOCAL) + &probe(&mut client, "s", 0), before);
    }
}

#[test]
fn a_replica_with_other_settings_holds_the_same_stream() {
    let primary = Server::with(&[SMALL_NODES, ("stream-idmp-maxsize", "2")]);
    let replica = Server::with(&[("replica-read-only", "no"), ("stream-idmp-maxsize", "3")]);
    let (mut client, mut reader, mut history) =
        (primary.client(), replica.client(), History::new());
    client.run(&format!("XADD s {START} f v\nXADD s IDMP e t * f v"));
    history.run(&primary, &mut client, 100);
    let port = client.stream.peer_addr().unwrap().port();
    reader.run(&format!("REPLICAOF 127.0.0.1 {port}"));
    for round in 0..12 {
        client.run(&format!("SET round {round}"));
        wait_until("the replica has caught up", || {
            reader.text("GET round") == Some(round.to_string())
        });
        let [copied, held] = [&mut reader, &mut client]
            .map(|client| describe(client, "s", &LOCAL) + &probe(client, "s", RELEASED));
        assert_eq!(copied, held);
        if round == 5 {
            client.run(&format!("DEL s\nXADD s {START} f v\nXADD s IDMP e t * f v"));
        }
        history.run(&primary, &mut client, 100);
    }
}
