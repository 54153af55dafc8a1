//! Conversions between Rust values, arguments and replies.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::time::Duration;

#[cfg(feature = "json")]
use tuttidb::Json;
use tuttidb::bytes::Bytes;
use tuttidb::typed::Commands;
use tuttidb::{Arg, Compare, Connection, ErrorKind, FromReply, Multi};

use crate::open;

async fn round_trip<T: Arg + FromReply + PartialEq + Debug>(conn: &mut Connection, value: T) {
    conn.set("k", &value).await.unwrap();
    assert_eq!(conn.get("k").await.unwrap(), Some(value));
}

#[tokio::test]
async fn values_come_back_as_they_were_stored() {
    let conn = &mut open().await.1;
    round_trip(conn, true).await;
    round_trip(conn, false).await;
    round_trip(conn, 0.1_f32).await;
    round_trip(conn, f32::NEG_INFINITY).await;
    round_trip(conn, i8::MIN).await;
    round_trip(conn, u128::MAX).await;
    round_trip(conn, Bytes::from_static(b"\xff\r\n")).await;
    #[cfg(feature = "json")]
    round_trip(conn, Json(BTreeMap::from([(1, vec![String::from("é")])]))).await;
}

#[tokio::test]
async fn pairs_convert_alike_in_both_protocols() {
    let (_db, mut conn) = open().await;
    conn.call::<()>(("HSET", "h", 1, 10, 2, 20)).await.unwrap();
    conn.call::<()>(("ZADD", "z", 0.5, 1, 2, 2)).await.unwrap();
    for protocol in [2, 3] {
        conn.call::<()>(("HELLO", protocol)).await.unwrap();
        assert_eq!(conn.hgetall::<Vec<(i32, i32)>>("h").await.unwrap(), [(1, 10), (2, 20)]);
        assert_eq!(
            conn.hgetall::<HashMap<i32, i32>>("h").await.unwrap(),
            [(1, 10), (2, 20)].into()
        );
        assert_eq!(conn.zrange("z", 0, -1).await.unwrap(), [(1, 0.5), (2, 2.0)]);
        assert_eq!(conn.call::<BTreeSet<i32>>(("HKEYS", "h")).await.unwrap(), [1, 2].into());
        assert!(conn.call::<BTreeMap<i32, i32>>(("HMGET", "h", 1)).await.is_err());
    }
}

#[cfg(feature = "json")]
#[tokio::test]
async fn a_value_that_cannot_be_encoded_sends_nothing() {
    let ((_db, mut conn), bad) = (open().await, Json(BTreeMap::from([((1, 2), 3)])));
    assert!(matches!(conn.set("k", &bad).await, Err(tuttidb::Error::Encode(_))));
    let mut multi = Multi::new();
    multi.queue(("SET", "k", 1)).require(Compare::Eq, 0, ("EXISTS", &bad));
    assert!(matches!(conn.exec(&multi).await, Err(tuttidb::Error::Encode(_))));
    assert!(!conn.exists("k").await.unwrap());
}

#[tokio::test]
async fn queued_results_keep_their_places_among_conditions_and_in_a_replay() {
    let (_db, mut conn) = open().await;
    let mut multi = Multi::new();
    let first = multi.once("receipt", Duration::MAX).atomic().incr_by("n", 1);
    let second = multi.require(Compare::Eq, 1, ("GET", "n")).incr_by("n", 10);
    for _ in 0..2 {
        let outcome = conn.exec(&multi).await.unwrap();
        assert_eq!((outcome.get(first).unwrap(), outcome.get(second).unwrap()), (1, 11));
    }
    let changed = conn.exec(multi.queue(["PING"])).await.unwrap();
    assert_eq!(changed.get(first).unwrap_err().kind(), ErrorKind::Duplicate);
}

#[tokio::test]
async fn extreme_durations_mean_what_they_say() {
    let (_db, mut conn) = open().await;
    assert_eq!(conn.blpop::<()>("k", Duration::ZERO).await.unwrap(), None);
    conn.rpush("k", 1).await.unwrap();
    assert!(conn.expire("k", Duration::MAX).await.unwrap());
    assert_eq!(conn.blpop("k", Duration::MAX).await.unwrap(), Some(1));
}
