//! The server's metrics, and its health.

use crate::spec::Flags;
use crate::telemetry::{CommandStats, Histogram, MetricsPage};
use crate::transaction::Engine;
use crate::{group, replication};

pub struct Metrics {
    pub text: String,
    /// Why the server is not fully serving, if it is not.
    pub failure: Option<String>,
    /// What makes no progress, although clients are served.
    pub warnings: Vec<String>,
}

impl Engine {
    pub fn metrics(&self, mailbox_delays: &Histogram) -> Metrics {
        let (server, store, mut page) = (&self.server, &self.store, MetricsPage::default());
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
        replication::write_metrics(server, &mut page);
        let problems = group::problems(server);
        group::write_metrics(server, &problems, &mut page);

        let (harmful, others): (Vec<_>, Vec<_>) =
            problems.into_iter().partition(|problem| problem.kind.harms_clients());
        let refusal = server.admission.admit_flags(Flags::READONLY).err();
        let refusal = refusal.or_else(|| server.disk.fault(&server.settings));
        let failure = (harmful.into_iter().next().map(|problem| problem.cause))
            .or(refusal.map(|error| error.to_string()))
            .or(server.replication.is_cut_off().then(|| "the link to the primary is down".into()))
            .or(server.log.lacks_leader().then(|| "this member knows of no leader".into()));
        let warnings = others.into_iter().map(|problem| problem.cause).collect();
        Metrics { text: page.0, failure, warnings }
    }
}
