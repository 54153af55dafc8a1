"""redis-benchmark, redis-cli and promtool."""

import csv
import http.client
import random

from members import start_group, write
from servers import HOST, Process, Tuttidb, free_port, run, wait_until


def test_redis_benchmark_runs_all_its_tests(server):
    output = run("redis-benchmark", "-h", HOST, "-p", server.port, "-n", 400, "-P", 4, "--csv")
    assert "WARNING" not in output
    tests = {row["test"] for row in csv.DictReader(output.splitlines())}
    assert {"PING_INLINE", "SET", "GET", "ZPOPMIN", "MSET (10 keys)"} <= tests
    assert server.client(protocol=2).info("errorstats") == {}


def test_binary_values_from_redis_benchmark_survive_a_snapshot_and_a_restart(launch, tmp_path):
    # redis-benchmark 7.0 ends a value at its first zero byte.
    noise = random.Random(1).randbytes(10_000).replace(b"\0", b"\1")
    value = tmp_path / "value"
    value.write_bytes(noise + noise[10:25])
    server = launch(Tuttidb, "--appendonly", "no")
    load = f"-h {HOST} -p {server.port} -n 3200 -P 16 -r 500 -q -x SET key:__rand_int__"
    with value.open("rb") as stdin:
        run("redis-benchmark", *load.split(), stdin=stdin)
    client = server.client(decode_responses=False)
    keys = client.keys()
    client.bgsave()
    wait_until("it has saved", lambda: client.info()["rdb_saves"] == 1)
    server.crash_and_restart()
    assert len(keys) > 400
    assert set(server.client(decode_responses=False).mget(keys)) == {value.read_bytes()}


def test_redis_cli_follows_the_stream(launch, server):
    command = ["stdbuf", "-oL", "redis-cli", "-h", HOST, "-p", server.port, "--replica"]
    tap = launch(Process, command, "SYNC done")
    server.client().set("key", "value")
    wait_until("it shows the write", lambda: '"SET","key","value"' in tap.log.read_text())


def metrics_at(port):
    connection = http.client.HTTPConnection(HOST, port)
    connection.request("GET", "/metrics")
    return connection.getresponse().read().decode()


def test_promtool_accepts_the_metrics(launch):
    port = free_port()
    server = launch(Tuttidb, "--metrics-port", port)
    server.client().pipeline().execute_command("TX.DURABLE").set("key", 1).execute()
    metrics = metrics_at(port)
    assert '="set"' in metrics
    assert run("promtool", "check", "metrics", input=metrics) == ""


def test_promtool_accepts_the_metrics_of_each_member(launch):
    ports = [free_port() for _ in range(3)]
    unused = iter(ports)
    members = start_group(launch, 3, lambda: ["--metrics-port", next(unused)])
    write(members, "SET", "key", 1)
    for metrics in map(metrics_at, ports):
        assert "group_term" in metrics
        assert run("promtool", "check", "metrics", input=metrics) == ""
