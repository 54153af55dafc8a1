//! A replica's side of the replication protocol, without the socket: the handshake, the framing of the
//! snapshot, and the stream.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use tuttidb_engine::settings::Audience;
use tuttidb_engine::{Admission, Attempt, LinkEvent, MAX_CLOCK_SKEW, StreamParser, TimeSource};
use tuttidb_proto::write_request;

const MAX_LINE: usize = 4096;
const MAX_INFO: usize = 1 << 20;

/// What the owner of the socket is to do next.
pub enum LinkStep {
    /// Give this to the engine.
    Event(LinkEvent),
    /// Start to load a snapshot. The stream with this id goes on from this offset after it.
    SnapshotBegins {
        id: String,
        offset: u64,
    },
    SnapshotPart(Vec<u8>),
    /// Give the engine the result of the load, before any further step.
    SnapshotEnds,
}

enum State {
    /// The first of these requests has been sent, and awaits its answer. The last is PSYNC.
    Handshake(VecDeque<Vec<String>>),
    /// The answer to INFO has this many bytes to come, and these requests follow it.
    Info(usize, VecDeque<Vec<String>>),
    SnapshotHeader {
        id: String,
        offset: u64,
    },
    /// A snapshot that has this many bytes to go.
    SnapshotByLength(u64),
    /// A snapshot that ends with `mark`. The primary sends nothing after it until it is acknowledged.
    SnapshotByMark {
        mark: Vec<u8>,
        latest: Vec<u8>,
    },
    Stream,
}

pub struct LinkProtocol {
    /// What has come from the primary, and has yet to be parsed.
    pub input: Vec<u8>,
    /// What has yet to be sent to it.
    pub output: Vec<u8>,
    state: State,
    can_resume: bool,
    is_failover: bool,
    time: Arc<dyn TimeSource>,
    stream: StreamParser,
}

impl LinkProtocol {
    pub fn new(attempt: &Attempt, admission: &Admission) -> Self {
        let (requests, mut output) = (handshake(attempt), Vec::new());
        write_request(&mut output, &requests[0]);
        Self {
            input: Vec::new(),
            output,
            state: State::Handshake(requests),
            can_resume: attempt.resume.is_some(),
            is_failover: attempt.is_failover,
            time: Arc::clone(&attempt.time),
            stream: StreamParser::new(admission.renames.clone()),
        }
    }

    /// Tells the primary how far the stream is applied, and how far it is fsynced.
    pub fn acknowledge(&mut self, applied: u64, synced: Option<u64>) {
        let synced = synced.map_or("-1".into(), |offset| offset.to_string());
        write_request(
            &mut self.output,
            &["REPLCONF", "ACK", &applied.to_string(), "FACK", &synced],
        );
    }

    /// Returns `None` if it needs more input. An error ends the attempt.
    pub fn next_step(&mut self) -> Result<Option<LinkStep>, String> {
        loop {
            let step = match &mut self.state {
                State::Handshake(_) | State::SnapshotHeader { .. } => {
                    let Some(line) = self.take_line()? else { return Ok(None) };
                    self.on_line(&line)?
                }
                State::Info(len, _) if self.input.len() < *len => return Ok(None),
                State::Info(len, requests) => {
                    let info: Vec<u8> = self.input.drain(..*len).collect();
                    let (info, requests) = (String::from_utf8_lossy(&info), mem::take(requests));
                    self.compare_clocks(&info)?;
                    self.ask_next(requests);
                    identify(&info).map(LinkStep::Event)
                }
                State::SnapshotByLength(0) => self.end_snapshot(),
                State::SnapshotByMark { mark, latest } if mark == latest => self.end_snapshot(),
                _ if self.input.is_empty() => return Ok(None),
                State::SnapshotByLength(left) => {
                    let len = (self.input.len() as u64).min(*left);
                    *left -= len;
                    let rest = self.input.split_off(len as usize);
                    Some(LinkStep::SnapshotPart(mem::replace(&mut self.input, rest)))
                }
                State::SnapshotByMark { mark, latest } => {
                    latest.extend(&self.input[self.input.len().saturating_sub(mark.len())..]);
                    latest.drain(..latest.len().saturating_sub(mark.len()));
                    Some(LinkStep::SnapshotPart(mem::take(&mut self.input)))
                }
                State::Stream => {
                    let part = self.stream.read(&mut self.input);
                    return Ok(part.map(|part| LinkStep::Event(LinkEvent::Delivered(part))));
                }
            };
            if step.is_some() {
                return Ok(step);
            }
        }
    }

    /// A primary whose clock is ahead of its predecessor's expires keys and receipts early.
    fn compare_clocks(&self, info: &str) -> Result<(), String> {
        let theirs = field(info, "server_time_usec:").and_then(|time| time.parse::<i64>().ok());
        let ahead = theirs.map_or(0, |time| time.saturating_sub(self.time.wall_micros()));
        let seconds = ahead.unsigned_abs() / 1_000_000;
        if self.is_failover && ahead > MAX_CLOCK_SKEW {
            return Err(format!(
                "its clock is {seconds} seconds ahead, so keys would expire early"
            ));
        } else if ahead.saturating_abs() > MAX_CLOCK_SKEW {
            tracing::warn!(
                "the clocks of this replica and its primary differ by {seconds} seconds. Set them, \
                 or a failover will change when keys and receipts expire"
            );
        }
        Ok(())
    }

