//! Answers as a Redis Sentinel does, as far as client libraries need to find the leader and to hear
//! of a new one. The port changes nothing and tells only addresses, so it asks for no password.

mod events;
mod view;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{io, mem};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupStatus, glob};
use tuttidb_proto::{Protocol, ReplyWriter, RequestCodec};

use crate::environment::ByteStream;
use crate::runtime::{now, sleep_until};
use events::Announced;
use view::View;

/// No request to a Sentinel is long, and a client needs few subscriptions.
const MAX_INPUT: usize = 16 << 10;
const MAX_SUBSCRIPTIONS: usize = 64;
const MAX_CHANNEL_LEN: usize = 256;

static NEXT_CLIENT_ID: AtomicU64 = AtomicU64::new(1);

struct SentinelSession<'a> {
    settings: &'a Settings,
    statuses: watch::Receiver<GroupStatus>,
    out: ReplyWriter,
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
    announced: Announced,
    /// True if this member belonged to its group at the last update.
    was_monitoring: bool,
    id: u64,
    name: Option<Vec<u8>>,
    is_closing: bool,
}

/// Serves one client until it goes.
pub async fn serve(
    mut stream: Box<dyn ByteStream>,
    settings: &Settings,
    statuses: watch::Receiver<GroupStatus>,
) -> io::Result<()> {
    let mut session = SentinelSession {
        settings,
        statuses,
        out: ReplyWriter::default(),
        channels: BTreeSet::new(),
        patterns: BTreeSet::new(),
        announced: Announced::default(),
        was_monitoring: false,
        id: NEXT_CLIENT_ID.fetch_add(1, Relaxed),
        name: None,
        is_closing: false,
    };
    let (mut codec, mut input) = (RequestCodec::new(MAX_INPUT), Vec::with_capacity(1024));
    session.publish_changes();
    while !session.is_closing {
        let deadline = session.announced.deadline;
        tokio::select! {
            biased;
            changed = session.statuses.changed() => {
                changed.map_err(io::Error::other)?;
                session.publish_changes();
            }
            () = async { sleep_until(deadline.unwrap_or_else(now)).await }, if deadline.is_some() => {
                session.publish_changes();
            }
            len = stream.read_buf(&mut input) => {
                let is_at_end = len? == 0;
                session.answer_all(&mut codec, &mut input);
                session.is_closing |= is_at_end;
            }
        }
        if !session.out.buffer().is_empty() {
            stream.write_all(session.out.buffer()).await?;
            stream.flush().await?;
            session.out.truncate(0);
            // This thread also sends the heartbeats, which a long pipeline must not hold up.
            tokio::task::yield_now().await;
        }
    }
    stream.shutdown().await
}

