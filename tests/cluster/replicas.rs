//! Plain replicas of a shard.

use std::path::Path;

use crate::support::cluster::tool;
use crate::support::{Process, wait_until};
use crate::{order_move_that_does_not_fit, start_unbalanced};

/// The target drops the half copy in the transaction that gives it the slots of the lost source.
fn assert_drops_half_a_copy(start_replica: impl Fn(&Path, &[&str]) -> Process) {
    let mut nodes = start_unbalanced(&["--enable-debug-command", "yes"]);
    let (dir, port) = (tempfile::tempdir().unwrap(), nodes[1].address.port().to_string());
    let replica = start_replica(dir.path(), &["--replicaof", "127.0.0.1", &port]);
    let (mut target, mut copy) = (nodes[1].client(), replica.client());
    wait_until("the replica follows", || copy.info("master_link_status") == "up");

    order_move_that_does_not_fit(&nodes[0], &nodes[1]);
    wait_until("the replica has some keys", || copy.run("DBSIZE") != ":0");
    nodes[0].kill();
    tool(&format!("remove {} {} --lost", nodes[1].address, nodes[0].address)).unwrap();

    assert_eq!(target.run("SET last 1"), "+OK");
    wait_until("the replica has caught up", || copy.run("GET last") == "$1 1");
    assert_eq!(copy.run("DBSIZE"), ":1");
    assert_eq!(copy.info("total_error_replies"), "0");
    assert_eq!(target.info("sync_full"), "1");
}

#[test]
fn a_replica_drops_the_keys_that_its_shard_drops() {
    assert_drops_half_a_copy(Process::tuttidb);
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn a_redis_replica_drops_the_keys_that_its_shard_drops() {
    assert_drops_half_a_copy(|dir, args| Process::redis(8, dir, args));
}
