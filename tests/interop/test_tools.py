"""redis-benchmark and promtool."""

import csv
import http.client

from servers import HOST, Tuttidb, free_port, run


def test_redis_benchmark_runs_all_its_tests(server):
    output = run("redis-benchmark", "-h", HOST, "-p", server.port, "-n", 400, "-P", 4, "--csv")
    assert "WARNING" not in output
    tests = {row["test"] for row in csv.DictReader(output.splitlines())}
    assert {"PING_INLINE", "SET", "GET", "ZPOPMIN", "MSET (10 keys)"} <= tests
    assert server.client(protocol=2).info("errorstats") == {}


def test_promtool_accepts_the_metrics(launch):
    port = free_port()
    server = launch(Tuttidb, "--metrics-port", port)
    server.client().pipeline().execute_command("TX.DURABLE").set("key", 1).execute()
    connection = http.client.HTTPConnection(HOST, port)
    connection.request("GET", "/metrics")
    metrics = connection.getresponse().read().decode()
    assert '="set"' in metrics
    assert run("promtool", "check", "metrics", input=metrics) == ""
