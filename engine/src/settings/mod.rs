//! Every setting, declared once for files, flags, `--help`, CONFIG and the docs.

pub mod foreign;
mod format;

use crate::value::{Limits, PackLimit};
pub use format::Shape;
use format::{
    FileName, Format, Int, Memory, OneOf, Permissions, SaveRule, SaveRules, Text, Words, YesNo,
};

/// When a setting can be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    /// Also by CONFIG SET.
    Live,
}

pub struct Setting {
    field: &'static str,
    /// The name that older versions of Redis used.
    pub alias: Option<&'static str>,
    pub change: Change,
    pub shape: Shape,
    doc: &'static [&'static str],
    pub get: fn(&Settings) -> String,
    pub set: fn(&mut Settings, &str) -> Result<(), String>,
}

impl Setting {
    pub fn name(&self) -> String {
        self.field.replace('_', "-")
    }

    pub fn summary(&self) -> String {
        self.doc.concat().trim().into()
    }

    /// The setting with this name or alias, in any letter case.
    pub fn find(name: &str) -> Option<&'static Setting> {
        let name = name.to_ascii_lowercase();
        ALL.iter().find(|setting| setting.name() == name || setting.alias == Some(&name))
    }
}

const fn shape<T, F: Format<T>>(_: &F) -> Shape {
    F::SHAPE
}

macro_rules! settings {
    ($(
        $(#[doc = $doc:literal])+
        $field:ident: $type:ty = $default:literal, $format:expr, $change:ident $(, $alias:literal)?;
    )*) => {
        #[derive(Clone, Debug)]
        pub struct Settings {
            $($(#[doc = $doc])+ pub $field: $type,)*
            /// The file that the settings came from, if any.
            pub file: Option<std::path::PathBuf>,
            /// They are the standalone server's, not those of a database in another program.
            pub is_standalone: bool,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($field: $format.parse($default).expect("a valid default"),)*
                    file: None,
                    is_standalone: false,
                }
            }
        }

        pub const ALL: &[Setting] = &[$(Setting {
            field: stringify!($field),
            alias: [$(Some($alias),)? None][0],
            change: Change::$change,
            shape: shape::<$type, _>(&$format),
            doc: &[$($doc),+],
            get: |settings| $format.render(&settings.$field),
            set: |settings, text| $format.parse(text).map(|value| settings.$field = value),
        }),*];
    };
}

const MAX_INT: i64 = i32::MAX as i64;
const COUNT: Int = Int(0, i64::MAX);

const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

const FSYNC: OneOf<Fsync> =
    OneOf(&[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::No)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySecond,
    No,
}

settings! {
    /// The addresses to listen on. `*` and `::*` mean all; one that starts with `-` may be missing.
    bind: Vec<String> = "127.0.0.1", Words, AtStart;
    /// The TCP port. 0 turns TCP off.
    port: u16 = "6379", Int(0, 65535), AtStart;
    /// The path of a Unix socket to listen on.
    unixsocket: String = "", Text, AtStart;
    /// The Unix socket's mode, in octal. 0 leaves it to the umask.
    unixsocketperm: u32 = "0", Permissions, AtStart;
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
    /// The most that a client may have sent and not yet had run, its MULTI queue included.
    client_query_buffer_limit: usize = "1gb", Memory(1 << 20), Live;

    /// How much to log: `debug`, `verbose`, `notice`, `warning` or `nothing`.
    loglevel: LogLevel = "notice", LOG_LEVELS, AtStart;
    /// The file to log to. Empty means standard output.
    logfile: String = "", Text, AtStart;
    /// A file that holds the process's id while it runs.
    pidfile: String = "", Text, AtStart;

    /// The directory that holds the snapshot and the log.
    dir: String = ".", Text, AtStart;
    /// Keep a log of every write. A database opened as a library starts with `no`.
    appendonly: bool = "no", YesNo, Live;
    /// When the log is synced: before each reply (`always`), once a second (`everysec`), or when the
    /// operating system likes (`no`).
    appendfsync: Fsync = "everysec", FSYNC, Live;
    /// Skip those syncs while a snapshot or a rewrite is being written.
    no_appendfsync_on_rewrite: bool = "no", YesNo, Live;
    /// The log's directory, inside `dir`.
    appenddirname: String = "appendonlydir", FileName, AtStart;
    /// What the names of the log's files start with.
    appendfilename: String = "appendonly.aof", FileName, AtStart;
    /// Rewrite the log when it has grown by this percentage since its last rewrite. 0 means never.
    auto_aof_rewrite_percentage: u64 = "100", Int(0, MAX_INT), Live;
    /// But not while it is smaller than this.
    auto_aof_rewrite_min_size: usize = "64mb", Memory(0), Live;
    /// At start, cut off a torn tail of the log. With `no`, refuse to start instead.
    aof_load_truncated: bool = "yes", YesNo, Live;
    /// The snapshot's file, inside `dir`.
    dbfilename: String = "dump.rdb", FileName, AtStart;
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
    /// The most bytes of a HyperLogLog in the sparse form.
    hll_sparse_max_bytes: usize = "3000", Memory(0), Live;
}

impl Settings {
    /// The defaults of the standalone server, which unlike the library keeps its data on disk.
    pub fn for_server() -> Self {
        let rule = |(seconds, changes)| SaveRule { seconds, changes };
        let save = [(3600, 1), (300, 100), (60, 10_000)].map(rule).into();
        Self { appendonly: true, save, is_standalone: true, ..Self::default() }
    }

    pub(crate) fn writes_files(&self) -> bool {
        self.appendonly || !self.save.is_empty()
    }

    /// A library that was given no directory must not load a snapshot that happens to lie about.
    pub fn reads_files(&self) -> bool {
        self.is_standalone || self.writes_files() || self.dir != "."
    }

    /// Removes the limits under which a command that once ran could fail when it is replayed.
    pub(crate) fn lift_limits(&mut self) {
        self.proto_max_bulk_len = self.proto_max_bulk_len.max(u32::MAX as usize);
    }

    pub(crate) fn limits(&self) -> Limits {
        let limit = |items, bytes| PackLimit { items, bytes };
        Limits {
            hash: limit(self.hash_max_listpack_entries, self.hash_max_listpack_value),
            set: limit(self.set_max_listpack_entries, self.set_max_listpack_value),
            integer_set: self.set_max_intset_entries,
            zset: limit(self.zset_max_listpack_entries, self.zset_max_listpack_value),
            stream: limit(self.stream_node_max_entries, self.stream_node_max_bytes),
            list: match self.list_max_listpack_size {
                items @ 0.. => limit(items.max(1) as usize, 8 * 1024),
                class => limit(128, 2048 << class.unsigned_abs().min(5)),
            },
        }
    }
}