impl SentinelSession<'_> {
    fn publish_changes(&mut self) {
        let status = self.statuses.borrow_and_update();
        let is_monitoring = view::is_monitoring(&status);
        // A member that has left its group has no more events, so close, and the client turns to
        // another Sentinel.
        self.is_closing |= mem::replace(&mut self.was_monitoring, is_monitoring) && !is_monitoring;
        if !is_monitoring {
            return;
        }
        // Under load the status changes many times a second, but only in its indexes.
        if self.announced.is_current(&status) {
            return;
        }
        for (channel, text) in self.announced.update(self.settings, &status) {
            let (channel, text) = (channel.as_bytes(), text.as_bytes());
            if self.channels.contains(channel) {
                self.out.push(3);
                [b"message", channel, text].iter().for_each(|part| self.out.bulk(part));
            }
            for pattern in self.patterns.iter().filter(|pattern| glob::matches(pattern, channel)) {
                self.out.push(4);
                [b"pmessage", &pattern[..], channel, text]
                    .iter()
                    .for_each(|part| self.out.bulk(part));
            }
        }
    }

    fn answer_all(&mut self, codec: &mut RequestCodec, input: &mut Vec<u8>) {
        let problem = loop {
            match codec.parse(input) {
                _ if self.is_closing => return,
                Ok(Some((request, len))) => {
                    let words: Vec<&[u8]> = request.iter().collect();
                    if let [name, args @ ..] = &words[..] {
                        self.answer(&String::from_utf8_lossy(name).to_lowercase(), args);
                    }
                    input.drain(..len);
                }
                Ok(None) if input.len() <= MAX_INPUT => return,
                Ok(None) => break "Protocol error: the request is too long".into(),
                Err(error) => break error.to_string(),
            }
        };
        self.out.error(format!("ERR {problem}"));
        self.is_closing = true;
    }

    fn answer(&mut self, name: &str, args: &[&[u8]]) {
        let is_subscribed = self.channels.len() + self.patterns.len() > 0 && !self.out.is_resp3();
        match (name, args) {
            ("ping", [] | [_]) if is_subscribed => {
                self.out.bulks([b"pong", args.first().copied().unwrap_or_default()])
            }
            ("subscribe" | "psubscribe", [_, ..]) | ("unsubscribe" | "punsubscribe", _) => {
                self.subscribe(name, args)
            }
            ("quit", _) => {
                self.out.ok();
                self.is_closing = true;
            }
            _ if is_subscribed => self.out.error(
                "ERR only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT are allowed in this context",
            ),
            ("ping", []) => self.out.status("PONG"),
            ("ping", [text]) => self.out.bulk(text),
            ("auth", [_] | [_, _]) => self.out.ok(),
            ("client", [what, args @ ..]) => self.client(&what.to_ascii_lowercase(), args),
            ("hello", _) => self.hello(args),
            ("role", []) => self.describe(|view, out| view.role(out)),
            ("info", _) => self.describe(|view, out| view.info(out)),
            ("sentinel", [what, args @ ..]) => {
                let what = String::from_utf8_lossy(what).to_lowercase();
                self.describe(|view, out| view.sentinel(&what, args, out));
            }
            _ => self.out.error(format!(
                "ERR unknown command '{}', or wrong arguments: this port answers as a Sentinel",
                name.escape_default().take(64).collect::<String>()
            )),
        }
    }

    fn describe(&mut self, write: impl FnOnce(View, &mut ReplyWriter)) {
        let (settings, status) = (self.settings, &self.statuses.borrow());
        write(
            View { settings, status, last_leader: self.announced.leader.as_ref() },
            &mut self.out,
        );
    }

    fn client(&mut self, subcommand: &[u8], args: &[&[u8]]) {
        match (subcommand, args) {
            (b"id", []) => self.out.int(self.id),
            (b"getname", []) => self.out.bulk_or_null(self.name.as_ref()),
            (b"setname", [name]) => {
                self.set_name(name);
                self.out.ok();
            }
            (b"setinfo", [_, _]) => self.out.ok(),
            _ => self.out.error(
                "ERR unknown subcommand or wrong arguments: this port answers as a Sentinel",
            ),
        }
    }

    fn set_name(&mut self, name: &[u8]) {
        self.name = (!name.is_empty()).then(|| name.to_vec());
    }

    fn hello(&mut self, args: &[&[u8]]) {
        self.out.protocol = match args.first().copied() {
            None => self.out.protocol,
            Some(b"2") => Protocol::Resp2,
            Some(b"3") => Protocol::Resp3,
            Some(_) => return self.out.error("NOPROTO unsupported protocol version"),
        };
        if let [_, .., option, name] = args
            && option.eq_ignore_ascii_case(b"setname")
        {
            self.set_name(name);
        }
        let protocol = self.out.protocol as u8;
        self.out.map(6);
        self.out.field("server").bulk("redis");
        self.out.field("version").bulk(&self.settings.redis_version);
        self.out.field("proto").int(protocol);
        self.out.field("id").int(self.id);
        self.out.field("mode").bulk("sentinel");
        self.out.field("modules").array(0);
    }

    fn subscribe(&mut self, command: &str, names: &[&[u8]]) {
        let is_pattern = command.starts_with('p');
        let own = if is_pattern { &self.patterns } else { &self.channels };
        let mut names: Vec<Option<Vec<u8>>> = match names {
            [] => own.iter().cloned().map(Some).collect(),
            names => names.iter().map(|name| Some(name.to_vec())).collect(),
        };
        names.resize(names.len().max(1), None);
        for name in names {
            let own = if is_pattern { &mut self.patterns } else { &mut self.channels };
            match &name {
                Some(name) if command.contains("unsub") => drop(own.remove(name)),
                Some(name) if name.len() > MAX_CHANNEL_LEN => {
                    return self.out.error("ERR the channel's name is too long");
                }
                Some(name) if own.len() >= MAX_SUBSCRIPTIONS && !own.contains(name) => {
                    return self.out.error("ERR too many subscriptions");
                }
                name => own.extend(name.clone()),
            }
            self.out.push(3);
            self.out.field(command).bulk_or_null(name);
            self.out.int(self.channels.len() + self.patterns.len());
        }
    }
}
