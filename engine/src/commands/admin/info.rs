//! INFO: the server's state and counters, in sections.

use std::collections::HashSet;
use std::fmt::Write;

use tuttidb_store::db::Scope;
use tuttidb_store::error::Result;

use crate::VERSION;
use crate::clients::{Clients, Session};
use crate::disk::Disk;
use crate::server::Server;
use crate::spec::Args;
use crate::telemetry::InfoText;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "info" -1 info [LOADING STALE DANGEROUS] [] "[section [section ...]]"
        "Returns the server's state and counters.";
}

/// A section's title, whether INFO without arguments shows it, and the function that writes it.
type Section = (&'static str, bool, fn(&Context, &mut InfoText));

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Stats", true, stats),
    ("Transactions", true, transactions),
    ("Replication", true, crate::replication::write_info),
    ("Group", true, crate::group::write_info),
    ("CPU", true, cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, latencystats),
    ("Cluster", true, |cx, report| {
        report.add("cluster_enabled", u8::from(cx.server.cluster.is_some()))
    }),
    ("Keyspace", true, keyspace),
];

fn info(cx: &mut Context, args: Args) -> Result {
    let asks = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (all, default) = (asks("all") || asks("everything"), args.len() == 1 || asks("default"));
    let mut report = InfoText::default();
    for (title, is_default, write) in SECTIONS {
        let applies = *title != "Group" || cx.server.log.is_raft();
        if applies && (all || (default && *is_default) || asks(title)) {
            let gap = if report.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(report.0, "{gap}# {title}\r\n");
            write(cx, &mut report);
        }
    }
    cx.out.verbatim(report.0);
    Ok(())
}

