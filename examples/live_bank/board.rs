//! What the page shows. Only the actors' events and the auditor's reads change it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;

use crate::collector::Fields;

const FEED_LEN: usize = 20;

#[derive(Clone, Default)]
pub struct SharedBoard(Arc<Mutex<Board>>);

impl SharedBoard {
    pub fn lock(&self) -> MutexGuard<'_, Board> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default, Serialize)]
pub struct Board {
    accounts: Vec<Account>,
    audit: Option<Audit>,
    /// The latest client actor of each teller, and of the shop.
    pub clients: BTreeMap<&'static str, Client>,
    execs: Feed,
    commits: u64,
    /// How many registries have started.
    pub registry: u64,
    /// The keys that the registry holds, each with a client that watches it.
    pub watches: BTreeSet<(String, u64)>,
    notices: Feed,
}

#[derive(Serialize)]
pub struct Account {
    pub name: String,
    pub balance: i64,
}

#[derive(Serialize)]
struct Audit {
    total: i64,
    lowest: i64,
    highest: i64,
    reads: u64,
}

#[derive(Default, Serialize)]
pub struct Client {
    pub id: u64,
    pub state: State,
    pub queue: Vec<String>,
    /// The commands that went to the DB with its last EXEC.
    sent: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    #[default]
    Idle,
    Watching,
    Multi,
    Dirty,
    Exec,
    Killed,
    Closed,
}

/// The latest entries, oldest first.
#[derive(Default, Serialize)]
struct Feed(VecDeque<Entry>);

#[derive(Serialize)]
struct Entry {
    number: u64,
    kind: String,
    /// A client's id, or the number of a registry.
    actor: u64,
    key: String,
    commands: Vec<String>,
}

impl Feed {
    fn push(&mut self, kind: &str, actor: u64, key: &str, commands: Vec<String>) {
        let number = self.0.back().map_or(1, |last| last.number + 1);
        if self.0.len() == FEED_LEN {
            self.0.pop_front();
        }
        self.0.push_back(Entry { number, kind: kind.into(), actor, key: key.into(), commands });
    }
}

impl Board {
    /// Shows this client actor from now on, in place of the last one of that name.
    pub fn follow(&mut self, name: &'static str, id: u64) {
        self.clients.insert(name, Client { id, ..Client::default() });
    }

    pub fn audit(&mut self, accounts: Vec<Account>) {
        let total = accounts.iter().map(|account| account.balance).sum();
        let first = Audit { total, lowest: total, highest: total, reads: 0 };
        let Audit { lowest, highest, reads, .. } = self.audit.take().unwrap_or(first);
        let (lowest, highest) = (lowest.min(total), highest.max(total));
        self.audit = Some(Audit { total, lowest, highest, reads: reads + 1 });
        self.accounts = accounts;
    }

    pub fn apply(&mut self, event: &Fields) {
        let (id, key) = (event.text("client").parse().unwrap_or(0), event.text("key"));
        let client = self.clients.values_mut().find(|client| client.id == id);
        match (event.text("kind"), client) {
            ("batch", Some(client)) => client.note_batch(event),
            ("disconnect", Some(client)) => {
                let panicked = event.text("panicked") == "true";
                client.state = if panicked { State::Killed } else { State::Closed };
                client.queue = event.list("queue");
            }
            ("exec", Some(client)) => {
                let outcome = event.text("outcome");
                self.commits += u64::from(outcome == "committed");
                self.execs.push(outcome, id, key, client.sent.clone());
            }
            ("dirty", client) => {
                if let Some(client) =
                    client.filter(|it| matches!(it.state, State::Watching | State::Multi))
                {
                    client.state = State::Dirty;
                }
                self.notices.push("dirty", id, key, Vec::new());
            }
            ("watch", _) => _ = self.watches.insert((key.into(), id)),
            ("unwatch", _) => self.watches.retain(|(_, watcher)| *watcher != id),
            ("touched", _) => self.watches.retain(|(watched, _)| watched != key),
            ("registry-started", _) => {
                self.registry += 1;
                self.notices.push("started", self.registry, "", Vec::new());
            }
            ("registry-stopped", _) => {
                self.watches.clear();
                self.notices.push("stopped", self.registry, "", Vec::new());
            }
            _ => {}
        }
    }
}

impl Client {
    fn note_batch(&mut self, event: &Fields) {
        for step in event.text("steps").lines() {
            self.state = match (step.split(' ').next(), self.state) {
                (Some("WATCH"), _) => State::Watching,
                (Some("MULTI"), State::Dirty) => State::Dirty,
                (Some("MULTI"), _) => State::Multi,
                (Some("EXEC"), _) => State::Exec,
                (Some("UNWATCH" | "DISCARD"), _) | (_, State::Exec) => State::Idle,
                (_, same) => same,
            };
        }
        (self.queue, self.sent) = (event.list("queue"), event.list("exec"));
    }
}
