//! One wrong clock does no harm.

use std::time::{Duration, UNIX_EPOCH};

use tuttidb::testing::Clock;

use super::{Member, call, founders, retry};
use crate::wait_until;

const HOUR: Duration = Duration::from_secs(3600);

/// The first member has the clock `odd`.
async fn open_with(odd: &Clock, right: &Clock) -> [Member; 3] {
    let mut members = founders();
    for (member, clock) in members.iter_mut().zip([odd, right, right]) {
        member.settings = member.settings.clone().clock(clock);
        member.open().await;
    }
    members
}

async fn hand_lead_to(members: &[Member], place: usize) {
    let address = format!("127.0.0.1:{}", members[place].ports[1]);
    wait_until("it leads", async || {
        for db in members.iter().filter_map(|member| member.db.as_ref()) {
            let _ = db.pool().call::<()>(("GROUP", "TRANSFER", &address)).await;
        }
        members[place].leads().await
    })
    .await;
}

/// Pays under this key, and returns the balance afterwards.
async fn pay(members: &[Member], key: &str) -> i64 {
    retry("the payment commits", async || {
        let mut conn = members[super::leader(members).await].db().connect().await?;
        let _ = conn.transaction().once(key, HOUR).queue(("INCRBY", "paid", 100)).exec().await?;
        conn.call(("GET", "paid")).await
    })
    .await
}

#[tokio::test]
async fn a_leader_with_a_wrong_clock_keeps_receipts_and_keys_for_their_time() {
    let right = Clock::new();
    for wrong in [right.now() + 2 * HOUR, right.now() - 2 * HOUR] {
        let odd = Clock::new();
        odd.set(wrong);
        let mut members = open_with(&odd, &right).await;
        hand_lead_to(&members, 1).await;
        call::<()>(&members, ("SET", "session", 1, "EX", 3600)).await;
        assert_eq!(pay(&members, "first").await, 100);

        hand_lead_to(&members, 0).await;
        assert_eq!(pay(&members, "first").await, 100);
        assert_eq!(pay(&members, "second").await, 200);
        assert_eq!(call::<i64>(&members, ("TTL", "session")).await, 3600);

        // After a restart of all, with one down, it is one clock against one.
        for member in &mut members {
            member.stop().await;
        }
        for member in &mut members[..2] {
            member.open().await;
        }
        for place in [0, 1] {
            hand_lead_to(&members, place).await;
            assert_eq!(call::<i64>(&members, ("TTL", "session")).await, 3600);
            assert_eq!(pay(&members, "second").await, 200);
        }
    }
}

#[tokio::test]
async fn the_time_follows_most_clocks_and_not_the_leaders() {
    let (odd, right) = (Clock::new(), Clock::new());
    odd.set(right.now() + 2 * HOUR);
    let members = open_with(&odd, &right).await;
    hand_lead_to(&members, 0).await;
    call::<()>(&members, ("SET", "session", 1, "EX", 3600)).await;
    odd.set(UNIX_EPOCH + HOUR);
    assert_eq!(call::<i64>(&members, ("TTL", "session")).await, 3600);
    right.advance(2 * HOUR);
    wait_until("it expires", async || !call::<bool>(&members, ("EXISTS", "session")).await).await;
}

#[tokio::test]
async fn a_member_that_is_left_alone_keeps_correcting_its_clock() {
    let (odd, right) = (Clock::new(), Clock::new());
    odd.set(right.now() + 2 * HOUR);
    let mut members = open_with(&odd, &right).await;
    hand_lead_to(&members, 0).await;
    assert_eq!(pay(&members, "first").await, 100);
    for place in [1, 2] {
        let address = format!("127.0.0.1:{}", members[place].ports[1]);
        hand_lead_to(&members, 0).await;
        call::<()>(&members, ("GROUP", "REMOVE", address)).await;
        members[place].stop().await;
    }
    assert_eq!(pay(&members, "first").await, 100);
    for time in [odd.now(), right.now()] {
        members[0].stop().await;
        odd.set(time);
        members[0].open().await;
        assert_eq!(call::<i64>(&members, ("TTL", "first")).await, 3600);
    }
}

#[tokio::test]
async fn a_clock_that_was_behind_is_not_believed_after_a_long_stop() {
    let (odd, right) = (Clock::new(), Clock::new());
    odd.set(right.now() - 2 * HOUR);
    let mut members = open_with(&odd, &right).await;
    hand_lead_to(&members, 0).await;
    for member in &mut members {
        member.stop().await;
    }
    [&odd, &right].into_iter().for_each(|clock| clock.advance(3 * HOUR));
    for member in &mut members[..2] {
        member.open().await;
    }
    let (seconds, _): (u64, u64) = call(&members, ["TIME"]).await;
    assert_eq!(seconds, right.now().duration_since(UNIX_EPOCH).unwrap().as_secs());
}

#[tokio::test]
async fn a_receipt_outlasts_the_jump_when_a_third_clock_overrules_a_guess() {
    let (odd, right) = (Clock::new(), Clock::new());
    let mut members = open_with(&odd, &right).await;
    hand_lead_to(&members, 0).await;
    for member in &mut members {
        member.stop().await;
    }
    right.advance(3 * HOUR);
    odd.advance(HOUR);
    for member in &mut members[..2] {
        member.open().await;
    }
    assert_eq!(pay(&members, "first").await, 100);
    members[2].open().await;
    wait_until("the time jumps", async || call::<i64>(&members, ("TTL", "first")).await <= 3600)
        .await;
    assert_eq!(pay(&members, "first").await, 100);
}
