//! What GROUP STATUS, ROLE, INFO and the metrics say.

use crate::support::group::{Group, text};
use crate::support::{Reply, wait_until};
use crate::{QUICK, assert_has};

#[test]
fn every_member_reports_the_same_group() {
    let group = Group::start(3, &[QUICK, &["--group-name", "bank"]].concat());
    let leader = &group[group.leader()];
    let expected = leader.status();
    assert_eq!(expected.text("name"), "bank");
    assert_eq!(expected.text("leader"), leader.group_address);
    let role = |address| if address == leader.address { "leader" } else { "follower" };
    for member in group.started() {
        let status = member.wait_for("it has met the others", |status| {
            status.members().iter().filter(|other| other.text("link") == "up").count() == 3
        });
        for field in ["name", "group-id", "term", "leader"] {
            assert_eq!(status.text(field), expected.text(field), "{field}");
        }
        assert_eq!(status.text("role"), role(member.address));
        for other in group.started() {
            let listed = status.member(&other.group_address).unwrap();
            assert_eq!(listed.text("id"), other.status().text("id"));
            assert_eq!(listed.text("role"), role(other.address));
            assert_eq!(listed.text("client-address"), other.address.to_string());
        }
    }
}

#[test]
fn the_leader_reports_a_dead_follower_and_its_lag() {
    let mut group = Group::start(3, QUICK);
    let (leader, mut client) = (group.leader(), group.client());
    let follower = group.others(leader)[0];
    let address = group[follower].group_address.clone();
    group[follower].kill();
    (0..5).for_each(|_| _ = client.run("INCR n"));
    group[leader].wait_for("it lags by five entries", |status| {
        let listed = status.member(&address).unwrap();
        listed.text("link") == "down" && listed.text("lag") == "5"
    });
    assert_has(&client.run("INFO"), &format!("address={address},role=follower,link=down,lag=5"));
    assert_eq!(client.info("connected_slaves"), "1");
    group.start_all();
    group[leader]
        .wait_for("it has caught up", |it| it.member(&address).unwrap().text("lag") == "0");
}

#[test]
fn role_and_info_call_the_leader_master_and_a_follower_slave() {
    let group = Group::start(3, QUICK);
    group.client().run("SET a 1");
    let place = group.settle();
    let (leader, follower) = (&group[place], &group[group.others(place)[0]]);
    let (mut client, port) = (leader.client(), leader.address.port());
    let Reply::Array(role) = client.call(&["ROLE"]) else { panic!("ROLE is an array") };
    assert_eq!(text(&role[0]), "master");
    assert!(matches!(&role[2], Reply::Array(followers) if followers.len() == 2));
    for (field, value) in [("role", "master"), ("group_role", "leader"), ("group_members", "3")] {
        assert_eq!(client.info(field), value);
    }
    for field in ["group_term", "group_commits", "group_commit_latency_usec", "group_log_bytes"] {
        wait_until(field, || client.info(field).parse::<u64>().unwrap() > 0);
    }

    let mut client = follower.client();
    assert_has(&client.run("ROLE"), &format!("slave $9 127.0.0.1 :{port} $9 connected"));
    for (field, value) in [
        ("role", "slave"),
        ("master_port", &port.to_string()),
        ("master_link_status", "up"),
        ("group_role", "follower"),
        ("group_leader", &leader.group_address),
        ("group_term", &leader.status().text("term")),
        ("group_lag", "0"),
    ] {
        assert_eq!(client.info(field), value);
    }
}

#[test]
#[cfg(feature = "metrics")]
fn the_metrics_show_the_group_and_health_fails_without_a_leader() {
    use std::io::{Read, Write};

    use crate::support::group::{Member, Port};

    let ports = [(); 3].map(|()| Port::reserve());
    let member =
        |port: &Port| Member::new(&[QUICK, &["--metrics-port", &port.number.to_string()]].concat());
    let get = |place: usize, path: &str| {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", ports[place].number)).unwrap();
        stream.set_read_timeout(Some(crate::support::TIMEOUT)).unwrap();
        let request =
            format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        let mut page = String::new();
        stream.read_to_string(&mut page).unwrap();
        page
    };
    let mut group = Group::found(ports.iter().map(member).collect());
    group.client().run("SET a 1");
    let leader = group.settle();
    let follower = group.others(leader)[0];
    let (term, address) = (group[leader].status().int("term"), &group[follower].group_address);
    for line in [
        "group_role{role=\"leader\"} 1\n".into(),
        format!("group_term {term}\n"),
        format!("group_member_up{{member=\"{address}\"}} 1\n"),
        format!("group_member_lag_entries{{member=\"{address}\"}} 0\n"),
        "group_commit_duration_seconds_count 1\n".into(),
    ] {
        wait_until(&line, || get(leader, "/metrics").contains(&line));
    }
    assert_has(&get(follower, "/metrics"), "group_role{role=\"follower\"} 1\n");
    assert_has(&get(follower, "/metrics"), "group_lag_entries 0\n");
    (0..3).for_each(|place| assert_has(&get(place, "/health"), "HTTP/1.1 200"));

    group.others(follower).into_iter().for_each(|place| group[place].kill());
    wait_until("it is unhealthy", || get(follower, "/health").starts_with("HTTP/1.1 503"));
}
