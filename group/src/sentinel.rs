//! Answers as a Redis Sentinel does, as far as client libraries need to find the leader and to hear of
//! a new one. It has nothing to decide, and tells only addresses, so it asks for no password.

use std::collections::BTreeSet;
use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupStatus, MemberStatus, glob};
use tuttidb_proto::{Protocol, ReplyWriter, RequestCodec};

use crate::host::Stream;

/// No request to a Sentinel is long, and a client needs few subscriptions.
const MAX_INPUT: usize = 16 << 10;
const MAX_SUBSCRIPTIONS: usize = 64;
const SWITCH: &[u8] = b"+switch-master";

type Address = (String, u16);

struct Session<'a> {
    settings: &'a Settings,
    status: GroupStatus,
    out: ReplyWriter,
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
    /// The last leader that this member has known.
    leader: Option<Address>,
    is_closing: bool,
}

/// Serves one client until it goes.
pub async fn serve(
    mut stream: Box<dyn Stream>,
    settings: &Settings,
    mut statuses: watch::Receiver<GroupStatus>,
) -> io::Result<()> {
    let (out, (channels, patterns, status)) = (ReplyWriter::default(), Default::default());
    let mut session =
        Session { settings, status, out, channels, patterns, leader: None, is_closing: false };
    let (mut codec, mut input) = (RequestCodec::new(MAX_INPUT), Vec::with_capacity(1024));
    statuses.mark_changed();
    while !session.is_closing {
        tokio::select! {
            biased;
            changed = statuses.changed() => {
                changed.map_err(io::Error::other)?;
                session.update(statuses.borrow_and_update().clone());
            }
            len = stream.read_buf(&mut input) => {
                session.is_closing = len? == 0;
                session.answer_all(&mut codec, &mut input);
            }
        }
        stream.write_all(session.out.as_bytes()).await?;
        stream.flush().await?;
        session.out.truncate(0);
    }
    Ok(())
}

