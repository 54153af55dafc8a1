"""Stock cluster clients and tools, while slots move and leaders die."""

import csv
import os
from pathlib import Path

import pytest
import redis
from members import leader_of, shows
from redis.cluster import LoadBalancingStrategy
from servers import HOST, run, wait_until
from shards import STEADY, add_shard, addresses, cluster_client, create_cluster, served_by
from teller import TAGS
from tellers import IOREDIS, REDIS_PY, Teller

TELLERS = {
    "redis-py-resp2": [*REDIS_PY, "cluster", 2],
    "redis-py-resp3": [*REDIS_PY, "cluster", 3],
    "ioredis": [*IOREDIS, "cluster"],
}


@pytest.fixture
def nodes(launch):
    return create_cluster(launch, 3)


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture
def db(nodes, protocol):
    with cluster_client(nodes, protocol=protocol) as db:
        yield db


def calls(node, command):
    with node.client() as db:
        return db.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


def serving_leader(shard):
    """Returns the leader, once it has run a transfer."""
    before = {node: calls(node, "incrby") for node in shard}

    def has_served(leader):
        return calls(leader, "incrby") > before[leader] and leader

    return wait_until("the leader runs a transfer", lambda: has_served(leader_of(shard)))


@pytest.mark.parametrize("name", TELLERS)
def test_no_transfer_is_lost_or_doubled_as_slots_move_and_leaders_die(launch, name):
    old = create_cluster(launch, 1, replicas=2)
    teller = launch(Teller, *TELLERS[name], old[0].port)
    teller.wait_for_transfers(len(TAGS))
    new = add_shard(launch, old, replicas=2)
    assert 0 < len(served_by(new, TAGS)) < len(TAGS)
    # The old shard also keeps the slot map.
    for shard in [new, old]:
        serving_leader(shard).kill()
        teller.wait_for_transfers(len(TAGS))
    teller.stop()

    # A second teller sends the same transfers. Its first ones meet receipts from before the move.
    survivor = leader_of(old)
    second = launch(Teller, *TELLERS[name], survivor.port)
    second.wait_for_transfers(len(TAGS))
    second.stop()

    runs = [teller.balances_seen(), second.balances_seen()]
    for seen in runs:
        assert seen == [1 + number // len(TAGS) for number in range(len(seen))]
    db, seen = cluster_client([survivor]), max(runs, key=len)
    for number, tag in enumerate(TAGS):
        total = seen[number :: len(TAGS)][-1]
        assert db.mget(f"{tag}a", f"{tag}b") == [str(-total), str(total)]


def test_tx_atomic_and_tx_durable_are_routed_by_their_key(db):
    def start(guarantee, tag):
        return db.pipeline(transaction=True).execute_command(guarantee, f"{tag}a").incr(f"{tag}a")

    for tag in TAGS:
        assert start("TX.DURABLE", tag).execute() == ["OK", 1]
        assert start("TX.ATOMIC", tag).execute() == ["OK", 2]
        with pytest.raises(redis.exceptions.ExecAbortError, match="rolled back"):
            start("TX.ATOMIC", tag).lpush(f"{tag}a", "item").execute()
        assert db.get(f"{tag}a") == "2"


def test_a_watch_loop_starts_again_after_a_write_and_after_a_move(launch, protocol):
    old = create_cluster(launch, 1)
    db, key, seen, new = cluster_client(old, protocol=protocol), "a", [], []

    def double(pipe):
        seen.append(int(pipe.get(key)))
        if len(seen) == 1:
            db.incr(key)
        elif len(seen) == 2:
            new.extend(add_shard(launch, old))
        pipe.multi()
        pipe.set(key, 2 * seen[-1])

    db.set(key, 1)
    db.transaction(double, key)
    assert seen == [1, 2, 2]
    assert new[0].client().get(key) == "4"


def test_a_script_runs_on_each_shard_and_on_a_new_one(launch, nodes, db):
    source = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])"
    script = db.register_script(source)
    assert [script([f"{tag}a", f"{tag}b"]) for tag in TAGS] == [1] * len(TAGS)
    assert served_by(add_shard(launch, nodes), TAGS)
    assert [script([f"{tag}a", f"{tag}b"]) for tag in TAGS] == [2] * len(TAGS)


