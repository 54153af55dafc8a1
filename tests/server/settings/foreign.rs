//! Settings and ACL rules that were written for Redis or Valkey.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use tuttidb::Settings;

use super::{gather, load, write};
use crate::process::refusal;
use crate::support::{Process, Reply, Server, assert_has, errors};

pub const PEERS: [&str; 4] = ["REDIS_7", "REDIS_72", "REDIS_8", "VALKEY_9"];

fn texts(reply: Reply) -> Vec<String> {
    let Reply::Array(items) = reply else { panic!("not an array") };
    let text = |item| match item {
        Reply::Bulk(text) => String::from_utf8(text.to_vec()).unwrap(),
        _ => panic!("not a string"),
    };
    items.into_iter().map(text).collect()
}

#[test]
fn rules_on_commands_that_only_others_have_are_kept() {
    let rules = "+@all -arget -vsim -module|load -cluster|reset -hotkeys \
                 +hotkeys|get -@array -@json -json.set -get";
    let dir = TempDir::new().unwrap();
    let file =
        write(&dir, "users.acl", &format!("user a on nopass ~* alldbs {rules} (alldbs +vadd)"));
    let server = Server::with(&[("aclfile", &file)]);
    assert_eq!(server.client().run("ACL SAVE\nACL LOAD"), "+OK");
    let kept = format!("{rules} (resetchannels -@all +vadd)");
    assert!(server.client().run("ACL LIST").contains(&kept));
    assert!(fs::read_to_string(file).unwrap().contains(&kept));
    assert_eq!(server.client().run("AUTH a x\nSET k 1"), "+OK");
    assert_eq!(server.client().run("AUTH a x\nGET k"), errors::noperm_command("a", "get"));
}

#[test]
fn a_typo_or_a_limit_that_cannot_be_enforced_is_refused() {
    let server = Server::start();
    for rule in ["-pfdebugg", "-module|lod", "-@arrays", "-jsn.set", "db=1", "resetdbs", "(db=0,1)"]
    {
        let reply = server.client().run(&format!("ACL SETUSER a {rule}"));
        assert!(reply.starts_with("-ERR Error in ACL SETUSER modifier"), "{rule}: {reply}");
    }
}

#[test]
fn the_settings_of_valkey_are_known() {
    let text = b"dual-channel-replication-enabled no\nrdb-version-check strict\nprimaryauth a\n\
                 primaryuser b\ncommandlog-execution-slower-than 5\ntls-auth-clients-user off";
    let settings = load("a.conf", text).unwrap();
    let names = ["masterauth", "masteruser", "slowlog-log-slower-than"];
    assert_eq!(names.map(|name| settings.get(name).unwrap()), ["a", "b", "5"]);
    assert!(load("a.conf", b"tls-auth-clients-user CN").unwrap_err().ends_with("not be safe"));
}

#[test]
fn a_protection_that_tuttidb_lacks_is_refused_unless_it_is_off() {
    for (name, off, on) in [
        ("aof-disable-auto-gc", "no", "yes"),
        ("bind-source-addr", "\"\"", "127.0.0.2"),
        ("cluster-announce-client-port", "0", "7000"),
        ("cluster-link-sendbuf-limit", "0", "1gb"),
        ("oom-score-adj", "no", "yes"),
        ("replica-ignore-disk-write-errors", "no", "yes"),
        ("replica-ignore-maxmemory", "yes", "no"),
        ("socket-mark-id", "0", "1"),
        ("syslog-enabled", "no", "yes"),
        ("tls-auto-reload-interval", "0", "60"),
        ("tls-session-cache-timeout", "300", "5"),
    ] {
        load("a.conf", format!("{name} {off}").as_bytes()).unwrap();
        let error = load("a.conf", format!("{name} {on}").as_bytes()).unwrap_err();
        assert_has(&error, &format!("'{name}' is not supported"));
    }
}

