"""Sends transfers through redis-py's Sentinel client or its cluster client.

Usage: teller.py sentinel|cluster PROTOCOL PORT...
Prints a line for each transfer, and ends after the one in which it gets SIGTERM. In a cluster, the
transfers take turns among the hash tags.
teller.js does the same through ioredis.
"""

import contextlib
import itertools
import signal
import sys
import threading
import time

import redis
from redis.exceptions import ClusterDownError, MovedError
from servers import HOST

TAGS = [f"{{{number}}}" for number in range(16)]
# A cluster client raises whichever of these its last try has met.
OUTAGES = (redis.ConnectionError, redis.TimeoutError, ClusterDownError, MovedError)


def transfer(db, tag, number):
    while True:
        pipe = db.pipeline(transaction=True)
        pipe.execute_command("TX.ONCE", f"{tag}transfer:{number}", 3600)
        with contextlib.suppress(*OUTAGES):
            return pipe.decrby(f"{tag}a", 1).incrby(f"{tag}b", 1).execute()[-1]
        time.sleep(0.01)


def connect(mode, protocol, ports):
    options = {"protocol": protocol}
    if mode == "cluster":
        return redis.RedisCluster(HOST, ports[0], **options)
    sentinels = redis.Sentinel([(HOST, it) for it in ports], sentinel_kwargs=options, **options)
    return sentinels.master_for("main")


if __name__ == "__main__":
    mode, (protocol, *ports) = sys.argv[1], map(int, sys.argv[2:])
    done = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: done.set())
    db, tags = connect(mode, protocol, ports), TAGS if mode == "cluster" else [""]
    for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
        print("moved", transfer(db, tags[number % len(tags)], number), flush=True)