def test_commands_on_all_keys_reach_each_shard(nodes, db):
    keys = [f"key:{number}" for number in range(100)]
    db.mset_nonatomic(dict.fromkeys(keys, 1))
    assert all(node.client().dbsize() for node in nodes)
    assert sorted(db.scan_iter(count=7)) == sorted(keys)
    assert db.dbsize(target_nodes=db.PRIMARIES) == len(keys)
    db.flushall()
    assert [node.client().dbsize() for node in nodes] == [0] * len(nodes)


def next_message(get_message):
    message = wait_until("a message arrives", lambda: get_message(timeout=0.1))
    return message["type"], message["data"]


def test_publish_reaches_each_shard(nodes, db):
    subscribers = [db.pubsub(host=HOST, port=node.port) for node in nodes]
    for subscriber in subscribers:
        subscriber.subscribe("news")
        assert next_message(subscriber.get_message) == ("subscribe", 1)
    for node in db.get_nodes():
        db.publish("news", node.name, target_nodes=node)
        for subscriber in subscribers:
            assert next_message(subscriber.get_message) == ("message", node.name)


def test_a_shard_channel_follows_its_slot(launch, protocol):
    old = create_cluster(launch, 1)
    db, channel = cluster_client(old, protocol=protocol), "a"
    subscriber = db.pubsub()
    subscriber.ssubscribe(channel)
    assert next_message(subscriber.get_sharded_message) == ("ssubscribe", 1)
    assert db.spublish(channel, "before") == 1
    assert next_message(subscriber.get_sharded_message) == ("smessage", "before")

    assert served_by(add_shard(launch, old), [channel])
    assert next_message(subscriber.get_sharded_message) == ("sunsubscribe", 0)
    # redis-py subscribes again by itself, once a redirect has corrected its map.
    wait_until("the subscriber is back", lambda: db.spublish(channel, "after"))
    subscriber.ignore_subscribe_messages = True
    assert next_message(subscriber.get_sharded_message) == ("smessage", "after")


def test_redis_py_reads_from_replicas(launch, protocol):
    shard = create_cluster(launch, 1, replicas=2, flags=STEADY)
    strategy = LoadBalancingStrategy.ROUND_ROBIN_REPLICAS
    db = cluster_client(shard, protocol=protocol, load_balancing_strategy=strategy)
    db.set("key", "value")

    def each_follower_has_served():
        followers = [node for node in shard if not node.leads()]
        return shows(db, "key", "value") and all(calls(node, "get") for node in followers)

    wait_until("each follower has served a read", each_follower_has_served)


@pytest.mark.parametrize("peer", ["REDIS_7", "REDIS_8"])
def test_redis_cli_checks_the_cluster_and_follows_redirects(launch, peer):
    cli = Path(os.environ[peer]).with_name("redis-cli")
    nodes = create_cluster(launch, 2, replicas=2, flags=STEADY)
    commands = "".join(f"SET {tag}a 1\n" for tag in TAGS)
    assert run(cli, "-c", "-h", HOST, "-p", nodes[0].port, input=commands).count("OK") == len(TAGS)
    for address in addresses(nodes):
        output = run(cli, "--cluster", "check", address)
        assert f"[OK] {len(TAGS)} keys in 2 masters." in output
        assert "[OK] All nodes agree about slots configuration." in output
        assert "[OK] All 16384 slots covered." in output
        assert output.count("2 additional replica(s)") == 2


@pytest.mark.parametrize("peer", ["REDIS_7", "REDIS_8"])
def test_redis_benchmark_runs_all_its_tests_on_each_shard(nodes, peer):
    benchmark = Path(os.environ[peer]).with_name("redis-benchmark")
    load = f"--cluster -h {HOST} -p {nodes[0].port} -c 6 -n 120 -P 4 --csv"
    for node in nodes:
        node.client(protocol=2).config_resetstat()
    output = run(benchmark, *load.split())
    assert "WARNING" not in output
    tests = {row[0] for row in csv.reader(output.splitlines()) if row}
    assert {"PING_INLINE", "SET", "GET", "ZPOPMIN", "MSET (10 keys)"} <= tests
    for db in (node.client(protocol=2) for node in nodes):
        assert db.dbsize() > 0
        assert db.info("errorstats") == {}
