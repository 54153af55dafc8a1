//! The bank's ordinary work. The list `accounts` has the names, and `@name` is a balance.

use std::path::PathBuf;
use std::time::Duration;

use actix_web::rt::spawn;
use tokio::time::sleep;
use tuttidb::{Compare, Connection, Database, Outcome, unstable};

use crate::Result;
use crate::board::{Account, SharedBoard};

const FIRST_ACCOUNTS: [(&str, i64); 5] =
    [("ada", 260), ("bo", 180), ("cleo", 220), ("dev", 140), ("eve", 200)];
const MAX_ACCOUNTS: i64 = 8;
const MAX_NAME_BYTES: usize = 32;

#[derive(Clone)]
pub struct Bank {
    pub db: Database,
    pub board: SharedBoard,
    /// Where the database listens.
    pub socket: PathBuf,
}

/// Waits long enough for a person to read one step.
pub async fn pause() {
    sleep(Duration::from_millis(fastrand::u64(800..1300))).await;
}

/// Reads every name and balance in one command, and so at one instant.
pub async fn accounts(conn: &mut Connection) -> Result<Vec<Account>> {
    let words: Vec<String> =
        conn.call(["SORT", "accounts", "BY", "nosort", "GET", "#", "GET", "@*"]).await?;
    let account = |[name, balance]: &[String; 2]| -> Result<_> {
        Ok(Account { name: name.clone(), balance: balance.parse()? })
    };
    words.as_chunks().0.iter().map(account).collect()
}

impl Bank {
    /// Opens the first accounts, and puts the tellers and the auditor to work.
    pub async fn open(&self) -> Result {
        for (name, balance) in FIRST_ACCOUNTS {
            self.open_account(name, balance).await?;
        }
        spawn(self.clone().audit());
        for name in ["Teller A", "Teller B", "Teller C"] {
            spawn(self.clone().teller(name));
        }
        Ok(())
    }

    pub async fn open_account(&self, name: &str, balance: i64) -> Result {
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
            return Err(format!("A name is 1 to {MAX_NAME_BYTES} bytes of text.").into());
        }
        let (mut conn, key) = (self.db.connect().await?, format!("@{name}"));
        let outcome = conn
            .transaction()
            .require(Compare::Eq, 0, ("EXISTS", &key))
            .require(Compare::Lt, MAX_ACCOUNTS, ("LLEN", "accounts"))
            .queue(("RPUSH", "accounts", name))
            .queue(("SET", &key, balance))
            .exec()
            .await?;
        match outcome {
            Outcome::Committed(_) => Ok(()),
            Outcome::ConditionFailed { position: 1, .. } => Err("That name is taken.".into()),
            _ => Err(format!("The bank has room for {MAX_ACCOUNTS} accounts.").into()),
        }
    }

    async fn audit(self) -> Result {
        let mut conn = self.db.connect().await?;
        loop {
            let accounts = accounts(&mut conn).await?;
            self.board.lock().audit(accounts);
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Makes transfers for ever, and connects again whenever its client actor is killed.
    async fn teller(self, name: &'static str) -> Result {
        loop {
            let mut conn = self.db.connect().await?;
            self.board.lock().follow(name, unstable::client_id(&conn).0);
            while transfer(&mut conn).await.is_ok() {}
            sleep(Duration::from_secs(3)).await;
        }
    }
}

/// Sends one command at a time, as a person at redis-cli would, so that each step can be seen.
async fn transfer(conn: &mut Connection) -> Result {
    pause().await;
    let mut accounts = accounts(conn).await?;
    fastrand::shuffle(&mut accounts);
    let [from, to] = [0, 1].map(|index| format!("@{}", accounts[index].name));
    let amount = fastrand::i64(5..50);

    conn.call::<()>(("WATCH", &from)).await?;
    let balance: i64 = conn.call(("GET", &from)).await?;
    pause().await;
    if balance < amount {
        return Ok(conn.call(["UNWATCH"]).await?);
    }
    conn.call::<()>(["MULTI"]).await?;
    for (command, key) in [("DECRBY", &from), ("INCRBY", &to)] {
        conn.call::<()>((command, key, amount)).await?;
        pause().await;
    }
    Ok(conn.call(["EXEC"]).await?)
}
