//! INFO: the server's state and counters, in sections.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use crate::command::{self, Args, commands};
use crate::context::Context;
use crate::disk::Disk;
use crate::error::Result;
use crate::pubsub::Scope;
use crate::server::Server;
use crate::{REDIS_VERSION, VERSION};

commands! { super::SERVER;
    "info" -1 info [LOADING STALE DANGEROUS] [] "[section [section ...]]"
        "Returns the server's state and counters.";
}

/// A section's title, whether plain INFO shows it, and what writes it.
type Section = (&'static str, bool, fn(&Context, &mut Report));

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Transactions", true, transactions),
    ("Replication", true, super::replication::info),
    ("CPU", true, cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |_, report| report.add("cluster_enabled", 0)),
    ("Keyspace", true, keyspace),
];

#[derive(Default)]
pub struct Report(String);

impl Report {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn add_size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        let power = ((bytes | 1).ilog2() / 10).min(4);
        let scaled = bytes as f64 / (1u64 << (power * 10)) as f64;
        let (decimals, unit) =
            (if power == 0 { 0 } else { 2 }, ["B", "K", "M", "G", "T"][power as usize]);
        self.add(format!("{name}_human"), format!("{scaled:.decimals$}{unit}"));
    }
}

fn info(cx: &mut Context, args: Args) -> Result {
    let asks = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (all, default) = (asks("all") || asks("everything"), args.len() == 1 || asks("default"));
    let mut report = Report::default();
    for (title, is_default, write) in SECTIONS {
        if all || (default && *is_default) || asks(title) {
            let gap = if report.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(report.0, "{gap}# {title}\r\n");
            write(cx, &mut report);
        }
    }
    cx.out.verbatim(report.0);
    Ok(())
}

