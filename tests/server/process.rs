//! The binary: where it listens, how it fails to start, and how it stops.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::{Client, Process, TUTTIDB, wait_until};

fn ping(mut stream: impl Read + Write) {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
}

/// Runs the binary, checks that it refuses to start, and returns its one line of error output.
pub fn refusal(dir: &TempDir, args: &[&str]) -> String {
    let output = Command::new(TUTTIDB).args(args).current_dir(dir).output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && error.lines().count() == 1, "{error}");
    error.trim_end().into()
}

#[test]
#[cfg(target_os = "linux")]
fn huge_pages_are_off_unless_the_setting_leaves_them_as_they_were() {
    let state = |process: u32| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status.lines().find(|line| line.starts_with("THP_enabled:")).unwrap().to_owned()
    };
    let inherited = state(std::process::id());
    for (args, expected) in [(&[][..], "THP_enabled:\t0"), (&["--disable-thp", "no"], &inherited)] {
        let dir = TempDir::new().unwrap();
        assert_eq!(state(Process::tuttidb(dir.path(), args).id()), expected);
    }
}

#[test]
fn a_busy_port_gives_a_one_line_error() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let error = refusal(&TempDir::new().unwrap(), &["--port", &port]);
    assert!(error.starts_with(&format!(
        "tuttidb: cannot listen on 127.0.0.1:{port}: Address already in use"
    )));
}

#[test]
fn tls_replication_without_its_files_is_refused_at_once() {
    let refused =
        crate::support::Server::open(TempDir::new().unwrap().into(), &[("tls-replication", "yes")]);
    assert!(matches!(refused, Err(tuttidb::Error::Settings(_))));
    let server = crate::support::Server::start();
    let mut client = server.client();
    assert!(client.run("CONFIG SET tls-replication yes").starts_with("-ERR CONFIG SET failed"));
    assert!(client.run("CONFIG GET tls-replication").ends_with(" no"));
}

#[test]
fn a_hangup_is_ignored_and_the_logfile_can_be_rotated() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("log");
    std::os::unix::fs::symlink("/dev/stdout", &path).unwrap();
    let mut server = Process::tuttidb(dir.path(), &["--logfile", "log"]);
    std::fs::rename(&path, dir.path().join("log.1")).unwrap();
    server.signal(Signal::SIGHUP);
    assert_eq!(server.client().run("PING"), "+PONG");
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success());
    assert!(std::fs::read_to_string(path).unwrap().contains("stopped"));
    assert!(!server.log().contains("stopped"));
}

#[test]
fn the_log_level_changes_while_the_server_runs() {
    let dir = TempDir::new().unwrap();
    let mut server = Process::tuttidb(dir.path(), &[]);
    assert_eq!(server.client().run("CONFIG SET loglevel debug"), "+OK");
    let mut stream = TcpStream::connect(server.address).unwrap();
    stream.write_all(b"*x\r\n").unwrap();
    wait_until("the debug line is logged", || server.log().contains("DEBUG closing client"));
    assert_eq!(server.client().run("CONFIG SET loglevel warning"), "+OK");
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success());
    assert!(!server.log().contains("stopped"));
}

#[test]
fn a_signal_stops_the_server_cleanly_and_removes_its_pid_file_and_socket() {
    let dir = TempDir::new().unwrap();
    for (signal, count) in [(Signal::SIGINT, 1), (Signal::SIGTERM, 2)] {
        let mut server = Process::tuttidb(
            dir.path(),
            &["--unixsocket", "s", "--pidfile", "p", "--daemonize", "yes"],
        );
        ping(UnixStream::connect(dir.path().join("s")).unwrap());
        assert_eq!(
            std::fs::read_to_string(dir.path().join("p")).unwrap(),
            format!("{}\n", server.id())
        );
        assert!(server.log().contains("stays in the foreground"));
        assert_eq!(server.client().int("INCR n"), count);
        server.signal(signal);
        assert!(server.wait().success());
        assert!(!dir.path().join("s").exists() && !dir.path().join("p").exists());
    }
}

#[test]
fn the_server_listens_on_ipv6_if_the_machine_has_it() {
    let (dir, has_ipv6) = (TempDir::new().unwrap(), TcpListener::bind("[::1]:0").is_ok());
    let server = Process::tuttidb(dir.path(), &["--bind", "127.0.0.1", "-::1"]);
    assert_eq!(TcpStream::connect(("::1", server.address.port())).map(ping).is_ok(), has_ipv6);
}

