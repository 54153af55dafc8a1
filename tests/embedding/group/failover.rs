//! What the library's handles do when the leader changes.

use std::cell::Cell;
use std::time::Duration;

use tuttidb::typed::Commands;
use tuttidb::{Database, ErrorKind, Multi, Outcome, Reply, Settings};

use super::{Member, call, depose, is_passing, leader, open_three, retry};
use crate::wait_until;

fn transfer(number: i64) -> Multi {
    let mut multi = Multi::new();
    multi.once(format!("receipt:{number}"), Duration::from_secs(3600));
    multi.queue(("DECR", "a")).queue(("INCR", "b"));
    multi
}

async fn resend(members: &[Member], multi: &Multi) -> Outcome {
    let attempt = async || members[leader(members).await].db().pool().exec(multi).await;
    retry("the transaction is answered", attempt).await
}

/// Returns how many transfers a backup of this member holds.
async fn transfers_in_backup(member: &Member) -> i64 {
    let dir = tempfile::tempdir().unwrap();
    retry("it is backed up", async || member.db().backup(dir.path().join("dump.rdb")).await).await;
    let restored = Database::open(Settings::default().set("dir", dir.path().display()).unwrap());
    let balances = restored.await.unwrap().pool().mget::<i64>(["a", "b"]).await.unwrap();
    assert_eq!(balances[0].map(|a| -a), balances[1]);
    balances[1].unwrap_or(0)
}

