//! Clusters, with each member a process of its own.

#![cfg(feature = "group")]

#[path = "../support/mod.rs"]
mod support;

// The generator of random commands, and the reader of whole data sets.
#[allow(dead_code)]
#[path = "../random/arguments.rs"]
mod arguments;
#[allow(dead_code)]
#[path = "../random/compare.rs"]
mod compare;
#[allow(dead_code)]
#[path = "../random/contents.rs"]
mod contents;
#[allow(dead_code)]
#[path = "../random/generator.rs"]
mod generator;
#[allow(dead_code)]
#[path = "../random/sample.rs"]
mod sample;

mod clients;
mod clocks;
mod deaths;
mod differential;
mod fixtures;
mod losses;
mod moves;
mod recovery;
mod redis_rs;
mod replicas;
mod routing;
mod tool;
mod topology;

use support::cluster::{start_cluster, start_node, tool};
use support::group::Member;
use support::{Reply, assert_has, wait_until};
use tuttidb_engine::cluster::{Description, MapChange, ToolRequest};
use tuttidb_engine::slots::{Map, decode, encode};

/// Quick elections, but not so quick that a busy machine causes one.
const QUICK: &[&str] = &["--group-election-timeout", "300"];
/// For a test that pauses a target, and needs its source to wait for it.
const PATIENT: &[&str] = &["--group-election-timeout", "1500"];

/// A hash tag of slot 3300, which the first of two shards keeps.
const STAYS: &str = "{b}";
/// A hash tag of slot 12182, which is among the first to go to a second shard.
const MOVES: &str = "{foo}";

/// The first shard has every slot, and the second has only been added.
fn start_unbalanced(args: &[&str]) -> Vec<Member> {
    let mut nodes = start_cluster(1, 0, args);
    nodes.push(start_node(args));
    tool(&format!("add {} {}", nodes[0].address, nodes[1].address)).unwrap();
    nodes
}

/// Orders a move whose copy stops part of the way, each time that it is tried. The source judges a slot
/// by its first keys, so it does not know that beforehand. It needs DEBUG.
fn order_move_that_does_not_fit(source: &Member, target: &Member) {
    for (count, name, size) in [(16_000, "first", 1), (10_000, "large", 1000), (16_000, "last", 1)]
    {
        let populate = format!("DEBUG POPULATE {count} {MOVES}{name} {size}");
        assert_eq!(source.client().run(&populate), "+OK");
    }
    target.client().run("CONFIG SET maxmemory 8mb");
    order(source, MapChange::Balance);
}

fn rebalance(any: &Member) {
    tool(&format!("rebalance {}", any.address)).unwrap();
}

/// Changes the map as the tool does, but neither checks the shards nor waits.
fn order(keeper: &Member, change: MapChange) {
    let order = encode(&ToolRequest::Change(change));
    let reply = keeper.client().call(&[&b"CLUSTER"[..], b"CONTROL", &order]);
    assert!(matches!(reply, Reply::Bulk(_)), "{reply:?}");
}

fn inspect(member: &Member) -> Option<Description> {
    let Reply::Bulk(bytes) = member.probe()?.run("CLUSTER INSPECT")? else { return None };
    Some(decode(&bytes).unwrap())
}

#[track_caller]
fn wait_for_map(member: &Member, what: &str, test: impl Fn(&Map) -> bool) {
    wait_until(what, || inspect(member).and_then(|it| it.state).is_some_and(|it| test(&it.map)));
}
