//! Answers as a Redis Sentinel does, as far as client libraries need to find the leader and to hear of
//! a new one. It has nothing to decide, and tells only addresses, so it asks for no password.

mod view;

use std::collections::BTreeSet;
use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupStatus, glob};
use tuttidb_proto::{Protocol, ReplyWriter, RequestCodec};

use crate::host::Stream;
use view::View;

/// No request to a Sentinel is long, and a client needs few subscriptions.
const MAX_INPUT: usize = 16 << 10;
const MAX_SUBSCRIPTIONS: usize = 64;
const MAX_CHANNEL_LEN: usize = 256;
const SWITCH: &[u8] = b"+switch-master";

struct Session<'a> {
    settings: &'a Settings,
    statuses: watch::Receiver<GroupStatus>,
    out: ReplyWriter,
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
    /// The last leader that this member has known.
    leader: Option<(String, u16)>,
    is_closing: bool,
}

/// Serves one client until it goes.
pub async fn serve(
    mut stream: Box<dyn Stream>,
    settings: &Settings,
    statuses: watch::Receiver<GroupStatus>,
) -> io::Result<()> {
    let (out, channels, patterns) = Default::default();
    let mut session =
        Session { settings, statuses, out, channels, patterns, leader: None, is_closing: false };
    let (mut codec, mut input) = (RequestCodec::new(MAX_INPUT), Vec::with_capacity(1024));
    session.follow_leader();
    while !session.is_closing {
        tokio::select! {
            biased;
            changed = session.statuses.changed() => {
                changed.map_err(io::Error::other)?;
                session.follow_leader();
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

impl Session<'_> {
    /// Under load the status changes many times a second, so this copies nothing unless it must.
    fn follow_leader(&mut self) {
        let status = self.statuses.borrow_and_update();
        let new = status.leading_member().and_then(|it| it.client_address.as_ref());
        let Some(new) = new.filter(|new| self.leader.as_ref() != Some(new)).cloned() else {
            return;
        };
        drop(status);
        let old = self.leader.replace(new.clone());
        let (name, (old_host, old_port)) = (&self.settings.group_name, old.unwrap_or(new.clone()));
        let text = format!("{name} {old_host} {old_port} {} {}", new.0, new.1);
        if self.channels.contains(SWITCH) {
            self.out.push(3);
            [b"message", SWITCH, text.as_bytes()].iter().for_each(|part| self.out.bulk(part));
        }
        for pattern in self.patterns.iter().filter(|pattern| glob::matches(pattern, SWITCH)) {
            self.out.push(4);
            [b"pmessage", &pattern[..], SWITCH, text.as_bytes()]
                .iter()
                .for_each(|part| self.out.bulk(part));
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
            ("client", [what, _, ..])
                if [&b"setname"[..], b"setinfo"].iter().any(|it| what.eq_ignore_ascii_case(it)) =>
            {
                self.out.ok();
            }
            ("hello", _) => self.hello(args.first().copied()),
            ("role", []) => {
                self.out.array(2);
                self.out.field("sentinel").bulks([&self.settings.group_name]);
            }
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
        write(View { settings, status, last_leader: self.leader.as_ref() }, &mut self.out);
    }

    fn hello(&mut self, version: Option<&[u8]>) {
        self.out.protocol = match version {
            None => self.out.protocol,
            Some(b"2") => Protocol::Resp2,
            Some(b"3") => Protocol::Resp3,
            Some(_) => return self.out.error("NOPROTO unsupported protocol version"),
        };
        let protocol = self.out.protocol as u8;
        self.out.map(6);
        self.out.field("server").bulk("redis");
        self.out.field("version").bulk(&self.settings.redis_version);
        self.out.field("proto").int(protocol);
        self.out.field("id").int(0);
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
