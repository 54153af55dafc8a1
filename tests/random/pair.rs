//! Sends the same commands to tuttidb and to Redis or Valkey, and compares the replies.

use tempfile::TempDir;
use tuttidb_engine::spec::Flags;

use crate::compare::{difference, drop_fields, format_commands, normalize_all};
use crate::contents::{Contents, Detail};
use crate::generator::{Words, inner_command, row, send, words};
use crate::sample;
use crate::support::{Client, Process, Reply};

const CONNECTIONS: usize = 4;

/// A tuttidb and a Redis server. In each array, tuttidb comes first.
pub struct ServerPair {
    servers: [Process; 2],
    connections: Vec<[Client; 2]>,
    /// The commands sent since the servers last held the same data.
    history: Vec<Words>,
    failures: Vec<String>,
    pub compared: usize,
    /// The servers disagreed about a write, so their data may differ until the next `reset`.
    pub has_diverged: bool,
    _dir: TempDir,
}

impl ServerPair {
    pub fn start() -> Self {
        Self::against("REDIS_72")
    }

    /// `peer` is the variable that has the other server's path.
    pub fn against(peer: &str) -> Self {
        let dir = TempDir::new().unwrap();
        let args = ["--save", "", "--appendonly", "no"];
        let servers = [Process::tuttidb(dir.path(), &args), Process::peer(peer, dir.path(), &args)];
        let (connections, history, failures) = Default::default();
        let mut pair = Self {
            servers,
            connections,
            history,
            failures,
            compared: 0,
            has_diverged: false,
            _dir: dir,
        };
        pair.reset();
        pair
    }

    /// Compares the data, unless the replies have already differed, and starts over.
    pub fn end_round(&mut self) {
        if !self.has_diverged {
            self.check_contents();
        }
        self.reset();
    }

    /// Starts over with the sample data and new connections, of which the odd ones speak RESP3.
    pub fn reset(&mut self) {
        self.servers.iter().for_each(|server| sample::fill(&mut server.client()));
        let connect = |n: usize| {
            let mut clients = self.servers.each_ref().map(Process::client);
            clients.iter_mut().for_each(|client| _ = client.run(&format!("HELLO {}", 2 + n % 2)));
            clients
        };
        self.connections = (0..CONNECTIONS).map(connect).collect();
        self.history.clear();
        self.has_diverged = false;
    }

    pub fn ask(&mut self, connection: usize, commands: &[Words]) -> [Vec<Reply>; 2] {
        self.history.extend_from_slice(commands);
        let clients = &mut self.connections[connection % CONNECTIONS];
        clients.iter_mut().for_each(|client| send(client, commands));
        clients.each_mut().map(|client| commands.iter().map(|_| client.read()).collect())
    }

    pub fn check_line(&mut self, connection: usize, line: &str) {
        self.check(connection, &[words(line)]);
    }

    pub fn check(&mut self, connection: usize, commands: &[Words]) {
        let mut replies = self.ask(connection, commands);
        if commands.iter().any(|words| self.shows_counts_set_by_hand(inner_command(words))) {
            let drop_counts = |reply| drop_fields(reply, &["entries-read", "lag"]);
            replies.iter_mut().flatten().for_each(drop_counts);
        }
        let [ours, theirs] = replies.map(|replies| normalize_all(commands, &replies));
        for ((words, ours), (_, theirs)) in ours.iter().zip(&theirs) {
            if self.has_diverged {
                return;
            }
            self.compare(words, [ours, theirs]);
            let is_read = row(words).is_some_and(|row| row.is(Flags::READONLY));
            self.has_diverged = ours != theirs && (commands.len() > 1 || !is_read);
        }
    }

    /// Whether this is XINFO on a stream whose counters were set by hand, with ENTRIESREAD,
    /// ENTRIESADDED or LASTID. Redis then reports impossible values, such as a negative lag, and
    /// tuttidb does not.
    fn shows_counts_set_by_hand(&self, words: &[Vec<u8>]) -> bool {
        let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        let sets_counts =
            |word: &Vec<u8>| ["ENTRIESREAD", "ENTRIESADDED", "LASTID"].iter().any(|n| is(word, n));
        matches!(words, [name, _, key, ..] if is(name, "XINFO")
            && self.history.iter().any(|sent| sent.contains(key) && sent.iter().any(sets_counts)))
    }

    pub fn compare(&mut self, words: &Words, [ours, theirs]: [&String; 2]) {
        self.compared += 1;
        if ours != theirs {
            self.failures
                .push(format_commands(std::slice::from_ref(words)) + &difference(ours, theirs));
        }
    }

    pub fn check_contents(&mut self) {
        let [ours, theirs] = self
            .servers
            .each_ref()
            .map(|server| Contents::of(server.client(), Detail::IgnoringClocks));
        let Some(difference) = ours.difference(&theirs) else { return };
        let history = format_commands(&self.history);
        let key = difference.split('"').nth(1).unwrap_or_default();
        let related: Vec<&str> = history.lines().filter(|line| line.contains(key)).collect();
        self.failures.push(format!("{difference}\n  after\n    {}", related.join("\n    ")));
    }

    #[track_caller]
    pub fn finish(self) {
        let (count, shown) = (self.failures.len(), &self.failures[..self.failures.len().min(60)]);
        assert!(self.compared > 0, "no replies were compared");
        assert!(count == 0, "{count} differences, ours first:\n{}", shown.join("\n"));
    }
}
