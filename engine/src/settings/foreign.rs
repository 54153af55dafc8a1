//! The settings of Redis and Valkey that tuttidb does not have, listed to tell them from typos.

use super::Settings;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    /// The setting tunes something that tuttidb does differently, or not at all. In some
    /// modes, [`unmet`] refuses it.
    Inert,
    /// Like `Inert`, but no reply could reveal that it is ignored, so CONFIG SET accepts it with a
    /// warning.
    Hint,
    /// Ignoring the setting would put data, privacy or availability at risk, unless its value is `harmless`.
    Unsafe { harmless: Option<&'static str> },
}

const INERT: &str = "
    always-show-logo aof-load-corrupt-tail-max-size aof-rewrite-cpulist
    aof-rewrite-incremental-fsync aof-use-rdb-preamble aof_rewrite_cpulist array-slice-size
    array-sparse-kmax array-sparse-kmin availability-zone bgsave-cpulist bgsave_cpulist bio-cpulist
    bio_cpulist cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down
    cluster-allow-replica-migration cluster-announce-bus-port cluster-announce-human-nodename
    cluster-blacklist-ttl cluster-compatibility-sample-ratio cluster-config-file
    cluster-config-save-behavior cluster-databases cluster-manual-failover-timeout
    cluster-migration-barrier cluster-node-timeout cluster-port cluster-replica-no-failover
    cluster-replica-validity-factor cluster-require-full-coverage cluster-slave-no-failover
    cluster-slave-validity-factor cluster-slot-migration-handoff-max-lag-bytes
    cluster-slot-migration-log-max-len cluster-slot-migration-write-pause-timeout
    cluster-slot-stats-enabled crash-log-enabled crash-memcheck-enabled enable-module-command
    events-per-io-thread extended-redis-compatibility hash-seed ignore-warnings io-threads-do-reads
    jemalloc-bg-thread key-load-delay key-memory-histograms latency-tracking
    latency-tracking-info-percentiles list-max-ziplist-entries list-max-ziplist-value
    loading-process-events-interval-bytes locale-collate log-format log-timestamp-format
    lua-replicate-commands max-new-connections-per-cycle max-new-tls-connections-per-cycle mptcp
    oom-score-adj-values proc-title-template propagation-error-behavior rdb-del-sync-files
    rdb-key-save-delay rdb-save-incremental-fsync rdb-version-check rdbchecksum rdma-bind
    rdma-completion-vector rdma-port rdma-rx-size repl-backlog-ttl repl-disable-tcp-nodelay
    repl-diskless-sync-max-replicas repl-mptcp replica-full-sync-buffer-limit
    server-cpulist server_cpulist set-proc-title
    slot-migration-max-failover-repl-bytes slowlog-entry-max-argc slowlog-entry-max-string-len
    supervised syslog-facility syslog-ident tls-dh-params-file tls-session-cache-size
    use-exit-on-panic vset-force-single-threaded-execution watchdog-period
";

const HINTS: &str = "
    active-defrag-cycle-max active-defrag-cycle-min active-defrag-cycle-us
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing
    dual-channel-replication-enabled dynamic-hz hz lazyfree-lazy-eviction lazyfree-lazy-expire
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush list-compress-depth
    lookahead maxmemory-eviction-tenacity prefetch-batch-max-size repl-diskless-load
    repl-diskless-sync repl-diskless-sync-delay replica-lazy-flush sanitize-dump-payload
    slave-lazy-flush
";

const UNSAFE: &[(&str, Option<&str>)] = &[
    ("aof-disable-auto-gc", Some("no")),
    ("bind-source-addr", Some("")),
    ("cluster-announce-client-ipv4", Some("")),
    ("cluster-announce-client-ipv6", Some("")),
    ("cluster-announce-client-port", Some("0")),
    ("cluster-announce-client-tls-port", Some("0")),
    ("cluster-link-sendbuf-limit", Some("0")),
    ("import-mode", Some("no")),
    ("loadmodule", None),
    ("oom-score-adj", Some("no")),
    ("replica-ignore-disk-write-errors", Some("no")),
    ("replica-ignore-maxmemory", Some("yes")),
    ("shutdown-on-sigint", Some("default")),
    ("shutdown-on-sigterm", Some("default")),
    ("slave-ignore-maxmemory", Some("yes")),
    ("socket-mark-id", Some("0")),
    ("syslog-enabled", Some("no")),
    ("tls-auth-clients-user", Some("off")),
    ("tls-auto-reload-interval", Some("0")),
    ("tls-ciphers", Some("")),
    ("tls-ciphersuites", Some("")),
    ("tls-client-key-file-pass", Some("")),
    ("tls-key-file-pass", Some("")),
    ("tls-session-cache-timeout", Some("300")),
];

impl Foreign {
    pub fn all() -> impl Iterator<Item = (&'static str, Self)> {
        let inert = INERT.split_whitespace().map(|name| (name, Self::Inert));
        inert.chain(HINTS.split_whitespace().map(|name| (name, Self::Hint))).chain(
            UNSAFE.iter().map(|(name, harmless)| (*name, Self::Unsafe { harmless: *harmless })),
        )
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, foreign)| foreign)
    }
}

/// Says what this value of an inert setting asks for that a server with `settings` would not do.
pub fn unmet(name: &str, value: &str, settings: &Settings) -> Option<&'static str> {
    let is_shard = settings.cluster_enabled;
    Some(match (name, &*value.to_ascii_lowercase()) {
        ("cluster-replica-no-failover" | "cluster-slave-no-failover", "yes")
            if settings.is_member() && settings.replica_priority != 0 =>
        {
            "to keep a member from leading, set replica-priority 0"
        }
        ("cluster-require-full-coverage", "yes") if is_shard => {
            "each shard serves its slots while another is down"
        }
        ("cluster-allow-reads-when-down", "no")
            if is_shard && settings.replica_serve_stale_data =>
        {
            "to have a follower without a leader refuse reads, set replica-serve-stale-data no"
        }
        ("cluster-allow-pubsubshard-when-down", "no") if is_shard => {
            "a member serves its subscribers while a shard is down"
        }
        ("propagation-error-behavior", "panic" | "panic-on-replicas")
            if !settings.replica_read_only =>
        {
            "only a read-only replica stops at a command of its primary that fails"
        }
        _ => return None,
    })
}
