//! Every kind of command works on the leader, and its effects reach the followers.

use crate::support::group::Group;
use crate::support::{Reply, wait_until};
use crate::{PATIENT, QUICK, agreed_contents, assert_has};

#[test]
#[cfg(feature = "lua")]
fn random_commands_leave_the_same_data_on_every_member_and_after_a_restart() {
    use crate::generator::{Dialect, Generator};

    let mut random = Generator::new(Dialect::Own);
    for size in [1, 3, 5] {
        let mut group = Group::start(size, PATIENT);
        for _ in 0..2 {
            let mut client = group.client();
            crate::sample::fill_newer(&mut client);
            (0..10).for_each(|_| random.run(&mut client, 40));
            agreed_contents(&group);
        }
        let before = agreed_contents(&group);
        group.members.iter_mut().for_each(|member| member.kill());
        group.start_all();
        before.assert_same(&agreed_contents(&group), "after a restart");
    }
}

#[test]
fn a_follower_serves_reads_and_refuses_writes() {
    let group = Group::start(3, QUICK);
    assert_eq!(group.client().run("SET a 1"), "+OK");
    let mut follower = group[group.others(group.settle())[0]].client();
    assert_eq!(follower.int("GET a"), 1);
    assert_has(&follower.run("SET a 2"), "-READONLY");
    assert_has(&follower.run("MULTI\nSET a 2\nEXEC"), "-EXECABORT");
    assert_has(&follower.run("REPLICAOF NO ONE"), "elects its own leader");
    assert_eq!(follower.int("GET a"), 1);
}

#[test]
#[cfg(feature = "lua")]
fn what_a_script_wrote_and_a_function_library_outlive_the_leader() {
    let mut group = Group::start(3, QUICK);
    let (leader, mut client) = (group.leader(), group.client());
    let library = "#!lua name=counter\n\
        redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)";
    client.call(&["FUNCTION", "LOAD", library]);
    assert_eq!(client.int("FCALL bump 1 n"), 1);
    let script = "EVAL \"return redis.call('SET', KEYS[1], redis.call('TIME')[2])\" 1 time";
    assert_eq!(client.run(script), "+OK");
    let time = client.text("GET time");
    agreed_contents(&group);

    group[leader].kill();
    assert_eq!(group.client().int("FCALL bump 1 n"), 2);
    assert_eq!(group.client().text("GET time"), time);
}

#[test]
fn a_blocked_client_is_served_and_its_pop_reaches_the_followers() {
    let group = Group::start(3, QUICK);
    let mut client = group.client();
    client.run("XGROUP CREATE stream readers $ MKSTREAM");
    for (wait, write, served) in [
        ("BLPOP list 0", "RPUSH list first second", "first"),
        ("BLMOVE from to LEFT LEFT 0", "RPUSH from moved", "moved"),
        ("BZPOPMIN zset 0", "ZADD zset 1 low 2 high", "low"),
        ("XREADGROUP GROUP readers r BLOCK 0 STREAMS stream >", "XADD stream * f news", "news"),
    ] {
        let mut waiter = group.client();
        waiter.send(wait);
        client.wait_for_info("blocked_clients", "1");
        client.run(write);
        assert_has(&waiter.read_text(), served);
    }
    assert_eq!(client.run("BLPOP nothing 0.01"), "*-1");
    assert_eq!(client.run("LRANGE list 0 -1"), "*1 $6 second");
    agreed_contents(&group);
}

#[test]
fn keys_and_fields_expire_on_every_member() {
    let group = Group::start(3, QUICK);
    group.client().run(
        "SET brief 1 PX 50\nSET lasting 1 EX 1000\n\
         HSET hash brief 1 lasting 2\nHPEXPIRE hash 50 FIELDS 1 brief",
    );
    group.settle();
    // These two count what has expired and is not yet deleted.
    for mut client in group.started().map(|member| member.client()) {
        wait_until("they are deleted", || {
            client.int("DBSIZE") == 2 && client.int("HLEN hash") == 1
        });
    }
    agreed_contents(&group);
}

#[test]
fn followers_drop_the_keys_that_the_leader_evicts() {
    let group = Group::start(3, PATIENT);
    let mut client = group.client();
    let limit = client.info("used_memory").parse::<usize>().unwrap() + 300_000;
    let order = format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-random");
    assert_eq!(client.run(&order), "+OK");
    for key in 0..100 {
        assert_eq!(client.run(&format!("SETRANGE key:{key} 10000 x")), ":10001");
    }
    assert_eq!(client.run("CONFIG SET maxmemory 0"), "+OK");
    assert!((1..100).contains(&client.int("DBSIZE")));
    agreed_contents(&group);
}

