"""A failover that is run by stock Sentinels."""

import collections
import contextlib
import itertools
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import redis
from servers import HOST, Process, Tuttidb, free_port, wait_until

ACCOUNTS = [f"account:{n}" for n in range(8)]
OPENING = 1000


class Sentinel(Process):
    def __init__(self, directory, primary, program="redis-server"):
        self.port = free_port()
        (directory / "sentinel.conf").write_text(
            f"bind {HOST}\nport {self.port}\n"
            f"sentinel monitor bank {HOST} {primary.port} 2\n"
            "sentinel down-after-milliseconds bank 2000\n"
            "sentinel failover-timeout bank 5000\n"
        )
        super().__init__(directory, [program, "sentinel.conf", "--sentinel"], "+monitor")

    def knows_everyone(self):
        with redis.Redis(HOST, self.port) as client:
            primary, others = client.sentinel_master("bank"), client.sentinel_sentinels("bank")
        # It connects to another Sentinel a moment after it has heard of it.
        return primary["num-slaves"] == sum(not it["is_disconnected"] for it in others) == 2


def transfer_until(done, sentinels, teller, committed, confirmed):
    db = sentinels.master_for("bank", socket_timeout=5, retry=None)
    for number in itertools.count():
        source, target = random.sample(ACCOUNTS, 2)
        name, amount = f"{teller}/{number}", random.randint(1, 9)
        with contextlib.suppress(redis.ConnectionError, redis.TimeoutError):
            # WAIT covers only its own connection's writes, so it goes in the same pipeline.
            pipe = db.pipeline(transaction=False).execute_command("MULTI")
            pipe.hset("ledger", name, f"{source} {target} {amount}")
            pipe.decrby(source, amount).incrby(target, amount).execute_command("EXEC")
            *_, replicas = pipe.wait(2, 100).execute()
            committed.append(name)
            if replicas == 2:
                confirmed.append(name)
        if done.wait(0.002):
            return


def test_a_failover_keeps_the_money_and_every_confirmed_transfer(launch):
    old = launch(Tuttidb)
    replicas = [launch(Tuttidb, "--replicaof", HOST, old.port) for _ in range(2)]
    with old.client() as db:
        db.mset(dict.fromkeys(ACCOUNTS, OPENING))
        assert db.wait(2, 0) == 2
    watchers = [launch(Sentinel, old) for _ in range(3)]
    wait_until("the Sentinels have met", lambda: all(it.knows_everyone() for it in watchers))
    sentinels = redis.Sentinel([(HOST, it.port) for it in watchers])

    def role(server):
        with contextlib.suppress(redis.ConnectionError), server.client() as db:
            return db.role()[0]

    done, committed, confirmed = threading.Event(), [], []
    with ThreadPoolExecutor() as pool:
        tellers = [
            pool.submit(transfer_until, done, sentinels, n, committed, confirmed) for n in range(4)
        ]
        try:
            wait_until("transfers are confirmed", lambda: len(confirmed) > 200)
            old.kill()
            wait_until("a replica takes over", lambda: "master" in map(role, replicas))
            before = len(committed)
            wait_until("transfers resume", lambda: len(committed) > before + 20)
            old.start()
            before = len(confirmed)
            wait_until("the old primary confirms them too", lambda: len(confirmed) > before + 50)
        finally:
            done.set()
    for teller in tellers:
        teller.result()

    primary = sentinels.master_for("bank", decode_responses=True)
    assert primary.pipeline(transaction=False).set("end", 1).wait(2, 0).execute() == [True, 2]
    assert role(old) == "slave"
    ledger = primary.hgetall("ledger")
    assert set(confirmed) <= ledger.keys()
    expected = collections.Counter(dict.fromkeys(ACCOUNTS, OPENING))
    for source, target, amount in map(str.split, ledger.values()):
        expected.update({source: -int(amount), target: int(amount)})
    for db in (server.client() for server in [old, *replicas]):
        assert db.hgetall("ledger") == ledger
        assert {account: int(db.get(account)) for account in ACCOUNTS} == expected


def test_valkeys_sentinel_coordinates_a_failover_of_atomic_servers(launch):
    old = launch(Tuttidb, "--tx-atomic", "yes")
    replicas = [
        launch(Tuttidb, "--tx-atomic", "yes", "--replicaof", HOST, old.port) for _ in range(2)
    ]
    with old.client() as db:
        db.set("key", 1)
        assert db.wait(2, 0) == 2
    watchers = [launch(Sentinel, old, os.environ["VALKEY_9"]) for _ in range(3)]
    wait_until("the Sentinels have met", lambda: all(it.knows_everyone() for it in watchers))

    def has_begun():
        with contextlib.suppress(redis.ResponseError), redis.Redis(HOST, watchers[0].port) as it:
            return it.execute_command("SENTINEL", "FAILOVER", "bank", "COORDINATED")

    wait_until("a replica is good enough", has_begun)
    wait_until("it has switched", lambda: "+switch-master" in watchers[0].log.read_text())
    [new] = [it for it in replicas if it.client().info()["role"] == "master"]
    assert new.client().incr("key") == 2
    wait_until("the old primary follows", lambda: old.client().get("key") == "2")