#[test]
fn a_protection_is_refused_in_the_mode_that_would_ignore_it() {
    const SHARD: &str = "--group-address 127.0.0.1:1 --cluster-enabled yes";
    let gather = |flags: String| gather(&Vec::from_iter(flags.split(' ')), &[]);
    for (setting, mode, remedy) in [
        ("cluster-replica-no-failover yes", SHARD, "--replica-priority 0"),
        ("cluster-allow-reads-when-down no", SHARD, "--replica-serve-stale-data no"),
        ("cluster-require-full-coverage yes", SHARD, "--cluster-require-full-coverage no"),
        ("cluster-allow-pubsubshard-when-down no", SHARD, "--cluster-enabled no"),
        ("propagation-error-behavior panic", "--replica-read-only no", "--replica-read-only yes"),
    ] {
        gather(format!("--{setting}")).unwrap();
        let error = gather(format!("--{setting} {mode}")).unwrap_err();
        assert!(error.starts_with(&format!("'{setting}' is not supported: ")), "{error}");
        gather(format!("--{setting} {mode} {remedy}")).unwrap();
    }
}

#[test]
#[cfg(feature = "group")]
fn a_member_cannot_be_hidden_from_sentinel_clients() {
    let flags = "--port 0 --unixsocket s --group-address 127.0.0.1:1 --replica-announced no";
    let error = refusal(&TempDir::new().unwrap(), &Vec::from_iter(flags.split(' ')));
    assert_has(&error, "a member cannot have replica-announced no");
}

#[test]
fn hide_user_data_from_log_hides_the_key_of_a_command_that_cannot_be_applied() {
    for (hides, shown) in [("no", "'ARSET ann@example'"), ("yes", "'ARSET (redacted)'")] {
        let dir = TempDir::new().unwrap();
        write(&dir, "appendonly.aof", "*2\r\n$5\r\nARSET\r\n$11\r\nann@example\r\n");
        let flags = ["--port", "0", "--unixsocket", "s", "--hide-user-data-from-log", hides];
        assert_has(&refusal(&dir, &flags), shown);
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn every_default_setting_command_and_category_of_the_others_is_accepted() {
    let own = Server::start();
    for peer in PEERS {
        let dir = TempDir::new().unwrap();
        let server = Process::peer(peer, dir.path(), &[]);
        let ask = |words: &[&str]| texts(server.client().call(words));
        for [name, value] in ask(&["CONFIG", "GET", "*"]).as_chunks().0 {
            assert_eq!(Settings::default().set(name, value).err().map(|e| e.to_string()), None);
        }
        let categories = ask(&["ACL", "CAT"]).into_iter().map(|name| format!("@{name}"));
        for name in ask(&["COMMAND", "LIST"]).into_iter().chain(categories) {
            assert_eq!(own.client().run(&format!("ACL SETUSER a +{name} -{name}")), "+OK");
        }
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn acl_files_that_the_others_saved_load() {
    for peer in PEERS {
        let dir = TempDir::new().unwrap();
        let file = write(&dir, "users.acl", "");
        let server = Process::peer(peer, dir.path(), &["--aclfile", &file]);
        let mut client = server.client();
        client.run("ACL SETUSER a on >a ~* +@all -@dangerous -@write +set (+@read -@slow ~x)");
        client.run("ACL SETUSER b on >b ~* +@read +@write -@admin -module|load +@hyperloglog");
        assert_eq!(client.run("ACL SAVE"), "+OK");
        let own = Server::with(&[("aclfile", &file)]);
        assert_eq!(own.client().run("AUTH a a\nSET k 1"), "+OK", "{peer}");
        assert!(own.client().run("AUTH a a\nDEL k").starts_with("-NOPERM"), "{peer}");
    }
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn the_stock_files_of_later_versions_of_redis_are_read() {
    for peer in ["REDIS_72", "REDIS_8"] {
        let program = std::env::var(peer).unwrap();
        Settings::from_file(Path::new(&program).with_file_name("../etc/redis.conf")).unwrap();
    }
}
