//! Every setting, declared once for files, flags, `--help`, CONFIG and the docs.

use super::choices::{
    ALLOWANCE, CHANNELS, CLIENT_CERTIFICATES, ClientCertificates, ENDPOINT_TYPES, EndpointType,
    FSYNC, LOG_LEVELS, POLICIES,
};
use super::format::{FileName, Format, Int, Memory, Permissions, Text, Version, Words, YesNo};
use super::special::{
    ClientMemory, EventLetters, MemoryOrPercent, OutputClasses, OutputLimits, Password, Primary,
    RenameRules, SaveRule, SaveRules, Secret, SecretText, Users,
};
use super::{
    Allowance, Change, Events, Fsync, LogLevel, PasswordHash, Policy, Rename, Setting, settings,
    shape,
};

const MAX_INT: i64 = i32::MAX as i64;
const COUNT: Int = Int(0, i64::MAX);

settings! {
    /// The addresses to listen on. `*` and `::*` mean all; one that starts with `-` may be missing.
    bind: Vec<String> = "127.0.0.1", Words, AtStart;
    /// The TCP port. 0 turns TCP off.
    port: u16 = "6379", Int(0, 65535), AtStart;
    /// The path of a Unix socket to listen on.
    unixsocket: String = "", Text, AtStart;
    /// The Unix socket's mode, in octal. 0 leaves it to the umask.
    unixsocketperm: u32 = "0", Permissions, AtStart;
    /// The group that the Unix socket belongs to. Empty leaves it to the system.
    unixsocketgroup: String = "", Text, AtStart;
    /// How many connections may wait to be accepted.
    tcp_backlog: i32 = "511", Int(0, MAX_INT), AtStart;
    /// Seconds of silence before a new connection's peer is probed. 0 turns probes off.
    tcp_keepalive: usize = "300", Int(0, MAX_INT), Live;
    /// Seconds after which an idle client is disconnected. 0 means never.
    timeout: usize = "0", Int(0, MAX_INT), Live;
    /// The most connections at one time.
    maxclients: usize = "10000", Int(1, u32::MAX as i64), Live;
    /// Refuse connections from other machines while no password is set.
    protected_mode: bool = "yes", YesNo, Live;
    /// Threads for client actors. With 1 they share the DB's thread; with more they get that many
    /// of their own.
    io_threads: usize = "1", Int(1, 128), AtStart;
    /// The longest argument, and the longest string value.
    proto_max_bulk_len: usize = "512mb", Memory(1 << 20), Live;
    /// The most input that a client may have waiting to run, including its MULTI queue.
    client_query_buffer_limit: usize = "1gb", Memory(1 << 20), Live;
    /// For each class, `normal`, `replica` or `pubsub`: the unsent bytes at which a client is closed,
    /// and a lower number at which it is closed after some seconds. 0 means no limit.
    client_output_buffer_limit: OutputLimits = "normal 1gb 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", OutputClasses, Live;
    /// The most keys that one connection may watch.
    max_watched_keys: usize = "1000000", Int(1, i64::MAX), Live;
    /// The version of Redis that INFO, HELLO and scripts report. Libraries choose features by it. It
    /// changes no command.
    redis_version: String = "8.6.2", Version, AtStart;

    /// The password of the `default` user. It is kept, and shown, as `sha256:` and its hash, and may
    /// be given in that form.
    requirepass: Option<PasswordHash> = "", Password, Live;
    /// A user's name and ACL rules. Each line gives one user.
    user: Vec<String> = "", Users, AtStart;
    /// A file of `user` lines, for ACL LOAD and ACL SAVE.
    aclfile: String = "", Text, AtStart;
    /// The channels of a new user: `resetchannels` or `allchannels`.
    acl_pubsub_default: bool = "resetchannels", CHANNELS, Live;
    /// How many denials ACL LOG keeps.
    acllog_max_len: usize = "128", COUNT, Live;
    /// A command's name and the name that clients must use instead. `""` disables the command.
    rename_command: Vec<Rename> = "", RenameRules, AtStart;
    /// Who may change `dir` and `dbfilename` with CONFIG SET: `no`, `local` or `yes`.
    enable_protected_configs: Allowance = "no", ALLOWANCE, AtStart;
    /// Who may use DEBUG: `no`, `local` or `yes`.
    enable_debug_command: Allowance = "no", ALLOWANCE, AtStart;

    /// The port for TLS. 0 turns it off.
    tls_port: u16 = "0", Int(0, 65535), AtStart;
    /// The server's certificate and its chain, as PEM.
    tls_cert_file: String = "", Text, Reread;
    /// The private key of `tls-cert-file`, as PEM with no passphrase.
    tls_key_file: String = "", Text, Reread;
    /// The CA certificates that verify clients and primaries.
    tls_ca_cert_file: String = "", Text, Reread;
    /// A directory of CA certificate files.
    tls_ca_cert_dir: String = "", Text, Reread;
    /// Whether clients need a certificate: `yes`, `optional` or `no`.
    tls_auth_clients: ClientCertificates = "yes", CLIENT_CERTIFICATES, Live;
    /// `TLSv1.2`, `TLSv1.3`, or both if it is empty.
    tls_protocols: Vec<String> = "", Words, Live;
    /// Choose the cipher by the server's order of preference, not the client's.
    tls_prefer_server_ciphers: bool = "no", YesNo, Live;
    /// Let clients resume a TLS session.
    tls_session_caching: bool = "yes", YesNo, Live;
    /// Connect to the primary, and to the members of a group, with TLS. With `port 0` and a `tls-port`,
    /// the default is `yes`.
    tls_replication: bool = "no", YesNo, Live;
    /// The certificate to show a primary, if it is not `tls-cert-file`.
    tls_client_cert_file: String = "", Text, Reread;
    /// The private key of `tls-client-cert-file`.
    tls_client_key_file: String = "", Text, Reread;

    /// The most memory for data and connections. 0 means no limit.
    maxmemory: usize = "0", Memory(0), Live;
    /// What to evict at `maxmemory`: `noeviction`, `allkeys-` or `volatile-` with `lru`, `lfu` or
    /// `random`, or `volatile-ttl`.
    maxmemory_policy: Policy = "noeviction", POLICIES, Live;
    /// How many keys are sampled for each eviction. More than 64 count as 64.
    maxmemory_samples: usize = "5", Int(1, MAX_INT), Live;
    /// The most memory for all connections together, in bytes or as a percentage of `maxmemory`, such
    /// as `5%`. Past it, the largest are closed. 0 means no limit.
    maxmemory_clients: ClientMemory = "0", MemoryOrPercent, Live;
    /// The higher this is, the more accesses it takes to raise a key's LFU counter.
    lfu_log_factor: u32 = "10", Int(0, MAX_INT), Live;
    /// The idle minutes that lower a key's LFU counter by one. 0 means never.
    lfu_decay_time: u32 = "1", Int(0, MAX_INT), Live;

    /// The host and port of the primary to replicate.
    replicaof: Option<(String, u16)> = "", Primary, AtStart, "slaveof";
    /// The password for logging in to the primary.
    masterauth: Secret = "", SecretText, Live, "primaryauth";
    /// The user for logging in to the primary.
    masteruser: String = "", Text, Live, "primaryuser";
    /// Refuse writes while this server is a replica.
    replica_read_only: bool = "yes", YesNo, Live, "slave-read-only";
    /// Answer reads while the link to the primary is down.
    replica_serve_stale_data: bool = "yes", YesNo, Live, "slave-serve-stale-data";
    /// Sentinel promotes the replica with the lowest number, but never one with 0.
    replica_priority: u32 = "100", Int(0, MAX_INT), Live, "slave-priority";
    /// Let Sentinel tell its clients of this replica.
    replica_announced: bool = "yes", YesNo, Live;
    /// The address to give the primary, if it is not the one that the primary sees.
    replica_announce_ip: String = "", Text, Live, "slave-announce-ip";
    /// The port to give the primary, if it is not the one listened on.
    replica_announce_port: u16 = "0", Int(0, 65535), Live, "slave-announce-port";
    /// Refuse writes while fewer replicas than this are keeping up.
    min_replicas_to_write: usize = "0", Int(0, MAX_INT), Live, "min-slaves-to-write";
    /// The seconds of silence after which a replica no longer counts as keeping up.
    min_replicas_max_lag: i64 = "10", Int(0, MAX_INT), Live, "min-slaves-max-lag";
    /// How much of the replication stream is kept, so that a replica can resume without a full
    /// sync.
    repl_backlog_size: usize = "1mb", Memory(1), Live;
    /// Seconds between a primary's pings.
    repl_ping_replica_period: i64 = "10", Int(1, MAX_INT), Live, "repl-ping-slave-period";
    /// The seconds of silence after which either side drops the link.
    repl_timeout: i64 = "60", Int(1, MAX_INT), Live;
    /// The most seconds that a shutdown waits for replicas to catch up. Writes are paused
    /// meanwhile. It also bounds a leader's transfer of the lead.
    shutdown_timeout: i64 = "10", Int(0, MAX_INT), Live;

    /// The `host:port` on which this member of a group listens for the others. It turns the mode on.
    group_address: String = "", Text, AtStart;
    /// The `group-address` of each founding member. It is read only while this member has no group.
    /// Without it, the member waits for GROUP ADD.
    group_members: Vec<String> = "", Words, AtStart;
    /// The secret that members prove to each other. It is required unless every address is loopback.
    group_secret: Secret = "", SecretText, AtStart;
    /// The name by which Sentinel clients ask for the group.
    group_name: String = "main", Text, AtStart;
    /// A member stands for election after about three times this many milliseconds without a leader.
    /// It should be several times a round trip and an fsync.
    group_election_timeout: u64 = "500", Int(20, 60_000), AtStart;
    /// A member kills a script that has been busy for this many milliseconds, and undoes its writes.
    /// 0 leaves that to SCRIPT KILL.
    group_busy_timeout: i64 = "30000", COUNT, Live;
    /// The id of a group that has lost its majority for good. If this member belongs to that group, it
    /// becomes a new group of one, with all that its log holds.
    group_recover: String = "", Text, AtStart;
    /// The port on which a member of a group answers as a Sentinel. 0 turns it off.
    sentinel_port: u16 = "0", Int(0, 65535), AtStart;

    /// Make this member's group a shard of a cluster. It needs `group-address`.
    cluster_enabled: bool = "no", YesNo, AtStart;
    /// Use TLS for MIGRATE, and refuse to start a shard unless `tls-replication` encrypts its links.
    tls_cluster: bool = "no", YesNo, AtStart;
    /// The address at which cluster clients reach this member. Empty means `replica-announce-ip`, or
    /// else the host of `group-address`.
    cluster_announce_ip: String = "", Text, AtStart;
    /// The port at which they do. 0 means `replica-announce-port`, or else `port`.
    cluster_announce_port: u16 = "0", Int(0, 65535), AtStart;
    /// The port at which they do with TLS. 0 means `tls-port`.
    cluster_announce_tls_port: u16 = "0", Int(0, 65535), AtStart;
    /// A host name that cluster clients are told beside the address.
    cluster_announce_hostname: String = "", Text, AtStart;
    /// What this member sends cluster clients to: each member's `ip`, its `hostname`, or with
    /// `unknown-endpoint` only its port.
    cluster_preferred_endpoint_type: EndpointType = "ip", ENDPOINT_TYPES, Live;

    /// The classes of keyspace events to publish, in Redis's letters.
    notify_keyspace_events: Events = "", EventLetters, Live;
    /// The most keys that are remembered for CLIENT TRACKING. 0 means no limit.
    tracking_table_max_keys: usize = "1000000", COUNT, Live;
    /// Commands that take at least this many microseconds go into the slow log. -1 means never.
    slowlog_log_slower_than: i64 = "10000", Int(-1, i64::MAX), Live, "commandlog-execution-slower-than";
    /// How many commands the slow log keeps.
    slowlog_max_len: usize = "128", COUNT, Live, "commandlog-slow-execution-max-len";
    /// Requests of at least this many bytes go into COMMANDLOG's `large-request`. -1 means never.
    commandlog_request_larger_than: i64 = "1048576", Int(-1, i64::MAX), Live;
    /// How many commands `large-request` keeps.
    commandlog_large_request_max_len: usize = "128", COUNT, Live;
    /// Commands with a reply of at least this many bytes go into COMMANDLOG's `large-reply`. -1 means
    /// never.
    commandlog_reply_larger_than: i64 = "1048576", Int(-1, i64::MAX), Live;
    /// How many commands `large-reply` keeps.
    commandlog_large_reply_max_len: usize = "128", COUNT, Live;
    /// Commands that take at least this many milliseconds count as spikes for LATENCY. 0 means
    /// never.
    latency_monitor_threshold: u64 = "0", COUNT, Live;
    /// The port for Prometheus metrics and a health check over HTTP. 0 turns it off.
    metrics_port: u16 = "0", Int(0, 65535), AtStart;
    /// The server always stays in the foreground, so `yes` only gets a warning.
    daemonize: bool = "no", YesNo, AtStart;
    /// Turn transparent huge pages off for the process, on Linux.
    disable_thp: bool = "yes", YesNo, AtStart;
    /// How much to log: `debug`, `verbose`, `notice`, `warning` or `nothing`.
    loglevel: LogLevel = "notice", LOG_LEVELS, Live;
    /// Keep the names of keys out of the log, and out of errors about files. It holds for the whole
    /// process.
    hide_user_data_from_log: bool = "no", YesNo, AtStart;
    /// The file to log to. Empty means standard output.
    logfile: String = "", Text, AtStart;
    /// A file that holds the process's id while it runs.
    pidfile: String = "", Text, AtStart;

    /// The directory that holds the snapshot and the AOF. Relative paths in other settings start
    /// here.
    dir: String = ".", Text, Protected;
    /// Append every write to the AOF. A database opened as a library starts with `no`.
    appendonly: bool = "no", YesNo, Live;
    /// When to fsync the AOF: before each reply (`always`), once a second (`everysec`), or when the
    /// operating system chooses (`no`).
    appendfsync: Fsync = "everysec", FSYNC, Live;
    /// Skip the AOF's fsyncs while a snapshot or an AOF rewrite is being written.
    no_appendfsync_on_rewrite: bool = "no", YesNo, Live;
    /// The AOF's directory, inside `dir`.
    appenddirname: String = "appendonlydir", FileName, AtStart;
    /// The prefix of the AOF's file names.
    appendfilename: String = "appendonly.aof", FileName, AtStart;
    /// Rewrite the AOF when it has grown by this percentage since its last rewrite. 0 means never.
    auto_aof_rewrite_percentage: u64 = "100", Int(0, MAX_INT), Live;
    /// Do not rewrite the AOF automatically while it is smaller than this.
    auto_aof_rewrite_min_size: usize = "64mb", Memory(0), Live;
    /// At start, truncate a torn tail of the AOF. With `no`, refuse to start instead.
    aof_load_truncated: bool = "yes", YesNo, Live;
    /// Note the time in the AOF, so that `tuttidb-check-aof --truncate-to-timestamp` can go back to
    /// it. A member of a group has no AOF, and refuses this.
    aof_timestamp_enabled: bool = "no", YesNo, Live;
    /// The snapshot's file, inside `dir`.
    dbfilename: String = "dump.rdb", FileName, Protected;
    /// Pairs of seconds and changes: take a snapshot when both of a pair have been reached since the
    /// last one. A database opened as a library starts with none.
    save: Vec<SaveRule> = "", SaveRules, Live;
    /// Refuse writes while there are `save` rules and the last snapshot has failed.
    stop_writes_on_bgsave_error: bool = "yes", YesNo, Live;
    /// Compress long strings in snapshots.
    rdbcompression: bool = "yes", YesNo, Live;

    /// The number of databases.
    databases: usize = "16", Int(1, 65536), AtStart;
    /// Let EXEC run although a watched key has expired, as Redis did before 6.0.9.
    watch_ignores_expiry: bool = "no", YesNo, Live;
    /// Make every EXEC roll back on an error, as if it had TX.ATOMIC.
    tx_atomic: bool = "no", YesNo, Live;
    /// A larger reply is left out of the receipt of TX.ONCE, so a resend gets `DUPLICATE`.
    tx_once_max_reply: usize = "64kb", Memory(0), Live;
    /// How much a script or an EXEC may buffer for the AOF, replicas and subscribers, beyond the
    /// size of the data and of its own queue. Past it, it is rolled back with `OOM`. It applies only
    /// where there is undo. 0 means no limit.
    tx_max_buffer: usize = "256mb", Memory(0), Live;

    /// Milliseconds that a script may run before other clients are told BUSY and may kill it.
    busy_reply_threshold: i64 = "5000", COUNT, Live, "lua-time-limit";
    /// The most memory that the Lua interpreter may use.
    lua_max_memory: usize = "1gb", Memory(1 << 20), Live;

    /// The most fields of a hash in the compact form.
    hash_max_listpack_entries: usize = "128", COUNT, Live, "hash-max-ziplist-entries";
    /// The longest field or value of a hash in the compact form.
    hash_max_listpack_value: usize = "64", Memory(0), Live, "hash-max-ziplist-value";
    /// The most members of a set of integers in the compact form.
    set_max_intset_entries: usize = "512", COUNT, Live;
    /// The most members of any other set in the compact form.
    set_max_listpack_entries: usize = "128", COUNT, Live;
    /// The longest member of a set in the compact form.
    set_max_listpack_value: usize = "64", COUNT, Live;
    /// The most members of a sorted set in the compact form.
    zset_max_listpack_entries: usize = "128", COUNT, Live, "zset-max-ziplist-entries";
    /// The longest member of a sorted set in the compact form.
    zset_max_listpack_value: usize = "64", Memory(0), Live, "zset-max-ziplist-value";
    /// The size of a list's chunks: a number of items, or -1 to -5 for 4 to 64 KB and 128 items.
    list_max_listpack_size: i32 = "-2", Int(i32::MIN as i64, MAX_INT), Live, "list-max-ziplist-size";
    /// The most entries in one node of a stream. 0 means no limit.
    stream_node_max_entries: usize = "100", COUNT, Live;
    /// The most bytes in one node of a stream. 0 means no limit.
    stream_node_max_bytes: usize = "4096", Memory(0), Live;
    /// Seconds for which XADD remembers an idempotent ID. A stream keeps the value that it first used.
    stream_idmp_duration: u32 = "100", Int(1, 86_400), Live;
    /// The most idempotent IDs that XADD remembers for one producer. A stream keeps the value that it
    /// first used.
    stream_idmp_maxsize: u32 = "100", Int(1, 10_000), Live;
    /// The most bytes of a HyperLogLog in the sparse form.
    hll_sparse_max_bytes: usize = "3000", Memory(0), Live;
}
