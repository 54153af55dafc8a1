//! Settings from files, variables, flags and CONFIG.

mod access;
mod blanks;
mod foreign;
mod renames;
mod rewrite;
mod sources;

use std::ffi::OsString;
use std::fs;

use tempfile::TempDir;
use tuttidb::{Settings, unstable};

use crate::process::refusal;
use crate::support::{Process, Server};

fn load(name: &str, bytes: &[u8]) -> Result<Settings, String> {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join(name), bytes).unwrap();
    let prefix = format!("{}/", dir.path().display());
    Settings::from_file(dir.path().join(name))
        .map_err(|error| error.to_string().replace(&prefix, ""))
}

/// The server's settings from these arguments and variables.
fn gather(arguments: &[&str], variables: &[(&str, &str)]) -> Result<Settings, String> {
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into()));
    unstable::from_command_line(arguments.iter().map(OsString::from), variables)
        .map_err(|error| error.to_string())
}

/// Writes a file under `dir`, and returns its path.
fn write(dir: &TempDir, name: &str, text: &str) -> String {
    let path = dir.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, text).unwrap();
    path.display().to_string()
}

#[test]
fn flags_win_over_variables_and_those_over_the_file() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("a.conf");
    fs::write(&file, "port 1\ntimeout 1\nmaxclients 1\nsave 10 1\nsave 20 2\n").unwrap();
    let flags = [file.to_str().unwrap(), "--port", "3", "--bind", "a", "b"].map(OsString::from);
    let variables = [("TUTTIDB_PORT", "2"), ("TUTTIDB_TIMEOUT", "2")]
        .map(|(name, value)| (name.into(), value.into()));
    let settings = unstable::from_command_line(flags, variables).unwrap();
    let values = ["port", "timeout", "maxclients", "bind", "save", "appendonly"]
        .map(|name| settings.get(name).unwrap());
    assert_eq!(values, ["3", "2", "1", "a b", "10 1 20 2", "yes"]);
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    for (name, text) in [
        ("a.conf", "# é\nMaxMemory\t2MB\n  tx-atomic YES\n"),
        ("a.toml", "# é\nmaxmemory = \"2MB\"\ntx_atomic = true\n"),
    ] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let variants: [Vec<u8>; 4] = [
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(|latin| latin as u8).collect(),
        ];
        for bytes in variants {
            let settings = load(name, &bytes).unwrap();
            assert_eq!(
                ["maxmemory", "tx-atomic"].map(|name| settings.get(name).unwrap()),
                ["2097152", "yes"]
            );
        }
    }
}

#[test]
fn a_file_in_another_encoding_is_refused_with_the_cause() {
    for (name, text) in [("a.conf", "masterauth é\n"), ("a.toml", "masterauth = 'é'\n")] {
        let variants: [Vec<u8>; 3] = [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            format!("\u{feff}{text}").chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().map(|latin| latin as u8).collect(),
        ];
        for bytes in variants {
            let error = load(name, &bytes).unwrap_err();
            assert!(
                error.starts_with(name) && error.ends_with("save the file as UTF-8"),
                "{error}"
            );
        }
    }
}

#[test]
fn an_error_does_not_repeat_a_password() {
    for (name, text) in [
        ("a.toml", "\nrequirepass = \"hunter2"),
        ("a.toml", "\nrequirepass = hunter2"),
        ("a.toml", "requirepass = 'x'\nrequirepass = 'hunter2'"),
        ("a.conf", "\nrequirepass=hunter2"),
        ("a.conf", "\nrequirepass \"hunter2"),
        ("a.conf", "\nuser a on \"(>hunter2 +get)\""),
    ] {
        let error = load(name, text.as_bytes()).unwrap_err();
        assert!(error.starts_with(name) && error.contains("line 2"), "{error}");
        assert!(!error.contains("hunter2") && !error.contains('\n'), "{error}");
    }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    for (name, text, error) in [
        (
            "a.conf",
            "\nappendonli yes",
            "a.conf, line 2: unknown setting 'appendonli'; did you mean 'appendonly'?",
        ),
        ("a.toml", "\nprot = 1", "a.toml, line 2: unknown setting 'prot'; did you mean 'port'?"),
        (
            "a.conf",
            "port 70000",
            "a.conf, line 1: 'port': argument must be between 0 and 65535 inclusive",
        ),
        (
            "a.conf",
            "loadmodule a.so",
            "a.conf, line 1: 'loadmodule' is not supported, and to ignore it would not be safe",
        ),
        (
            "a.conf",
            "user u +nope",
            "a.conf, line 1: 'user': Error in ACL SETUSER modifier '+nope': Unknown command or category name in ACL",
        ),
    ] {
        assert_eq!(load(name, text.as_bytes()).unwrap_err(), error);
    }
    assert_eq!(
        refusal(&TempDir::new().unwrap(), &["--port"]),
        "tuttidb: --port: 'port' needs a value"
    );
}

#[test]
fn settings_of_redis_without_a_meaning_here_get_one_warning() {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("a.conf"), "hz 10\nactiverehashing yes\n").unwrap();
    let log = Process::tuttidb(dir.path(), &["a.conf"]).log();
    assert!(log.contains("have no meaning here and are ignored: activerehashing, hz\n"), "{log}");
}

