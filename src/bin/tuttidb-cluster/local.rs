//! `local`: a whole cluster on this machine, with a `tuttidb` process for each member.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs, io};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::signal::unix::{SignalKind, signal};
use tuttidb_engine::disk::{create_dir, private_file, replace_private_file};

use crate::client::{Failure, retry};
use crate::cluster::Cluster;
use crate::layout::{GROUP_PORT_OFFSET, Layout};
use crate::options::Options;
use crate::{Result, join, say};

/// An empty file in the directory, which says that `create` has run to its end.
const CREATED: &str = "created";
const GROUP_SECRET: &str = "TUTTIDB_GROUP_SECRET";

/// Dropping it stops the servers, and waits until they have closed their files.
#[derive(Default)]
struct Servers(Vec<Child>);

impl Drop for Servers {
    fn drop(&mut self) {
        for child in &mut self.0 {
            if let Ok(None) = child.try_wait() {
                let _ = kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM);
            }
        }
        for child in &mut self.0 {
            let _ = child.wait();
        }
    }
}

pub async fn run(options: &Options) -> Result {
    let listen = |kind| signal(kind).map_err(|error| error.to_string());
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let mut hang_up = listen(SignalKind::hangup())?;
    let mut servers = Servers::default();
    let serve = async {
        start(options, &mut servers).await?;
        say!("Ctrl-C stops the servers. Their data and logs stay in {}.", options.dir.display());
        std::future::pending().await
    };
    tokio::select! {
        failed = serve => failed,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        _ = hang_up.recv() => Ok(()),
    }
}

async fn start(options: &Options, servers: &mut Servers) -> Result {
    let program = env::current_exe().map_err(|error| error.to_string())?.with_file_name("tuttidb");
    if !program.exists() {
        return Err(format!("{} is missing; build it with `cargo build`", program.display()));
    }
    let layout = Layout::load_or_create(options)?;
    let ports = layout.ports()?;
    let mut addresses = Vec::new();
    for port in &ports {
        let dir = options.dir.join(port.to_string());
        let child = spawn(options, &program, &dir, *port);
        let child = child
            .map_err(|error| format!("cannot start a server in {}: {error}", dir.display()))?;
        say!("127.0.0.1:{port} is process {}", child.id());
        servers.0.push(child);
        addresses.push(format!("127.0.0.1:{port}"));
    }
    for ((child, address), port) in servers.0.iter_mut().zip(&addresses).zip(ports) {
        let log = options.dir.join(port.to_string()).join("log");
        // Read the log before connecting, because another server may be listening on the port.
        let ask = async || {
            let text = fs::read_to_string(&log).unwrap_or_default();
            let last = text.lines().last().unwrap_or_default();
            match child.try_wait() {
                Ok(None) if text.contains("Ready to accept") => options.inspect(address).await,
                Ok(None) => Err(Failure::Transient(format!("{address} is not ready: {last}"))),
                _ => Err(Failure::Final(format!("the server for {address} has stopped: {last}"))),
            }
        };
        retry(options.timeout, ask).await?;
    }
    let mark = options.dir.join(CREATED);
    if !mark.exists() {
        join::create(options, &addresses, layout.replicas).await?;
        return replace_private_file(&mark, b"", true)
            .map_err(|error| format!("{}: {error}", mark.display()));
    }
    // A member has the map once its group has a leader.
    let has_map = async || {
        let (leader, found) = options.leader_of(&addresses).await?;
        found.state.map(|_| leader).ok_or(Failure::Transient("no member has the slot map".into()))
    };
    let leader = retry(options.timeout, has_map).await?;
    Cluster::find(options, &leader).await?.check_shards(&[]).await?;
    say!("The cluster is ready. Clients can connect to {leader}.");
    Ok(())
}

fn spawn(options: &Options, program: &Path, dir: &Path, port: u16) -> io::Result<Child> {
    create_dir(dir)?;
    let log = private_file().write(true).create(true).truncate(true).open(dir.join("log"))?;
    let mut command = Command::new(program);
    command.current_dir(dir).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    command.args(["--cluster-enabled", "yes", "--port", &port.to_string()]);
    command.args(["--group-address", &format!("127.0.0.1:{}", port + GROUP_PORT_OFFSET)]);
    // Unlike a flag, a variable is not shown to the machine's other users.
    if let Some(password) = &options.password {
        command.env("TUTTIDB_REQUIREPASS", password);
        // Without a secret, those users could get at the data through the members' own ports.
        command.env(GROUP_SECRET, env::var_os(GROUP_SECRET).unwrap_or_else(|| password.into()));
    }
    command.spawn()
}
