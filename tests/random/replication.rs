//! A replica ends up with the data of its primary, whichever of the two is Redis.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use tempfile::TempDir;

use crate::contents::{Contents, Detail};
use crate::exchange::{Kind, as_version_12};
use crate::support::{Client, Process, wait_until};
use crate::{sample, scaled};

struct Node {
    server: Process,
    dir: TempDir,
}

impl Node {
    fn start(kind: Kind) -> Self {
        let dir = TempDir::new().unwrap();
        let mut args = vec!["--save", "", "--appendonly", "no", "--repl-backlog-size", "16mb"];
        if kind != Kind::Tuttidb {
            args.extend(["--repl-diskless-sync-delay", "0"]);
        }
        Self { server: kind.start(dir.path(), &args), dir }
    }

    fn replicate_from(&self, primary: &Self) {
        let order = format!("REPLICAOF 127.0.0.1 {}", primary.server.address.port());
        assert_eq!(self.server.client().run(&order), "+OK");
    }

    fn catch_up_with(&self, primary: &Self) {
        let (mut replica, mut primary) = (self.server.client(), primary.server.client());
        wait_until("the replica has caught up", || {
            let info = replica.text("INFO replication").unwrap();
            assert!(!info.contains("cannot apply"), "{info}");
            let offset = format!("master_repl_offset:{}\r", primary.info("master_repl_offset"));
            info.contains("master_link_status:up") && info.contains(&offset)
        });
    }
}

fn replicate(from: Kind, to: Kind) {
    let (primary, replica, mut random) = (Node::start(from), Node::start(to), from.generator(to));
    let detail = if from == to { Detail::Persisted } else { Detail::Portable };
    let assert_same = |model: &Node, replica: &Node, when: &str| {
        let [held, copied] = [model, replica].map(|n| Contents::of(n.server.client(), detail));
        held.assert_same(&copied, &format!("{when}, from {from:?} to {to:?}"));
    };
    let mut client = primary.server.client();
    sample::fill(&mut client);
    replica.replicate_from(&primary);
    // Redis does not replicate quite everything, so with a Redis primary the reference is a Redis
    // replica.
    let control = (from != Kind::Tuttidb).then(|| Node::start(from));
    control.iter().for_each(|control| control.replicate_from(&primary));
    let (model, links) = (control.as_ref().unwrap_or(&primary), 1 + control.iter().count());
    let assert_copied = |when: &str| {
        control.iter().chain([&replica]).for_each(|node| node.catch_up_with(&primary));
        assert_same(model, &replica, when);
    };
    (0..10).for_each(|_| random.run(&mut client, 30));
    assert_copied("after the full sync");

    for _ in 0..scaled(4) {
        sample::fill(&mut client);
        random.run(&mut client, 400);
        assert_copied("under writes");
    }

    sample::fill(&mut client);
    random.run(&mut client, 100);
    assert_eq!(client.int("CLIENT KILL TYPE replica"), links as i64);
    random.run(&mut client, 300);
    client.wait_for_info("sync_partial_ok", &links.to_string());
    assert_copied("after a broken link");
    assert_eq!(client.info("sync_full"), links.to_string());

    let (mut client, mut random) = (replica.server.client(), to.generator(from));
    assert_eq!(client.run("REPLICAOF NO ONE"), "+OK");
    assert_same(model, &replica, "after the promotion");
    assert_eq!(client.run("SET promoted yes"), "+OK");
    model.replicate_from(&replica);
    // A promoted Redis needs a Redis replica as the reference too, which starts from the same data.
    let control = (to != Kind::Tuttidb).then(|| Node::start(to));
    if let Some(control) = &control {
        control.replicate_from(&replica);
        [control, model].into_iter().for_each(|node| node.catch_up_with(&replica));
    }
    random.run(&mut client, 300);
    control.iter().chain([model]).for_each(|node| node.catch_up_with(&replica));
    assert_same(control.as_ref().unwrap_or(&replica), model, "with the roles exchanged");
}

#[test]
fn tuttidb_follows_tuttidb() {
    replicate(Kind::Tuttidb, Kind::Tuttidb);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn tuttidb_replicates_from_redis_and_takes_over() {
    [7, 72].into_iter().for_each(|version| replicate(Kind::Redis(version), Kind::Tuttidb));
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_replicates_from_tuttidb_and_takes_over() {
    [7, 72].into_iter().for_each(|version| replicate(Kind::Tuttidb, Kind::Redis(version)));
}

/// Acts as a primary: sends a new replica `snapshot`, and then the commands in `stream`.
fn feed_replica(snapshot: &[u8], stream: &str) -> (Node, (TcpListener, TcpStream)) {
    let (listener, replica) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Node::start(Kind::Tuttidb));
    let port = listener.local_addr().unwrap().port();
    replica.server.client().run(&format!("REPLICAOF 127.0.0.1 {port}"));
    let mut link = listener.accept().unwrap().0;
    let mut primary = Client::over(link.try_clone().unwrap()).unwrap();
    loop {
        match primary.read_text().to_uppercase() {
            request if request.contains("PSYNC ") && !request.contains("REPLCONF") => break,
            request if request.ends_with("PING") => link.write_all(b"+PONG\r\n").unwrap(),
            _ => link.write_all(b"+OK\r\n").unwrap(),
        }
    }
    let head = format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), snapshot.len());
    link.write_all(&[head.as_bytes(), snapshot].concat()).unwrap();
    if !stream.is_empty() {
        replica.server.client().wait_for_info("master_link_status", "up");
        primary.send(stream);
    }
    (replica, (listener, link))
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_hash_field_that_expires_stops_the_link_and_its_key_is_named() {
    let redis = Node::start(Kind::Redis(8));
    let snapshot_after = |commands: &str| {
        assert_eq!(redis.server.client().run(&format!("{commands}\nSAVE")), "+OK");
        as_version_12(&redis.dir.path().join("dump.rdb"))
    };
    let expiry = "HPEXPIREAT session 9999999999999 FIELDS 1 a\nSET later 1";
    // The first replica meets the field in the stream, and the second in the snapshot.
    for (before, after) in [("HSET session a 1", expiry), (expiry, "")] {
        let (replica, _sockets) = feed_replica(&snapshot_after(before), after);
        let mut client = replica.server.client();
        wait_until("the link stops", || {
            client.run("INFO replication").contains("master_link_error")
        });
        let error = client.info("master_link_error");
        assert!(error.contains("session"), "{error}");
        assert_eq!(client.info("master_link_status"), "down");
        assert_eq!(client.text("GET later"), None);
    }
}
