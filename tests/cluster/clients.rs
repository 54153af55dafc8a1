//! What a shard's clients see while its lead changes hands, and from members that do not lead.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread;

use crate::support::cluster::{ClusterClient, redirection, start_cluster};
use crate::support::group::{Group, Member, text};
use crate::support::{Client, Reply, wait_until};
use crate::{PATIENT, QUICK, assert_has};

fn start_shard(args: &[&str]) -> Group {
    let shard = Group { members: start_cluster(1, 2, args) };
    ClusterClient::new(&shard.members).run("SET foo 0");
    settle(&shard);
    shard
}

/// Waits until both followers serve reads and have all that the leader has. Returns the leader.
fn settle(shard: &Group) -> usize {
    let leader = shard.leader();
    let goal = shard[leader].status();
    for follower in shard.others(leader).into_iter().map(|place| &shard[place]) {
        follower.wait_for("it has caught up", |own| {
            own.text("leader") == shard[leader].group_address
                && own.int("applied-index") >= goal.int("applied-index")
        });
        wait_until("it serves reads", || follower.client().run("READONLY\nEXISTS foo") == ":1");
    }
    leader
}

/// Sends `requests` over connections that must stay open, and follows MOVED. Any other error is a fault.
fn repeat(members: &[Member], requests: &str, served: &AtomicI64, is_done: &AtomicBool) {
    let mut clients: Vec<Client> = members.iter().map(Member::client).collect();
    let mut place = 0;
    while !is_done.load(Relaxed) {
        let count = clients[place].send(requests);
        let replies: Vec<Reply> = (0..count).map(|_| clients[place].read()).collect();
        match replies.iter().find(|reply| matches!(reply, Reply::Error(_))) {
            None => _ = served.fetch_add(1, Relaxed),
            Some(error) => {
                let to = redirection(error).unwrap_or_else(|| panic!("{}", text(error)));
                place = members.iter().position(|member| member.address == to).unwrap();
            }
        }
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_planned_handover_gives_no_error_and_closes_no_connection() {
    // With a second shard, each new leader also checks its map before it serves.
    let nodes = start_cluster(2, 2, PATIENT);
    ClusterClient::new(&nodes).run("SET foo 0");
    let group_of = |node: &Member| node.status().text("group-id");
    let owner = group_of(&nodes[1]);
    let (members, _others): (Vec<_>, Vec<_>) =
        nodes.into_iter().partition(|node| group_of(node) == owner);
    let shard = Group { members };
    settle(&shard);
    let loads = ["INCR foo", "MULTI\nINCR foo\nEXEC", "GET foo", "READONLY\nGET foo", "DBSIZE"];
    let (served, is_done) = (loads.map(|_| AtomicI64::new(0)), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_done);
        let threads: Vec<_> = (loads.iter().zip(&served))
            .map(|(load, count)| scope.spawn(|| repeat(&shard.members, load, count, &is_done)))
            .collect();
        for _ in 0..12 {
            assert_eq!(shard.client().run("GROUP TRANSFER"), "+OK");
            for (count, thread) in served.iter().zip(&threads) {
                let before = count.load(Relaxed);
                wait_until("it is served", || {
                    count.load(Relaxed) > before + 1 || thread.is_finished()
                });
            }
        }
    });
    assert_eq!(shard.client().int("GET foo"), served[0].load(Relaxed) + served[1].load(Relaxed));
}

#[test]
fn a_handover_closes_only_the_blocked_clients() {
    let shard = start_shard(PATIENT);
    let [mut blocked, mut listener, mut idle] = [(); 3].map(|()| shard.client());
    listener.run("SSUBSCRIBE foo");
    blocked.send("BLPOP list 0");
    idle.wait_for_info("blocked_clients", "1");
    assert_eq!(shard.client().run("GROUP TRANSFER"), "+OK");
    assert!(blocked.is_closed());
    let leader = &shard[settle(&shard)];
    assert_eq!(idle.run("SET foo 1"), format!("-MOVED 12182 {}", leader.address));
    leader.client().run("SPUBLISH foo news");
    assert_eq!(listener.read_text(), "*3 $8 smessage $3 foo $4 news");
}

#[test]
fn a_request_waits_for_a_leader_but_not_for_ever() {
    let mut shard = start_shard(QUICK);
    shard.members.iter_mut().for_each(Member::kill);
    shard[0].start();
    assert_has(
        &shard[0].client().run("GET foo"),
        "-CLUSTERDOWN The shard of this slot has no leader",
    );

    shard[0].kill();
    shard[0].set("group-election-timeout", &["5000"]);
    shard[0].start();
    let mut client = shard[0].client();
    client.send("GET foo");
    shard[0].client().wait_for_info("blocked_clients", "1");
    shard.start_all();
    let reply = client.read_text();
    assert!(reply == "$1 0" || reply.starts_with("-MOVED 12182 "), "{reply}");
}

