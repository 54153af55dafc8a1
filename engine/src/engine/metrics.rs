//! The counters in Prometheus's text format.
//!
//! It is written here because `prometheus-client` speaks only OpenMetrics, whose counters
//! `promtool check metrics` rejects.

use std::fmt::{Display, Write};

use super::Engine;
use crate::member::Member;
use crate::message::{Problem, ProblemKind};
use crate::spec::Flags;
use crate::telemetry::{CommandStats, Histogram};

pub struct Metrics {
    pub text: String,
    /// Why the server is not fully serving, if it is not.
    pub trouble: Option<String>,
    /// What makes no progress, although clients are served.
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP tuttidb_{name} {help}\n# TYPE tuttidb_{name} {kind}");
    }

    fn number(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, kind_of(name), help);
        let _ = writeln!(self.0, "tuttidb_{name} {value}");
    }

    fn numbers(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, u64)>,
    ) {
        self.family(name, kind_of(name), help);
        for (which, value) in values {
            let _ = writeln!(self.0, "tuttidb_{name}{{{label}=\"{which}\"}} {value}");
        }
    }

    fn group(&mut self, member: &Member, problems: &[Problem]) {
        let status = &member.status;
        let count = |kind| problems.iter().filter(|problem| problem.kind == kind).count() as u64;
        self.numbers(
            "group_problems",
            "What cannot make progress. GROUP STATUS has the causes.",
            "kind",
            ProblemKind::ALL.map(|kind| (kind.name(), count(kind))),
        );
        let roles = ["leader", "follower", "learner", "waiting"];
        let roles = roles.map(|role| (role, u64::from(role == member.role())));
        self.numbers("group_role", "1 for the role that this member has.", "role", roles);
        self.number("group_term", "The Raft term.", status.term);
        self.number("group_commit_index", "The last committed entry.", status.commit_index);
        self.number("group_lag_entries", "Committed entries yet to be applied.", member.lag());
        self.numbers(
            "group_member_up",
            "1 if that member answers this one.",
            "member",
            status.others().map(|other| (&other.address, u64::from(other.is_up))),
        );
        self.numbers(
            "group_member_lag_entries",
            "On the leader, the entries that a member has yet to sync.",
            "member",
            status.others().filter_map(|other| Some((&other.address, status.lag_of(other)?))),
        );
        self.histogram(
            "group_commit_duration_seconds",
            "The time from a round of writes until a majority has synced it.",
            &member.commit_latency,
        );
    }

    fn histogram(&mut self, name: &str, help: &str, durations: &Histogram) {
        /// About 16 seconds.
        const BUCKETS: usize = 25;
        self.family(name, "histogram", help);
        let (mut so_far, Histogram { count, sum, .. }) = (0, durations);
        for (micros, more) in durations.buckets().take(BUCKETS) {
            so_far += more;
            let _ = writeln!(
                self.0,
                "tuttidb_{name}_bucket{{le=\"{}\"}} {so_far}",
                micros as f64 / 1e6
            );
        }
        let _ = writeln!(self.0, "tuttidb_{name}_bucket{{le=\"+Inf\"}} {count}");
        let _ = writeln!(
            self.0,
            "tuttidb_{name}_sum {}\ntuttidb_{name}_count {count}",
            *sum as f64 / 1e6
        );
    }
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

impl Engine {
    pub fn metrics(&self, mailbox_delays: &Histogram) -> Metrics {
        let (server, store, mut page) =
            (&self.executor.server, &self.executor.store, Page::default());
        let (stats, aof) = (&server.telemetry.stats, &server.disk.aof);
        let by_command = |count: fn(&CommandStats) -> u64| {
            let all = server.commands().all().iter().zip(&stats.commands);
            all.map(move |(command, stats)| (command.name, count(stats)))
                .filter(|(_, count)| *count > 0)
        };
        page.numbers(
            "commands_total",
            "Commands that ran.",
            "command",
            by_command(|stats| stats.calls),
        );
        let errors = by_command(|stats| stats.failed + stats.rejected);
        page.numbers(
            "command_errors_total",
            "Commands that failed or were refused.",
            "command",
            errors,
        );
        let durations =
            stats.commands.iter().fold(Histogram::default(), |all, one| all.merge(&one.durations));
        page.histogram("command_duration_seconds", "How long commands ran.", &durations);
        page.numbers(
            "transactions_total",
            "How transactions ended.",
            "outcome",
            stats.transactions.outcomes(),
        );
        page.histogram(
            "mailbox_delay_seconds",
            "How long batches waited for the DB actor.",
            mailbox_delays,
        );
        page.histogram(
            "fsync_duration_seconds",
            "How long syncs of the log took.",
            &aof.sync_durations,
        );
        page.number("log_size_bytes", "The size of the log's files.", aof.size());
        page.number(
            "memory_used_bytes",
            "Memory by the server's own accounting.",
            server.used_memory(store),
        );
        page.number(
            "memory_resident_bytes",
            "The resident memory of the process.",
            server.host.usage().resident_bytes,
        );
        page.number("memory_limit_bytes", "The value of maxmemory.", server.settings.maxmemory);
        let keys = store.dbs().iter().map(|keyspace| keyspace.len() as u64).enumerate();
        page.numbers(
            "keys",
            "Keys in each database.",
            "db",
            keys.filter(|(db, len)| *db == 0 || *len > 0),
        );
        page.number("expired_keys_total", "Keys that expired.", store.stats.expired);
        page.number(
            "expired_fields_total",
            "Hash fields that expired.",
            store.stats.expired_fields,
        );
        page.number("evicted_keys_total", "Keys that were evicted.", store.stats.evicted);
        page.number(
            "evicted_clients_total",
            "Connections that maxmemory-clients closed.",
            stats.evicted_clients,
        );
        page.number("connected_clients", "Open connections.", server.clients.sessions.len());
        page.number(
            "rejected_connections_total",
            "Connections that were turned away.",
            stats.rejected_connections,
        );
        page.number(
            "connected_replicas",
            "Replicas that get the stream.",
            server.replication.replicas.len(),
        );
        page.number(
            "replication_offset_bytes",
            "The length of the replication stream.",
            server.replication.offset,
        );

        let problems = server.problems();
        server.member.iter().for_each(|member| page.group(member, &problems));
        let (harmful, others): (Vec<_>, Vec<_>) =
            problems.into_iter().partition(|problem| problem.kind.harms_clients());

        let is_cut_off =
            server.replication.primary.as_ref().is_some_and(|primary| !primary.is_up());
        let has_no_leader =
            server.member.as_ref().is_some_and(|it| !it.is_leading() && it.followed().is_none());
        let trouble = server
            .admission
            .admit_flags(Flags::READONLY)
            .err()
            .or_else(|| server.disk.fault(&server.settings));
        let trouble = trouble.map(|error| error.to_string());
        Metrics {
            text: page.0,
            warnings: others.into_iter().map(|problem| problem.cause).collect(),
            trouble: (harmful.into_iter().next().map(|problem| problem.cause))
                .or(trouble)
                .or(is_cut_off.then(|| "the link to the primary is down".into()))
                .or(has_no_leader.then(|| "this member knows of no leader".into())),
        }
    }
}
