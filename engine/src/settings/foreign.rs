//! The settings of Redis and Valkey that tuttidb does not have, listed to tell them from typos.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    /// The setting tunes something that tuttidb does differently, or not at all.
    Inert,
    /// Like `Inert`, but no reply could reveal that it is ignored, so CONFIG SET accepts it with a
    /// warning.
    Hint,
    /// Ignoring the setting would weaken security or durability, unless its value is `harmless`.
    Unsafe { harmless: Option<&'static str> },
}

const INERT: &str = "
    always-show-logo aof-disable-auto-gc aof-load-corrupt-tail-max-size aof-rewrite-cpulist
    aof-rewrite-incremental-fsync aof-use-rdb-preamble aof_rewrite_cpulist
    array-slice-size array-sparse-kmax array-sparse-kmin availability-zone bgsave-cpulist
    bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist cluster-allow-pubsubshard-when-down
    cluster-allow-reads-when-down cluster-allow-replica-migration cluster-announce-bus-port
    cluster-announce-client-ipv4 cluster-announce-client-ipv6 cluster-announce-client-port
    cluster-announce-client-tls-port cluster-announce-human-nodename
    cluster-blacklist-ttl
    cluster-compatibility-sample-ratio cluster-config-file cluster-config-save-behavior
    cluster-databases cluster-link-sendbuf-limit cluster-manual-failover-timeout
    cluster-migration-barrier cluster-node-timeout cluster-port
    cluster-replica-no-failover cluster-replica-validity-factor cluster-require-full-coverage
    cluster-slave-no-failover cluster-slave-validity-factor
    cluster-slot-migration-handoff-max-lag-bytes cluster-slot-migration-log-max-len
    cluster-slot-migration-write-pause-timeout cluster-slot-stats-enabled
    crash-log-enabled crash-memcheck-enabled
    enable-module-command events-per-io-thread extended-redis-compatibility hash-seed
    hide-user-data-from-log ignore-warnings io-threads-do-reads jemalloc-bg-thread key-load-delay
    key-memory-histograms latency-tracking latency-tracking-info-percentiles
    list-max-ziplist-entries list-max-ziplist-value loading-process-events-interval-bytes
    locale-collate log-format log-timestamp-format lua-replicate-commands
    max-new-connections-per-cycle max-new-tls-connections-per-cycle maxmemory-clients mptcp
    oom-score-adj oom-score-adj-values proc-title-template propagation-error-behavior
    rdb-del-sync-files rdb-key-save-delay rdb-save-incremental-fsync rdb-version-check rdbchecksum
    rdma-bind rdma-completion-vector rdma-port rdma-rx-size repl-backlog-ttl
    repl-disable-tcp-nodelay repl-diskless-sync-max-replicas repl-mptcp
    replica-full-sync-buffer-limit replica-ignore-disk-write-errors replica-ignore-maxmemory
    server-cpulist server_cpulist set-proc-title slave-ignore-maxmemory
    slot-migration-max-failover-repl-bytes slowlog-entry-max-argc slowlog-entry-max-string-len
    socket-mark-id supervised syslog-enabled
    syslog-facility syslog-ident tls-auto-reload-interval tls-dh-params-file
    tls-prefer-server-ciphers tls-session-cache-size tls-session-cache-timeout tls-session-caching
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
    ("import-mode", Some("no")),
    ("loadmodule", None),
    ("shutdown-on-sigint", Some("default")),
    ("shutdown-on-sigterm", Some("default")),
    ("tls-auth-clients-user", Some("off")),
    ("tls-ciphers", Some("")),
    ("tls-ciphersuites", Some("")),
    ("tls-client-key-file-pass", Some("")),
    ("tls-key-file-pass", Some("")),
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
