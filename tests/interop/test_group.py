"""Stock Sentinel clients follow a group's leader, with no Sentinel process."""

import signal

import pytest
import redis
from members import leader_of, shows, start_group, write
from servers import HOST, PATIENCE, wait_until
from tellers import IOREDIS, REDIS_PY, Teller

TELLERS = {
    "redis-py-resp2": [*REDIS_PY, "sentinel", 2],
    "redis-py-resp3": [*REDIS_PY, "sentinel", 3],
    "ioredis": [*IOREDIS, "sentinel"],
    "ioredis-detector": [*IOREDIS, "failoverDetector"],
}


@pytest.fixture
def members(launch):
    return start_group(launch, 3)


def start_teller(launch, name, members):
    return launch(Teller, *TELLERS[name], *(it.sentinel_port for it in members))


def check_each_ran_once(teller, members):
    teller.stop()
    seen = teller.balances_seen()
    assert seen == list(range(1, len(seen) + 1))
    for db in (member.client() for member in members):
        wait_until("each member has them all", lambda db=db: shows(db, "b", str(len(seen))))
        wait_until("they are whole", lambda db=db: shows(db, "a", str(-len(seen))))


@pytest.mark.parametrize("name", TELLERS)
def test_no_transfer_is_lost_or_doubled_as_the_leader_changes(launch, members, name):
    teller = start_teller(launch, name, members)
    for _ in range(2):
        old = leader_of(members)
        old.kill()
        teller.wait_for_transfers()
        old.start()
        write(members, "GROUP", "TRANSFER")
        teller.wait_for_transfers()
    check_each_ran_once(teller, members)


def test_ioredis_hears_that_a_frozen_leader_is_replaced(launch, members):
    """A frozen leader closes no connection, so only +switch-master can move the client."""
    old = leader_of(members)
    # Its Sentinel port freezes with it, and is the one that the client asks first.
    members.sort(key=lambda member: member is not old)
    teller = start_teller(launch, "ioredis-detector", members)
    wait_until("it listens", lambda: "subscribed" in teller.log.read_text())
    old.child.send_signal(signal.SIGSTOP)
    teller.wait_for_transfers()
    old.child.send_signal(signal.SIGCONT)
    check_each_ran_once(teller, members)


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_reads_from_the_followers_that_are_up(members, protocol):
    options = {"protocol": protocol, "decode_responses": True}
    addresses = [(HOST, it.sentinel_port) for it in members]
    sentinels = redis.Sentinel(addresses, min_other_sentinels=2, sentinel_kwargs=options, **options)
    reader = sentinels.slave_for("main")

    def lists_the_followers():
        ports = {it.port for it in members if it.info().get("role") == "slave"}
        return {port for _, port in sentinels.discover_slaves("main")} == ports

    def reads_from_a_follower(value):
        write(members, "SET", "key", value)
        wait_until("the followers are listed", lists_the_followers)
        reader.connection_pool.disconnect()
        wait_until("the write arrives", lambda: shows(reader, "key", value))
        return reader.info()["role"] == "slave"

    wait_until("a follower serves it", lambda: reads_from_a_follower("first"))
    leader_of(members).kill()
    wait_until("the last follower serves it", lambda: reads_from_a_follower("second"))
    assert sentinels.discover_slaves("other") == []


@pytest.mark.parametrize("protocol", [2, 3])
def test_subscribers_hear_of_the_new_leader(members, protocol):
    sentinel = redis.Redis(HOST, members[0].sentinel_port, protocol=protocol, decode_responses=True)
    wait_until("it knows a leader", lambda: sentinel.sentinel_get_master_addr_by_name("main"))
    wait_until("it sees the others", lambda: sentinel.info()["master0"]["sentinels"] == 3)
    with sentinel.pubsub() as events:
        events.subscribe("+switch-master", "+sdown")
        events.psubscribe("+s*", "-*")
        while events.get_message(timeout=PATIENCE)["data"] != 4:
            pass
        write(members, "GROUP", "TRANSFER")
        message, by_pattern = (events.get_message(timeout=PATIENCE) for _ in range(2))
    assert (message["channel"], by_pattern["pattern"]) == ("+switch-master", "+s*")
    ports = [it.port for it in members]
    switches = [f"main {HOST} {old} {HOST} {new}" for old in ports for new in ports if old != new]
    assert message["data"] == by_pattern["data"] in switches


def test_without_a_majority_no_leader_is_named(members):
    last = leader_of(members)
    for member in (it for it in members if it is not last):
        member.kill()
    sentinel = redis.Redis(HOST, last.sentinel_port)
    wait_until("it names none", lambda: not sentinel.sentinel_get_master_addr_by_name("main"))
    assert sentinel.sentinel_master("main")["is_sdown"]
    with pytest.raises(redis.sentinel.MasterNotFoundError):
        redis.Sentinel([(HOST, last.sentinel_port)]).discover_master("main")
