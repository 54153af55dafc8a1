//! Members of a group, in this process. A loaded machine may cause an election at any moment, so no
//! test counts on a leader's staying.

mod clocks;
mod failover;
mod opening;
mod ports;

use std::net::TcpListener;

use tempfile::TempDir;
use tuttidb::{Command, Database, Error, ErrorKind, FromReply, Settings};

use crate::wait_until;

pub struct Member {
    dir: TempDir,
    pub settings: Settings,
    /// For clients, for other members and for Sentinel clients.
    ports: [u16; 3],
    db: Option<Database>,
}

/// Returns founders that are not open yet.
pub fn founders<const N: usize>() -> [Member; N] {
    let ports = [(); N].map(|()| [(); 3].map(|()| ports::free_port()));
    let address = |ports: [u16; 3]| format!("127.0.0.1:{}", ports[1]);
    let settings = |dir: &TempDir, own: [u16; 3]| {
        Settings::default()
            .persistent(dir)?
            .set("port", own[0])?
            .set("group-address", address(own))?
            .set("sentinel-port", own[2])?
            .set("group-members", ports.map(address).join(" "))?
            .set("group-election-timeout", 150)
    };
    ports.map(|ports| {
        let dir = tempfile::tempdir().unwrap();
        Member { settings: settings(&dir, ports).unwrap(), dir, ports, db: None }
    })
}

async fn open_three() -> [Member; 3] {
    let mut members = founders();
    for member in &mut members {
        member.open().await;
    }
    members
}

impl Member {
    async fn open(&mut self) -> &Database {
        let db = Database::open(self.settings.clone()).await.unwrap();
        db.serve(TcpListener::bind(("127.0.0.1", self.ports[0])).unwrap()).unwrap();
        self.db.insert(db)
    }

    async fn stop(&mut self) {
        self.db.take().unwrap().shutdown().await.unwrap();
    }

    fn db(&self) -> &Database {
        self.db.as_ref().unwrap()
    }

    async fn leads(&self) -> bool {
        let Some(db) = &self.db else { return false };
        db.pool().call::<String>(["INFO"]).await.is_ok_and(|info| info.contains("role:master"))
    }
}

/// Repeats `attempt` for as long as it fails as it may when the leader changes.
async fn retry<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T, Error>) -> T {
    let mut value = None;
    wait_until(what, async || {
        value = attempt().await.inspect_err(|error| assert!(is_passing(error), "{error}")).ok();
        value.is_some()
    })
    .await;
    value.unwrap()
}

fn is_passing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::ReadOnly | ErrorKind::Unavailable | ErrorKind::Closed)
}

async fn leader(members: &[Member]) -> usize {
    retry("a member leads", async || {
        for (index, member) in members.iter().enumerate() {
            if member.leads().await {
                return Ok(index);
            }
        }
        Err(Error::Closed)
    })
    .await
}

/// The command may run more than once.
async fn call<T: FromReply>(members: &[Member], command: impl Into<Command>) -> T {
    let command = command.into();
    retry("the leader answers", async || {
        members[leader(members).await].db().pool().call(command.clone()).await
    })
    .await
}

/// Returns once this member does not lead.
async fn depose(member: &Member) {
    wait_until("the lead is handed over", async || {
        let _ = member.db().pool().call::<()>(("GROUP", "TRANSFER")).await;
        !member.leads().await
    })
    .await;
}
