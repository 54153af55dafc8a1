//! Describes the group in a Sentinel's terms: the leader is the master, the other voters are its
//! replicas, and every member with a `sentinel-port` is a Sentinel.

use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupStatus, MemberStatus};
use tuttidb_proto::ReplyWriter;

const HELP: &[&str] = &[
    "SENTINEL <subcommand> [<name>]. A group is changed with GROUP, on a member's own port. Subcommands are:",
    "CKQUORUM <name>",
    "GET-MASTER-ADDR-BY-NAME <name>, or GET-PRIMARY-ADDR-BY-NAME <name>",
    "MASTER <name>, or PRIMARY <name>",
    "MASTERS, or PRIMARIES",
    "MYID",
    "REPLICAS <name>, or SLAVES <name>",
    "SENTINELS <name>",
];

/// A host and a port.
pub type Address = (String, u16);

/// False on a server that is outside its group. That server answers as a Sentinel that monitors
/// nothing, so that clients ask the next Sentinel. If it showed a master that is down, some clients
/// would wait for it.
pub fn is_monitoring(status: &GroupStatus) -> bool {
    status.exclusion.is_none() && status.member(status.id).is_some()
}

pub struct View<'a> {
    pub settings: &'a Settings,
    pub status: &'a GroupStatus,
    /// The client address that is shown while there is no leader.
    pub last_leader: Option<&'a Address>,
}

