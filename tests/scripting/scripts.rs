//! Busy scripts, SCRIPT KILL, and how scripts and functions work with rollback and the AOF.

use crate::support::scripts::KILLED;
use crate::support::{Client, Reply, Server, block_on, wait_until};

pub const BUSY: &str = "-BUSY Redis is busy running a script. You can only call SCRIPT KILL";
const WRITE_THEN_SPIN: &str = "redis.call('set', 'half', 1) while true do end";
const LIBRARY: &str =
    r##""#!lua name=lib\nredis.register_function('f', function() return 1 end)""##;

fn eval(client: &mut Client, script: &str) -> String {
    client.send_words(&["EVAL", script, "0"]);
    client.read_text()
}

#[track_caller]
fn assert_has(reply: String, part: &str) {
    assert!(reply.contains(part), "expected '{part}' in '{reply}'");
}

/// Moves the clock until the script that has been sent is busy, and returns a new connection.
pub fn wait_until_busy(server: &Server) -> Client {
    let mut client = server.client();
    wait_until("the script is busy", || {
        client.send("PING");
        client.stream.set_nonblocking(true).unwrap();
        wait_until("PING is answered", || {
            server.advance(10_000);
            client.stream.peek(&mut [0]).is_ok()
        });
        client.stream.set_nonblocking(false).unwrap();
        client.read_text().starts_with("-BUSY")
    });
    client
}

/// Starts `script` and waits until it is busy. Returns its connection and a second one.
fn start_busy(server: &Server, script: &str) -> (Client, Client) {
    let mut runner = server.client();
    runner.send_words(&["EVAL", script, "0"]);
    (runner, wait_until_busy(server))
}

#[test]
fn a_kill_ends_every_kind_of_endless_script() {
    let server = Server::start();
    for script in [
        "while true do end",
        "while true do redis.pcall('ping') end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function fan(n) for i = 1, n > 0 and 9 or 0 do coroutine.wrap(fan)(n - 1) end end fan(30)",
        "table.sort({1, 2}, function() while true do end end)",
        "load(function() while true do end end)",
        "return ('a'):rep(100):find(('a*'):rep(100) .. 'b')",
        "local t = {} for i = 1, 99 do t = {t, t} end return t",
    ] {
        let (mut runner, mut other) = start_busy(&server, script);
        assert_has(other.run("GET k"), BUSY);
        assert_has(other.run("FUNCTION KILL"), BUSY);
        assert_eq!(other.run("SCRIPT KILL"), "+OK");
        assert_has(runner.read_text(), KILLED);
        assert_eq!(eval(&mut other, "return 1"), ":1");
    }
}

#[test]
fn a_busy_function_is_shown_and_killed_as_a_function() {
    let server = Server::start();
    let mut runner = server.client();
    let spin = "#!lua name=lib\nredis.register_function('spin', function() while true do end end)";
    runner.call(&["FUNCTION", "LOAD", spin]);
    runner.send("FCALL spin 0 x\nPING");
    let mut other = wait_until_busy(&server);
    assert_has(other.run("FUNCTION STATS"), "$4 spin $7 command *4 $5 FCALL $4 spin $1 0 $1 x");
    assert_has(other.run("SCRIPT KILL"), "You can only call FUNCTION KILL");
    assert_eq!(other.run("FUNCTION KILL"), "+OK");
    assert_has(runner.read_text(), KILLED);
    assert_eq!(runner.read_text(), "+PONG");
}

#[test]
fn a_transaction_that_meets_a_busy_script_is_discarded() {
    let server = Server::start();
    let (mut early, mut late) = (server.client(), server.client());
    early.run("MULTI\nSET k 1");
    let (mut runner, mut other) = start_busy(&server, "while true do end");
    assert_has(early.run("EXEC"), "-EXECABORT Transaction discarded because of: BUSY");
    assert_eq!(late.run("WATCH k\nMULTI"), "+OK");
    assert_has(late.run("SET k 2"), BUSY);
    other.run("SCRIPT KILL");
    runner.read();
    assert_eq!(late.run("EXEC"), "-EXECABORT Transaction discarded because of previous errors.");
    assert_eq!(early.run("EXISTS k"), ":0");
}

