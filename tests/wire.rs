//! What golden cases cannot spell: client ids, a second server, INFO, and the words of the log.

mod support;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;

use support::{Client, Process, Reply, Server, wait_until};

/// The commands that a server logs for `lines`, after its SELECT.
fn logged(lines: &str) -> Vec<String> {
    let server = Server::with(&[("appendonly", "yes")]);
    server.client().run(lines);
    let dir = server.stop();
    let mut paths = fs::read_dir(dir.path().join("appendonlydir")).unwrap().flatten();
    let log = paths.find(|file| file.path().to_string_lossy().ends_with("incr.aof")).unwrap();
    let log = String::from_utf8_lossy(&fs::read(log.path()).unwrap()).into_owned();
    let commands = log.split("\r\n*").skip(1).map(|command| {
        let words = command.split("\r\n").filter(|line| !line.starts_with(['$', '#'])).skip(1);
        words.collect::<Vec<_>>().join(" ").trim_end().to_owned()
    });
    commands.filter(|command| !command.starts_with("SELECT")).collect()
}

#[test]
fn a_group_s_read_is_logged_as_one_claim_for_each_entry() {
    let log =
        logged("XADD s 1 f v\nXADD s 2 f v\nXGROUP CREATE s g 0\nXREADGROUP GROUP g c STREAMS s >");
    let [.., multi, first, second, exec] = &log[..] else { panic!("{log:?}") };
    assert_eq!([multi, exec], ["MULTI", "EXEC"]);
    for (claim, id) in [(first, "1-0"), (second, "2-0")] {
        assert!(claim.starts_with(&format!("XCLAIM s g c 0 {id} TIME ")), "{claim}");
        assert!(claim.ends_with(&format!("RETRYCOUNT 1 FORCE JUSTID LASTID {id}")), "{claim}");
    }
}

#[test]
fn commands_are_logged_with_their_options_and_an_absolute_time() {
    let log = logged(concat!(
        "SET a v pxat 99999999999999\n",
        r#"RESTORE b 100000 "\x00\x01v\x0b\x00\xf8\xd7s\xc1\xe4\xa7cG" IDLETIME 7"#
    ));
    assert_eq!(log[0], "SET a v pxat 99999999999999");
    assert!(log[1].ends_with(" IDLETIME 7 ABSTTL") && !log[1].contains(" 100000 "), "{log:?}");
}

#[test]
fn a_move_or_a_last_pop_counts_as_one_change() {
    let server = Server::start();
    let mut client = server.client();
    client.run("RPUSH a x\nLMOVE a b LEFT LEFT\nLPOP b");
    assert_eq!(client.info("rdb_changes_since_last_save"), "3");
}

#[test]
fn info_tells_when_a_large_value_has_been_freed() {
    let server = Server::start();
    let mut client = server.client();
    let members: String = (0..5000).map(|n| format!(" m{n}")).collect();
    let info = client.run(&format!("SADD s{members}\nMULTI\nUNLINK s\nINFO memory\nEXEC"));
    assert!(info.contains(" lazyfree_pending_objects:1 "), "{info}");
    client.wait_for_info("lazyfree_pending_objects", "0");
    assert_eq!(client.info("mem_not_counted_for_evict"), "0");
}

#[test]
fn a_fixed_setting_may_be_set_to_the_value_that_it_has() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(client.run("CONFIG SET tcp-backlog 511"), "+OK");
    assert!(client.run("CONFIG SET tcp-backlog 512").ends_with("can't set immutable config"));
}

#[test]
fn the_first_connection_to_an_empty_server_is_served() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("socket");
    let reply = std::thread::scope(|scope| {
        let early = scope.spawn(|| {
            let mut stream = None;
            wait_until("the socket is open", || {
                stream = UnixStream::connect(&socket).ok();
                stream.is_some()
            });
            let (mut stream, mut reply) = (stream.unwrap(), String::new());
            stream.write_all(b"GET k\r\nQUIT\r\n").unwrap();
            stream.read_to_string(&mut reply).map(|_| reply).unwrap()
        });
        let flags = ["--appendonly", "no", "--unixsocket", socket.to_str().unwrap()];
        let _server = Process::tuttidb(dir.path(), &flags);
        early.join().unwrap()
    });
    assert_eq!(reply, "$-1\r\n+OK\r\n");
}