fn server(cx: &Context, report: &mut Report) {
    let (server, uptime) = (&cx.server, (cx.store.now - cx.server.started) / 1000);
    report.add("redis_version", REDIS_VERSION);
    report.add("tuttidb_version", VERSION);
    report.add("redis_mode", "standalone");
    report.add("os", format!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    report.add("arch_bits", usize::BITS);
    report.add("process_id", std::process::id());
    report.add("run_id", &server.run_id);
    report.add("tcp_port", server.settings.port);
    report.add("server_time_usec", server.micros);
    report.add("uptime_in_seconds", uptime);
    report.add("uptime_in_days", uptime / 86_400);
    report.add("config_file", server.settings.file.clone().unwrap_or_default().display());
    report.add("io_threads_active", u8::from(server.settings.io_threads > 1));
}

fn clients(cx: &Context, report: &mut Report) {
    let sessions = cx.sessions();
    report.add("connected_clients", sessions.len() - cx.server.replication.followers.len());
    report.add("tracking_clients", cx.server.trackers.clients.len());
    report.add("maxclients", cx.server.settings.maxclients);
    report.add("blocked_clients", sessions.iter().filter(|session| session.is_waiting()).count());
    report.add("total_blocking_keys", cx.server.waiters.key_count());
    report.add("total_blocking_keys_on_nokey", cx.server.waiters.deletable_key_count());
}

fn memory(cx: &Context, report: &mut Report) {
    let (used, resident) = (cx.server.used_memory(cx.store), cx.server.host.usage().resident_bytes);
    let functions = cx.store.libraries().bytes;
    report.add_size("used_memory", used);
    report.add_size("used_memory_rss", resident);
    report.add_size("used_memory_peak", cx.server.stats.peak_memory.max(used));
    report.add("used_memory_dataset", cx.store.data_bytes() - functions);
    report.add("used_memory_functions", functions);
    #[cfg(feature = "lua")]
    {
        let usage = &cx.server.scripts.usage;
        report.add_size("used_memory_lua", usage.bytes);
        report.add_size("used_memory_scripts", usage.cached_bytes + functions);
        report.add("number_of_cached_scripts", usage.scripts);
        report.add("number_of_functions", usage.functions);
        report.add("number_of_libraries", cx.store.libraries().texts.len());
    }
    report.add("mem_clients_normal", cx.server.client_bytes);
    report.add("mem_replication_backlog", cx.server.replication.backlog_len());
    let counted = cx.store.data_bytes() + cx.server.overhead_bytes();
    report.add("mem_not_counted_for_evict", used - counted);
    let unfreed = cx.store.garbage.len() + cx.server.garbage_in_flight.load(Relaxed);
    report.add("lazyfree_pending_objects", unfreed);
    report.add_size("maxmemory", cx.server.settings.maxmemory);
    report.add("maxmemory_policy", cx.server.settings.maxmemory_policy_name());
    report.add("mem_fragmentation_ratio", format!("{:.2}", resident as f64 / used as f64));
}

fn persistence(cx: &Context, report: &mut Report) {
    let Disk { loading, log, saves, .. } = &cx.server.disk;
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    report.add("loading", u8::from(loading.is_some()));
    report.add("async_loading", 0);
    if let Some(loading) = loading {
        let (done, total, percent) = loading.progress();
        let elapsed = (cx.store.now - loading.started) as f64 / 1000.0;
        report.add("loading_start_time", loading.started / 1000);
        report.add("loading_total_bytes", total);
        report.add("loading_loaded_bytes", done);
        report.add("loading_loaded_perc", format!("{percent:.2}"));
        report.add("loading_eta_seconds", (elapsed * (100.0 / percent.max(1.0) - 1.0)).ceil());
    }
    report
        .add("rdb_changes_since_last_save", cx.store.changes().saturating_sub(saves.saved_changes));
    report.add("rdb_bgsave_in_progress", u8::from(saves.is_running()));
    report.add("rdb_last_save_time", saves.saved_at / 1000);
    report.add("rdb_last_bgsave_status", status(saves.error.is_some()));
    report.add("rdb_last_bgsave_time_sec", saves.seconds.unwrap_or(-1));
    report.add("rdb_saves", saves.count);

    let rewrite = &log.rewrite;
    let is_rewriting = rewrite.is_running() || rewrite.is_requested;
    report.add("aof_enabled", u8::from(cx.server.settings.appendonly));
    report.add("aof_rewrite_in_progress", u8::from(is_rewriting));
    report.add(
        "aof_rewrite_scheduled",
        u8::from(log.is_on && !log.is_established() && !is_rewriting),
    );
    report.add("aof_last_rewrite_time_sec", rewrite.seconds.unwrap_or(-1));
    report.add("aof_last_bgrewrite_status", status(rewrite.has_failed));
    report.add("aof_rewrites", rewrite.count);
    report.add("aof_last_write_status", status(log.fault.is_some()));
    if log.is_on {
        report.add("aof_current_size", log.size());
        report.add("aof_base_size", log.base_size);
        report.add("aof_unsynced_bytes", cx.store.records.position() - log.synced);
        report.add("aof_fsyncs", log.syncs.count);
    }
}

fn stats(cx: &Context, report: &mut Report) {
    let (stats, store) = (&cx.server.stats, &cx.store.stats);
    report.add("total_connections_received", stats.connections);
    report.add("total_commands_processed", stats.calls());
    report.add("instantaneous_ops_per_sec", stats.calls_per_second);
    report.add("rejected_connections", stats.rejected_connections);
    report.add("expired_keys", store.expired);
    report.add("evicted_keys", store.evicted);
    report.add("keyspace_hits", store.hits);
    report.add("keyspace_misses", store.misses);
    report.add("total_error_replies", stats.errors);
    let Server { pubsub, trackers, replication, acl, .. } = &*cx.server;
    report.add("pubsub_channels", pubsub.of(Scope::Channel).len());
    report.add("pubsub_patterns", pubsub.of(Scope::Pattern).len());
    report.add("pubsubshard_channels", pubsub.of(Scope::Shard).len());
    report.add("tracking_total_keys", trackers.readers.len());
    report.add(
        "tracking_total_items",
        trackers.readers.values().map(|clients| clients.len()).sum::<usize>(),
    );
    report.add("tracking_total_prefixes", trackers.prefixes.len());
    report.add("sync_full", replication.full_syncs);
    report.add("sync_partial_ok", replication.partial_syncs);
    report.add("sync_partial_err", replication.refused_partial_syncs);
    report.add("total_forks", 0);
    report.add("migrate_cached_sockets", 0);
    for (reason, count) in ["cmd", "key", "auth", "channel"].iter().zip(acl.log.totals) {
        report.add(format!("acl_access_denied_{reason}"), count);
    }
}

fn transactions(cx: &Context, report: &mut Report) {
    for (outcome, count) in cx.server.stats.transactions.outcomes() {
        report.add(format!("tx_{outcome}"), count);
    }
    let sessions = cx.sessions();
    report.add("tx_open", sessions.iter().filter(|session| session.queued.is_some()).count());
    let watched = sessions.iter().flat_map(|session| session.watching.keys());
    report.add("watched_keys", watched.collect::<std::collections::HashSet<_>>().len());
}

fn cpu(cx: &Context, report: &mut Report) {
    let usage = cx.server.host.usage();
    report.add("used_cpu_sys", format!("{:.6}", usage.system_time.as_secs_f64()));
    report.add("used_cpu_user", format!("{:.6}", usage.user_time.as_secs_f64()));
}

fn commandstats(cx: &Context, report: &mut Report) {
    for (command, stats) in command::all().iter().zip(&cx.server.stats.commands) {
        let (calls, micros, rejected, failed) =
            (stats.calls, stats.durations.sum, stats.rejected, stats.failed);
        if calls + rejected + failed > 0 {
            let each = micros as f64 / calls.max(1) as f64;
            report.add(
                format!("cmdstat_{}", command.name),
                format!(
                    "calls={calls},usec={micros},usec_per_call={each:.2},\
                     rejected_calls={rejected},failed_calls={failed}"
                ),
            );
        }
    }
}

/// Each percentile is given as the next power of two.
fn latencystats(cx: &Context, report: &mut Report) {
    for (command, stats) in command::all().iter().zip(&cx.server.stats.commands) {
        let percentile = |percent: f64| {
            let mut left = stats.durations.count as f64 * percent / 100.0;
            let bucket = stats.durations.buckets().find(|(_, count)| {
                left -= *count as f64;
                left <= 0.0
            });
            format!("p{percent}={}.000", bucket.map_or(0, |(bound, _)| bound))
        };
        if stats.durations.count > 0 {
            let name = format!("latency_percentiles_usec_{}", command.name);
            report.add(name, [50.0, 99.0, 99.9].map(percentile).join(","));
        }
    }
}

fn errorstats(cx: &Context, report: &mut Report) {
    for (code, count) in &cx.server.stats.errors_by_code {
        report.add(format!("errorstat_{code}"), format!("count={count}"));
    }
}

fn keyspace(cx: &Context, report: &mut Report) {
    const SAMPLES: usize = 32;
    for (db, keyspace) in cx.store.dbs().iter().enumerate().filter(|(_, db)| db.len() > 0) {
        let (keys, volatile) = (keyspace.len(), keyspace.volatile_len());
        let samples = (0..volatile).step_by(volatile / SAMPLES + 1);
        let timers = samples.clone().filter_map(|nth| keyspace.volatile(nth));
        let total: i128 =
            timers.map(|(_, at)| i128::from(at.saturating_sub(cx.store.now).max(0))).sum();
        let average = total / samples.len().max(1) as i128;
        report.add(format!("db{db}"), format!("keys={keys},expires={volatile},avg_ttl={average}"));
    }
}