impl View<'_> {
    pub fn info(&self, out: &mut ReplyWriter) {
        let (name, version) = (&self.settings.group_name, &self.settings.redis_version);
        let (host, port) = self.master_address();
        let state = if self.leader().is_some() { "ok" } else { "odown" };
        let (replicas, sentinels) = (self.replicas().count(), self.sentinels().count() + 1);
        let masters = match is_monitoring(self.status) {
            true => format!(
                "1\r\nmaster0:name={name},status={state},address={host}:{port},slaves={replicas},\
                 sentinels={sentinels}"
            ),
            false => "0".into(),
        };
        out.verbatim(format!(
            "# Server\r\nredis_version:{version}\r\nredis_mode:sentinel\r\n\r\n\
             # Sentinel\r\nsentinel_tilt:0\r\nsentinel_masters:{masters}\r\n"
        ));
    }

    pub fn role(&self, out: &mut ReplyWriter) {
        let name = is_monitoring(self.status).then_some(&self.settings.group_name);
        out.array(2);
        out.field("sentinel").bulks(name);
    }

    /// Answers a subcommand of SENTINEL.
    pub fn sentinel(&self, subcommand: &str, args: &[&[u8]], out: &mut ReplyWriter) {
        let is_known = is_monitoring(self.status)
            && args.first().is_none_or(|name| *name == self.settings.group_name.as_bytes());
        // Valkey's names.
        let subcommand = match subcommand {
            "primary" => "master",
            "primaries" => "masters",
            "get-primary-addr-by-name" => "get-master-addr-by-name",
            other => other,
        };
        let rows = match (subcommand, args.len()) {
            ("get-master-addr-by-name", 1) if is_known && self.leader().is_some() => {
                let (host, port) = self.master_address();
                return out.bulks([host, port.to_string()]);
            }
            ("get-master-addr-by-name", 1) => return out.null_array(),
            ("myid", 0) => return out.bulk(format!("{:040x}", self.status.id)),
            ("master" | "replicas" | "slaves" | "sentinels" | "ckquorum", 1) if !is_known => {
                return out.error("ERR No such master with that name");
            }
            ("master", 1) => return write_row(out, &self.master_row()),
            ("ckquorum", 1) => return self.check_quorum(out),
            ("help", 0) => {
                out.array(HELP.len());
                return HELP.iter().for_each(|line| out.status(line));
            }
            ("masters", 0) if !is_known => Vec::new(),
            ("masters", 0) => vec![self.master_row()],
            ("replicas" | "slaves", 1) => {
                self.replicas().map(|member| self.replica_row(member)).collect()
            }
            ("sentinels", 1) => self
                .sentinels()
                .map(|member| row(member, member.sentinel_port, "sentinel"))
                .collect(),
            _ => {
                return out
                    .error("ERR unknown subcommand or wrong arguments: a group is run with GROUP");
            }
        };
        out.array(rows.len());
        rows.iter().for_each(|row| write_row(out, row));
    }

    fn check_quorum(&self, out: &mut ReplyWriter) {
        let usable =
            self.status.members.iter().filter(|member| member.is_voter && member.is_up).count();
        if usable >= self.quorum() {
            out.status(format!(
                "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
            ));
        } else {
            out.error(format!(
                "NOQUORUM {usable} usable Sentinels. Not enough available Sentinels to reach the \
                 specified quorum for this master. Not enough available Sentinels to reach the majority \
                 and authorize a failover"
            ));
        }
    }

    pub fn quorum(&self) -> usize {
        self.status.voters() / 2 + 1
    }

    pub fn leader(&self) -> Option<&MemberStatus> {
        self.status.leading_member().filter(|leader| leader.client_address.is_some())
    }

    fn master_address(&self) -> Address {
        let current = self.leader().and_then(|leader| leader.client_address.as_ref());
        current.or(self.last_leader).cloned().unwrap_or(("?".into(), 0))
    }

    pub fn replicas(&self) -> impl Iterator<Item = &MemberStatus> {
        let followers =
            self.status.members.iter().filter(|member| Some(member.id) != self.status.leader);
        followers.filter(|member| member.is_voter && member.client_address.is_some())
    }

    pub fn sentinels(&self) -> impl Iterator<Item = &MemberStatus> {
        self.status
            .others()
            .filter(|member| member.sentinel_port != 0 && member.client_address.is_some())
    }

    /// Without a leader, the row shows the last leader as down, so that clients ask the next
    /// Sentinel.
    fn master_row(&self) -> SentinelRow {
        let gone = MemberStatus { client_address: self.last_leader.cloned(), ..Default::default() };
        let leader =
            self.leader().map_or(gone, |leader| MemberStatus { is_up: true, ..leader.clone() });
        let mut fields = row(&leader, client_port(&leader), "master");
        fields[0].1.clone_from(&self.settings.group_name);
        fields.extend([
            ("role-reported", "master".into()),
            ("config-epoch", self.status.term.to_string()),
            ("num-slaves", self.replicas().count().to_string()),
            ("num-other-sentinels", self.status.others().count().to_string()),
            ("quorum", self.quorum().to_string()),
        ]);
        fields
    }

    fn replica_row(&self, replica: &MemberStatus) -> SentinelRow {
        let (host, port) = self.master_address();
        let mut fields = row(replica, client_port(replica), "slave");
        fields.extend([
            ("role-reported", "slave".into()),
            ("master-link-status", if self.leader().is_some() { "ok" } else { "err" }.into()),
            ("master-host", host),
            ("master-port", port.to_string()),
            ("slave-priority", replica.priority.unwrap_or(100).to_string()),
            ("slave-repl-offset", replica.synced_index.unwrap_or(0).to_string()),
        ]);
        fields
    }
}

type SentinelRow = Vec<(&'static str, String)>;

fn client_port(member: &MemberStatus) -> u16 {
    member.client_address.as_ref().map_or(0, |(_, port)| *port)
}

fn row(member: &MemberStatus, port: u16, kind: &str) -> SentinelRow {
    let host = member.client_address.as_ref().map_or("?", |(host, _)| host);
    vec![
        ("name", format!("{host}:{port}")),
        ("ip", host.into()),
        ("port", port.to_string()),
        ("runid", format!("{:040x}", member.id)),
        ("flags", if member.is_up { kind.into() } else { format!("s_down,{kind},disconnected") }),
    ]
}

fn write_row(out: &mut ReplyWriter, row: &SentinelRow) {
    out.map(row.len());
    row.iter().for_each(|(name, value)| out.field(name).bulk(value));
}