#[test]
#[cfg(target_os = "linux")]
fn the_server_tells_systemd_when_it_is_ready() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let dir = TempDir::new().unwrap();
    let path = dir.path().join("notify").display().to_string();
    for (name, address) in [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ] {
        let (systemd, mut message) = (UnixDatagram::bind_addr(&address.unwrap()).unwrap(), [0; 64]);
        let command = || {
            let mut command = Command::new(TUTTIDB);
            command.env("NOTIFY_SOCKET", &name);
            command
        };
        let _server = Process::start_with(dir.path(), command).unwrap();
        let len = systemd.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"READY=1\n");
    }
}

/// Each I/O thread takes descriptors too, so with many threads the `maxclients` limit alone would
/// leave too few.
#[test]
fn connections_leave_descriptors_for_the_files() {
    for threads in ["1", "8"] {
        let dir = TempDir::new().unwrap();
        let mut server = Process::limited(dir.path(), "-n 128", &["--io-threads", threads]);
        let mut first = server.client();
        assert_eq!(first.run("CONFIG GET maxclients"), "*2 $10 maxclients $2 96");
        assert!(first.run("CONFIG SET maxclients 97").ends_with("try with 96"));
        let mut crowd: Vec<Client> = (0..140).map(|_| server.client()).collect();
        assert_eq!(crowd[139].read_text(), "-ERR max number of clients reached");
        assert_ne!(first.info("rejected_connections"), "0");

        assert_eq!(first.run("SET k 1\nSAVE"), "+OK");
        first.run("BGREWRITEAOF\nBGSAVE");
        first.wait_for_info("rdb_saves", "2");
        first.wait_for_info("aof_rewrites", "1");
        assert_eq!(first.run("SET k 2"), "+OK");
        server.signal(Signal::SIGTERM);
        assert!(server.wait().success());
        let server = Process::tuttidb(dir.path(), &["--appendonly", "no"]);
        assert_eq!(server.client().int("GET k"), 2);
    }
}

#[test]
fn a_higher_maxclients_raises_the_limit_on_open_files() {
    let dir = TempDir::new().unwrap();
    let server = Process::limited(dir.path(), "-S -n 64", &["--maxclients", "10"]);
    assert_eq!(server.client().run("CONFIG SET maxclients 200"), "+OK");
    let mut crowd: Vec<Client> = (0..150).map(|_| server.client()).collect();
    assert_eq!(crowd[149].run("PING"), "+PONG");
}

#[test]
fn a_signal_does_not_stop_the_server_if_the_final_save_fails() {
    let dir = TempDir::new().unwrap();
    let mut server = Process::tuttidb(dir.path(), &["--appendonly", "no"]);
    let (mut client, obstacle) = (server.client(), dir.path().join("dump.rdb"));
    client.run("SET k 1");
    std::fs::create_dir(&obstacle).unwrap();
    server.signal(Signal::SIGTERM);
    client.wait_for_info("rdb_last_bgsave_status", "err");
    assert_eq!(client.run("INCR k"), ":2");

    std::fs::remove_dir(&obstacle).unwrap();
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success());
    assert_eq!(Process::tuttidb(dir.path(), &[]).client().int("GET k"), 2);
}

#[test]
fn a_real_write_that_fails_is_refused_and_leaves_a_sound_aof() {
    let (dir, mut count) = (TempDir::new().unwrap(), 0);
    let server = Process::limited(dir.path(), "-f 64", &["--save", ""]);
    let (mut client, push) = (server.client(), format!("RPUSH l {}", "v".repeat(5000)));
    while !client.run(&push).starts_with("-MISCONF") {
        count += 1;
    }
    assert!(count > 0, "no write fitted under the file size limit");
    assert_eq!(client.int("LLEN l"), count);
    drop(server);
    assert_eq!(Process::tuttidb(dir.path(), &[]).client().int("LLEN l"), count);
}

#[cfg(feature = "metrics")]
#[test]
fn metrics_and_health_are_served_over_http() {
    let server = crate::support::Server::start();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    server.database.serve_metrics(listener).unwrap();
    let get = |path: &str| {
        let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: here\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).map(|_| response).unwrap()
    };
    assert!(
        get("/health").starts_with("HTTP/1.1 200") && get("/other").starts_with("HTTP/1.1 404")
    );
    server.client().run("MULTI\nSET k 1\nEXEC");
    let page = get("/metrics");
    for line in [
        "commands_total{command=\"set\"} 1",
        "transactions_total{outcome=\"committed\"} 1",
        "mailbox_delay_seconds_count 1",
    ] {
        assert!(page.contains(&format!("\ntuttidb_{line}\n")), "{page}");
    }
}

#[test]
fn the_first_connection_to_an_empty_server_is_served() {
    let dir = TempDir::new().unwrap();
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
