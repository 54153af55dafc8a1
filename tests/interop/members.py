"""Members of a group, for the tests to talk to."""

import contextlib

import redis
from servers import HOST, Tuttidb, free_port, wait_until


class Member(Tuttidb):
    def __init__(self, directory, address, *flags):
        self.address, self.sentinel_port = address, free_port()
        own = ["--group-address", address, "--sentinel-port", self.sentinel_port]
        super().__init__(directory, *own, "--group-election-timeout", 150, *flags)

    def info(self):
        """Empty while the member is down."""
        with contextlib.suppress(redis.ConnectionError), self.client(retry=None) as db:
            return db.info()
        return {}

    def leads(self):
        return self.info().get("role") == "master"


def new_address():
    return f"{HOST}:{free_port()}"


def start_group(launch, size, flags=list):
    """`flags` is called once for each member."""
    addresses = [new_address() for _ in range(size)]
    return [launch(Member, it, "--group-members", *addresses, *flags()) for it in addresses]


def leader_of(members):
    return wait_until("a member leads", lambda: next(filter(Member.leads, members), None))


def shows(db, key, value):
    with contextlib.suppress(redis.ConnectionError, redis.exceptions.MasterDownError):
        return db.get(key) == value


def write(members, *command):
    """Sends a command to the leader until it succeeds. It may run more than once."""

    def attempt():
        with contextlib.suppress(redis.RedisError), leader_of(members).client(retry=None) as db:
            return db.execute_command(*command)

    wait_until(f"{command} succeeds", attempt)
