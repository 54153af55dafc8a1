//! The cluster client of redis-rs, through a rebalance and a killed leader.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use redis::cluster::ClusterClient;
use redis::{ErrorKind, pipe};

use crate::support::cluster::{start_cluster, start_node, tags, tool};
use crate::support::{block_on, wait_until};
use crate::{QUICK, inspect, rebalance};

/// Runs rounds of transfers, one for each of eight slots, until `rounds` is made negative.
async fn transfer(client: ClusterClient, rounds: &AtomicI64) {
    let mut conn = client.get_async_connection().await.unwrap();
    let tags: Vec<String> = tags().into_iter().step_by(2048).collect();
    for round in 1.. {
        for tag in &tags {
            let mut transfer = pipe();
            transfer.atomic().cmd("TX.ONCE").arg(format!("{{{tag}}}{round}")).arg(3600).ignore();
            transfer.decr(format!("{{{tag}}}a"), 1).incr(format!("{{{tag}}}b"), 1);
            let balances: (i64, i64) = loop {
                match transfer.query_async(&mut conn).await {
                    Ok(balances) => break balances,
                    Err(_) if rounds.load(SeqCst) < 0 => return,
                    Err(error) => assert_ne!(error.kind(), ErrorKind::Parse, "{error}"),
                }
            };
            assert_eq!(balances, (-round, round));
        }
        if rounds.fetch_add(1, SeqCst) < 0 {
            return;
        }
    }
}

#[test]
fn redis_rs_runs_each_transfer_once_through_a_rebalance_and_a_killed_leader() {
    static ROUNDS: AtomicI64 = AtomicI64::new(0);
    let (mut nodes, new) = (start_cluster(1, 2, QUICK), start_node(QUICK));
    let client = ClusterClient::new(nodes.iter().map(|it| format!("redis://{}", it.address)));
    let transfers = thread::spawn(|| block_on(transfer(client.unwrap(), &ROUNDS)));
    let wait_for_transfers = || {
        let goal = ROUNDS.load(SeqCst) + 3;
        wait_until("transfers go on", || {
            assert!(!transfers.is_finished(), "the client has failed");
            ROUNDS.load(SeqCst) >= goal
        });
    };
    wait_for_transfers();
    tool(&format!("add {} {}", nodes[0].address, new.address)).unwrap();
    rebalance(&nodes[0]);
    wait_for_transfers();
    assert!(new.client().int("DBSIZE") > 0);
    let leader = || nodes.iter().position(|node| inspect(node).unwrap().is_leader);
    wait_until("a member leads", || leader().is_some());
    let leader = leader().unwrap_or(0);
    nodes[leader].kill();
    wait_for_transfers();
    ROUNDS.store(i64::MIN, SeqCst);
    transfers.join().unwrap();
}
