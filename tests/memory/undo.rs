//! One key that is written many times between two points that can be rolled back to.

use crate::support::group::Group;
use crate::support::{Client, Process, Reply, Server, assert_has, wait_until};
use crate::{AOF, MB, NO_FILES, STEADY, ServerInDir, assert_peak_under, run_all, set};

/// The data takes about 20 MB. Each kind of write below makes 300 MB or more of old values.
const MAX_PEAK: usize = 200;
const BUFFER_FULL: &str = "OOM the writes of this transaction take more than 'tx-max-buffer'";
/// No later write makes this one's effect needless.
const UNSQUASHED: &str = "redis.call('HSET', 'h', 'f', v, 'g', i)";

/// Runs `body` in a script this many times, with `i` as its counter and `v` as a string of `len` bytes.
fn repeat_in_script(count: usize, len: usize, body: &str) -> String {
    format!(
        "EVAL \"local v = string.rep(string.rep('v', 1024), {len} / 1024) for i = 1, {count} do {body} end\" 0"
    )
}

fn write_one_key_often(client: &mut Client) {
    set(client, "big", &vec![b'x'; 5 * MB]);
    let copies = "BITOP OR k big\n".repeat(100);
    for writes in [
        repeat_in_script(1000, 5 * MB, "redis.call('SET', 'k', v)"),
        repeat_in_script(
            100,
            5 * MB,
            "redis.call('SET', 'k', v, 'EX', 99) redis.call('INCR', 'n')",
        ),
        format!("MULTI\n{copies}EXEC"),
        format!("MULTI\nTX.ATOMIC\n{copies}EXEC"),
        format!(
            "MULTI\n{}EXEC",
            format!("{}\n", repeat_in_script(2, 1024, "redis.call('BITOP', 'OR', 'k', 'big')"))
                .repeat(60)
        ),
        copies,
    ] {
        run_all(client, &writes);
    }
    let value = vec![b'x'; 5 * MB];
    (0..100).for_each(|_| client.send_words(&[b"SET", &b"k"[..], &value]));
    (0..100).for_each(|_| assert_eq!(client.read_text(), "+OK"));
    assert_eq!((client.int("STRLEN k"), client.int("GET n")), (5 * MB as i64, 100));
}

#[test]
fn a_script_a_transaction_and_a_pipeline_keep_one_old_value_of_a_key() {
    let server = ServerInDir::start(NO_FILES);
    write_one_key_often(&mut server.client());
    assert_peak_under(server.pid(), MAX_PEAK, "a server without the AOF");
}

#[test]
fn so_they_do_with_the_aof_which_has_their_outcome() {
    let server = ServerInDir::start(AOF);
    write_one_key_often(&mut server.client());
    assert_peak_under(server.pid(), MAX_PEAK, "a server with the AOF");
    let restarted = server.restart(AOF);
    assert_eq!(restarted.client().run("MULTI\nGETRANGE k 0 1\nGET n\nEXEC"), "*2 $2 xx $3 100");
}

#[test]
fn so_they_do_on_a_leader() {
    let group = Group::start(1, STEADY);
    write_one_key_often(&mut group.client());
    assert_peak_under(group[0].pid(), MAX_PEAK, "a leader");
}

#[test]
fn edits_that_are_repeated_in_place_take_bounded_memory_and_are_all_rolled_back() {
    let server = ServerInDir::start(NO_FILES);
    let mut client = server.client();
    let old = "o".repeat(MB);
    for command in ["SET s", "HSET h f", "RPUSH l", "SADD m", "ZADD z 1", "XADD x 1 f"] {
        client.call(&command.split(' ').chain([&*old]).collect::<Vec<_>>());
    }
    run_all(
        &mut client,
        "HSET h g 1\nRPUSH l 1\nSADD m 1\nZADD z 1 1\nCONFIG SET rdbcompression no",
    );
    let dump =
        |client: &mut Client| ["s", "h", "l", "m", "z", "x"].map(|key| client.call(&["DUMP", key]));
    let before = dump(&mut client);
    for edit in [
        "redis.call('SETRANGE', 's', i, v)",
        "redis.call('HSET', 'h', 'f', v)",
        "redis.call('LSET', 'l', 0, v)",
        "redis.call('LPUSH', 'l', v) redis.call('LPOP', 'l')",
        "redis.call('SADD', 'm', v) redis.call('SREM', 'm', v)",
        "redis.call('ZADD', 'z', 2, v) redis.call('ZREM', 'z', v)",
        "redis.call('XADD', 'x', 'MAXLEN', 1, '*', 'f', v)",
        "redis.call('DEL', 's') redis.call('SET', 's', v) redis.call('RENAME', 's', 't')",
        "redis.call('FLUSHALL') redis.call('SET', 's', v) redis.call('SWAPDB', 0, 1)",
    ] {
        let script = repeat_in_script(300, MB, edit);
        let reply = client.run(&format!("MULTI\nTX.ATOMIC\n{script}\nINCRBY n x\nEXEC"));
        assert_has(&reply, "rolled back: command 3 (incrby) failed");
        assert!(dump(&mut client) == before && client.int("DBSIZE") == 6, "{edit}");
        assert_peak_under(server.pid(), MAX_PEAK, edit);
    }
}

#[test]
fn a_pipeline_ends_its_round_early_if_its_effects_are_large() {
    let server = ServerInDir::start(AOF);
    let script = repeat_in_script(12, MB, UNSQUASHED);
    run_all(&mut server.client(), &format!("{script}\n").repeat(25));
    assert_peak_under(server.pid(), MAX_PEAK, "a pipeline of scripts");
}

