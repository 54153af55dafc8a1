//! Opening and stopping a member.

use std::net::TcpListener;

use tuttidb::typed::Commands;
use tuttidb::{Database, ErrorKind, Multi, Settings};

use super::{call, founders, open_three, retry};
use crate::wait_until;

#[tokio::test]
async fn a_group_of_one_is_writable_at_once_and_reopens_with_its_data() {
    let [mut member] = founders();
    for count in 1..=3 {
        assert_eq!(member.open().await.pool().incr_by("n", 1).await.unwrap(), count);
        member.stop().await;
    }
}

#[tokio::test]
async fn a_shutdown_and_a_drop_each_free_the_ports_and_the_directory() {
    let mut members = open_three().await;
    call::<()>(&members, ("SET", "k", 1)).await;
    let error = Database::open(members[0].settings.clone()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Io, "{error}");

    let kept = members[0].db().clone();
    kept.shutdown().await.unwrap();
    members[1].db = None;
    for member in &mut members[..2] {
        member.ports.iter().for_each(|port| drop(TcpListener::bind(("127.0.0.1", *port)).unwrap()));
        member.open().await;
    }
    assert_eq!(call::<i64>(&members, ("GET", "k")).await, 1);
}

#[tokio::test]
async fn a_port_that_is_taken_fails_the_opening_and_holds_nothing() {
    let [mut member] = founders();
    for port in &member.ports[1..] {
        let _taken = TcpListener::bind(("127.0.0.1", *port)).unwrap();
        let error = Database::open(member.settings.clone()).await.unwrap_err();
        assert!(error.to_string().contains(&format!("listen on 127.0.0.1:{port}")), "{error}");
    }
    member.open().await.pool().set("k", 1).await.unwrap();
}

#[tokio::test]
async fn settings_that_make_no_group_are_refused() {
    let [member] = founders();
    let outside = Settings::default().set("sentinel-port", member.ports[2]);
    for settings in [outside, member.settings.clone().set("group-address", "no-port")] {
        let error = Database::open(settings.unwrap()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Settings, "{error}");
    }
}

#[tokio::test]
async fn a_member_without_a_leader_opens_and_says_why_it_cannot_serve() {
    let [mut member, ..] = founders::<3>();
    let pool = member.open().await.pool();
    for (command, kind) in [("INCR", ErrorKind::ReadOnly), ("GET", ErrorKind::Unavailable)] {
        let alone = pool.call::<()>((command, "n")).await.unwrap_err();
        let queued = pool.exec(Multi::new().queue((command, "n"))).await.unwrap_err();
        for error in [alone, queued] {
            assert_eq!((error.kind(), error.may_have_committed()), (kind, false), "{error}");
        }
    }
}

#[tokio::test]
async fn followers_serve_reads_and_refuse_writes() {
    let members = open_three().await;
    call::<()>(&members, ("SET", "k", 1)).await;
    let mut refusals = 0;
    for pool in members.iter().map(|member| member.db().pool()) {
        let read = async || retry("it reads", async || pool.get("k").await).await;
        wait_until("the write arrives", async || read().await == Some(1)).await;
        let refusal = pool.set("k", 1).await.err();
        refusals += usize::from(refusal.is_some_and(|it| it.kind() == ErrorKind::ReadOnly));
    }
    assert!(refusals > 0);
}

#[tokio::test]
async fn a_member_that_has_not_caught_up_leaves_the_last_backup_alone() {
    let mut members = open_three().await;
    call::<()>(&members, ("SET", "k", 1)).await;
    for member in &mut members {
        member.stop().await;
    }
    let file = members[0].dir.path().join("backup.rdb");
    std::fs::write(&file, "the last backup").unwrap();
    let error = members[0].open().await.backup(&file).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    assert_eq!(std::fs::read(&file).unwrap(), b"the last backup");
    for command in ["SAVE", "BGSAVE"] {
        let error = members[0].db().pool().call::<()>([command]).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    }
}