#[test]
fn a_restarted_member_shows_its_map_before_there_is_a_leader() {
    for compacts in [false, true] {
        let mut nodes = start_cluster(2, 2, QUICK);
        let mut router = ClusterClient::new(&nodes);
        router.run("SET foo 1");
        // A value that looks like a record must not be taken for one.
        router.run(r#"SET b "*3\r\n$7\r\nCLUSTER\r\n$6\r\nRECORD\r\n$1\r\nx\r\n""#);
        let mut client = nodes[0].client();
        wait_until("the map has every member", || {
            client.run("CLUSTER INFO").contains("known_nodes:6")
        });
        wait_until("it has the value", || client.run("READONLY\nEXISTS b") == ":1");
        let shard_id = client.run("CLUSTER MYSHARDID");
        if compacts {
            let before = client.info("group_snapshot_bytes");
            client.run("BGREWRITEAOF");
            wait_until("it has compacted", || client.info("group_snapshot_bytes") != before);
        }
        nodes.iter_mut().for_each(Member::kill);
        nodes[0].spawn();

        let mut slots = String::new();
        wait_until("it has read its files", || {
            let reply = Client::connect(nodes[0].address).map(|mut it| it.run("CLUSTER SLOTS"));
            reply.map(|reply| slots = reply).is_ok() && !slots.starts_with("-LOADING")
        });
        let mut client = nodes[0].client();
        wait_until("it has started", || client.info("loading") == "0");
        assert!(slots.starts_with("*2 ") && slots.contains(" :8192 :16383 "), "{slots}");
        assert_has(&client.run("CLUSTER SHARDS"), "slots *2 :0 :8191");
        let lines = client.text("CLUSTER NODES").unwrap();
        assert_eq!((lines.lines().count(), lines.matches("myself").count()), (6, 1), "{lines}");
        assert_has(&client.run("CLUSTER INFO"), "cluster_slots_assigned:16384 ");
        assert_eq!(client.run("CLUSTER MYSHARDID"), shard_id);
        assert_has(&client.run("GET foo"), "-MOVED 12182 ");
    }
}

/// The replies are those of a replica in a cluster of Redis 8.8.
#[test]
#[cfg(feature = "lua")]
fn after_readonly_a_follower_serves_all_that_need_not_write() {
    let mut shard = start_shard(PATIENT);
    let library = "#!lua name=lib
        redis.register_function('writes', function() return 1 end)
        redis.register_function{function_name='reads', callback=function() return 1 end, flags={'no-writes'}}";
    shard.client().call(&["FUNCTION", "LOAD", library]);
    shard.client().run("PFADD {foo}visits a b");
    let leader = settle(&shard);
    let (follower, moved) =
        (shard.others(leader)[0], format!("-MOVED 12182 {}", shard[leader].address));
    // After a start from a snapshot, its functions have yet to be compiled.
    let mut client = shard[follower].client();
    let before = client.info("group_snapshot_bytes");
    client.run("BGREWRITEAOF");
    wait_until("it has compacted", || client.info("group_snapshot_bytes") != before);
    shard[follower].kill();
    shard[follower].start();
    settle(&shard);

    let mut client = shard[follower].client();
    let get = "\"return redis.call('get', KEYS[1])\"";
    assert_eq!(client.run(&format!("EVAL {get} 1 foo")), moved);
    assert_eq!(client.run("PFCOUNT {foo}visits"), moved);
    let digest = client.text(&format!("SCRIPT LOAD {get}")).unwrap();
    client.run("READONLY");
    for (requests, reply) in [
        ("FCALL writes 1 foo", &*moved),
        ("FCALL reads 1 foo", ":1"),
        ("FCALL writes 1 foo", &moved),
        ("PFCOUNT {foo}visits", ":2"),
        ("PFCOUNT {foo}visits {foo}none", ":2"),
        (&format!("EVAL {get} 1 foo"), "$1 0"),
        (&format!("EVALSHA {digest} 1 foo"), "$1 0"),
        (&format!("EVALSHA {} 1 foo", "0".repeat(40)), "-NOSCRIPT"),
        ("FCALL none 1 foo", "-ERR Function not found"),
        ("EVAL \"return redis.call('set', KEYS[1], 1)\" 1 foo", "-READONLY"),
        (r##"EVAL "#!lua\nreturn 1" 1 foo"##, &moved),
        (r##"EVAL "#!lua flags=no-writes\nreturn 1" 1 foo"##, ":1"),
        (&format!("MULTI\nPFCOUNT {{foo}}visits\nEVAL {get} 1 foo\nEXEC"), "*2 :2 $1 0"),
        ("MULTI\nGET foo\nPUBLISH news 1\nEXEC", "*2 $1 0 :0"),
        ("GETEX foo", &moved),
        // Redis serves this, but here only the leader reaches the other members' subscribers.
        ("SPUBLISH foo 1", &moved),
    ] {
        let actual = client.run(requests);
        assert!(actual.starts_with(reply), "{requests} gave {actual}");
    }
}

#[test]
#[cfg(feature = "lua")]
fn a_script_that_waited_for_its_slots_can_be_killed() {
    use nix::sys::signal::Signal;

    use crate::support::scripts::{assert_killed, endless, load_endless};

    let mut nodes = start_cluster(2, 0, &[PATIENT, &["--busy-reply-threshold", "10"]].concat());
    load_endless(&mut nodes[0].client());
    // A restart empties the cache of scripts.
    for (requests, kill) in endless("").into_iter().filter(|(it, _)| !it.starts_with("EVALSHA")) {
        // A shard that starts holds its requests until it has heard from the other.
        nodes[1].signal(Signal::SIGSTOP);
        nodes[0].kill();
        nodes[0].start();
        let mut runner = nodes[0].client();
        runner.send(&requests);
        nodes[0].client().wait_for_info("blocked_clients", "1");
        nodes[1].signal(Signal::SIGCONT);
        nodes[0].kill_script(kill);
        assert_killed(&mut runner, &requests);
    }
}
