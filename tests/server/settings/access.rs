//! Access is never wider than the settings say.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::unistd::{Gid, Group};
use serde::Deserialize;
use serde::de::value::{Error, MapDeserializer};
use tempfile::TempDir;
use tuttidb::Settings;

use super::{gather, load, write};
use crate::process::refusal;
use crate::support::{Process, Server, errors};

#[test]
fn a_user_in_a_flag_leaves_the_default_user_of_the_file_off() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.conf", "user default off");
    let server =
        Process::tuttidb(dir.path(), &["a.conf", "--user", "metrics", "on", ">m", "+ping"]);
    assert_eq!(server.client().run("SET a 1"), errors::NOAUTH);
    assert_eq!(server.client().run("AUTH metrics m\nPING"), "+PONG");
}

#[test]
fn a_later_source_replaces_a_user_whole_and_says_so() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.conf", "user a on >old +@all\nrequirepass x");
    let arguments = ["a.conf", "--user", "a", "on", ">new", "--requirepass", ""];
    let server = Process::tuttidb(dir.path(), &arguments);
    assert_eq!(server.client().run("AUTH a old"), errors::WRONGPASS);
    assert_eq!(server.client().run("AUTH a new\nPING"), errors::noperm_command("a", "ping"));
    let log = server.log();
    assert!(
        log.contains("'a' is defined twice") && log.contains("'requirepass' is empty"),
        "{log}"
    );
    assert_eq!(server.client().run("PING"), errors::NOAUTH);
}

#[test]
fn requirepass_holds_against_a_default_user_with_nopass() {
    let dir = TempDir::new().unwrap();
    let file = write(&dir, "users.acl", "user default on nopass ~* +@all");
    for users in [("user", "default on nopass ~* +@all"), ("aclfile", &file)] {
        let server = Server::with(&[("requirepass", "x"), users]);
        for _ in 0..2 {
            assert_eq!(server.client().run("PING"), errors::NOAUTH);
            assert_eq!(server.client().run("AUTH x\nACL LOAD\nPING"), "+PONG");
        }
    }
}

#[test]
fn one_quoted_rule_never_becomes_several() {
    for line in [r#"user a on "~x +@all""#, r#"user a "on\nuser b on""#, r#"user "" on"#] {
        assert!(load("a.conf", line.as_bytes()).is_err(), "{line}");
    }
    assert!(gather(&["--user", "a on +@all", "-flushall"], &[]).is_err());
    let reply = Server::start().client().run("ACL SETUSER a '(~x) +@all +select|1)'");
    assert!(reply.ends_with("Syntax error"), "{reply}");
}

#[test]
fn a_password_that_toml_would_respell_is_refused() {
    for line in ["requirepass = false", "requirepass = 0xff"] {
        assert!(load("a.toml", line.as_bytes()).unwrap_err().ends_with("as a string"));
    }
}

#[test]
fn a_socket_mode_means_what_was_written_or_is_refused() {
    let mode = |settings: Settings| settings.get("unixsocketperm").unwrap();
    let toml = |value| load("a.toml", format!("unixsocketperm = {value}").as_bytes()).map(mode);
    for value in ["0o660", "660", "'660'", "'0660'", "'0o660'", "0x1b0", "0b110110000"] {
        assert_eq!(toml(value).unwrap(), "660", "{value}");
    }
    for value in ["432", "504", "'432'", "0o1660", "-1", "668"] {
        assert!(toml(value).is_err(), "{value}");
    }
    assert_eq!(toml("0o432").unwrap(), "0432");

    let from_map = |number: i64| {
        let map = MapDeserializer::<_, Error>::new([("unixsocketperm", number)].into_iter());
        Settings::deserialize(map).map(mode)
    };
    assert_eq!(from_map(660).unwrap(), "660");
    assert!(from_map(0o660).unwrap_err().to_string().ends_with("such as \"0660\""));
    assert!(Settings::default().set("unixsocketperm", 0o660).is_err());
    assert!(gather(&[], &[("TUTTIDB_UNIXSOCKETPERM", "432")]).is_err());
}

#[test]
fn the_socket_gets_its_mode_and_group() {
    let dir = TempDir::new().unwrap();
    write(&dir, "a.toml", "unixsocket = 's'\nunixsocketperm = 0o660");
    assert!(
        refusal(&dir, &["a.toml", "--port", "0", "--unixsocketgroup", "no such"])
            .contains("no group")
    );
    let group = Group::from_gid(Gid::current()).unwrap().unwrap();
    let _server = Process::tuttidb(dir.path(), &["a.toml", "--unixsocketgroup", &group.name]);
    let socket = fs::metadata(dir.path().join("s")).unwrap();
    assert_eq!((socket.mode() & 0o777, socket.gid()), (0o660, group.gid.as_raw()));
}