#[test]
fn relative_paths_start_in_dir() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("data");
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("users"), "user first on\n").unwrap();
    let flags = "--dir data --aclfile users --pidfile pid --unixsocket socket";
    let server = Process::tuttidb(root.path(), &Vec::from_iter(flags.split(' ')));
    assert_eq!(server.client().run("ACL SETUSER second\nACL SAVE"), "+OK");
    let users = fs::read_to_string(dir.join("users")).unwrap();
    assert!(users.contains("user first on") && users.contains("user second off"), "{users}");
    assert!(dir.join("pid").exists() && dir.join("socket").exists());
}

#[test]
fn invalidations_are_redirected_until_their_reader_goes() {
    let server = Server::start();
    let [mut cache, mut reader, mut writer] = [(); 3].map(|()| server.client());
    let id = reader.int("CLIENT ID");
    reader.run("SUBSCRIBE __redis__:invalidate");
    cache.run(&format!("HELLO 3\nCLIENT TRACKING ON REDIRECT {id}\nMGET a b"));
    writer.run("SET a 1");
    assert_eq!(reader.read_text(), "*3 $7 message $20 __redis__:invalidate *1 $1 a");
    writer.run(&format!("CLIENT KILL ID {id}\nSET b 1"));
    assert_eq!(cache.read_text(), format!(">2 $21 tracking-redir-broken :{id}"));
}

#[test]
fn client_unblock_ends_a_wait_as_asked() {
    let server = Server::start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    let id = waiter.int("CLIENT ID");
    let error = "-UNBLOCKED client unblocked via CLIENT UNBLOCK";
    for (reason, reply) in [("TIMEOUT", "*-1"), ("ERROR", error)] {
        waiter.send("BLPOP l 0");
        client.wait_for_info("blocked_clients", "1");
        assert_eq!(client.int(&format!("CLIENT UNBLOCK {id} {reason}")), 1);
        assert_eq!(waiter.read_text(), reply);
    }
}

#[test]
fn a_command_that_waits_is_timed_once() {
    let server = Server::start();
    let [mut client, mut waiter] = [(); 2].map(|()| server.client());
    waiter.send("BLPOP l 0");
    client.wait_for_info("blocked_clients", "1");
    assert!(client.run("RPUSH l x\nLATENCY HISTOGRAM blpop").contains("calls :1 "));
}

#[test]
fn a_denial_at_exec_is_logged_as_that_of_exec() {
    let server = Server::start();
    let [mut admin, mut user] = [(); 2].map(|()| server.client());
    admin.run("ACL SETUSER u on nopass +@all ~k");
    user.run("AUTH u any\nMULTI\nINCR k");
    admin.run("ACL SETUSER u resetkeys");
    user.run("EXEC");
    let log = admin.run("ACL LOG");
    assert!(log.contains("context $5 multi $6 object $1 k") && log.contains(" cmd=exec "), "{log}");
}

#[test]
fn client_reply_silences_commands_but_runs_them() {
    let server = Server::start();
    let mut client = server.client();
    client.send("CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nCLIENT REPLY ON");
    assert_eq!([client.read_text(), client.read_text()], [":2", "+OK"]);
    assert_eq!(client.int("GET n"), 3);
}

#[test]
fn idle_time_starts_again_with_each_use() {
    let server = Server::start();
    let mut client = server.client();
    client.run("SET k v");
    server.advance(5000);
    assert_eq!(client.run("CLIENT NO-TOUCH ON\nGET k\nOBJECT IDLETIME k"), ":5");
    assert_eq!(client.run("CLIENT NO-TOUCH OFF\nGET k\nOBJECT IDLETIME k"), ":0");
}

