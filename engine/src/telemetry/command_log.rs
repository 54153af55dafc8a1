//! The logs of SLOWLOG and COMMANDLOG: the latest commands that were slow or large.

use std::collections::VecDeque;

use tuttidb_store::value::Blob;

use super::monitor::redact;
use crate::settings::Settings;
use crate::spec::{Args, Command};

/// How many words of a command are kept, and how many bytes of each.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// The least amount that is logged. A setting of -1 becomes the largest number.
    #[inline]
    pub fn threshold(self, settings: &Settings) -> u64 {
        (match self {
            Self::Slow => settings.slowlog_log_slower_than,
            Self::LargeRequest => settings.commandlog_request_larger_than,
            Self::LargeReply => settings.commandlog_reply_larger_than,
        }) as u64
    }

    pub fn max_len(self, settings: &Settings) -> usize {
        match self {
            Self::Slow => settings.slowlog_max_len,
            Self::LargeRequest => settings.commandlog_large_request_max_len,
            Self::LargeReply => settings.commandlog_large_reply_max_len,
        }
    }
}

pub struct LogEntry {
    pub id: u64,
    /// In seconds since 1970.
    pub time: i64,
    /// Microseconds in the slow log, and bytes in the others.
    pub amount: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub name: Blob,
}

#[derive(Default)]
pub struct CommandLog {
    /// The newest entry comes first.
    pub entries: VecDeque<LogEntry>,
    next_id: u64,
}

impl CommandLog {
    /// `client` is the connection's address and name.
    pub fn add(
        &mut self,
        command: &Command,
        args: Args,
        time: i64,
        amount: u64,
        client: (&str, &Blob),
    ) {
        let kept = if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { args.len() };
        let clip = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
            Some((start, rest @ [_, ..])) => {
                [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => word.to_vec(),
        };
        let mut words: Vec<Vec<u8>> =
            redact(command, &args[..kept]).into_iter().map(clip).collect();
        if kept < args.len() {
            words.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        let (id, address, name) = (self.next_id, client.0.into(), client.1.clone());
        self.entries.push_front(LogEntry { id, time, amount, words, address, name });
        self.next_id += 1;
    }
}