fn server(cx: &Context, report: &mut InfoText) {
    let (server, uptime) = (&cx.server, cx.server.clock.uptime() / 1000);
    report.add("redis_version", &server.settings.redis_version);
    report.add("tuttidb_version", VERSION);
    report.add("redis_mode", server.mode());
    report.add("os", format!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    report.add("arch_bits", usize::BITS);
    report.add("process_id", std::process::id());
    report.add("run_id", &server.telemetry.run_id);
    report.add("tcp_port", server.settings.port);
    report.add("server_time_usec", server.clock.micros());
    report.add("uptime_in_seconds", uptime);
    report.add("uptime_in_days", uptime / 86_400);
    report.add("config_file", server.settings.file.clone().unwrap_or_default().display());
    report.add("io_threads_active", u8::from(server.settings.io_threads > 1));
    if let Some(left) = server.shutdown_millis_left() {
        report.add("shutdown_in_milliseconds", left);
    }
}

fn clients(cx: &Context, report: &mut InfoText) {
    let sessions = cx.sessions();
    report.add("connected_clients", sessions.len() - cx.server.replication.replicas.len());
    report.add("tracking_clients", cx.server.clients.tracking.clients.len());
    report.add("maxclients", cx.server.settings.maxclients);
    let count = |is: fn(&Session) -> bool| sessions.iter().filter(|session| is(session)).count();
    let most =
        |of: fn(&Session) -> usize| sessions.iter().map(|session| of(session)).max().unwrap_or(0);
    report.add("client_recent_max_input_buffer", most(|session| session.buffers.input));
    report.add("client_recent_max_output_buffer", most(|session| session.buffers.output));
    report.add("blocked_clients", count(Session::is_waiting));
    report.add("clients_in_timeout_table", cx.server.clients.blocked.timed_count());
    report.add("pubsub_clients", count(|session| !session.subscriptions.is_empty()));
    report.add("watching_clients", count(|session| session.watching.keys().len() > 0));
    report.add("total_watched_keys", watched_key_count(&sessions));
    report.add("total_blocking_keys", cx.server.clients.blocked.key_count());
    report.add("total_blocking_keys_on_nokey", cx.server.clients.blocked.deletable_key_count());
}

fn watched_key_count(sessions: &[&Session]) -> usize {
    sessions.iter().flat_map(|session| session.watching.keys()).collect::<HashSet<_>>().len()
}

fn memory(cx: &Context, report: &mut InfoText) {
    let (used, process) = (cx.server.used_memory(cx.store), cx.server.host.usage());
    let (resident, peak) =
        (process.resident_bytes, cx.server.telemetry.stats.peak_memory.max(used));
    let percent =
        |part: usize, whole: usize| format!("{:.2}%", part as f64 * 100.0 / whole.max(1) as f64);
    let functions = cx.store.libraries().bytes;
    report.add_size("used_memory", used);
    report.add_size("used_memory_rss", resident);
    report.add_size("used_memory_peak", peak);
    report.add("used_memory_peak_perc", percent(used, peak));
    let dataset = cx.store.data_bytes() - functions;
    report.add("used_memory_overhead", used.saturating_sub(dataset));
    report.add("used_memory_dataset", dataset);
    report.add("used_memory_dataset_perc", percent(dataset, used));
    if process.system_bytes > 0 {
        report.add_size("total_system_memory", process.system_bytes);
    }
    report.add("used_memory_functions", functions);
    #[cfg(feature = "lua")]
    {
        let usage = &cx.server.scripts.usage;
        report.add_size("used_memory_lua", usage.bytes);
        report.add_size("used_memory_vm_total", usage.bytes);
        report.add("used_memory_scripts_eval", usage.cached_bytes);
        report.add_size("used_memory_scripts", usage.cached_bytes + functions);
        report.add("number_of_cached_scripts", usage.scripts);
        report.add("number_of_functions", usage.functions);
        report.add("number_of_libraries", cx.store.libraries().texts.len());
    }
    let replicas = || cx.server.replicas().map(|(session, _)| session);
    let (held, unsent): (usize, usize) = (
        replicas().map(|replica| replica.counted_bytes).sum(),
        replicas().map(|replica| replica.buffers.output).sum(),
    );
    let backlog = cx.server.replication.backlog_len();
    report.add("mem_clients_normal", cx.server.clients.bytes.saturating_sub(held));
    report.add("mem_clients_slaves", held + unsent);
    report.add("mem_replication_backlog", backlog);
    report.add("mem_total_replication_buffers", backlog + unsent);
    report.add("mem_aof_buffer", aof_buffer_len(cx));
    let counted = cx.store.data_bytes() + cx.server.overhead_bytes();
    report.add("mem_not_counted_for_evict", used - counted);
    let unfreed = cx.store.garbage.pending();
    report.add("lazyfree_pending_objects", unfreed);
    report.add_size("maxmemory", cx.server.settings.maxmemory);
    report.add("maxmemory_policy", cx.server.settings.maxmemory_policy_name());
    // Add the program's own memory, which `used_memory` leaves out. On a small database it is
    // nearly all of the RSS.
    let expected = used + unsent + cx.server.telemetry.startup_bytes + process.mapped_bytes;
    #[cfg(feature = "lua")]
    let expected = expected + cx.server.scripts.usage.bytes;
    let ratio = resident as f64 / expected.max(1) as f64;
    report.add("mem_fragmentation_ratio", format!("{ratio:.2}"));
    report.add("mem_fragmentation_bytes", resident.saturating_sub(expected));
}

/// Returns how many bytes of effects have yet to be written to the AOF.
fn aof_buffer_len(cx: &Context) -> usize {
    if cx.server.disk.aof.is_on { cx.store.effects.pending_len() } else { 0 }
}

fn persistence(cx: &Context, report: &mut InfoText) {
    let Disk { loading, aof, saves, .. } = &cx.server.disk;
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    report.add("loading", u8::from(loading.is_some()));
    report.add("async_loading", 0);
    if let Some(loading) = loading {
        let (done, total, percent) = loading.progress();
        let elapsed = cx.server.clock.uptime() as f64 / 1000.0;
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
    report.add("rdb_last_bgsave_status", status(saves.error.is_some() || saves.has_failed));
    report.add("rdb_last_bgsave_time_sec", saves.seconds.unwrap_or(-1));
    let seconds_since =
        |start: Option<i64>| start.map_or(-1, |at| (cx.server.clock.uptime() - at) / 1000);
    report.add("rdb_current_bgsave_time_sec", seconds_since(saves.running_since()));
    report.add("rdb_saves", saves.count);

    let rewrite = &aof.rewrite;
    let is_rewriting = rewrite.is_running() || rewrite.is_requested;
    report.add("aof_enabled", u8::from(cx.server.settings.appendonly));
    report.add("aof_rewrite_in_progress", u8::from(is_rewriting));
    report.add("aof_rewrite_scheduled", u8::from(aof.is_on && !aof.has_files() && !is_rewriting));
    report.add("aof_last_rewrite_time_sec", rewrite.seconds.unwrap_or(-1));
    report.add("aof_current_rewrite_time_sec", seconds_since(rewrite.running_since()));
    report.add("aof_last_bgrewrite_status", status(rewrite.has_failed));
    report.add("aof_rewrites", rewrite.count);
    report.add("aof_last_write_status", status(aof.fault.is_some()));
    if aof.is_on {
        report.add("aof_current_size", aof.size());
        report.add("aof_base_size", aof.base_size);
        report.add("aof_buffer_length", aof_buffer_len(cx));
        report.add("aof_unsynced_bytes", cx.store.effects.position() - aof.synced);
        report.add("aof_fsyncs", aof.sync_durations.count);
    }
}

fn stats(cx: &Context, report: &mut InfoText) {
    let (stats, store) = (&cx.server.telemetry.stats, &cx.store.stats);
    report.add("total_connections_received", stats.connections);
    report.add("total_commands_processed", stats.calls());
    report.add("instantaneous_ops_per_sec", stats.call_rate.per_second);
    let totals = crate::telemetry::byte_totals(&cx.server.admission.traffic);
    for (name, total) in ["input", "output", "repl_input", "repl_output"].iter().zip(totals) {
        report.add(format!("total_net_{name}_bytes"), total);
    }
    for (name, rate) in
        ["input", "output", "input_repl", "output_repl"].iter().zip(&stats.byte_rates)
    {
        let kilobytes = rate.per_second as f64 / 1024.0;
        report.add(format!("instantaneous_{name}_kbps"), format!("{kilobytes:.2}"));
    }
    report.add("rejected_connections", stats.rejected_connections);
    report.add("expired_keys", store.expired);
    report.add("expired_subkeys", store.expired_fields);
    report.add("evicted_keys", store.evicted);
    report.add("evicted_clients", stats.evicted_clients);
    report.add("evicted_scripts", cx.server.scripts.evicted);
    report.add("keyspace_hits", store.hits);
    report.add("keyspace_misses", store.misses);
    report.add("total_error_replies", stats.errors);
    let Server { clients: Clients { pubsub, tracking, .. }, replication, acl, .. } = &*cx.server;
    report.add("pubsub_channels", pubsub.of(Scope::Channel).len());
    report.add("pubsub_patterns", pubsub.of(Scope::Pattern).len());
    report.add("pubsubshard_channels", pubsub.of(Scope::Shard).len());
    report.add("tracking_total_keys", tracking.readers.len());
    report.add(
        "tracking_total_items",
        tracking.readers.values().map(|clients| clients.len()).sum::<usize>(),
    );
    report.add("tracking_total_prefixes", tracking.prefixes.len());
    report.add("sync_full", replication.syncs.full);
    report.add("sync_partial_ok", replication.syncs.partial);
    report.add("sync_partial_err", replication.syncs.refused_partial);
    report.add("total_forks", 0);
    report.add("migrate_cached_sockets", 0);
    for (reason, count) in ["cmd", "key", "auth", "channel"].iter().zip(acl.log.totals) {
        report.add(format!("acl_access_denied_{reason}"), count);
    }
}

fn transactions(cx: &Context, report: &mut InfoText) {
    for (outcome, count) in cx.server.telemetry.stats.transactions.outcomes() {
        report.add(format!("tx_{outcome}"), count);
    }
    let sessions = cx.sessions();
    report.add("tx_open", sessions.iter().filter(|session| session.queued.is_some()).count());
    report.add("watched_keys", watched_key_count(&sessions));
}

fn cpu(cx: &Context, report: &mut InfoText) {
    let time = cx.server.host.cpu_time();
    report.add("used_cpu_sys", format!("{:.6}", time.system.as_secs_f64()));
    report.add("used_cpu_user", format!("{:.6}", time.user.as_secs_f64()));
}

fn commandstats(cx: &Context, report: &mut InfoText) {
    for (command, stats) in
        cx.server.commands().all().iter().zip(&cx.server.telemetry.stats.commands)
    {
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

/// Each percentile is rounded up to a power of two.
fn latencystats(cx: &Context, report: &mut InfoText) {
    for (command, stats) in
        cx.server.commands().all().iter().zip(&cx.server.telemetry.stats.commands)
    {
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

fn errorstats(cx: &Context, report: &mut InfoText) {
    for (code, count) in &cx.server.telemetry.stats.errors_by_code {
        report.add(format!("errorstat_{code}"), format!("count={count}"));
    }
}

fn keyspace(cx: &Context, report: &mut InfoText) {
    const SAMPLES: usize = 32;
    for (db, keyspace) in cx.store.dbs().iter().enumerate().filter(|(_, db)| db.len() > 0) {
        let (keys, volatile) = (cx.store.own_len(db), keyspace.volatile_len());
        let samples = (0..volatile).step_by(volatile / SAMPLES + 1);
        let times =
            samples.clone().filter_map(|nth| keyspace.expiry(keyspace.expiries().nth(nth)?));
        let total: i128 = times.map(|at| i128::from(at.saturating_sub(cx.store.now).max(0))).sum();
        let average = total / samples.len().max(1) as i128;
        let mut line = format!("keys={keys},expires={volatile},avg_ttl={average}");
        if keyspace.volatile_hashes() > 0 {
            line += &format!(",subexpiry={}", keyspace.volatile_hashes());
        }
        report.add(format!("db{db}"), line);
    }
}
