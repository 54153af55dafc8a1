//! A group and a cluster of the last release are replaced by this build one member at a time, under
//! transfers. `.ci/upgrade` builds that release, and runs these tests.

#![cfg(feature = "group")]

mod support;

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use support::cluster::{ClusterClient, addresses, start_node, tags, tool};
use support::group::{Group, Member, text};
use support::{Reply, tuttidb_binary, wait_until};

const ARGS: &[&str] = &["--group-secret", "upgrade", "--auto-aof-rewrite-min-size", "16kb"];
const KEYS: usize = 300;

/// A program of the release.
fn released(name: &str) -> String {
    let dir = std::env::var("RELEASED_BINARIES").expect("only .ci/upgrade runs this");
    Path::new(&dir).join(name).display().to_string()
}

fn old_member(args: &[&str]) -> Member {
    let mut member = Member::new(&[ARGS, args].concat());
    member.program = vec![released("tuttidb")];
    member
}

fn version(member: &Member) -> String {
    member.client().info("tuttidb_version")
}

/// Stops a member, cleanly or not, starts this build on its files, and waits until it has caught up.
fn upgrade(member: &mut Member, is_killed: bool) {
    let (id, before) = (member.status().text("id"), version(member));
    if is_killed {
        member.kill();
    } else {
        assert!(member.stop().success());
    }
    member.program = vec![tuttidb_binary()];
    member.start();
    wait_until("it has caught up", || {
        matches!(member.probe().and_then(|mut probe| probe.run("DBSIZE")), Some(Reply::Int(_)))
    });
    assert_eq!(member.status().text("id"), id);
    assert_ne!(version(member), before);
}

/// Gives the member the lead of its group.
fn lead(members: &[Member], place: usize) {
    let transfer = format!("GROUP TRANSFER {}", members[place].group_address);
    wait_until("it leads", || {
        let (group, leads) = (members[place].status().text("group-id"), "leader");
        for fellow in members.iter().filter(|other| other.status().text("group-id") == group) {
            fellow.probe().and_then(|mut probe| probe.run(&transfer));
        }
        members[place].status().text("role") == leads
    });
}

#[derive(Default)]
struct Transfers {
    rounds: AtomicI64,
    is_done: AtomicBool,
}

impl Transfers {
    /// Each reply must have the next balance, so a lost or doubled transfer shows at once.
    fn run(&self, mut client: ClusterClient) {
        let tags: Vec<String> = tags().into_iter().step_by(2048).collect();
        while !self.is_done.load(SeqCst) {
            let round = self.rounds.load(SeqCst) + 1;
            for tag in &tags {
                let reply = client.run(&format!(
                    "MULTI\nTX.ONCE {{{tag}}}{round} 3600\nDECR {{{tag}}}a\nINCR {{{tag}}}b\nEXEC"
                ));
                let Reply::Array(replies) = reply else { panic!("a transfer got {reply:?}") };
                assert_eq!(replies[1..], [Reply::Int(-round), Reply::Int(round)]);
            }
            self.rounds.store(round, SeqCst);
        }
    }
}

/// Ends the transfers when it is dropped, so that a test that fails does not hang.
struct Running<'a>(&'a Transfers);

impl Running<'_> {
    fn wait_for_progress(&self) {
        let goal = self.0.rounds.load(SeqCst) + 5;
        wait_until("the transfers go on", || self.0.rounds.load(SeqCst) >= goal);
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.is_done.store(true, SeqCst);
    }
}

/// Writes keys, runs `replace` under transfers, and checks that the keys are still there.
fn under_transfers(members: &mut Vec<Member>, replace: impl FnOnce(&mut Vec<Member>, &Running)) {
    let mut client = ClusterClient::new(members);
    for key in 0..KEYS {
        assert_eq!(text(&client.run(&format!("SET key:{key} {key} EX 3600"))), "OK");
    }
    let transfers = Transfers::default();
    thread::scope(|scope| {
        let running = Running(&transfers);
        scope.spawn(|| transfers.run(client));
        running.wait_for_progress();
        replace(members, &running);
        running.wait_for_progress();
    });
    let mut client = ClusterClient::new(members);
    for key in 0..KEYS {
        assert_eq!(text(&client.run(&format!("GET key:{key}"))), key.to_string());
    }
    println!("{} rounds of transfers", transfers.rounds.into_inner());
}

#[test]
#[ignore = "needs a build of the last release; see .ci/upgrade"]
fn a_group_is_upgraded_one_member_at_a_time() {
    let mut group = Group::found((0..3).map(|_| old_member(&[])).collect());
    under_transfers(&mut group.members, |members, transfers| {
        for place in 0..3 {
            lead(members, place);
            upgrade(&mut members[place], place == 1);
            // Each release leads the other, and sends it a snapshot.
            for leader in [place, 2] {
                lead(members, leader);
                transfers.wait_for_progress();
                let emptied = if leader == 2 { 0 } else { 2 };
                members[emptied].wipe();
                members[emptied].start();
                let whole = Group { members: std::mem::take(members) };
                whole.settle();
                *members = whole.members;
            }
        }
    });
    group.settle();
    let sizes: Vec<i64> = group.started().map(|member| member.client().int("DBSIZE")).collect();
    assert_eq!(sizes, [sizes[0]; 3]);
}

#[test]
#[ignore = "needs a build of the last release; see .ci/upgrade"]
fn a_member_is_upgraded_again_after_going_back() {
    let mut group = Group::found(vec![old_member(&[])]);
    for (program, count) in
        [tuttidb_binary(), released("tuttidb"), tuttidb_binary()].into_iter().zip(1..)
    {
        assert!(group[0].stop().success());
        group[0].program = vec![program];
        group.start_all();
        assert_eq!(group.client().int("INCR a"), count);
    }
}

#[test]
#[ignore = "needs a build of the last release; see .ci/upgrade"]
fn a_cluster_is_upgraded_one_member_at_a_time() {
    let old_tool = |words: String| {
        let mut tool = Command::new(released("tuttidb-cluster"));
        let output = tool.args(words.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    let mut nodes: Vec<Member> =
        (0..6).map(|_| old_member(&["--cluster-enabled", "yes"])).collect();
    nodes.iter_mut().for_each(Member::start);
    old_tool(format!("create {} --replicas 2", addresses(&nodes)));
    let any = nodes[0].address;
    under_transfers(&mut nodes, |nodes, transfers| {
        for place in 0..6 {
            upgrade(&mut nodes[place], place % 3 == 1);
            lead(nodes, place);
            transfers.wait_for_progress();
            // Slots move to and from a shard of the old release.
            if place == 0 {
                nodes.push(start_node(ARGS));
                tool(&format!("add {any} {}", nodes[6].address)).unwrap();
                old_tool(format!("rebalance {any}"));
                tool(&format!("remove {any} {}", nodes[6].address)).unwrap();
            }
        }
    });
    tool(&format!("status {any}")).unwrap();
}
