"""redis-py's transactions and locks, in both protocols."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

THREADS, ROUNDS = 4, 50


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def db(server, request):
    with server.client(protocol=request.param) as client:
        yield client


def concurrently(step):
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda _: step(), range(THREADS * ROUNDS)))


def test_check_and_set_loses_no_update(db):
    def increment(pipe):
        value = int(pipe.get("counter") or 0)
        pipe.multi()
        pipe.set("counter", value + 1)

    concurrently(lambda: db.transaction(increment, "counter"))
    assert int(db.get("counter")) == THREADS * ROUNDS


def test_each_lowest_member_is_popped_once(db):
    def pop():
        with db.pipeline() as pipe:
            while True:
                try:
                    pipe.watch("queue")
                    [lowest] = pipe.zrange("queue", 0, 0)
                    pipe.multi()
                    assert pipe.zrem("queue", lowest).execute() == [1]
                    return int(lowest)
                except redis.WatchError:
                    continue

    db.zadd("queue", {n: n for n in range(THREADS * ROUNDS)})
    assert sorted(concurrently(pop)) == list(range(THREADS * ROUNDS))


def test_a_touched_watch_raises_watch_error(db):
    with db.pipeline() as pipe:
        pipe.watch("key")
        db.set("key", "theirs")
        pipe.multi()
        with pytest.raises(redis.WatchError):
            pipe.set("key", "ours").execute()
    assert db.get("key") == "theirs"


def test_a_plain_transaction_keeps_what_came_before_an_error(db):
    with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
        db.pipeline().set("key", "new").lpush("key", "item").execute()
    assert db.get("key") == "new"


def test_an_atomic_transaction_rolls_back(db):
    db.set("key", "old")
    connection = db.client_id()
    pipe = db.pipeline().execute_command("TX.ATOMIC").set("key", "new").lpush("key", "item")
    with pytest.raises(redis.exceptions.ExecAbortError, match=r"rolled back: command 3 \(lpush\)"):
        pipe.execute()
    assert (db.get("key"), db.client_id()) == ("old", connection)


def test_a_guarded_durable_transfer_commits_once(server, db):
    def transfer():
        pipe = db.pipeline().execute_command("TX.DURABLE")
        pipe.execute_command("TX.REQUIRE", "GE", 100, "GET", "a")
        return pipe.decrby("a", 100).incrby("b", 100).execute()

    db.set("a", 150)
    connection = db.client_id()
    assert transfer() == ["OK", "OK", 50, 100]
    with pytest.raises(redis.exceptions.ExecAbortError, match="CONDITION not met"):
        transfer()
    assert db.client_id() == connection
    server.crash_and_restart()
    assert server.client().mget("a", "b") == ["50", "100"]


def test_a_lock_admits_one_holder(db):
    def increment():
        with db.lock("lock", timeout=60, sleep=0.001):
            db.set("counter", int(db.get("counter") or 0) + 1)

    concurrently(increment)
    assert int(db.get("counter")) == THREADS * ROUNDS


def test_only_its_holder_extends_or_releases_a_lock(db):
    lock = db.lock("lock", timeout=100)
    assert lock.acquire() and lock.extend(100)
    assert db.ttl("lock") > 100
    assert not db.lock("lock").acquire(blocking=False)
    db.set("lock", "another holder")
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        lock.release()
