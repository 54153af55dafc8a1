//! The `tuttidb-check-aof` program.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use crate::support::{Process, Server, assert_has};
use crate::{AOF, aof_files, count_whole, transaction};

/// Runs the program, and returns whether it succeeded and all that it printed.
pub fn check(flags: &[&str], path: &Path, input: &str) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tuttidb-check-aof"));
    command
        .args(flags)
        .arg(path)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn three_transactions() -> Arc<TempDir> {
    let server = Server::with(AOF);
    (1..=3).for_each(|number| drop(server.client().run(&transaction(number, ""))));
    server.client().run("SAVE");
    server.stop()
}

#[test]
fn valid_files_of_each_kind_pass() {
    let dir = three_transactions();
    let parts = ["manifest", "base.rdb", "incr.aof"].map(|end| aof_files(dir.path(), end).len());
    assert_eq!(parts, [1, 1, 1]);
    for path in aof_files(dir.path(), "").into_iter().chain([dir.path().join("dump.rdb")]) {
        let (is_valid, output) = check(&[], &path, "");
        assert!(is_valid && output.contains("is valid"), "{output}");
    }
}

#[test]
fn a_bad_command_line_prints_the_usage_and_exits_with_1() {
    for (words, code, start) in [
        ("", 1, "Usage:"),
        ("one two", 1, "Usage:"),
        ("--unknown file", 1, "Usage:"),
        ("--fix --fix file", 1, "Usage:"),
        ("--fix --truncate-to-timestamp 1 file", 1, "Usage:"),
        ("--truncate-to-timestamp soon file", 1, "Usage:"),
        ("missing/file --yes --truncate-to-timestamp -1 --yes", 1, "missing/file: "),
        ("-h", 0, "Usage:"),
        ("file --help", 0, "Usage:"),
        ("-v", 0, "tuttidb-check-aof "),
        ("--version", 0, "tuttidb-check-aof "),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_tuttidb-check-aof"));
        let output = command.args(words.split_whitespace()).current_dir(&dir).output().unwrap();
        let text =
            String::from_utf8(if code == 0 { output.stdout } else { output.stderr }).unwrap();
        assert!(output.status.code() == Some(code) && text.starts_with(start), "{words}: {text}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_path_need_not_be_utf_8() {
    use std::os::unix::ffi::OsStrExt;

    let dir = three_transactions();
    let path = dir.path().join(std::ffi::OsStr::from_bytes(b"\xff.rdb"));
    fs::copy(dir.path().join("dump.rdb"), &path).unwrap();
    let (is_valid, output) = check(&[], &path, "");
    assert!(is_valid && output.contains("is valid"), "{output}");
}

#[test]
fn a_fix_asks_first_and_keeps_a_backup() {
    let dir = three_transactions();
    let (manifest, increment) =
        (&aof_files(dir.path(), "manifest")[0], &aof_files(dir.path(), "incr.aof")[0]);
    let mut damaged = fs::read(increment).unwrap();
    let middle = damaged.len() / 2;
    damaged[middle] ^= 1;
    fs::write(increment, &damaged).unwrap();

    let (is_valid, output) = check(&[], manifest, "");
    assert!(
        !is_valid && output.contains("after 0 keys and 1 units: a checksum is wrong"),
        "{output}"
    );
    assert!(!check(&["--fix"], manifest, "n\n").0 && !check(&["--fix"], manifest, "").0);
    assert_eq!(fs::read(increment).unwrap(), damaged);

    assert!(check(&["--fix"], manifest, "y\n").0);
    assert_eq!(fs::read(&aof_files(dir.path(), ".bak")[0]).unwrap(), damaged);
    assert_eq!(count_whole(&mut Server::open(dir, AOF).unwrap().client()), 1);
}

#[test]
fn a_fix_is_refused_for_a_snapshot_and_while_a_server_runs() {
    let dir = three_transactions();
    let (snapshot, manifest) =
        (dir.path().join("dump.rdb"), aof_files(dir.path(), "manifest").remove(0));
    fs::write(&snapshot, &fs::read(&snapshot).unwrap()[..40]).unwrap();
    let (is_valid, output) = check(&["--fix", "--yes"], &snapshot, "");
    assert!(!is_valid && output.contains("No cut can mend this"), "{output}");

    let _server = Server::open(dir, AOF).unwrap();
    assert!(check(&["--fix", "--yes"], &manifest, "").1.contains("another tuttidb is using"));
}

#[test]
fn a_file_that_is_not_known_to_be_an_aof_is_never_cut() {
    let dir = TempDir::new().unwrap();
    let files: [(&str, &[u8]); 6] = [
        ("notes.txt", b"* buy milk\n"),
        ("notes.aof", b"buy milk\n"),
        ("tuttidb.conf", b"# Settings\nport 6379\n"),
        ("zeros", &[0; 100]),
        ("dump.bak", b"REDIS0003\xffand more"),
        ("log-00000001", b"tuttidb-group:1\nand damage"),
    ];
    for (name, bytes) in files {
        let path = dir.path().join(name);
        fs::write(&path, bytes).unwrap();
        for flags in [&[][..], &["--fix", "--yes"], &["--truncate-to-timestamp", "1"]] {
            let (is_valid, output) = check(flags, &path, "");
            assert!(!is_valid && !output.contains("--fix"), "{name}: {output}");
            assert_eq!(fs::read(&path).unwrap(), bytes);
        }
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), files.len());
}

#[test]
fn an_increment_that_is_damaged_at_its_first_byte_is_known_by_its_manifest() {
    let dir = three_transactions();
    let increment = &aof_files(dir.path(), "incr.aof")[0];
    fs::write(increment, "damage").unwrap();
    assert!(check(&["--fix", "--yes"], increment, "").0);
    assert_eq!(fs::read(increment).unwrap(), b"");
}

/// An AOF with a transaction in each of the three seconds after the time that is returned.
fn timed_transactions() -> (Arc<TempDir>, i64) {
    let server = Server::with(AOF);
    let mut client = server.client();
    let start = client.int("LASTSAVE");
    assert_eq!(client.run("CONFIG SET aof-timestamp-enabled yes"), "+OK");
    for number in 1..=3 {
        server.advance(1000);
        client.run(&format!("{}\nSET other 1", transaction(number, "")));
        client.run("SET other 2");
    }
    (server.stop(), start)
}

#[test]
fn an_aof_with_timestamps_is_cut_back_to_a_point_in_time() {
    let (dir, start) = timed_transactions();
    let text = fs::read_to_string(&aof_files(dir.path(), "incr.aof")[0]).unwrap();
    let times: Vec<_> = text.lines().filter(|line| line.starts_with("#TS:")).collect();
    assert_eq!(times, [1, 2, 3].map(|second| format!("#TS:{}", start + second)));

    let manifest = &aof_files(dir.path(), "manifest")[0];
    let truncate = |time: i64| check(&["--truncate-to-timestamp", &time.to_string()], manifest, "");
    assert_has(&truncate(start - 1).1, "cannot go back");
    for (second, count) in [(9, 3), (2, 2), (0, 0)] {
        assert!(truncate(start + second).0);
        assert_eq!(count_whole(&mut Server::open(dir.clone(), AOF).unwrap().client()), count);
    }
    assert_eq!(aof_files(dir.path(), ".bak").len(), 2);

    let untimed = three_transactions();
    let flags = ["--truncate-to-timestamp", "9999999999"];
    assert_has(&check(&flags, &aof_files(untimed.path(), "manifest")[0], "").1, "has no times");
}

#[test]
#[ignore = "needs Redis; see .ci/interop"]
fn redis_cuts_our_aof_back_to_a_point_in_time() {
    let (dir, start) = timed_transactions();
    let mut command = Command::new("redis-check-aof");
    command.args(["--truncate-to-timestamp", &(start + 2).to_string()]);
    let output = command.arg(&aof_files(dir.path(), "manifest")[0]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    let server = Server::open(dir, &[AOF[0], ("aof-load-truncated", "no")]).unwrap();
    assert_eq!(count_whole(&mut server.client()), 2);
    let dir = server.stop();
    assert_eq!(
        count_whole(&mut Process::redis(8, dir.path(), &["--appendonly", "yes"]).client()),
        2
    );
}
