//! The Sentinel client of redis-rs, against members that are processes, so that they can be killed.
//!
//! This is a test program of its own. Until its exec, a child holds every socket and lock of its
//! parent, which would fail the tests that expect a database to free them.

#[path = "group/ports.rs"]
mod ports;
mod wait;

use std::cell::Cell;
use std::process::{Child, Command, Stdio};

use redis::aio::MultiplexedConnection;
use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{FromRedisValue, Pipeline, pipe};
use tempfile::TempDir;

use ports::free_port;
use wait::wait_until;

struct Member {
    dir: TempDir,
    port: u16,
    sentinel_port: u16,
    address: String,
}

/// It gets SIGKILL when this is dropped.
struct Process(Child);

impl Process {
    fn start(member: &Member, founders: &[Member]) -> Self {
        let Member { dir, port, sentinel_port, address } = member;
        let flags = format!(
            "--bind 127.0.0.1 --port {port} --sentinel-port {sentinel_port} \
             --group-election-timeout 150 --group-address {address} --group-members"
        );
        let mut command = Command::new(env!("CARGO_BIN_EXE_tuttidb"));
        command.args(flags.split(' ')).args(founders.iter().map(|it| &it.address));
        Self(command.current_dir(dir).stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

struct Client(SentinelClient, Option<MultiplexedConnection>);

impl Client {
    fn new(members: &[Member], role: SentinelServerType) -> Self {
        let urls =
            members.iter().map(|it| format!("redis://127.0.0.1:{}", it.sentinel_port)).collect();
        Self(SentinelClient::build(urls, "main".into(), None, role).unwrap(), None)
    }

    /// After an error, it asks the Sentinel ports again.
    async fn try_send<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Option<T> {
        let mut conn = match self.1.take() {
            Some(conn) => conn,
            None => self.0.get_async_connection().await.ok()?,
        };
        let replies = commands.query_async(&mut conn).await.ok()?;
        self.1 = Some(conn);
        Some(replies)
    }

    async fn send<T: FromRedisValue>(&mut self, commands: &Pipeline) -> T {
        let mut replies = None;
        wait_until("it is answered", async || {
            replies = self.try_send(commands).await;
            replies.is_some()
        })
        .await;
        replies.unwrap()
    }
}

#[tokio::test]
async fn redis_rs_follows_the_leader_and_loses_or_doubles_no_transfer() {
    let members = [(); 3].map(|()| Member {
        dir: tempfile::tempdir().unwrap(),
        port: free_port(),
        sentinel_port: free_port(),
        address: format!("127.0.0.1:{}", free_port()),
    });
    let mut processes = members.each_ref().map(|member| Some(Process::start(member, &members)));
    let to_leader = || Client::new(&members, SentinelServerType::Master);
    let (done, is_over) = (Cell::new(0), Cell::new(false));
    let transfers = async {
        let mut client = to_leader();
        while !is_over.get() {
            let (mut transfer, number) = (pipe(), done.get() + 1);
            transfer.atomic().cmd("TX.ONCE").arg(number).arg(3600).ignore();
            let balances: (i64, i64) = client.send(transfer.decr("a", 1).incr("b", 1)).await;
            assert_eq!(balances, (-number, number));
            done.set(number);
        }
    };
    let resumed = async || {
        let before = done.get();
        wait_until("transfers go on", async || done.get() > before + 10).await;
    };
    let faults = async {
        for _ in 0..2 {
            resumed().await;
            let ((_, port),): ((String, u16),) =
                to_leader().send(pipe().cmd("CONFIG").arg("GET").arg("port")).await;
            let leader = members.iter().position(|it| it.port == port).unwrap();
            processes[leader] = None;
            resumed().await;
            processes[leader] = Some(Process::start(&members[leader], &members));
            to_leader().send::<()>(pipe().cmd("GROUP").arg("TRANSFER")).await;
        }
        resumed().await;
        is_over.set(true);
    };
    tokio::join!(transfers, faults);

    let mut follower = Client::new(&members, SentinelServerType::Replica);
    let has_all = async || follower.try_send(pipe().get("b")).await == Some((done.get(),));
    wait_until("a follower has them all", has_all).await;
}