#[tokio::test]
async fn a_connection_a_pool_and_a_subscription_stay_with_their_member() {
    let members = open_three().await;
    let old = &members[leader(&members).await];
    let pool = old.db().pool();
    let mut conn = pool.connect().await.unwrap();
    let mut messages = pool.subscribe(["news"]).await.unwrap();

    wait_until("both are refused", async || {
        depose(old).await;
        let results = [conn.set("k", 1).await, pool.set("k", 1).await];
        results.iter().all(|it| it.as_ref().is_err_and(|it| it.kind() == ErrorKind::ReadOnly))
    })
    .await;
    call::<()>(&members, ("SET", "k", 2)).await;
    call::<()>(&members, ("PUBLISH", "news", "hello")).await;
    wait_until("it reads", async || conn.get("k").await.is_ok_and(|it| it == Some(2))).await;
    let message = tokio::time::timeout(Duration::from_secs(60), messages.recv()).await.unwrap();
    assert_eq!(message.unwrap().payload, b"hello");

    let address = old.settings.get("group-address").unwrap();
    wait_until("both write again", async || {
        let current = members[leader(&members).await].db().pool();
        let _ = current.call::<()>(("GROUP", "TRANSFER", &address)).await;
        conn.set("k", 3).await.is_ok() && pool.set("k", 3).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_blocked_pop_ends_with_the_lead() {
    let members = open_three().await;
    let old = &members[leader(&members).await];
    let pop = tokio::spawn(old.db().pool().blpop::<()>("empty", None));
    wait_until("it blocks", async || {
        let info = old.db().pool().call::<String>(["INFO"]).await;
        pop.is_finished() || info.is_ok_and(|info| info.contains("blocked_clients:1"))
    })
    .await;
    depose(old).await;
    wait_until("it ends", async || pop.is_finished()).await;
    let error = pop.await.unwrap().unwrap_err();
    assert!(is_passing(&error), "{error}");
}

#[tokio::test]
async fn a_write_that_no_majority_has_seen_is_unknown_until_it_is_resent() {
    let mut members = open_three().await;
    for number in 1..100 {
        let old = leader(&members).await;
        let mut conn = members[old].db().connect().await.unwrap();
        let mut events = members[old].db().pool().keyspace_events("b").await.unwrap();
        for other in [1, 2] {
            members[(old + other) % 3].stop().await;
        }
        // It is refused outright only if the leader has already given up.
        let error = conn.exec(&transfer(number)).await.unwrap_err();
        let is_unknown = error.kind() == ErrorKind::Closed;
        assert!(is_passing(&error) && error.may_have_committed() == is_unknown, "{error}");
        let pool = members[old].db().pool();
        assert_eq!(pool.get::<i64>("b").await.unwrap_err().kind(), ErrorKind::Unavailable);

        for other in [1, 2] {
            members[(old + other) % 3].open().await;
        }
        let outcome = resend(&members, &transfer(number)).await;
        assert_eq!(outcome.committed().unwrap(), [Reply::Int(-number), Reply::Int(number)]);
        if is_unknown {
            assert_eq!(events.recv().await, None);
            return assert_eq!(conn.call::<()>(["PING"]).await.unwrap_err().kind(), error.kind());
        }
    }
    panic!("no write was under way when the leader gave up");
}

#[tokio::test]
async fn an_error_that_rules_out_a_commit_is_right() {
    let mut members = open_three().await;
    let (mut committed, mut refused) = (Vec::new(), Vec::new());
    for round in 0..4 {
        let (old, count) = (leader(&members).await, Cell::new(0));
        let (db, is_done) = (members[old].db().clone(), Cell::new(false));
        let write = async {
            while !is_done.get() {
                let name = format!("{round}:{}", count.replace(count.get() + 1));
                match db.pool().exec(Multi::new().queue(("SADD", "names", &name))).await {
                    Ok(outcome) if outcome.committed().is_ok() => committed.push(name),
                    Err(error) if error.may_have_committed() => {}
                    _ => refused.push(name),
                }
                tokio::task::yield_now().await;
            }
        };
        // A handover, a stop of the leader, and twice a stop of both followers.
        let stopped = [&[][..], &[0], &[1, 2], &[1, 2]][round].iter().map(|it| (old + it) % 3);
        let disturb = async {
            wait_until("it writes", async || count.get() > 10).await;
            match round {
                0 => depose(&members[old]).await,
                _ => {
                    for index in stopped.clone() {
                        members[index].stop().await;
                    }
                }
            }
            let before = count.get();
            wait_until("it tries again", async || count.get() > before + 2).await;
            is_done.set(true);
        };
        tokio::join!(write, disturb);
        for index in stopped {
            members[index].open().await;
        }
    }
    // A write reaches only the leader, where a read might reach a member that has just been deposed.
    let mut read = Multi::new();
    read.queue(("DEL", "nothing")).queue(("SMEMBERS", "names"));
    let outcome = resend(&members, &read).await;
    let names: Vec<String> = outcome.committed().unwrap()[1].clone().parse().unwrap();
    assert!(!committed.is_empty() && committed.iter().all(|name| names.contains(name)));
    assert!(!refused.is_empty() && !refused.iter().any(|name| names.contains(name)));
}

#[tokio::test]
async fn a_new_leader_replays_the_receipts_of_the_old_one() {
    let mut members = open_three().await;
    let first = resend(&members, &transfer(1)).await;
    members[leader(&members).await].stop().await;
    let replayed = Outcome::Replayed(first.committed().unwrap().to_vec());
    assert_eq!(resend(&members, &transfer(1)).await, replayed);
}

#[tokio::test]
async fn backups_hold_only_whole_transfers_while_the_lead_moves() {
    let (members, done, is_over) = (open_three().await, Cell::new(0), Cell::new(false));
    let transfers = async {
        while !is_over.get() {
            let outcome = resend(&members, &transfer(done.get() + 1)).await;
            done.set(done.get() + 1);
            assert_eq!(outcome.committed().unwrap()[1], Reply::Int(done.get()));
        }
    };
    let backups = async {
        for _ in 0..3 {
            let before = done.get();
            wait_until("transfers go on", async || done.get() > before + 5).await;
            let (known, old) = (done.get(), &members[leader(&members).await]);
            let (count, ()) = tokio::join!(transfers_in_backup(old), depose(old));
            assert!(count <= done.get() + 1);
            for member in &members {
                wait_until("it has them", async || transfers_in_backup(member).await >= known)
                    .await;
            }
        }
        is_over.set(true);
    };
    tokio::join!(transfers, backups);
}
