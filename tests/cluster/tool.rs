//! The commands of `tuttidb-cluster`, and what they refuse.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::cluster::{
    ClusterClient, addresses, start_cluster, start_node, tool, tool_command,
};
use crate::support::group::{Group, Member, Port};
use crate::support::{Client, Process, wait_until};
use crate::{QUICK, assert_has, rebalance};

#[test]
fn each_command_can_be_run_again() {
    let nodes: Vec<_> = (0..3).map(|_| start_node(QUICK)).collect();
    let [first, second, third] = [0, 1, 2].map(|place| nodes[place].address);
    for (words, slots) in [
        (format!("create {first} {second}"), "8192 slots"),
        (format!("add {second} {third}"), " 0 slots"),
        (format!("rebalance {third}"), "5461 slots"),
        (format!("remove {second} {first}"), "8192 slots"),
    ] {
        for _ in 0..2 {
            tool(&words).unwrap();
            ClusterClient::new(&nodes).run("SET foo 1");
            assert_has(&tool(&format!("status {second}")).unwrap(), slots);
        }
    }
    assert_has(&nodes[0].client().run("GET b"), "-MOVED");
    tool(&format!("remove {third}")).unwrap();
    assert_has(&tool(&format!("remove {second}")).unwrap_err(), "the last shard");
}

#[test]
fn a_node_that_has_data_is_refused_and_keeps_it() {
    let cluster = start_cluster(1, 0, QUICK);
    let mut group = Group::start(1, QUICK);
    group.client().run("SET kept 1");
    group[0].stop();
    group[0].set("cluster-enabled", &["yes"]);
    group.start_all();

    let mut standalone = Member::new(&["--cluster-enabled", "yes"]);
    let dir = standalone.dir();
    Process::tuttidb(&dir, &[]).client().run("SET kept 1");
    standalone.start();

    for node in [&group[0], &standalone] {
        for words in ["create".into(), format!("add {}", cluster[0].address)] {
            assert_has(&tool(&format!("{words} {}", node.address)).unwrap_err(), "has data");
        }
    }
    assert_eq!(group[0].client().run("DBSIZE"), ":1");
    standalone.kill();
    assert_eq!(Process::tuttidb(&dir, &[]).client().run("GET kept"), "$1 1");
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let (nodes, dir) = (start_cluster(1, 0, QUICK), tempfile::tempdir().unwrap());
    let (other, plain) = (start_cluster(1, 0, QUICK), Process::tuttidb(dir.path(), &[]));
    let (spare, unused) = (start_node(QUICK), Port::reserve());
    let (own, other, new) = (nodes[0].address, other[0].address, spare.address);
    for (words, complaint) in [
        (format!("add {own} {other}"), "is in another cluster"),
        (format!("create {new} {other}"), "is in another cluster"),
        (format!("add {own} {}", plain.address), "cluster support disabled"),
        (format!("add {own} {new} {new}"), "named already"),
        (format!("add {own} {new} --replicas 2"), "multiple of 3"),
        (format!("rebalance {new}"), "is in no cluster"),
        (format!("remove {own} {new}"), "is not in this cluster"),
        (format!("remove {own} --lost"), "is not lost"),
        (format!("status 127.0.0.1:{} --timeout 0", unused.number), "cannot reach"),
        (format!("status {own} --lost"), "--lost is not for status"),
        ("status nowhere".into(), "is not host:port"),
    ] {
        assert_has(&tool(&words).unwrap_err(), complaint);
    }
    assert_has(&nodes[0].client().run("CLUSTER INFO"), "cluster_current_epoch:1 ");
}