fn migrate(source: &mut Client, port: u16, rest: &str) -> String {
    source.run(&format!("MIGRATE 127.0.0.1 {port} {rest}"))
}

#[test]
fn migrate_moves_values_with_their_expiry() {
    let (from, to) = (Server::start(), Server::with(&[("requirepass", "secret")]));
    let (mut source, mut target, port) = (from.client(), to.client(), to.address.port());
    source.run("SET s v PX 5000\nRPUSH l a b");
    let refused = migrate(&mut source, port, "s 2 60000 AUTH wrong");
    assert!(refused.starts_with("-ERR Target instance replied with error: WRONGPASS"));
    assert_eq!(migrate(&mut source, port, "\"\" 2 60000 AUTH secret KEYS s ghost l"), "+OK");
    assert_eq!(source.int("DBSIZE"), 0);
    assert_eq!(target.run("AUTH secret\nSELECT 2\nLRANGE l 0 -1"), "*2 $1 a $1 b");
    assert_eq!([target.int("PTTL s"), target.int("PTTL l")], [5000, -1]);
}

#[test]
fn migrate_deletes_only_what_the_target_took() {
    let (from, to) = (Server::start(), Server::start());
    let (mut source, mut target, port) = (from.client(), to.client(), to.address.port());
    source.run("MSET a new b new");
    target.run("SET a old");
    assert!(migrate(&mut source, port, "\"\" 0 60000 KEYS a b").contains("BUSYKEY"));
    assert_eq!(source.run("MGET a b"), "*2 $3 new $-1");
    assert_eq!(target.run("MGET a b"), "*2 $3 old $3 new");
    assert_eq!(migrate(&mut source, port, "a 0 60000 COPY REPLACE"), "+OK");
    let Reply::Bulk(payload) = source.call(&["DUMP", "a"]) else { panic!("the key is gone") };
    assert_eq!(target.call(&["DUMP", "a"]), Reply::Bulk(payload));
}

#[test]
fn migrate_keeps_the_key_when_the_target_is_silent() {
    let (server, silent) = (Server::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut source = server.client();
    source.run("SET k v");
    let port = silent.local_addr().unwrap().port();
    assert!(migrate(&mut source, port, "k 0 20").starts_with("-IOERR"));
    assert_eq!(source.int("EXISTS k"), 1);
}

#[test]
fn commands_that_are_timed_by_sample_are_all_counted_and_see_the_time() {
    let server = Server::start();
    let mut client = server.client();
    client.run(&"SET k 1\nGET k\n".repeat(1500));
    for _ in 0..20 {
        assert_eq!(client.run("SET k 1 PX 5\nGET k"), "$1 1");
        server.advance(6);
        assert_eq!(client.run("GET k"), "$-1");
    }
    assert!(client.info("cmdstat_get").starts_with("calls=1540,"));
}

#[test]
fn what_write_commands_read_counts_as_hits_and_misses() {
    let server = Server::start();
    let mut client = server.client();
    client.run("SET a 1 GET\nGETEX a PERSIST\nCOPY a b\nGETSET b 2\nGETDEL c\nSUNIONSTORE d e f");
    client.run("INCR a\nSET a 1 NX\nEXPIRE a 9\nRENAME a z");
    assert_eq!([client.info("keyspace_hits"), client.info("keyspace_misses")], ["3", "4"]);
}

#[test]
fn an_exec_that_answers_with_an_error_counts_as_failed() {
    let server = Server::start();
    let mut client = server.client();
    client.run("MULTI\nGET\nEXEC\nWATCH k\nSET k 1\nMULTI\nEXEC\nMULTI\nEXEC");
    let line = client.info("cmdstat_exec");
    assert!(line.starts_with("calls=3,") && line.ends_with("failed_calls=1"), "{line}");
}