    fn end_snapshot(&mut self) -> Option<LinkStep> {
        self.state = State::Stream;
        Some(LinkStep::SnapshotEnds)
    }

    /// Skips the empty lines that a busy primary sends to keep the link alive.
    fn take_line(&mut self) -> Result<Option<String>, String> {
        self.input.drain(..self.input.len() - self.input.trim_ascii_start().len());
        let Some(end) = self.input.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
            let too_long = "the primary sent a line that is too long";
            return if self.input.len() < MAX_LINE { Ok(None) } else { Err(too_long.into()) };
        };
        let line: Vec<u8> = self.input.drain(..=end).collect();
        Ok(Some(String::from_utf8_lossy(line.trim_ascii()).into()))
    }

    fn ask_next(&mut self, requests: VecDeque<Vec<String>>) {
        if let Some(next) = requests.front() {
            write_request(&mut self.output, next);
        }
        self.state = State::Handshake(requests);
    }

    fn on_line(&mut self, line: &str) -> Result<Option<LinkStep>, String> {
        match mem::replace(&mut self.state, State::Stream) {
            State::Handshake(mut requests) => {
                let answered = requests.pop_front().unwrap_or_default();
                if requests.is_empty() {
                    return self.on_psync_answer(line).map(Some);
                }
                check_answer(&answered[0], line)?;
                match line.strip_prefix('$').map(str::parse) {
                    Some(Ok(len @ ..=MAX_INFO)) => self.state = State::Info(len, requests),
                    Some(Ok(_)) => return Err("the primary sent an answer that is too long".into()),
                    _ => self.ask_next(requests),
                }
                Ok(None)
            }
            State::SnapshotHeader { id, offset } => {
                self.state =
                    match (line.strip_prefix("$EOF:"), line.strip_prefix('$').map(str::parse)) {
                        (Some(mark), _) if !mark.is_empty() => {
                            State::SnapshotByMark { mark: mark.into(), latest: Vec::new() }
                        }
                        (_, Some(Ok(len))) => State::SnapshotByLength(len),
                        _ => return Err(format!("the primary sent {line} for its snapshot")),
                    };
                Ok(Some(LinkStep::SnapshotBegins { id, offset }))
            }
            _ => Ok(None),
        }
    }

    fn on_psync_answer(&mut self, answer: &str) -> Result<LinkStep, String> {
        Ok(LinkStep::Event(match answer.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if self.can_resume => LinkEvent::Resumed(None),
            ["+CONTINUE", id] if self.can_resume => LinkEvent::Resumed(Some(id.into())),
            ["+FULLRESYNC", id, offset] => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
                let offset = offset.ok_or("the primary's offset is not valid")?;
                self.state = State::SnapshotHeader { id: id.into(), offset };
                LinkEvent::Syncing(id.into())
            }
            _ => return Err(format!("the primary answered PSYNC with {answer}")),
        }))
    }
}

/// The requests that log in, introduce the replica, and ask for the stream.
fn handshake(attempt: &Attempt) -> VecDeque<Vec<String>> {
    let (settings, mut requests) = (&attempt.settings, VecDeque::new());
    let mut add = |words: &[&str]| {
        requests.push_back(
            words.iter().filter(|word| !word.is_empty()).map(|word| word.to_string()).collect(),
        );
    };
    add(&["PING"]);
    if !settings.masterauth.0.is_empty() {
        add(&["AUTH", &settings.masteruser, &settings.masterauth.0]);
    }
    // Redis changes its replication id when its backlog expires, but its `run_id` only at a restart.
    add(&["INFO", "server", "replication"]);
    let port = settings.announced_port(Audience::Replication);
    add(&["REPLCONF", "listening-port", &port.to_string()]);
    if !settings.replica_announce_ip.is_empty() {
        add(&["REPLCONF", "ip-address", &settings.replica_announce_ip]);
    }
    add(&["REPLCONF", "capa", "eof", "capa", "psync2", "capa", "tuttidb"]);
    // Valkey sends its own RDB version, which field expiry needs, only to a replica that says this.
    add(&["REPLCONF", "version", "9.0.0"]);
    let failover = if attempt.is_failover { "FAILOVER" } else { "" };
    match &attempt.resume {
        Some((id, offset)) => add(&["PSYNC", id, &(offset + 1).to_string(), failover]),
        None => add(&["PSYNC", "?", "-1"]),
    }
    requests
}

/// A primary that is itself a replica can lose its data without a restart, so its `run_id` proves nothing.
fn identify(info: &str) -> Option<LinkEvent> {
    let run_id = field(info, "run_id:").filter(|_| field(info, "role:") == Some("master"))?;
    Some(LinkEvent::Identified(run_id.into()))
}

fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name))
}

/// An error to REPLCONF or INFO does no harm: the primary may lack the option, or forbid the command.
fn check_answer(request: &str, answer: &str) -> Result<(), String> {
    let code = answer.strip_prefix('-').map(|error| error.split(' ').next().unwrap_or_default());
    match (request, code) {
        ("PING", _) if answer.starts_with('+') => Ok(()),
        // A primary whose disk has failed is the one whose data most needs a copy.
        ("PING", Some("NOAUTH" | "NOPERM" | "MISCONF")) => Ok(()),
        ("PING", _) => Err(format!("the primary answered PING with {answer}")),
        // Only the code is shown, in case the rest repeats the password.
        ("AUTH", Some(code)) => Err(format!("the primary refused masterauth with {code}")),
        _ => Ok(()),
    }
}
