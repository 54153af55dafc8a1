//! A cluster whose members are processes, the tool that runs it, and a client that follows MOVED.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use tuttidb_engine::slots::{SLOT_COUNT, slot_of};

use super::group::{Member, Probe, text};
use super::{Client, Reply, TIMEOUT, TUTTIDB, wait_until};

/// `tuttidb-cluster` with these words.
pub fn tool_command(words: &str) -> Command {
    let mut command = Command::new(Path::new(TUTTIDB).with_file_name("tuttidb-cluster"));
    command.args(words.split_whitespace()).env_remove("REDISCLI_AUTH").stdin(Stdio::null());
    command
}

/// Runs `tuttidb-cluster` to its end. Returns what it has printed, or else its complaint.
pub fn tool(words: &str) -> Result<String, String> {
    let output = tool_command(words).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// Starts a server that is ready to join a cluster.
pub fn start_node(args: &[&str]) -> Member {
    let mut node = Member::new(&[&["--cluster-enabled", "yes"], args].concat());
    node.start();
    node
}

/// The members' addresses, as the tool takes them.
pub fn addresses(members: &[Member]) -> String {
    members.iter().map(|member| member.address.to_string()).collect::<Vec<_>>().join(" ")
}

/// The first `shards` members lead their shards at first, and the very first keeps the map.
pub fn start_cluster(shards: usize, replicas: usize, args: &[&str]) -> Vec<Member> {
    let members: Vec<_> = (0..shards * (replicas + 1)).map(|_| start_node(args)).collect();
    tool(&format!("create {} --replicas {replicas}", addresses(&members))).unwrap();
    members
}

/// For each slot, a word that hashes to it.
pub fn tags() -> Vec<String> {
    let (mut tags, mut left) = (vec![String::new(); SLOT_COUNT.into()], SLOT_COUNT);
    for word in (0..).map(|number: u32| number.to_string()) {
        let tag = &mut tags[usize::from(slot_of(word.as_bytes()))];
        if tag.is_empty() {
            (*tag, left) = (word, left - 1);
        }
        if left == 0 {
            break;
        }
    }
    tags
}

/// Where a reply sends the client, if it is MOVED.
pub fn redirection(reply: &Reply) -> Option<SocketAddr> {
    let error = matches!(reply, Reply::Error(_)).then(|| text(reply))?;
    error.strip_prefix("MOVED ")?.split_once(' ')?.1.parse().ok()
}

/// It sends its commands again after any failure, so they should be safe to repeat.
pub struct ClusterClient {
    addresses: Vec<SocketAddr>,
    connections: HashMap<SocketAddr, Probe>,
    /// The member that it asks first, which is the last to have served it.
    pub current: SocketAddr,
}

impl ClusterClient {
    pub fn new(members: &[Member]) -> Self {
        let addresses: Vec<_> = members.iter().map(|member| member.address).collect();
        Self { current: addresses[0], addresses, connections: HashMap::new() }
    }

    /// Runs commands on one slot wherever that is served, and returns the last reply.
    #[track_caller]
    pub fn run(&mut self, lines: &str) -> Reply {
        let mut answer = None;
        wait_until(&format!("a member serves {lines}"), || {
            answer = (0..3).find_map(|_| self.try_run(lines));
            answer.is_some()
        });
        answer.unwrap()
    }

    /// A connection to the member that serves a key.
    #[track_caller]
    pub fn connect(&mut self, key: &str) -> Client {
        self.run(&format!("EXISTS {key}"));
        Client::connect(self.current).unwrap()
    }

    fn try_run(&mut self, lines: &str) -> Option<Reply> {
        let is_passing = |reply: &Reply| {
            let codes = ["MOVED", "CLUSTERDOWN", "READONLY", "MASTERDOWN", "LOADING"];
            matches!(reply, Reply::Error(_)) && codes.iter().any(|it| text(reply).contains(it))
        };
        let replies = self.exchange(lines);
        if let Some(replies) = replies.as_ref().filter(|it| !it.iter().any(is_passing)) {
            return replies.last().cloned();
        }
        let place = self.addresses.iter().position(|it| *it == self.current).unwrap_or(0);
        let next = self.addresses[(place + 1) % self.addresses.len()];
        self.current = replies.iter().flatten().find_map(redirection).unwrap_or(next);
        None
    }

    fn exchange(&mut self, lines: &str) -> Option<Vec<Reply>> {
        let known = self.connections.remove(&self.current);
        let mut probe = known.or_else(|| Probe::connect(self.current, TIMEOUT))?;
        let replies = probe.send(lines).and_then(|count| probe.receive(count))?;
        self.connections.insert(self.current, probe);
        Some(replies)
    }
}
