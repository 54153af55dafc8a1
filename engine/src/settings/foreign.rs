//! The settings of Redis that tuttidb does not have, so that a redis.conf can be told from a typo.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Foreign {
    /// It tunes something that tuttidb does in its own way, or not at all.
    Inert,
    /// To ignore it would weaken security or durability, unless it has this value.
    Unsafe { harmless: Option<&'static str> },
}

const INERT: &str = "
    acllog-max-len acl-pubsub-default active-defrag-cycle-max active-defrag-cycle-min
    active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower
    active-defrag-threshold-upper active-expire-effort activedefrag activerehashing always-show-logo
    aof-disable-auto-gc aof-rewrite-cpulist aof-rewrite-incremental-fsync aof-timestamp-enabled
    aof-use-rdb-preamble aof_rewrite_cpulist bgsave-cpulist bgsave_cpulist bind-source-addr
    bio-cpulist bio_cpulist client-output-buffer-limit
    cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration
    cluster-announce-bus-port cluster-announce-hostname cluster-announce-human-nodename
    cluster-announce-ip cluster-announce-port cluster-announce-tls-port cluster-config-file
    cluster-link-sendbuf-limit cluster-migration-barrier cluster-node-timeout cluster-port
    cluster-preferred-endpoint-type cluster-replica-no-failover cluster-replica-validity-factor
    cluster-require-full-coverage cluster-slave-no-failover cluster-slave-validity-factor
    crash-log-enabled crash-memcheck-enabled daemonize disable-thp dynamic-hz enable-debug-command
    enable-module-command enable-protected-configs hide-user-data-from-log hz ignore-warnings
    io-threads-do-reads jemalloc-bg-thread latency-monitor-threshold latency-tracking
    latency-tracking-info-percentiles lazyfree-lazy-eviction lazyfree-lazy-expire
    lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush lfu-decay-time
    lfu-log-factor list-compress-depth list-max-ziplist-entries list-max-ziplist-value locale-collate
    lua-replicate-commands masterauth masteruser max-new-connections-per-cycle
    max-new-tls-connections-per-cycle maxmemory maxmemory-clients maxmemory-eviction-tenacity
    maxmemory-policy maxmemory-samples min-replicas-max-lag min-slaves-max-lag notify-keyspace-events
    oom-score-adj oom-score-adj-values proc-title-template propagation-error-behavior
    rdb-del-sync-files rdb-save-incremental-fsync rdbchecksum repl-backlog-size repl-backlog-ttl
    repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync repl-diskless-sync-delay
    repl-diskless-sync-max-replicas repl-ping-replica-period repl-ping-slave-period repl-timeout
    replica-announce-ip replica-announce-port replica-announced replica-full-sync-buffer-limit
    replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority
    replica-read-only replica-serve-stale-data sanitize-dump-payload server-cpulist server_cpulist
    set-proc-title shutdown-timeout slave-announce-ip slave-announce-port slave-ignore-maxmemory
    slave-lazy-flush slave-priority slave-read-only slave-serve-stale-data slowlog-log-slower-than
    slowlog-max-len socket-mark-id supervised
    syslog-enabled syslog-facility syslog-ident tls-auth-clients tls-ca-cert-dir tls-ca-cert-file
    tls-cert-file tls-ciphers tls-ciphersuites tls-client-cert-file tls-client-key-file
    tls-client-key-file-pass tls-cluster tls-dh-params-file tls-key-file tls-key-file-pass
    tls-prefer-server-ciphers tls-protocols tls-session-cache-size tls-session-cache-timeout
    tls-session-caching tracking-table-max-keys
";

const UNSAFE: &[(&str, Option<&str>)] = &[
    ("aclfile", Some("")),
    ("cluster-enabled", Some("no")),
    ("loadmodule", None),
    ("min-replicas-to-write", Some("0")),
    ("min-slaves-to-write", Some("0")),
    ("rename-command", None),
    ("replicaof", Some("no one")),
    ("requirepass", Some("")),
    ("shutdown-on-sigint", Some("default")),
    ("shutdown-on-sigterm", Some("default")),
    ("slaveof", Some("no one")),
    ("tls-port", Some("0")),
    ("tls-replication", Some("no")),
    ("user", None),
];

impl Foreign {
    pub fn all() -> impl Iterator<Item = (&'static str, Self)> {
        let inert = INERT.split_whitespace().map(|name| (name, Self::Inert));
        inert.chain(
            UNSAFE.iter().map(|(name, harmless)| (*name, Self::Unsafe { harmless: *harmless })),
        )
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, foreign)| foreign)
    }
}
