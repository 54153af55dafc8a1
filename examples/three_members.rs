//! Starts a group of three on this machine, for a first try. Its data goes when it stops.
//!
//! With `--base-port N`, clients use the ports from N+1, members those from N+10001, and Sentinel
//! clients those from N+20001.

use std::env;
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tuttidb::{Database, Settings};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn base_port() -> Option<u16> {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => Some(7000),
        [flag, port] if flag == "--base-port" => port.parse().ok().filter(|port| *port <= 45_000),
        _ => None,
    }
}

fn group_address(port: u16) -> String {
    format!("127.0.0.1:{}", port + 10_000)
}

async fn start_member(dir: &Path, port: u16, ports: [u16; 3]) -> Result<Database> {
    let listener = TcpListener::bind(("127.0.0.1", port))
        .map_err(|error| format!("cannot listen on port {port}: {error}. Try --base-port"))?;
    let settings = Settings::default()
        .persistent(dir.join(port.to_string()))?
        .set("group-address", group_address(port))?
        .set("group-members", ports.map(group_address).join(" "))?
        .set("sentinel-port", port + 20_000)?
        // This is the port that Sentinel clients are sent to.
        .set("port", port)?;
    let db = Database::open(settings).await?;
    db.serve(listener)?;
    Ok(db)
}

async fn wait_for_leader(members: &[Database]) -> Result<usize> {
    loop {
        for (index, db) in members.iter().enumerate() {
            if db.pool().call::<String>(("INFO", "replication")).await?.contains("role:master") {
                return Ok(index);
            }
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::main]
async fn main() -> Result {
    let base = base_port().ok_or("usage: three_members [--base-port N], with N up to 45000")?;
    let (ports, dir) = ([base + 1, base + 2, base + 3], tempfile::tempdir()?);
    let mut ctrl_c = signal(SignalKind::interrupt())?;
    let mut members = Vec::new();
    for port in ports {
        members.push(start_member(dir.path(), port, ports).await?);
    }
    let index = tokio::select! {
        index = wait_for_leader(&members) => index?,
        _ = ctrl_c.recv() => return Ok(()),
    };
    let (leader, follower) = (ports[index], ports[(index + 1) % 3]);
    let sentinels = ports.map(|port| port + 20_000);
    let sentinel = follower + 20_000;
    println!(
        "Three members serve clients on the ports {ports:?} of 127.0.0.1, and {leader} leads.
Sentinel clients can ask the ports {sentinels:?} for \"main\". In another terminal, try:

  redis-cli -p {leader} SET greeting hello
  redis-cli -p {follower} GET greeting
  redis-cli -p {leader} GROUP STATUS
  redis-cli -p {leader} SHUTDOWN
  redis-cli -p {sentinel} SENTINEL GET-MASTER-ADDR-BY-NAME main

Ctrl-C stops the members and deletes their data."
    );

    ctrl_c.recv().await;
    for db in members {
        db.shutdown().await?;
    }
    Ok(())
}