#[test]
fn a_script_past_the_default_limit_is_refused_under_a_cap_on_memory() {
    let dir = tempfile::TempDir::new().unwrap();
    let server = Process::limited(dir.path(), "-v 1500000", AOF);
    let mut client = server.client();
    let reply = client.run(&repeat_in_script(1000, 5 * MB, UNSQUASHED));
    assert_has(&reply, BUFFER_FULL);
    assert_eq!(client.run("EXISTS h"), ":0");
    assert_peak_under(server.id(), 256 + MAX_PEAK, "the refused script");
}

#[test]
fn a_transaction_past_its_buffer_is_rolled_back_whatever_fills_that() {
    let server = Server::with(&[("appendonly", "yes"), ("tx-max-buffer", "1mb")]);
    let (mut client, mut subscriber) = (server.client(), server.client());
    subscriber.run("SUBSCRIBE channel");
    for body in [
        UNSQUASHED,
        "redis.pcall('HSET', 'h', 'f', v, 'g', i)",
        "redis.call('INCR', 'n') redis.call('PUBLISH', 'channel', v)",
    ] {
        let script = repeat_in_script(100, 64 << 10, body);
        assert_has(&client.run(&script), BUFFER_FULL);
        let reply = client.run(&format!("MULTI\nSET first 1\n{script}\nEXEC"));
        assert_has(&reply, "EXECABORT Transaction rolled back: command 2 (eval) failed: OOM");
        assert_eq!(client.run("DBSIZE"), ":0");
    }
    assert_eq!(client.run("PUBLISH channel after"), ":1");
    assert_eq!(subscriber.read_text(), "*3 $7 message $7 channel $5 after");
}

#[test]
fn a_transaction_without_undo_runs_to_its_end_whatever_it_buffers() {
    let primary = ServerInDir::start(&[NO_FILES, &["--tx-max-buffer", "1mb"]].concat());
    let (replica, mut subscriber) = (ServerInDir::replica_of(&primary, NO_FILES), primary.client());
    subscriber.run("SUBSCRIBE channel");
    let body = format!("{UNSQUASHED} redis.call('PUBLISH', 'channel', v)");
    let script = repeat_in_script(100, 64 << 10, &body);
    run_all(&mut primary.client(), &format!("MULTI\n{script}\nSET last 1\nEXEC\nWAIT 1 0"));
    assert_eq!(replica.client().run("MULTI\nHGET h g\nGET last\nEXEC"), "*2 $3 100 $1 1");
}

#[test]
fn the_usual_ways_to_replace_a_value_keep_one_effect_and_reach_the_aof_and_a_replica() {
    let primary = ServerInDir::start(AOF);
    let replica = ServerInDir::replica_of(&primary, NO_FILES);
    for body in [
        "redis.call('SET', 'a', v .. i) redis.call('EXPIRE', 'a', 1000 + i)",
        "redis.call('SET', 'b', v) redis.call('APPEND', 'b', i)",
        "redis.call('DEL', 'c') redis.call('RPUSH', 'c', v, i)",
        "redis.call('SET', 'a', i .. v, 'KEEPTTL')",
        "redis.call('MSET', 'd', v .. i)",
        "redis.call('HSET', 'e', 'f', v .. i)",
    ] {
        run_all(&mut primary.client(), &repeat_in_script(300, MB, body));
        assert_peak_under(primary.pid(), MAX_PEAK, body);
    }
    let contents = |node: &ServerInDir| {
        let reads = ["GET a", "PEXPIRETIME a", "GET b", "LRANGE c 0 -1", "GET d", "HGETALL e"];
        reads.map(|read| node.client().run(read))
    };
    let expected = contents(&primary);
    wait_until("the replica has it all", || contents(&replica) == expected);
    assert!(contents(&primary.restart(AOF)) == expected);
}

#[test]
fn undo_of_keys_that_come_and_go_counts_toward_the_buffer() {
    let server = Server::with(&[("tx-max-buffer", "1mb")]);
    let body = "redis.call('SET', v .. i, 1) redis.call('DEL', v .. (i - 1))";
    let script = repeat_in_script(1000, 64 << 10, body);
    let reply = server.client().run(&format!("MULTI\nTX.ATOMIC\n{script}\nEXEC"));
    assert_has(&reply, BUFFER_FULL);
    assert_eq!(server.client().run("DBSIZE"), ":0");
}

#[test]
fn writes_that_the_data_or_the_queue_accounts_for_are_not_limited() {
    let server = Server::with(&[("appendonly", "yes"), ("tx-max-buffer", "1mb")]);
    let mut client = server.client();
    run_all(&mut client, &repeat_in_script(100, 64 << 10, "redis.call('SET', v .. i, v)"));
    run_all(&mut client, &repeat_in_script(100, 64 << 10, "redis.call('DEL', v .. i)"));
    let write = format!("HSET h f {}\n", "v".repeat(64 << 10));
    run_all(&mut client, &format!("MULTI\n{}EXEC", write.repeat(100)));

    assert_eq!(client.run("CONFIG SET tx-max-buffer 0"), "+OK");
    run_all(&mut client, &repeat_in_script(100, 64 << 10, UNSQUASHED));
    assert!(matches!(client.call(&["DBSIZE"]), Reply::Int(1)));
}
