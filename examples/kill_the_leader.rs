//! Kills a group's leader again and again under transfers, and shows that none is lost or doubled.
//!
//! The clients are redis-rs's own for Sentinel. Each resends a transfer until it has an answer, and
//! TX.ONCE makes that safe.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{Connection, FromRedisValue, Pipeline};
use tuttidb::{Database, Settings};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const TELLERS: u64 = 4;
const KILLS: u32 = 3;

static ACKNOWLEDGED: AtomicU64 = AtomicU64::new(0);
static REPLAYED: AtomicU64 = AtomicU64::new(0);
static IS_DONE: AtomicBool = AtomicBool::new(false);

/// A member is this same program, run with its settings as arguments.
#[tokio::main]
async fn serve(arguments: Vec<String>) -> Result {
    let mut settings = Settings::default();
    for argument in arguments {
        let (name, value) = argument.split_once('=').ok_or("this example takes no arguments")?;
        settings = settings.set(name, value)?;
    }
    let port = settings.get("port").ok_or("no port")?;
    let db = Database::open(settings).await?;
    db.serve(TcpListener::bind(format!("127.0.0.1:{port}"))?)?;
    // Its input ends when the parent does, so that it is never left behind.
    io::stdin().read_line(&mut String::new())?;
    Ok(())
}

#[derive(Clone, Copy)]
struct Ports {
    client: u16,
    group: u16,
    sentinel: u16,
}

fn free_ports() -> Result<Vec<Ports>> {
    let mut listeners = Vec::new();
    let mut next = || -> Result<u16> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let port = listener.local_addr()?.port();
        listeners.push(listener);
        Ok(port)
    };
    (0..3).map(|_| Ok(Ports { client: next()?, group: next()?, sentinel: next()? })).collect()
}

/// A member's process, which gets SIGKILL when this is dropped.
struct Member(Child);

impl Member {
    fn start(dir: &Path, own: Ports, all: &[Ports]) -> Result<Self> {
        let address = |ports: &Ports| format!("127.0.0.1:{}", ports.group);
        let dir = dir.join(own.client.to_string());
        std::fs::create_dir_all(&dir)?;
        let settings = [
            format!("dir={}", dir.display()),
            format!("port={}", own.client),
            format!("sentinel-port={}", own.sentinel),
            format!("group-address={}", address(&own)),
            format!("group-members={}", all.iter().map(address).collect::<Vec<_>>().join(" ")),
        ];
        Ok(Self(Command::new(env::current_exe()?).args(settings).stdin(Stdio::piped()).spawn()?))
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

struct Client {
    sentinels: SentinelClient,
    leader: Option<Connection>,
}

impl Client {
    fn new(all: &[Ports]) -> Result<Self> {
        let urls = all.iter().map(|it| format!("redis://127.0.0.1:{}", it.sentinel)).collect();
        let sentinels =
            SentinelClient::build(urls, "main".into(), None, SentinelServerType::Master)?;
        Ok(Self { sentinels, leader: None })
    }

    /// Sends commands to whichever member leads, until they are answered.
    fn send<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T> {
        let began = Instant::now();
        loop {
            let leader = self.leader.take().map_or_else(|| self.sentinels.get_connection(), Ok);
            match leader.and_then(|mut leader| Ok((commands.query(&mut leader)?, leader))) {
                Ok((replies, leader)) => {
                    self.leader = Some(leader);
                    return Ok(replies);
                }
                Err(error) if began.elapsed().as_secs() > 60 => return Err(error.into()),
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
    }
}

/// Moves 1 from a to b, again and again.
fn transfer_until_done(teller: u64, mut client: Client) -> Result {
    for number in (0_u64..).take_while(|_| !IS_DONE.load(Relaxed)) {
        let mut transfer = redis::pipe();
        transfer.atomic().cmd("TX.ONCE").arg(format!("receipt:{teller}:{number}")).arg(3600);
        let (status,): (String,) =
            client.send(transfer.decr("a", 1).ignore().incr("b", 1).ignore())?;
        REPLAYED.fetch_add(u64::from(status == "REPLAYED"), Relaxed);
        ACKNOWLEDGED.fetch_add(1, Relaxed);
    }
    Ok(())
}

fn wait_for_transfers(count: u64) -> Result {
    let (began, goal) = (Instant::now(), ACKNOWLEDGED.load(Relaxed) + count);
    while ACKNOWLEDGED.load(Relaxed) < goal {
        if began.elapsed().as_secs() > 60 {
            return Err("the transfers have stopped".into());
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

fn main() -> Result {
    if env::args().len() > 1 {
        return serve(env::args().skip(1).collect());
    }
    let (dir, ports) = (tempfile::tempdir()?, free_ports()?);
    let start = |own: &Ports| Member::start(dir.path(), *own, &ports);
    let mut members = ports.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut tellers = Vec::new();
    for teller in 0..TELLERS {
        let client = Client::new(&ports)?;
        tellers.push(thread::spawn(move || transfer_until_done(teller, client)));
    }

    for _ in 0..KILLS {
        wait_for_transfers(300)?;
        let ((_, port),): ((String, u16),) =
            Client::new(&ports)?.send(redis::pipe().cmd("CONFIG").arg("GET").arg("port"))?;
        let leader = ports.iter().position(|it| it.client == port).ok_or("an unknown leader")?;
        drop(members.remove(leader));
        let (killed, count) = (Instant::now(), ACKNOWLEDGED.load(Relaxed));
        // Each teller may yet read one reply of the old leader.
        wait_for_transfers(TELLERS + 1)?;
        let pause = killed.elapsed();
        println!(
            "Killed the leader on port {port} after {count} transfers. They resumed in {pause:.1?}."
        );
        members.insert(leader, start(&ports[leader])?);
    }

    IS_DONE.store(true, Relaxed);
    for teller in tellers {
        teller.join().map_err(|_| "a teller panicked")??;
    }
    let (count, replayed) = (ACKNOWLEDGED.load(Relaxed), REPLAYED.load(Relaxed));
    let (a, b): (i64, i64) = Client::new(&ports)?.send(redis::pipe().get("a").get("b"))?;
    println!(
        "{count} transfers were acknowledged. {replayed} had committed before they were resent."
    );
    if (-a, b) != (count as i64, count as i64) {
        return Err(format!("a transfer was lost or doubled: a is {a} and b is {b}").into());
    }
    println!("a is {a} and b is {b}: none was lost or doubled.");
    Ok(())
}