impl Session<'_> {
    fn update(&mut self, status: GroupStatus) {
        self.status = status;
        let Some(new) = self.status.leading_member().and_then(|it| it.client_address.clone())
        else {
            return;
        };
        let old = self.leader.replace(new.clone());
        if old.as_ref() == Some(&new) {
            return;
        }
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
            ("ping", []) => self.out.status("PONG"),
            ("ping", [text]) => self.out.bulk(text),
            ("auth", [_] | [_, _]) => self.out.ok(),
            ("client", [what, _, ..])
                if [&b"setname"[..], b"setinfo"].iter().any(|it| what.eq_ignore_ascii_case(it)) =>
            {
                self.out.ok();
            }
            ("hello", _) => self.hello(args.first().copied()),
            ("quit", _) => {
                self.out.ok();
                self.is_closing = true;
            }
            ("role", []) => {
                self.out.array(2);
                self.out.field("sentinel").bulks([&self.settings.group_name]);
            }
            ("info", _) => self.info(),
            ("sentinel", [what, args @ ..]) => {
                self.sentinel(&String::from_utf8_lossy(what).to_lowercase(), args)
            }
            ("subscribe" | "psubscribe", [_, ..]) | ("unsubscribe" | "punsubscribe", _) => {
                self.subscribe(name, args)
            }
            _ => self.out.error(format!(
                "ERR unknown command '{}', or wrong arguments: this port answers as a Sentinel",
                name.escape_default().take(64).collect::<String>()
            )),
        }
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

    fn info(&mut self) {
        let (name, version) = (&self.settings.group_name, &self.settings.redis_version);
        let (host, port) = self.leader.clone().unwrap_or(("?".into(), 0));
        let state = if self.leading().is_some() { "ok" } else { "odown" };
        let (replicas, sentinels) = (self.replicas().count(), self.sentinels().count() + 1);
        self.out.verbatim(format!(
            "# Server\r\nredis_version:{version}\r\nredis_mode:sentinel\r\n\r\n\
             # Sentinel\r\nsentinel_masters:1\r\nmaster0:name={name},status={state},\
             address={host}:{port},slaves={replicas},sentinels={sentinels}\r\n"
        ));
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
                Some(_) if own.len() >= MAX_SUBSCRIPTIONS => {
                    return self.out.error("ERR too many subscriptions");
                }
                name => own.extend(name.clone()),
            }
            self.out.push(3);
            self.out.field(command).bulk_or_null(name);
            self.out.int(self.channels.len() + self.patterns.len());
        }
    }

    fn leading(&self) -> Option<&MemberStatus> {
        self.status.leading_member().filter(|leader| leader.client_address.is_some())
    }

    fn replicas(&self) -> impl Iterator<Item = &MemberStatus> {
        let followers = self.status.members.iter().filter(|it| Some(it.id) != self.status.leader);
        followers.filter(|it| it.is_voter && it.client_address.is_some())
    }

    fn sentinels(&self) -> impl Iterator<Item = &MemberStatus> {
        self.status.others().filter(|it| it.sentinel_port != 0 && it.client_address.is_some())
    }

    fn sentinel(&mut self, what: &str, args: &[&[u8]]) {
        let is_known = args.first().is_none_or(|name| *name == self.settings.group_name.as_bytes());
        let rows = match (what, args.len()) {
            ("get-master-addr-by-name", 1) => {
                return match self
                    .leading()
                    .filter(|_| is_known)
                    .and_then(|it| it.client_address.clone())
                {
                    Some((host, port)) => self.out.bulks([host, port.to_string()]),
                    None => self.out.null_array(),
                };
            }
            ("myid", 0) => return self.out.bulk(format!("{:040x}", self.status.id)),
            ("master" | "replicas" | "slaves" | "sentinels", 1) if !is_known => {
                return self.out.error("ERR No such master with that name");
            }
            ("master", 1) => {
                let row = self.master_row();
                return write_row(&mut self.out, &row);
            }
            ("masters", 0) => vec![self.master_row()],
            ("replicas" | "slaves", 1) => self.replicas().map(|it| self.replica_row(it)).collect(),
            ("sentinels", 1) => {
                self.sentinels().map(|it| row(it, it.sentinel_port, "sentinel")).collect()
            }
            _ => {
                return self
                    .out
                    .error("ERR unknown subcommand or wrong arguments: a group is run with GROUP");
            }
        };
        self.out.array(rows.len());
        rows.iter().for_each(|row| write_row(&mut self.out, row));
    }

    /// Without a leader, it shows the last one as down, so that clients ask the next Sentinel.
    fn master_row(&self) -> Row {
        let gone = MemberStatus { client_address: self.leader.clone(), ..MemberStatus::default() };
        let leader = self.leading().map_or(gone, |it| MemberStatus { is_up: true, ..it.clone() });
        let mut fields = row(&leader, client_port(&leader), "master");
        fields[0].1.clone_from(&self.settings.group_name);
        fields.extend([
            ("role-reported", "master".into()),
            ("config-epoch", self.status.term.to_string()),
            ("num-slaves", self.replicas().count().to_string()),
            ("num-other-sentinels", self.status.others().count().to_string()),
            ("quorum", (self.status.voters() / 2 + 1).to_string()),
        ]);
        fields
    }

    fn replica_row(&self, replica: &MemberStatus) -> Row {
        let (host, port) = self.leader.clone().unwrap_or(("?".into(), 0));
        let mut fields = row(replica, client_port(replica), "slave");
        fields.extend([
            ("role-reported", "slave".into()),
            ("master-link-status", if self.leading().is_some() { "ok" } else { "err" }.into()),
            ("master-host", host),
            ("master-port", port.to_string()),
            ("slave-priority", "100".into()),
            ("slave-repl-offset", replica.synced_index.unwrap_or(0).to_string()),
        ]);
        fields
    }
}

type Row = Vec<(&'static str, String)>;

fn client_port(member: &MemberStatus) -> u16 {
    member.client_address.as_ref().map_or(0, |(_, port)| *port)
}

fn row(member: &MemberStatus, port: u16, kind: &str) -> Row {
    let host = member.client_address.as_ref().map_or("?", |(host, _)| host);
    vec![
        ("name", format!("{host}:{port}")),
        ("ip", host.into()),
        ("port", port.to_string()),
        ("runid", format!("{:040x}", member.id)),
        ("flags", if member.is_up { kind.into() } else { format!("s_down,{kind},disconnected") }),
    ]
}

fn write_row(out: &mut ReplyWriter, row: &Row) {
    out.map(row.len());
    row.iter().for_each(|(name, value)| out.field(name).bulk(value));
}