#[test]
fn a_transaction_that_rolls_back_or_aborts_reaches_no_member() {
    let group = Group::start(3, QUICK);
    let mut client = group.client();
    assert_eq!(client.run("MULTI\nTX.DURABLE\nSET word text\nEXEC"), "*2 +OK +OK");
    let before = agreed_contents(&group);
    assert_has(&client.run("MULTI\nTX.ATOMIC\nSET a 1\nINCR word\nEXEC"), "-EXECABORT");
    assert!(!client.run("MULTI\nSET a 1\nTX.REQUIRE EQ other GET word\nEXEC").starts_with("*2"));
    assert_eq!(client.run("MULTI\nSET a 1\nEXEC NX word"), "*-1");
    client.run("WATCH word");
    group.client().run("SET word text");
    assert_eq!(client.run("MULTI\nSET a 1\nEXEC"), "*-1");
    assert_has(&client.run("TX.WHY"), "word");
    before.assert_same(&agreed_contents(&group), "after the failed transactions");
}

#[test]
fn the_next_leader_replays_a_transaction_that_is_sent_again() {
    let mut group = Group::start(3, QUICK);
    let (leader, lines) = (group.leader(), "MULTI\nTX.ONCE receipt 3600\nINCR n\nEXEC");
    assert_eq!(group.client().run(lines), "*2 +OK :1");
    group[leader].kill();
    assert_eq!(group.client().run(lines), "*2 +REPLAYED :1");
    assert_eq!(group.client().int("GET n"), 1);
}

#[test]
fn subscribers_on_every_member_hear_messages_and_notifications() {
    let group = Group::start(3, &[QUICK, &["--notify-keyspace-events", "E$"]].concat());
    let mut subscribers: Vec<_> = group.started().map(|member| member.client()).collect();
    for subscriber in &mut subscribers {
        subscriber.run("SUBSCRIBE news\nSUBSCRIBE __keyevent@0__:set\nSSUBSCRIBE shard");
    }
    group.client().run("PUBLISH news hello\nSET key 1\nSPUBLISH shard bye");
    for subscriber in &mut subscribers {
        assert_eq!(subscriber.read_text(), "*3 $7 message $4 news $5 hello");
        assert_eq!(subscriber.read_text(), "*3 $7 message $18 __keyevent@0__:set $3 key");
        assert_eq!(subscriber.read_text(), "*3 $8 smessage $5 shard $3 bye");
    }
}

#[test]
fn databases_are_selected_swapped_and_flushed_on_every_member() {
    let group = Group::start(3, QUICK);
    group.client().run("SET a 0\nSELECT 9\nSET a 9\nSWAPDB 0 1\nSET b 9");
    // The log has database 9 selected, and the new leader must not count on that.
    assert_eq!(group.client().run("GROUP TRANSFER"), "+OK");
    group.client().run("SET c 0");
    group.settle();
    for mut client in group.started().map(|member| member.client()) {
        assert_eq!(client.run("MGET a b c"), "*3 $-1 $-1 $1 0");
        assert_eq!(client.run("SELECT 1\nMGET a b c"), "*3 $1 0 $-1 $-1");
        assert_eq!(client.run("SELECT 9\nMGET a b c"), "*3 $1 9 $1 9 $-1");
    }
    assert_eq!(group.client().run("FLUSHALL"), "+OK");
    group.settle();
    for mut client in group.started().map(|member| member.client()) {
        assert!(!client.run("INFO keyspace").contains("keys="));
    }
}

#[test]
fn a_value_that_spans_several_entries_arrives_whole() {
    let mut group = Group::start(3, PATIENT);
    let value: Vec<u8> = (0..5_000_000_u32).map(|at| (at % 251) as u8).collect();
    let (leader, mut client) = (group.leader(), group.client());
    let before = group[leader].status().int("last-index");
    client.call(&[b"SET".as_slice(), b"big", &value]);
    assert!(group[leader].status().int("last-index") >= before + 2);
    group.settle();
    group[leader].kill();
    group.start_all();
    group.settle();
    for member in group.started() {
        assert!(member.client().call(&["GET", "big"]) == Reply::Bulk(value.clone()));
    }
}

#[test]
fn wait_and_waitaof_count_the_followers_that_have_the_write() {
    let mut group = Group::start(3, QUICK);
    let (followers, mut client) = (group.others(group.leader()), group.client());
    assert_eq!(client.run("SET a 1\nWAIT 2 0"), ":2");
    assert_eq!(client.run("SET a 2\nWAITAOF 1 2 0"), "*2 :1 :2");
    group[followers[0]].kill();
    assert_eq!(client.run("SET a 3\nWAIT 1 0"), ":1");
    assert_eq!(client.run("WAIT 2 20"), ":1");
    assert_eq!(client.run("WAITAOF 1 2 20"), "*2 :1 :1");
    client.send("WAIT 2 0");
    group.start_all();
    assert_eq!(client.read_text(), ":2");
}
