//! A shard of one has no group to outvote its clock, so the other shards do.

use std::net::TcpListener;
use std::time::Duration;

use tempfile::TempDir;
use tuttidb::testing::Clock;
use tuttidb::{Database, Settings};

use crate::support::cluster::tool;
use crate::support::group::Port;
use crate::support::{Client, block_on, wait_until};
use crate::{MOVES, assert_has};

const HOUR: Duration = Duration::from_secs(3600);

/// A server in this process, so that it can have a clock of its own.
struct Shard {
    address: String,
    _parts: (Database, TempDir, [Port; 2]),
}

impl Shard {
    fn start(clock: &Clock) -> Self {
        let (dir, ports) = (TempDir::new().unwrap(), [Port::reserve(), Port::reserve()]);
        let [address, group_address] = [0, 1].map(|at| format!("127.0.0.1:{}", ports[at].number));
        let settings = || {
            Settings::default()
                .persistent(&dir)?
                .set("port", ports[0].number)?
                .set("cluster-enabled", "yes")?
                .set("group-address", &group_address)?
                .set("group-election-timeout", 200)
        };
        let db = block_on(Database::open(settings().unwrap().clock(clock))).unwrap();
        db.serve(TcpListener::bind(&address).unwrap()).unwrap();
        Self { address, _parts: (db, dir, ports) }
    }

    fn client(&self) -> Client {
        Client::connect(self.address.parse().unwrap()).unwrap()
    }
}

fn clocks() -> (Clock, Clock) {
    let (right, ahead) = (Clock::new(), Clock::new());
    ahead.set(right.now() + 2 * HOUR);
    (right, ahead)
}

#[test]
fn keys_keep_their_time_on_a_shard_whose_clock_is_ahead_of_two_others() {
    let (right, ahead) = clocks();
    let shards = [&right, &right, &ahead].map(Shard::start);
    let [first, second, third] = [0, 1, 2].map(|place| &shards[place].address);
    tool(&format!("create {first}")).unwrap();
    assert_eq!(shards[0].client().run(&format!("SET {MOVES} 1 EX 3600")), "+OK");
    tool(&format!("add {first} {second} {third}")).unwrap();
    tool(&format!("rebalance {first}")).unwrap();
    let read = format!("TTL {MOVES}");
    assert_eq!(shards[2].client().run(&read), ":3600");
    ahead.set(right.now() - HOUR);
    assert_eq!(shards[2].client().run(&read), ":3600");
}

#[test]
fn no_slot_moves_between_two_shards_whose_clocks_differ() {
    let (right, ahead) = clocks();
    let shards = [&right, &ahead].map(Shard::start);
    let [first, second] = [0, 1].map(|place| &shards[place].address);
    tool(&format!("create {first}")).unwrap();
    assert_eq!(shards[0].client().run(&format!("SET {MOVES} 1 EX 3600")), "+OK");
    tool(&format!("add {first} {second}")).unwrap();
    let refusal = tool(&format!("rebalance {first} --timeout 2")).unwrap_err();
    assert_has(&refusal, "the clocks of the two shards differ by 7200 s");

    ahead.set(right.now());
    let read = format!("TTL {MOVES}");
    wait_until("the key has moved", || shards[1].client().run(&read) == ":3600");
}
