//! What CONFIG REWRITE writes gives the same settings at the next start, here and in Redis.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use tempfile::TempDir;

use super::foreign::PEERS;
use super::{gather, write};
use crate::support::{Process, TUTTIDB, assert_has, errors};

/// Starts a server with these arguments, runs the commands and rewrites its file.
fn rewrite(dir: &TempDir, arguments: &[&str], commands: &str) -> String {
    let server = Process::tuttidb(dir.path(), arguments);
    assert_eq!(server.client().run(&format!("{commands}\nCONFIG REWRITE\nCONFIG REWRITE")), "+OK");
    fs::read_to_string(dir.path().join(arguments[0])).unwrap()
}

#[test]
fn a_promotion_and_the_last_user_leave_no_empty_line() {
    let (dir, elsewhere) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let primary = Process::tuttidb(elsewhere.path(), &[]);
    write(&dir, "a.conf", &format!("slaveof 127.0.0.1 {}\nuser a on", primary.address.port()));
    let text = rewrite(&dir, &["a.conf"], "REPLICAOF NO ONE\nACL DELUSER a");
    assert!(!text.contains("of ") && !text.contains("user"), "{text}");
}

#[test]
fn an_included_user_that_was_changed_or_deleted_does_not_come_back() {
    let dir = TempDir::new().unwrap();
    write(&dir, "users.conf", "user a on nopass +@all\nuser b on nopass +@all");
    write(&dir, "a.conf", "include users.conf");
    rewrite(&dir, &["a.conf"], "ACL DELUSER a\nACL SETUSER b off");
    let server = Process::tuttidb(dir.path(), &["a.conf"]);
    for user in ["a", "b"] {
        assert_eq!(server.client().run(&format!("AUTH {user} x")), errors::WRONGPASS);
    }
}

#[test]
fn a_new_dir_does_not_move_the_includes() {
    let dir = TempDir::new().unwrap();
    write(&dir, "old/more.conf", "timeout 9");
    write(&dir, "a.conf", "dir old\ninclude m*.conf");
    let text = rewrite(&dir, &["a.conf", "--dir", "."], "PING");
    assert_eq!(text.matches("dir ").count(), 2, "{text}");
    let server = Process::tuttidb(dir.path(), &["a.conf"]);
    assert_eq!(server.client().run("CONFIG GET timeout"), "*2 $7 timeout $1 9");
}

#[test]
fn the_same_flags_start_the_server_again() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.conf", "save 10 1");
    let arguments = ["a.conf", "--user", "a", "on", ">a", "--save", "20 2"];
    rewrite(&dir, &arguments, "PING");
    let server = Process::tuttidb(dir.path(), &arguments);
    assert_eq!(server.client().run("CONFIG GET save"), "*2 $4 save $9 10 1 20 2");
    assert!(!server.log().contains("defined twice"));
}

#[test]
fn a_password_that_was_lifted_stays_lifted() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.conf", "requirepass x");
    rewrite(&dir, &["a.conf"], "AUTH x\nACL SETUSER default nopass");
    assert_eq!(Process::tuttidb(dir.path(), &["a.conf"]).client().run("PING"), "+PONG");
}

#[test]
fn a_password_that_an_included_file_would_bring_back_is_an_error() {
    let dir = TempDir::new().unwrap();
    write(&dir, "secret.conf", "requirepass x");
    write(&dir, "a.conf", "include secret.conf");
    let server = Process::tuttidb(dir.path(), &["a.conf"]);
    let reply = server.client().run("AUTH x\nCONFIG SET requirepass ''\nCONFIG REWRITE");
    assert_has(&reply, "an included file sets 'requirepass'");
}

#[test]
fn the_secrets_of_variables_and_flags_stay_out_of_the_file() {
    for name in ["a.conf", "a.toml"] {
        let dir = TempDir::new().unwrap();
        let file = write(&dir, name, "");
        let server = Process::start_with(dir.path(), || {
            let mut command = Command::new(TUTTIDB);
            command.args([name, "--group-secret", "hunter2-a"]);
            command.envs([("TUTTIDB_MASTERAUTH", "hunter2-b"), ("TUTTIDB_REQUIREPASS", "hunter2")]);
            command
        });
        assert_eq!(server.as_ref().unwrap().client().run("AUTH hunter2\nCONFIG REWRITE"), "+OK");
        drop(server);
        let text = fs::read_to_string(file).unwrap();
        assert!(!text.contains("hunter2"), "{text}");

        // The file alone leaves the server closed, and a new password replaces the old.
        assert_eq!(Process::tuttidb(dir.path(), &[name]).client().run("PING"), errors::NOAUTH);
        let server = Process::tuttidb(dir.path(), &[name, "--requirepass", "new"]);
        assert_eq!(server.client().run("AUTH hunter2"), errors::WRONGPASS);
        assert_eq!(server.client().run("AUTH new"), "+OK");
    }
}