#[test]
fn the_packaged_sample_is_valid() {
    let settings =
        Settings::from_file(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/tuttidb.conf"))
            .unwrap();
    assert_eq!(settings.get("appendonly").unwrap(), "yes");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn debians_stock_file_starts_the_server() {
    let dir = TempDir::new().unwrap();
    let server = Process::tuttidb(
        dir.path(),
        &["/etc/redis/redis.conf", "--dir", ".", "--logfile", "", "--pidfile", "p"],
    );
    assert_eq!(server.client().run("MULTI\nINCR n\nEXEC"), "*1 :1");
}

#[test]
fn config_rewrite_keeps_comments_settings_and_users_but_no_password() {
    for (name, text) in [
        ("a.conf", "# mine\ntimeout 5\nhz 10\nuser ann on \">one two\" +@all\n"),
        ("a.toml", "# mine\ntimeout = 5\nuser = ['ann on \">one two\" +@all']\n"),
    ] {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join(name), text).unwrap();
        let state =
            "MULTI\nCONFIG GET timeout save masterauth client-output-buffer-limit\nACL LIST\nEXEC";
        let server = Process::tuttidb(dir.path(), &[name]);
        let mut client = server.client();
        client.run("ACL SETUSER bob on >hunter2 \"~a'*\" (+get %R~b)");
        client.run("CONFIG SET timeout 7 save '' requirepass hunter2 masterauth 'a \"b' client-output-buffer-limit 'pubsub 1 2 3'");
        assert_eq!(client.run("CONFIG REWRITE\nCONFIG REWRITE"), "+OK");
        let (before, text) =
            (client.run(state), fs::read_to_string(dir.path().join(name)).unwrap());
        assert!(
            text.starts_with("# mine\ntimeout ")
                && !text.contains("hunter2")
                && !text.contains("one two"),
            "{text}"
        );
        drop(server);

        let server = Process::tuttidb(dir.path(), &[name]);
        assert_eq!(server.client().run(&format!("AUTH hunter2\n{state}")), before);
        assert_eq!(server.client().run("AUTH ann 'one two'"), "+OK");
        let file = dir.path().join(name);
        assert_eq!(Settings::from_file(file).unwrap().get("masterauth").unwrap(), "a \"b");
    }
}

#[test]
fn an_acl_file_is_loaded_whole_or_not_at_all() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("users.acl");
    fs::write(&file, "user ann on >a +@all\r\n").unwrap();
    let server = Server::with(&[("aclfile", file.to_str().unwrap())]);
    let (mut admin, mut ann) = (server.client(), server.client());
    assert_eq!(ann.run("AUTH ann a"), "+OK");
    admin.run("ACL SETUSER bob on\nACL SAVE\nACL DELUSER bob\nACL LOAD");
    assert_eq!(admin.run("ACL USERS"), "*3 $3 ann $3 bob $7 default");

    fs::write(&file, "user cat on\nuser dog wrong\n").unwrap();
    assert!(admin.run("ACL LOAD").contains("users.acl:2: "));
    assert_eq!(ann.run("PING"), "+PONG");
    fs::write(&file, "user cat on\n").unwrap();
    assert_eq!(admin.run("ACL LOAD\nACL USERS"), "*2 $3 cat $7 default");
    assert!(ann.is_closed());
}

#[test]
fn config_set_changes_paths_only_with_enable_protected_configs() {
    for name in ["dir", "dbfilename"] {
        assert!(
            Server::start()
                .client()
                .run(&format!("CONFIG SET {name} x"))
                .ends_with("can't set protected config")
        );
    }
    let (server, dir) =
        (Server::with(&[("enable-protected-configs", "local")]), TempDir::new().unwrap());
    assert_eq!(
        server.client().run(&format!("CONFIG SET dir {} dbfilename x\nSAVE", dir.path().display())),
        "+OK"
    );
    assert!(dir.path().join("x").exists());
}

#[test]
fn passwords_stay_out_of_monitor_and_the_slow_log() {
    let server = Server::with(&[("slowlog-log-slower-than", "0")]);
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.run("MONITOR");
    client
        .run("ACL SETUSER u on >hunter2 +@all\nCONFIG SET requirepass hunter2 masterauth hunter2");
    client.run("AUTH hunter2\nHELLO 2 AUTH u hunter2\nPING");
    let shown = [(); 3].map(|()| monitor.read_text()).concat()
        + &client.run("SLOWLOG GET -1")
        + &client.run("CONFIG GET requirepass");
    assert!(shown.contains("(redacted)") && !shown.contains("hunter2"), "{shown}");
}

#[test]
fn debug_is_queued_only_where_it_is_enabled() {
    let transaction = "MULTI\nSET key 1\nDEBUG SLEEP 0\nEXEC";
    for (allowance, is_allowed) in [("no", false), ("local", true), ("yes", true)] {
        let server = Server::with(&[("enable-debug-command", allowance)]);
        let mut client = server.client();
        for _ in 0..2 {
            assert_eq!(client.run("DEBUG SLEEP 0") == "+OK", is_allowed);
            let reply = client.run(transaction);
            let expected = if is_allowed { "*2 +OK +OK" } else { "-EXECABORT" };
            assert!(reply.starts_with(expected), "{allowance}: {reply}");
            assert_eq!(client.int("DEL key"), i64::from(is_allowed));
            client.run("RESET");
        }
    }
}

#[test]
fn a_fixed_setting_may_be_set_to_the_value_that_it_has() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(client.run("CONFIG SET tcp-backlog 511"), "+OK");
    assert!(client.run("CONFIG SET tcp-backlog 512").ends_with("can't set immutable config"));
}

#[test]
fn relative_paths_start_in_dir() {
    let root = TempDir::new().unwrap();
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
