"""What the Sentinel port says as members fail, return and leave."""

import contextlib
import signal

import pytest
import redis
from members import leader_of, start_group, write
from servers import HOST, PATIENCE, Process, wait_until
from tellers import HERE


@pytest.fixture
def members(launch):
    """The leader comes first, and every Sentinel port knows all three."""
    members = start_group(launch, 3, lambda: ["--group-election-timeout", 400])
    for member in members:
        wait_until("it sees the others", lambda it=member: ask(it, "CKQUORUM").startswith("OK 3 "))
        wait_until("it names a leader", lambda it=member: ask(it, "GET-MASTER-ADDR-BY-NAME"))
    leader = leader_of(members)
    return sorted(members, key=lambda member: member is not leader)


def sentinel(member):
    return redis.Redis(HOST, member.sentinel_port, protocol=2, decode_responses=True, retry=None)


def ask(member, subcommand):
    try:
        return sentinel(member).execute_command("SENTINEL", subcommand, "main")
    except redis.ResponseError as error:
        return str(error)


@contextlib.contextmanager
def events_of(member):
    """Yields a function that reads events until it has met these, in this order."""
    with sentinel(member).pubsub() as events:
        events.psubscribe("*")
        events.get_message(timeout=PATIENCE)

        def expect(*expected):
            for event in expected:
                while "{channel} {data}".format(**events.get_message(timeout=PATIENCE)) != event:
                    pass

        yield expect


def as_replica(member, leader):
    return f"slave {HOST}:{member.port} {HOST} {member.port} @ main {HOST} {leader.port}"


def test_a_failover_is_announced_in_the_words_of_a_real_sentinel(members):
    old, witness, _ = members
    with events_of(witness) as expect:
        old.kill()
        new = leader_of(members)
        expect(
            f"+sdown master main {HOST} {old.port}",
            f"+odown master main {HOST} {old.port} #quorum 2/2",
            f"+switch-master main {HOST} {old.port} {HOST} {new.port}",
            f"+slave {as_replica(old, new)}",
            f"+sdown {as_replica(old, new)}",
        )
        old.start()
        expect(f"-sdown {as_replica(old, new)}")


def test_a_follower_that_fails_and_returns_is_announced(members):
    leader, follower, _ = members
    own_id = sentinel(follower).execute_command("SENTINEL", "MYID")
    as_sentinel = f"sentinel {own_id} {HOST} {follower.sentinel_port} @ main {HOST} {leader.port}"
    with events_of(leader) as expect:
        follower.kill()
        expect(f"+sdown {as_replica(follower, leader)}", f"+sdown {as_sentinel}")
        follower.start()
        expect(f"-sdown {as_replica(follower, leader)}", f"-sdown {as_sentinel}")


def test_a_leader_without_a_majority_is_announced_as_down(members):
    leader, *followers = members
    with events_of(leader) as expect:
        followers[0].kill()
        wait_until("two are left", lambda: ask(leader, "CKQUORUM").startswith("OK 2 usable"))
        followers[1].kill()
        expect(f"+sdown master main {HOST} {leader.port}")
    assert ask(leader, "CKQUORUM").startswith("NOQUORUM 1 usable Sentinels.")


def test_a_removed_member_monitors_nothing_and_lets_its_subscribers_go(members):
    leader, removed, _ = members
    with events_of(leader) as expect, events_of(removed) as expect_there:
        write(members, "GROUP", "REMOVE", removed.address)
        expect(f"+sdown {as_replica(removed, leader)}")
        with pytest.raises(redis.ConnectionError):
            expect_there("nothing")
    for subcommand in ["MASTER", "REPLICAS", "SENTINELS", "CKQUORUM"]:
        assert ask(removed, subcommand) == "No such master with that name"
    assert sentinel(removed).sentinel_masters() == {}
    ports = [(HOST, it.sentinel_port) for it in (removed, leader)]
    assert redis.Sentinel(ports).discover_master("main") == (HOST, leader.port)


def start_listener(launch, protocol, members):
    ports = [it.sentinel_port for it in members]
    return launch(Process, ["node", HERE / "listener.js", protocol, *ports], "subscribed")


def wait_until_it_hears(listener, members, news):
    def hears():
        with contextlib.suppress(redis.RedisError), leader_of(members).client(retry=None) as db:
            db.publish("news", news)
        leaders = [it for it in listener.log.read_text().splitlines() if it.startswith("leader")]
        is_with_leader = leaders[-1] == f"leader {leader_of(members).port}"
        return is_with_leader and f"heard {news}" in listener.log.read_text()

    wait_until(f"node-redis hears '{news}' from the leader", hears)


@pytest.mark.parametrize("protocol", [2, 3])
def test_node_redis_hears_of_each_kind_of_failover(launch, members, protocol):
    listener = start_listener(launch, protocol, members[::-1])
    write(members, "GROUP", "TRANSFER", members[1].address)
    wait_until_it_hears(listener, members, "handed over")
    old = leader_of(members)
    old.kill()
    wait_until_it_hears(listener, members, "killed")


def test_node_redis_hears_that_a_frozen_leader_is_replaced(launch, members):
    listener = start_listener(launch, 3, members[1:])
    members[0].child.send_signal(signal.SIGSTOP)
    wait_until_it_hears(listener, members[1:], "frozen")


def test_node_redis_passes_over_a_removed_member(launch, members):
    members.reverse()
    early = start_listener(launch, 3, members)
    write(members, "GROUP", "REMOVE", members[0].address)
    wait_until("it knows", lambda: sentinel(members[0]).sentinel_masters() == {})
    late = start_listener(launch, 3, members)
    write(members, "GROUP", "TRANSFER")
    for listener in early, late:
        wait_until_it_hears(listener, members, "handed over")
