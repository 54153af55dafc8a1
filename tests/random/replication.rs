//! A replica ends up with the data of its primary, whichever of the two is Redis or Valkey.

use tempfile::TempDir;

use crate::contents::{Contents, Detail};
use crate::route::{Kind, Route};
use crate::support::{Client, Process, wait_until};
use crate::{sample, scaled};

struct ServerInDir {
    server: Process,
    _dir: TempDir,
}

impl ServerInDir {
    fn start(kind: Kind) -> Self {
        let dir = TempDir::new().unwrap();
        let mut args = vec!["--save", "", "--appendonly", "no", "--repl-backlog-size", "16mb"];
        if kind != Kind::Tuttidb {
            args.extend(["--repl-diskless-sync-delay", "0"]);
        }
        Self { server: kind.start(dir.path(), &args), _dir: dir }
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

fn replicate(route: Route) {
    println!("{route:?}");
    let Route { from, to, .. } = route;
    let (primary, replica, mut random) =
        (ServerInDir::start(from), ServerInDir::start(to), route.generator());
    let detail = if from == to { Detail::Persisted } else { Detail::Portable };
    let assert_same = |model: &ServerInDir, replica: &ServerInDir, when: &str| {
        let [held, copied] = [model, replica].map(|n| Contents::of(n.server.client(), detail));
        held.assert_same(&copied, &format!("{when}, on {route:?}"));
    };
    let mut client = primary.server.client();
    route.fill(&mut client);
    replica.replicate_from(&primary);
    // Redis does not replicate quite everything, so with a Redis primary the reference is a Redis
    // replica.
    let control = (from != Kind::Tuttidb).then(|| ServerInDir::start(from));
    control.iter().for_each(|control| control.replicate_from(&primary));
    let (model, links) = (control.as_ref().unwrap_or(&primary), 1 + control.iter().count());
    let assert_copied = |when: &str| {
        control.iter().chain([&replica]).for_each(|node| node.catch_up_with(&primary));
        assert_same(model, &replica, when);
    };
    (0..10).for_each(|_| random.run(&mut client, 30));
    assert_copied("after the full sync");

    for _ in 0..scaled(4) {
        route.fill(&mut client);
        random.run(&mut client, 400);
        assert_copied("under writes");
    }

    route.fill(&mut client);
    random.run(&mut client, 100);
    // A FLUSHALL may have cut the first sync short, so these can be more than one for each link.
    let syncs = |client: &mut Client| {
        ["sync_full", "sync_partial_ok"].map(|name| client.info(name).parse::<usize>().unwrap())
    };
    let [full, partial] = syncs(&mut client);
    assert_eq!(client.int("CLIENT KILL TYPE replica"), links as i64);
    random.run(&mut client, 300);
    assert_copied("after a broken link");
    assert_eq!(syncs(&mut client), [full, partial + links]);

    let (mut client, mut random) = (replica.server.client(), route.reversed().generator());
    assert_eq!(client.run("REPLICAOF NO ONE"), "+OK");
    assert_same(model, &replica, "after the promotion");
    assert_eq!(client.run("SET promoted yes"), "+OK");
    model.replicate_from(&replica);
    // A promoted Redis needs a Redis replica as the reference too, which starts from the same data.
    let control = (to != Kind::Tuttidb).then(|| ServerInDir::start(to));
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
    replicate(Route { from: Kind::Tuttidb, to: Kind::Tuttidb, has_field_expiry: true });
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn tuttidb_replicates_from_redis_and_takes_over() {
    Route::inward().for_each(replicate);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_replicates_from_tuttidb_and_takes_over() {
    Route::outward().for_each(replicate);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_type_that_tuttidb_lacks_stops_the_link_and_its_key_is_named() {
    for (command, kind) in sample::FOREIGN_TYPES {
        let [redis, early, late] =
            [Kind::Redis(8), Kind::Tuttidb, Kind::Tuttidb].map(ServerInDir::start);
        // One replica meets the key in the stream, and the other in the snapshot.
        early.replicate_from(&redis);
        early.catch_up_with(&redis);
        redis.server.client().run(&format!("{command}\nSET later 1"));
        late.server.client().run("SET own 1");
        late.replicate_from(&redis);
        for replica in [&early, &late] {
            let mut client = replica.server.client();
            wait_until("the link stops", || {
                client.run("INFO replication").contains("master_link_error")
            });
            let error = client.info("master_link_error");
            assert!(error.contains("foreign'") && error.contains(kind), "{error}");
            assert_eq!(client.info("master_link_status"), "down");
            assert_eq!(client.text("GET later"), None);
        }
        assert_eq!(late.server.client().text("GET own").as_deref(), Some("1"));
    }
}