/// Returns the tool's exit code, and all that it has printed.
fn exit_code_and_output(words: &str) -> (i32, String) {
    let output = tool_command(words).env("REDISCLI_AUTH", "hunter2").output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

#[test]
fn a_bad_command_line_exits_with_2_and_never_shows_the_password() {
    for (words, complaint) in [
        ("", "the command or its addresses"),
        ("status", "the command or its addresses"),
        ("--user -a hunter2 status", "the command or its addresses"),
        ("status --user -a hunter2", "address 1 is not host:port"),
        ("status -ahunter2", "-a needs a space"),
        ("status --passwordhunter2", "after --password and a space"),
        ("status --pasword=hunter2", "there is no option --pasword"),
        ("status --timeout --password=hunter2", "--timeout needs a whole number"),
        ("status --timeout -1", "--timeout needs a whole number"),
        ("local --base-port 99999", "--base-port needs a whole number from 0 to 65535"),
        ("remove a:1 b:1 --lost=no", "--lost takes no value"),
        ("status --timeout", "--timeout needs a value"),
        ("status --key file", "--key needs --tls"),
        ("accept-loss --shards 3", "--shards is not for accept-loss"),
        ("create --replicas 7", "at most 7 members"),
    ] {
        let (code, output) = exit_code_and_output(words);
        assert_has(&output, complaint);
        assert!(code == 2 && !output.contains("hunter2"), "{words}: {code}, {output}");
    }
}

#[test]
fn help_and_the_version_exit_with_0() {
    for words in ["help", "-h", "--help", "status --unknown -a hunter2 --help", "--version"] {
        let (code, output) = exit_code_and_output(words);
        assert_has(&output, if words == "--version" { tuttidb_engine::VERSION } else { "Usage:" });
        assert!(code == 0 && !output.contains("hunter2"), "{words}: {code}, {output}");
    }
}

#[test]
fn flags_may_stand_anywhere_and_the_last_password_counts() {
    let node = start_node(&[QUICK, &["--requirepass", "-secret"]].concat());
    let any = node.address;
    for words in [
        format!("-a -secret create --replicas 7 {any} --replicas=0"),
        format!("status {any} -a wrong --pass -secret"),
        format!("status --user=default --password=-secret {any}"),
        format!("--timeout 5 status -a=-secret {any}"),
    ] {
        let (code, output) = exit_code_and_output(&words);
        assert_eq!(code, 0, "{words}: {output}");
    }
}

#[test]
fn it_takes_a_password() {
    let nodes = [(); 2].map(|()| start_node(&[QUICK, &["--requirepass", "secret"]].concat()));
    let create = format!("create {}", addresses(&nodes));
    assert_has(&tool(&create).unwrap_err(), "NOAUTH");
    assert_has(&tool(&format!("{create} -a wrong")).unwrap_err(), "WRONGPASS");
    tool(&format!("{create} -a secret")).unwrap();
    assert_eq!(nodes[1].client().run("AUTH secret\nSET foo 1"), "+OK");
}

#[test]
#[cfg(feature = "lua")]
fn a_new_shard_gets_the_functions() {
    let (nodes, new) = (start_cluster(1, 0, QUICK), start_node(QUICK));
    nodes[0].client().call(&["FUNCTION", "LOAD", &crate::sample::library(0)]);
    tool(&format!("add {} {}", nodes[0].address, new.address)).unwrap();
    rebalance(&nodes[0]);
    assert_eq!(new.client().run("FCALL write0 1 foo INCR foo"), ":1");
}

/// `local`, which gets Ctrl-C when this is dropped.
struct Local(Child);

impl Local {
    fn start(dir: &Path, base_port: u16) -> Self {
        let mut command =
            tool_command(&format!("local --shards 2 --base-port {base_port} -a secret --dir"));
        let mut local = Self(command.arg(dir).stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(local.0.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("Ctrl-C")), "it has not started");
        local
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGINT);
        let _ = self.0.wait();
    }
}

#[test]
fn one_command_runs_a_cluster_that_keeps_its_data() {
    // The ports are claimed as those of `Port` are.
    let claim = |port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port))
    };
    let claim_all = |base: u16| {
        let claims = [1, 2, 10_001, 10_002].into_iter().map(|offset| claim(base + offset));
        Some((base, claims.collect::<Result<Vec<_>, _>>().ok()?))
    };
    let (base, _claims) = (12_000..20_000).find_map(claim_all).unwrap();
    let (dir, second) = (tempfile::tempdir().unwrap(), (Ipv4Addr::LOCALHOST, base + 2).into());
    for count in [":1", ":2"] {
        let local = Local::start(dir.path(), base);
        assert_eq!(Client::connect(second).unwrap().run("AUTH secret\nINCR foo"), count);
        drop(local);
        wait_until("the servers have stopped", || Client::connect(second).is_err());
    }
    let refusal =
        |flags| tool(&format!("local {flags} --dir {}", dir.path().display())).unwrap_err();
    assert_has(&refusal("--replicas 2 -a secret"), "has a cluster with --shards 2 --replicas 0");
    assert_has(&refusal(""), "needs --password");
}
