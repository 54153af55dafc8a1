//! What the buttons do. Each breaks something, waits for the effect, and says what it saw.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::{sleep, timeout};
use tuttidb::unstable::{self, ClientId, Fault};

use crate::Result;
use crate::bank::{self, Bank, pause};
use crate::board::{Board, State};

const PAYMENT: i64 = 25;

/// Waits until the actors' events have put something on the board.
async fn wait_for<T>(bank: &Bank, find: impl Fn(&Board) -> Option<T>) -> Result<T> {
    let poll = async {
        loop {
            if let Some(found) = find(&bank.board.lock()) {
                return found;
            }
            sleep(Duration::from_millis(10)).await;
        }
    };
    Ok(timeout(Duration::from_secs(30), poll).await?)
}

/// Panics a client actor that has queued a debit, and not yet the credit.
pub async fn kill_client(bank: &Bank) -> Result<String> {
    let id = wait_for(bank, |board| {
        let mut clients = board.clients.values();
        Some(clients.find(|it| it.state == State::Multi && it.queue.len() == 1)?.id)
    })
    .await?;
    unstable::inject(&bank.db, Fault::PanicClient(ClientId(id)));
    let queue = wait_for(bank, |board| {
        let client = board.clients.values().find(|it| it.id == id && it.state == State::Killed)?;
        Some(client.queue.join(", "))
    })
    .await?;
    Ok(format!("Client {id} died holding [{queue}]. The DB never had it, so nothing was undone."))
}

/// Panics the registry while it holds a watch.
pub async fn kill_registry(bank: &Bank) -> Result<String> {
    let old = wait_for(bank, |it| (!it.watches.is_empty()).then_some(it.registry)).await?;
    unstable::inject(&bank.db, Fault::PanicRegistry);
    let new = wait_for(bank, |it| (it.registry > old).then_some(it.registry)).await?;
    Ok(format!("Registry {old} died. The DB started registry {new}, and gave it the watches."))
}

/// Sends a payment and hangs up without reading its reply. Then sends the same bytes again.
pub async fn drop_reply(bank: &Bank) -> Result<String> {
    let mut conn = bank.db.connect().await?;
    let count = ("GET", "payments");
    let before = conn.call::<Option<i64>>(count).await?.unwrap_or(0);
    let mut accounts = bank::accounts(&mut conn).await?;
    accounts.sort_by_key(|account| account.balance);
    let [poorest, .., richest] = &accounts[..] else { return Err("too few accounts".into()) };
    let payment = [
        encode(&["MULTI"]),
        encode(&["TX.ONCE", &format!("payment:{}", before + 1), "60"]),
        encode(&["DECRBY", &format!("@{}", richest.name), &PAYMENT.to_string()]),
        encode(&["INCRBY", &format!("@{}", poorest.name), &PAYMENT.to_string()]),
        encode(&["INCR", "payments"]),
        encode(&["EXEC"]),
    ]
    .concat();

    let unread = send(bank, &payment).await?;
    pause().await;
    drop(unread);
    pause().await;

    // The first item of EXEC's array is the answer of TX.ONCE.
    let mut stream = send(bank, &payment).await?;
    while !line(&mut stream).await?.starts_with('*') {}
    let answer = line(&mut stream).await?.replace('+', "");
    let runs = conn.call::<i64>(count).await? - before;
    pause().await;
    Ok(format!(
        "Sent twice, and the count of payments rose by {runs}. The resend was answered {answer}."
    ))
}

/// Sends `requests` on a new socket, whose client actor the board follows.
async fn send(bank: &Bank, requests: &str) -> Result<BufReader<UnixStream>> {
    let mut stream = BufReader::new(UnixStream::connect(&bank.socket).await?);
    stream.write_all(encode(&["CLIENT", "ID"]).as_bytes()).await?;
    let id = line(&mut stream).await?.trim_start_matches(':').parse()?;
    bank.board.lock().follow("Web shop", id);
    stream.write_all(requests.as_bytes()).await?;
    Ok(stream)
}

fn encode(words: &[&str]) -> String {
    let bulks: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    format!("*{}\r\n{bulks}", words.len())
}

async fn line(stream: &mut BufReader<UnixStream>) -> Result<String> {
    Ok(stream.lines().next_line().await?.ok_or("the database hung up")?)
}
