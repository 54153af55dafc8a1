//! Concurrent transfers, with client actors killed at every point in every way.

use std::collections::{BTreeMap, HashSet};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tuttidb::unstable::{self, ClientId, Fault};
use tuttidb::{Database, Settings};

use crate::Result;

const WORKERS: usize = 8;
const TRANSFERS_EACH: usize = 300;
const ACCOUNTS: usize = 10;
/// The points at which to kill, by the number of commands that have been sent.
const POINTS: [(&str, usize); 4] =
    [("after WATCH", 1), ("after MULTI", 2), ("mid-queue", 3), ("EXEC in flight", 6)];
const WAYS: [&str; 3] = ["actor stopped", "actor panicked", "socket reset"];

/// For each kill, how many transfers did not run, and how many ran.
type Table = BTreeMap<Option<(usize, usize)>, [usize; 2]>;

struct Transfer {
    receipt: String,
    from: usize,
    to: usize,
    amount: i64,
    /// Indexes into `POINTS` and `WAYS`.
    kill: Option<(usize, usize)>,
    /// Whether EXEC reported a commit, or `None` if no reply came.
    answer: Option<bool>,
}

async fn line(stream: &mut BufReader<TcpStream>) -> Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line).await?;
    Ok(line.trim_end().into())
}

async fn attempt(db: &Database, address: SocketAddr, transfer: &mut Transfer) -> Result {
    let Transfer { receipt, from, to, amount, kill, answer } = transfer;
    let mut stream = BufReader::new(TcpStream::connect(address).await?);
    stream.write_all(b"CLIENT ID\r\n").await?;
    let id = ClientId(line(&mut stream).await?.trim_start_matches(':').parse()?);

    let script = format!(
        "WATCH a{from};MULTI;DECRBY a{from} {amount};INCRBY a{to} {amount};SADD receipts {receipt};EXEC"
    );
    for command in script.split(';').take(kill.map_or(6, |(point, _)| POINTS[point].1)) {
        stream.write_all(format!("{command}\r\n").as_bytes()).await?;
        match command {
            "EXEC" if kill.is_some() => {}
            "EXEC" => *answer = Some(line(&mut stream).await? != "*-1"),
            _ => drop(line(&mut stream).await?),
        }
    }
    match kill.map(|(_, way)| WAYS[way]) {
        Some("actor stopped") => unstable::inject(db, Fault::StopClient(id)),
        Some("actor panicked") => unstable::inject(db, Fault::PanicClient(id)),
        Some(_) => {
            return Ok(socket2::SockRef::from(stream.get_ref()).set_linger(Some(Duration::ZERO))?);
        }
        None => return Ok(()),
    }
    while line(&mut stream).await.is_ok_and(|line| !line.is_empty()) {}
    Ok(())
}

async fn work(
    db: Database,
    address: SocketAddr,
    worker: usize,
    mut rng: fastrand::Rng,
) -> Result<Vec<Transfer>> {
    let mut transfers = Vec::new();
    for number in 0..TRANSFERS_EACH {
        let kill = rng.bool().then(|| (rng.usize(..POINTS.len()), rng.usize(..WAYS.len())));
        let (from, to, amount) = (rng.usize(..ACCOUNTS), rng.usize(..ACCOUNTS), rng.i64(1..100));
        let mut transfer = Transfer {
            receipt: format!("{worker}.{number}"),
            from,
            to,
            amount,
            kill,
            answer: None,
        };
        attempt(&db, address, &mut transfer).await?;
        transfers.push(transfer);
        if number % 50 == 0 {
            unstable::inject(&db, Fault::PanicRegistry);
        }
    }
    Ok(transfers)
}

pub async fn run(seed: u64) -> Result {
    println!(
        "\nNow {} transfers, half of them killed, and the registry too (--seed {seed}).\n",
        WORKERS * TRANSFERS_EACH
    );
    let db = Database::open(Settings::default().set("io-threads", 2)?).await?;
    let (listener, mut rng) = (TcpListener::bind("127.0.0.1:0")?, fastrand::Rng::with_seed(seed));
    let (address, mut transfers) = (listener.local_addr()?, Vec::new());
    db.serve(listener)?;
    let workers: Vec<_> = (0..WORKERS)
        .map(|worker| tokio::spawn(work(db.clone(), address, worker, rng.fork())))
        .collect();
    for worker in workers {
        transfers.extend(worker.await??);
    }
    check_leaks(&db).await?;
    audit(&db, &transfers).await
}

async fn check_leaks(db: &Database) -> Result {
    let mut conn = db.connect().await?;
    for _ in 0..500 {
        let info: String = conn.call(["INFO"]).await?;
        let is_clean = ["connected_clients:1\r", "tx_open:0\r", "watched_keys:0\r"]
            .iter()
            .all(|field| info.contains(field));
        if is_clean && unstable::registry_size(db).await == Some(0) {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Err("a client, a transaction or a watch has leaked".into())
}

/// Checks that the balances are exactly the result of the transfers that have a receipt.
async fn audit(db: &Database, transfers: &[Transfer]) -> Result {
    let mut conn = db.connect().await?;
    let receipts: HashSet<String> =
        conn.call::<Vec<String>>(("SMEMBERS", "receipts")).await?.into_iter().collect();
    let (mut balances, mut table) = ([0; ACCOUNTS], Table::new());
    for Transfer { receipt, from, to, amount, kill, answer } in transfers {
        let ran = receipts.contains(receipt);
        let sent_exec = kill.is_none_or(|(point, _)| point == POINTS.len() - 1);
        if answer.is_some_and(|committed| committed != ran) || (ran && !sent_exec) {
            return Err(format!("transfer {receipt} did not end as its client was told").into());
        }
        table.entry(*kill).or_default()[usize::from(ran)] += 1;
        balances[*from] -= amount * i64::from(ran);
        balances[*to] += amount * i64::from(ran);
    }
    print_table(&table);
    for (account, expected) in balances.into_iter().enumerate() {
        if conn.call::<Option<i64>>(("GET", format!("a{account}"))).await?.unwrap_or(0) != expected
        {
            return Err(format!("account {account} has part of a transfer").into());
        }
    }
    println!("\nMoney is conserved, and no client, transaction or watch has leaked.");
    Ok(())
}

fn print_table(table: &Table) {
    let row = |when: &str, how: &str, [not_run, ran]: [usize; 2], why: &str| {
        let line = format!("{when:16}{how:16}{:>9}{ran:>11}{not_run:>13}  {why}", ran + not_run);
        println!("{}", line.trim_end());
    };
    println!("{:16}{:16}transfers  ran whole  did not run  why not", "killed when", "killed how");
    for (&kill, &counts) in table {
        let (when, how, why) = match kill.map(|(point, way)| (POINTS[point].0, WAYS[way])) {
            None => ("not killed", "left to finish", "a WATCH conflict"),
            Some((when @ "EXEC in flight", how)) => (when, how, "a conflict, or killed first"),
            Some((when, how)) => (when, how, "EXEC was never sent"),
        };
        row(when, how, counts, why);
    }
    let total = [0, 1].map(|column| table.values().map(|counts| counts[column]).sum());
    row("total", "", total, "");
}
