//! Secrets and data are kept from other users of the machine, and from clients.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Process, Server, TUTTIDB, assert_has, block_on, wait_until};

fn tree(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| [tree(&path), vec![path]].concat()).collect()
}

#[track_caller]
fn assert_private(dir: &Path, least: usize) {
    let paths = tree(dir);
    assert!(paths.len() >= least, "{paths:?}");
    for path in paths {
        let expected = if path.is_dir() { 0o700 } else { 0o600 };
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, expected, "{}", path.display());
    }
}

/// The server, under a umask that hides nothing. Its files are in `data`.
fn start(dir: &Path, flags: &[&str]) -> Process {
    let shell = ["-c", "umask 0 && exec \"$0\" \"$@\"", TUTTIDB, "--dir", "data"];
    fs::create_dir_all(dir.join("data")).unwrap();
    Process::start("sh", dir, &[&shell, flags].concat()).unwrap()
}

#[test]
fn data_files_are_private_and_those_of_an_earlier_release_become_so() {
    let dir = TempDir::new().unwrap();
    let data = dir.path().join("data");
    assert_eq!(start(dir.path(), &[]).client().run("SET k v\nSAVE"), "+OK");
    assert_private(&data, 5);

    let is_data = |path: &PathBuf| fs::metadata(path).unwrap().len() > 0;
    for path in tree(&data).into_iter().filter(is_data) {
        let mode = if path.is_dir() { 0o755 } else { 0o644 };
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    assert_eq!(start(dir.path(), &[]).client().run("GET k"), "$1 v");
    assert_private(&data, 5);
}

#[test]
#[cfg(feature = "group")]
fn the_files_of_a_member_are_private() {
    let dir = TempDir::new().unwrap();
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let address = address.to_string();
    let member = start(dir.path(), &["--group-address", &address, "--group-members", &address]);
    crate::support::wait_until("it leads", || member.client().run("SET k v") == "+OK");
    assert_eq!(member.client().run("SAVE"), "+OK");
    assert_private(&dir.path().join("data"), 4);
}

#[test]
fn backups_saved_users_and_the_log_are_private() {
    let dir = TempDir::new().unwrap();
    let users = dir.path().join("users");
    fs::write(&users, "user a on >x").unwrap();
    fs::write(dir.path().join("old.log"), "").unwrap();
    for path in tree(dir.path()) {
        fs::set_permissions(path, Permissions::from_mode(0o644)).unwrap();
    }
    let server = Server::with(&[("aclfile", users.to_str().unwrap())]);
    assert_eq!(server.client().run("ACL SAVE"), "+OK");
    block_on(server.database.backup(dir.path().join("backup.rdb"))).unwrap();
    for log in ["old.log", "new.log"] {
        // It opens its log, and then stops for want of its users.
        let flags = format!("--port 0 --unixsocket s --aclfile none --logfile {log}");
        let run = Command::new(TUTTIDB).args(flags.split(' ')).current_dir(&dir).output();
        assert_has(&String::from_utf8_lossy(&run.unwrap().stderr), "cannot read");
    }
    assert_private(dir.path(), 4);
}

#[cfg(target_os = "linux")]
fn command_line(process: u32) -> String {
    fs::read_to_string(format!("/proc/{process}/cmdline")).unwrap().replace('\0', " ")
}

#[test]
#[cfg(target_os = "linux")]
fn ps_shows_no_secret_of_the_server() {
    let dir = TempDir::new().unwrap();
    let flags = "--requirepass hunter2 --PrimaryAuth=hunter2 --group_secret hunter2 --timeout 77 \
                 --user ann on >hunter2-ann +@all --rename-command dbsize hunter2-size";
    let server = Process::tuttidb(dir.path(), &Vec::from_iter(flags.split(' ')));
    let shown = command_line(server.id());
    assert!(shown.contains("--timeout 77") && !shown.contains("hunter2"), "{shown}");
    assert_eq!(server.client().run("PING"), crate::support::errors::NOAUTH);
    assert_eq!(server.client().run("AUTH hunter2"), "+OK");
    assert_eq!(server.client().run("AUTH ann hunter2-ann\nhunter2-size"), ":0");
    assert!(!server.log().contains("hunter2"));
}

#[test]
#[cfg(all(target_os = "linux", feature = "group"))]
fn ps_shows_no_password_of_the_cluster_tool() {
    use std::net::TcpListener;

    for flags in [&["-a", "hunter2"][..], &["--password=hunter2"]] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut tool = Command::new(env!("CARGO_BIN_EXE_tuttidb-cluster"));
        let address = listener.local_addr().unwrap().to_string();
        let mut tool = tool.args(["status", &address]).args(flags).spawn().unwrap();
        let mut connection = crate::support::Client::over(listener.accept().unwrap().0).unwrap();
        let (login, shown) = (connection.read_text(), command_line(tool.id()));
        tool.kill().and_then(|()| tool.wait()).unwrap();
        assert_eq!(login, "*3 $4 AUTH $7 default $7 hunter2");
        assert!(shown.contains(&address) && !shown.contains("hunter2"), "{shown}");
    }
}

#[test]
#[cfg(feature = "group")]
fn a_local_cluster_does_not_start_with_an_empty_password() {
    let dir = TempDir::new().unwrap();
    for (flags, variable) in [(&["--password", ""][..], "unused"), (&[], "")] {
        let mut tool = Command::new(env!("CARGO_BIN_EXE_tuttidb-cluster"));
        tool.arg("local").args(flags).env("REDISCLI_AUTH", variable).current_dir(&dir);
        let error = tool.output().unwrap().stderr;
        assert_has(&String::from_utf8_lossy(&error), "is empty, so the servers would be open");
    }
    assert!(tree(dir.path()).is_empty());
}

#[test]
fn removing_the_password_is_logged() {
    let dir = TempDir::new().unwrap();
    let server = Process::tuttidb(dir.path(), &["--requirepass", "hunter2"]);
    assert_eq!(server.client().run("AUTH hunter2\nCONFIG SET requirepass \"\""), "+OK");
    wait_until("the log says so", || server.log().contains("has emptied requirepass"));
}

#[test]
fn no_command_shows_or_confirms_a_secret() {
    let secrets = [("masterauth", "hunter2"), ("group-secret", "hunter2")];
    let server = Server::with(&[&secrets[..], &[("slowlog-log-slower-than", "0")]].concat());
    let mut client = server.client();
    assert_eq!(client.run("CONFIG GET group-secret"), "*2 $12 group-secret $10 (redacted)");
    assert_has(&client.run("CONFIG SET group-secret hunter2"), "can't set immutable config");
    assert_eq!(client.run("CONFIG SET group-secret (redacted)"), "+OK");
    for command in ["CONFIG GET *", "INFO everything", "SLOWLOG GET -1"] {
        assert!(!client.run(command).contains("hunter2"), "{command}");
    }
}

#[test]
fn a_secret_that_is_written_back_as_it_was_shown_is_kept() {
    let primary = Server::with(&[("requirepass", "hunter2")]);
    let replica = Server::with(&[("masterauth", "hunter2")]);
    let (mut client, port) = (replica.client(), primary.address.port());
    client.run(&format!("CONFIG SET masterauth (redacted)\nREPLICAOF 127.0.0.1 {port}"));
    client.wait_for_info("master_link_status", "up");
}
