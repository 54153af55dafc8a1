"""Shards of a cluster, for the tests to talk to."""

import os
from pathlib import Path

import redis
from members import Member, new_address
from servers import HOST, run

# For a test that kills no leader, and that an election on a busy machine would upset.
STEADY = ["--group-election-timeout", 1000]


class Node(Member):
    def __init__(self, directory, *flags):
        super().__init__(directory, new_address(), "--cluster-enabled", "yes", *flags)


def tuttidb_cluster(*words):
    return run(Path(os.environ["TUTTIDB"]).with_name("tuttidb-cluster"), *words)


def addresses(nodes):
    return [f"{HOST}:{node.port}" for node in nodes]


def create_cluster(launch, shards, replicas=0, flags=()):
    nodes = [launch(Node, *flags) for _ in range(shards * (replicas + 1))]
    tuttidb_cluster("create", *addresses(nodes), "--replicas", replicas)
    return nodes


def add_shard(launch, nodes, replicas=0):
    """Returns the members of the new shard, once it has its share of the slots."""
    known, new = addresses(nodes)[0], [launch(Node) for _ in range(replicas + 1)]
    tuttidb_cluster("add", known, *addresses(new), "--replicas", replicas)
    tuttidb_cluster("rebalance", known)
    return new


def cluster_client(nodes, **options):
    return redis.RedisCluster(HOST, nodes[0].port, decode_responses=True, **options)


def served_by(shard, keys):
    """Returns those of `keys` whose slots belong to the shard with these members."""
    ports = {node.port for node in shard}
    with cluster_client(shard) as db:
        return [key for key in keys if db.get_node_from_key(key).port in ports]