#[test]
fn a_client_that_leaves_during_a_busy_script_is_released_after_it() {
    let server = Server::start();
    let mut blocked = server.client();
    blocked.send("BLPOP list 0");
    server.client().wait_for_info("blocked_clients", "1");
    let (mut runner, mut other) = start_busy(&server, "while true do end");
    drop(blocked);
    other.run("PING\nSCRIPT KILL");
    runner.read();
    other.wait_for_info("connected_clients", "2");
}

#[test]
fn a_script_that_shutdown_nosave_ends_stays_out_of_the_aof() {
    let settings = [("appendonly", "yes")];
    let server = Server::with(&settings);
    server.client().run("SET before 1");
    let (mut runner, mut other) = start_busy(&server, WRITE_THEN_SPIN);
    assert_has(other.run("SHUTDOWN"), BUSY);
    assert_eq!(other.try_run("SHUTDOWN NOSAVE"), None);
    assert!(runner.is_closed());
    let server = Server::open(server.stop(), &settings).unwrap();
    assert_eq!(server.client().run("MGET before half"), "*2 $1 1 $-1");
}

#[test]
fn in_an_atomic_transaction_a_script_that_wrote_can_be_killed() {
    let server = Server::start();
    let mut runner = server.client();
    runner.run(&format!("MULTI\nTX.ATOMIC\nEVAL \"{WRITE_THEN_SPIN}\" 0"));
    runner.send("EXEC");
    assert_eq!(wait_until_busy(&server).run("SCRIPT KILL"), "+OK");
    assert_has(runner.read_text(), "rolled back: command 2 (eval) failed: ERR Script killed");
    assert_eq!(runner.run("EXISTS half"), ":0");
}

#[test]
fn stopping_the_database_ends_a_script_that_has_not_written() {
    let server = Server::start();
    let (mut runner, _other) = start_busy(&server, "while true do end");
    block_on(server.database.shutdown()).unwrap();
    assert_has(runner.read_text(), KILLED);
}

#[test]
fn an_atomic_transaction_fails_only_on_errors_that_a_script_lets_out() {
    let server = Server::start();
    let mut client = server.client();
    let mut atomic =
        |script: &str| client.run(&format!("MULTI\nTX.ATOMIC\nEVAL \"{script}\" 0\nEXEC"));
    assert_eq!(atomic("redis.call('set', 'a', 'x') redis.pcall('incr', 'a')"), "*2 +OK $-1");
    assert_has(atomic("redis.call('set', 'b', 'x') redis.call('incr', 'b')"), "rolled back");
    assert_has(atomic("redis.call('set', 'b', 'x') return {err = 'NO way'}"), "failed: NO way");
    assert_has(atomic("redis.call('tx.atomic')"), "not allowed from script");
    assert_eq!(client.run("MGET a b"), "*2 $1 x $-1");
}

#[test]
fn a_rollback_brings_back_the_functions() {
    let server = Server::start();
    let mut client = server.client();
    client.run(&format!("FUNCTION LOAD {LIBRARY}"));
    for change in ["FUNCTION FLUSH", "FUNCTION DELETE lib"] {
        let reply = client.run(&format!("MULTI\nTX.ATOMIC\n{change}\nFCALL f 0\nEXEC"));
        assert_has(reply, "failed: ERR Function not found");
        assert_eq!(client.run("FCALL f 0"), ":1");
    }
}

