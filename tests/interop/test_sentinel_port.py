"""The bytes that a member's Sentinel port answers with, beside those of a real Sentinel."""

import contextlib
import os
import random
import socket

import pytest
import redis
from members import start_group
from servers import HOST, PATIENCE, Process, free_port, wait_until

ALIKE = [
    "PING\nPING text\nROLE",
    "*0\n\nping",
    "SENTINEL GET-MASTER-ADDR-BY-NAME main\nSENTINEL get-master-addr-by-name other",
    "SENTINEL MASTER other\nSENTINEL REPLICAS other\nSENTINEL SENTINELS other",
    "SENTINEL REPLICAS main\nSENTINEL SLAVES main\nSENTINEL SENTINELS main",
    "SENTINEL CKQUORUM main\nSENTINEL CKQUORUM other",
    "CLIENT GETNAME\nCLIENT SETNAME name\nCLIENT SETINFO LIB-NAME name\nCLIENT GETNAME",
    "SUBSCRIBE a a b\nPSUBSCRIBE *\nPING\nPING text\nUNSUBSCRIBE a c\nUNSUBSCRIBE\nPUNSUBSCRIBE",
    "UNSUBSCRIBE\nPUNSUBSCRIBE\nPING",
    "HELLO 4\nPING",
    "*1\n$x\nPING",
    '"open\nPING',
]


@pytest.fixture
def member(launch):
    [member] = start_group(launch, 1)
    sentinel = redis.Redis(HOST, member.sentinel_port)
    wait_until("it names itself", lambda: sentinel.sentinel_get_master_addr_by_name("main"))
    return member


def exchange(port, requests):
    """Returns all that comes back before the connection ends."""
    if isinstance(requests, str):
        requests = f"{requests}\n".replace("\n", "\r\n").encode()
    replies = b""
    with socket.create_connection((HOST, port), PATIENCE) as stream:
        # To close a connection with input unread resets it.
        with contextlib.suppress(OSError):
            stream.sendall(requests)
            stream.shutdown(socket.SHUT_WR)
        with contextlib.suppress(ConnectionResetError):
            while part := stream.recv(1 << 16):
                replies += part
    return replies


def test_it_answers_as_a_real_sentinel_does(launch, member, tmp_path):
    port, file = free_port(), tmp_path / "sentinel.conf"
    file.write_text(f"bind {HOST}\nport {port}\nsentinel monitor main {HOST} {member.port} 1\n")
    launch(Process, [os.environ["REDIS_8"], file, "--sentinel"], "+monitor")
    ports = [member.sentinel_port, port]
    for requests in ALIKE:
        ours, real = (exchange(it, requests) for it in ports)
        assert ours == real, requests
        # HELLO's own reply has the version and the connection's id.
        ours, real = (exchange(it, f"HELLO 3\n{requests}").split(b"modules")[1] for it in ports)
        assert ours == real, requests
    ours, real = (redis.Redis(HOST, it).sentinel_master("main") for it in ports)
    for own in ["runid", "config-epoch", "role-reported"]:
        real[own] = ours[own]
    assert ours.items() <= real.items()


def test_it_knows_the_names_that_valkey_has_for_a_master(launch, member, tmp_path):
    port, file = free_port(), tmp_path / "sentinel.conf"
    file.write_text(f"bind {HOST}\nport {port}\nsentinel monitor main {HOST} {member.port} 1\n")
    launch(Process, [os.environ["VALKEY_9"], file, "--sentinel"], "+monitor")
    for request in ["GET-PRIMARY-ADDR-BY-NAME main", "GET-PRIMARY-ADDR-BY-NAME x", "PRIMARY x"]:
        ours, real = (exchange(it, f"SENTINEL {request}") for it in [member.sentinel_port, port])
        assert ours == real, request
    for names in [("PRIMARY main", "MASTER main"), ("PRIMARIES", "MASTERS")]:
        new, old = (exchange(member.sentinel_port, f"SENTINEL {it}") for it in names)
        assert new == old and new.startswith(b"*"), names


def test_a_wrong_command_gets_one_error_and_changes_nothing(member):
    wrong = ["GET key", "SHUTDOWN", "GROUP STATUS", "SUBSCRIBE", "PING a b", "CLIENT", '"a\\r\\nb"']
    wrong += ["SENTINEL", "SENTINEL MASTER", "SENTINEL FAILOVER main", "SENTINEL REMOVE main"]
    wrong += ["HELLO x", "x" * 10_000, f"SUBSCRIBE {'x' * 10_000}"]
    for request in wrong:
        error, pong = exchange(member.sentinel_port, f"{request}\nPING").splitlines()
        assert error.startswith(b"-") and len(error) < 200 and pong == b"+PONG", request
    assert member.leads()


def test_a_subscriber_on_resp2_can_only_subscribe_and_ping(member):
    replies = exchange(member.sentinel_port, "SUBSCRIBE a\nROLE\nSENTINEL MASTERS").splitlines()
    assert [line[:4] for line in replies[6:]] == [b"-ERR"] * 2


def test_nothing_is_answered_after_quit(member):
    assert exchange(member.sentinel_port, "QUIT\nPING") == b"+OK\r\n"


def test_subscriptions_are_bounded(member):
    channels = " ".join(map(str, range(100)))
    replies = exchange(member.sentinel_port, f"SUBSCRIBE {channels}\nSUBSCRIBE 0")
    assert replies.endswith(
        b":64\r\n-ERR too many subscriptions\r\n*3\r\n$9\r\nsubscribe\r\n$1\r\n0\r\n:64\r\n"
    )


def test_oversized_and_malformed_input_ends_only_its_connection(member):
    oversized = [b"x" * 100_000, b"*1\r\n$999999999\r\n", b"*99999\r\n" + b"$0\r\n\r\n" * 9999]
    for requests in oversized:
        stream = socket.create_connection((HOST, member.sentinel_port), PATIENCE)
        with stream, contextlib.suppress(ConnectionError):
            stream.sendall(requests)
            assert stream.makefile("rb").read().startswith(b"-ERR Protocol error")
    chance = random.Random(1)
    words = b'* $ -1 0 3 \r\n \r\n " \xff \0 SENTINEL MASTER main HELLO PSUBSCRIBE [ \\'.split(b" ")
    for _ in range(300):
        exchange(member.sentinel_port, b"".join(chance.choices([*words, b" "], k=20)))
    assert exchange(member.sentinel_port, "PING") == b"+PONG\r\n"
    assert member.leads() and "panicked" not in member.log.read_text()