#[test]
fn a_file_that_gets_a_secret_is_closed_to_others() {
    for (before, command, after) in [
        (0o644, "CONFIG SET timeout 5", 0o644),
        (0o644, "CONFIG SET masterauth x", 0o600),
        (0o644, "CONFIG SET requirepass x", 0o600),
        (0o664, "ACL SETUSER a >x", 0o600),
        (0o640, "CONFIG SET masterauth x", 0o640),
    ] {
        let dir = TempDir::new().unwrap();
        let file = write(&dir, "a.conf", "");
        fs::set_permissions(&file, Permissions::from_mode(before)).unwrap();
        rewrite(&dir, &["a.conf"], command);
        assert_eq!(fs::metadata(file).unwrap().mode() & 0o777, after, "{command}");
    }
}

#[test]
fn a_hash_is_never_written_where_redis_expects_a_password() {
    const HASH: &str = "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881";
    let as_user = format!("user default on #{HASH} ~* &* +@all");
    for (text, commands, expected) in [
        ("requirepass x".into(), "AUTH x", "requirepass x".into()),
        ("requirepass old".into(), "AUTH old\nCONFIG SET requirepass x", as_user.clone()),
        (format!("requirepass sha256:{HASH}"), "AUTH x", as_user),
        ("aclfile users".into(), "CONFIG SET requirepass x", format!("requirepass sha256: {HASH}")),
    ] {
        let dir = TempDir::new().unwrap();
        write(&dir, "users", "user a on");
        write(&dir, "a.conf", &text);
        let text = rewrite(&dir, &["a.conf"], commands);
        let is_access = |line: &&str| line.starts_with("requirepass") || line.starts_with("user");
        assert_eq!(Vec::from_iter(text.lines().filter(is_access)), [expected]);
        let server = Process::tuttidb(dir.path(), &["a.conf"]);
        assert_eq!(server.client().run("PING"), errors::NOAUTH);
        assert_eq!(server.client().run("AUTH x"), "+OK");
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_asks_for_the_password_of_a_rewritten_file() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.conf", "requirepass old");
    rewrite(&dir, &["a.conf"], "AUTH old\nCONFIG SET requirepass new");
    for peer in PEERS {
        let server = Process::peer(peer, dir.path(), &["a.conf"]);
        assert_eq!(server.client().run("PING"), errors::NOAUTH, "{peer}");
        assert_eq!(server.client().run("AUTH new\nPING"), "+PONG", "{peer}");
    }
}

#[test]
fn a_socket_mode_survives_in_toml() {
    for mode in ["660", "60", "440", "0432"] {
        let dir = TempDir::new().unwrap();
        let file = write(&dir, "a.toml", "unixsocketperm = 0o700");
        rewrite(&dir, &["a.toml", "--unixsocketperm", mode], "PING");
        assert_eq!(gather(&[&file], &[]).unwrap().get("unixsocketperm").unwrap(), mode);
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_starts_from_a_rewritten_file() {
    let elsewhere = TempDir::new().unwrap();
    let primary = Process::tuttidb(elsewhere.path(), &[]);
    let lines = format!("replicaof 127.0.0.1 {}\nuser a on >a\nsave 10 1", primary.address.port());
    for main in [&lines, "include more.conf"] {
        let dir = TempDir::new().unwrap();
        write(&dir, "more.conf", &lines);
        write(&dir, "a.conf", &format!("{main}\nmasterauth x\nnotify-keyspace-events KEA"));
        let changes = "REPLICAOF NO ONE\nACL SETUSER b on >b (+get ~x)\nCONFIG SET save '20 2 30 3' \
            masterauth '' notify-keyspace-events '' client-output-buffer-limit 'pubsub 1 1 1'";
        rewrite(&dir, &["a.conf", "--tls-protocols", "TLSv1.2 TLSv1.3"], changes);
        for peer in PEERS {
            let server = Process::peer(peer, dir.path(), &["a.conf"]);
            let mut client = server.client();
            assert_eq!(client.info("role"), "master");
            assert_eq!(client.run("CONFIG GET save"), "*2 $4 save $9 20 2 30 3");
            assert_eq!(client.run("ACL USERS"), "*3 $1 a $1 b $7 default");
        }
    }
}