#[test]
fn functions_move_by_dump_and_restore() {
    let (source, target) = (Server::start(), Server::start());
    source.client().run(&format!("FUNCTION LOAD {LIBRARY}"));
    let Reply::Bulk(payload) = source.client().call(&["FUNCTION", "DUMP"]) else { panic!() };
    let mut client = target.client();
    let mut restore = |policy: &str| {
        client.send_words(&[b"FUNCTION", b"RESTORE" as &[u8], &payload, policy.as_bytes()]);
        client.read_text()
    };
    let replies = ["APPEND", "APPEND", "REPLACE", "FLUSH"].map(&mut restore);
    assert_eq!(replies, ["+OK", "-ERR Library lib already exists", "+OK", "+OK"]);
    assert_eq!(client.run("FCALL f 0"), ":1");
}

#[test]
fn a_library_written_for_valkey_calls_the_api_server() {
    let library = "#!lua name=lib
        server.register_function('f', function() return server.call('ping') end)";
    let server = Server::start();
    let mut client = server.client();
    client.send_words(&["FUNCTION", "LOAD", library]);
    assert_eq!(client.read_text(), "$3 lib");
    assert_eq!(client.run("FCALL f 0"), "+PONG");
    assert_eq!(eval(&mut client, "return server == redis"), ":1");
    assert_has(eval(&mut client, "server.call = nil"), "readonly table");
}

#[test]
fn effects_and_functions_survive_a_restart() {
    let settings = [("appendonly", "yes")];
    let server = Server::with(&settings);
    let mut client = server.client();
    client.run(&format!("FUNCTION LOAD {LIBRARY}"));
    let script = "redis.call('select', 1) redis.call('set', 'dice', math.random(1e9))
        redis.set_repl(redis.REPL_NONE) redis.call('set', 'unlogged', 1)";
    eval(&mut client, script);
    let dice = client.run("SET after 1\nSELECT 1\nGET dice");
    let server = Server::open(server.stop(), &settings).unwrap();
    let mut client = server.client();
    assert_eq!(client.run("EXISTS after"), ":1");
    assert_eq!(client.run("SELECT 1\nMGET dice unlogged"), format!("*2 {dice} $-1"));
    assert_eq!(client.run("FCALL f 0"), ":1");

    let server = Server::start();
    server.client().run(&format!("FUNCTION LOAD {LIBRARY}\nSAVE"));
    assert_eq!(Server::open(server.stop(), &[]).unwrap().client().run("FCALL f 0"), ":1");
}

#[test]
fn a_library_that_does_not_finish_loading_times_out() {
    let server = Server::start();
    let mut client = server.client();
    client.send_words(&["FUNCTION", "LOAD", "#!lua name=lib\nwhile true do end"]);
    client.stream.set_nonblocking(true).unwrap();
    wait_until("the load ends", || {
        server.advance(1000);
        client.stream.peek(&mut [0]).is_ok()
    });
    assert_eq!(client.read_text(), "-ERR Error registering functions: ERR FUNCTION LOAD timeout");
}

#[test]
fn an_error_is_counted_once_whether_or_not_it_ends_the_script() {
    let server = Server::start();
    let mut client = server.client();
    client.run("SET k text");
    for script in
        ["redis.call('lpop', 'k')", "redis.pcall('lpop', 'k')", "return redis.pcall('lpop', 'k')"]
    {
        eval(&mut client, script);
    }
    assert_eq!(client.info("errorstat_WRONGTYPE"), "count=3");
}

#[test]
fn the_clients_protocol_decides_the_types_of_the_reply() {
    let server = Server::start();
    let mut client = server.client();
    client.run("HELLO 3");
    let script =
        "return {{double=1.5}, {map={a=1}}, {set={a=true}}, {big_number='12'}, true, false,
        {verbatim_string={format='md', string='hi'}}}";
    assert_eq!(eval(&mut client, script), "*7 ,1.5 %1 $1 a :1 ~1 $1 a (12 :1 _ =6 md :hi");
    assert_eq!(eval(&mut client, "redis.setresp(3) return {true, false}"), "*2 #t #f");
}
