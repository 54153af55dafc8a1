"""Sends transfers to a group through redis-py's Sentinel client, for test_group.py.

Usage: teller.py PROTOCOL SENTINEL_PORT...
Prints a line for each transfer, and ends after the one in which it gets SIGTERM.
teller.js does the same through ioredis.
"""

import contextlib
import itertools
import signal
import sys
import threading
import time

import redis
from servers import HOST


def transfer(db, number):
    while True:
        pipe = db.pipeline().execute_command("TX.ONCE", f"transfer:{number}", 3600)
        with contextlib.suppress(redis.ConnectionError, redis.TimeoutError):
            return pipe.decrby("a", 1).incrby("b", 1).execute()[-1]
        time.sleep(0.01)


if __name__ == "__main__":
    protocol, *ports = map(int, sys.argv[1:])
    done, options = threading.Event(), {"protocol": protocol}
    signal.signal(signal.SIGTERM, lambda *_: done.set())
    sentinels = redis.Sentinel([(HOST, it) for it in ports], sentinel_kwargs=options, **options)
    db = sentinels.master_for("main")
    for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
        print("moved", transfer(db, number), flush=True)
