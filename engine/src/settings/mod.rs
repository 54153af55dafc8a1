//! The server's settings: how one is declared, and the values that the engine derives from them.

mod announce;
mod choices;
mod declared;
mod events;
pub mod foreign;
mod format;
mod password;
mod special;

use tuttidb_store::db::LfuConfig;
use tuttidb_store::value::{Limits, PackLimit};

use choices::POLICIES;
use format::Format;
use special::{ClientMemory, SaveRule};

pub use announce::{Audience, Endpoint};
pub use choices::{
    Allowance, ClientCertificates, ClientKind, EndpointType, Fsync, LogLevel, Order, Policy,
};
pub use declared::{ALL, Settings};
pub use events::Events;
pub use format::Shape;
pub use password::PasswordHash;
pub(crate) use special::{EMPTY_PASSWORD, user_record};
pub use special::{HASHED, OutputLimit, OutputLimits, Rename, Secret, user_name};

/// When a setting can be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    AtStart,
    /// CONFIG SET can change it.
    Live,
    /// CONFIG SET can change it, if `enable-protected-configs` allows.
    Protected,
    /// A file path. Changing it is `Protected`, but setting it to its current value is always
    /// allowed, and reloads the file.
    Reread,
}

pub struct Setting {
    field: &'static str,
    /// The name that Valkey uses, or that older versions of Redis did.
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

    /// Whether its value holds a password, or the new name of a command.
    pub fn is_secret(&self) -> bool {
        self.is_plain_secret() || matches!(self.field, "requirepass" | "user" | "rename_command")
    }

    /// Whether its value is a secret that is kept as it is, and not as a hash.
    pub fn is_plain_secret(&self) -> bool {
        matches!(self.field, "masterauth" | "group_secret")
    }

    pub fn summary(&self) -> String {
        self.doc.concat().trim().into()
    }

    /// The setting with this name or alias, in any letter case.
    pub fn find(name: &str) -> Option<&'static Setting> {
        ALL.iter().find(|setting| setting.is_called(name.as_bytes()))
    }

    /// Whether this is its name or its alias, in any letter case.
    pub(crate) fn is_called(&self, name: &[u8]) -> bool {
        let own = self.field.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
        name.len() == self.field.len() && own.eq(name.iter().map(u8::to_ascii_lowercase))
            || self.alias.is_some_and(|alias| alias.as_bytes().eq_ignore_ascii_case(name))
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
            /// The secrets that variables and flags gave. CONFIG REWRITE keeps them out of the file.
            pub passed_secrets: Vec<Secret>,
            /// True for the standalone server, and false for a database embedded in another
            /// program.
            pub is_standalone: bool,
        }

        impl Default for Settings {
            fn default() -> Self {
                Self {
                    $($field: $format.parse($default).expect("a valid default"),)*
                    file: None,
                    passed_secrets: Vec::new(),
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
            set: |settings, text| $format.update(&mut settings.$field, text),
        }),*];
    };
}
pub(crate) use settings;

impl Settings {
    /// The defaults of the standalone server, which unlike the library keeps its data on disk.
    pub fn for_server() -> Self {
        let rule = |(seconds, changes)| SaveRule { seconds, changes };
        let save = [(3600, 1), (300, 100), (60, 10_000)].map(rule).into();
        Self { appendonly: true, save, is_standalone: true, ..Self::default() }
    }

    /// Resolves a path that a setting names. A relative path starts at `dir`, which is Redis's
    /// working directory. An empty path means no file, and stays empty.
    pub fn locate(&self, path: &str) -> String {
        match (&*self.dir, path) {
            (".", _) | (_, "") => path.into(),
            (dir, _) => std::path::Path::new(dir).join(path).display().to_string(),
        }
    }

    pub(crate) fn maxmemory_policy_name(&self) -> String {
        POLICIES.render(&self.maxmemory_policy)
    }

    /// The bytes that `maxmemory-clients` allows, if it sets a limit.
    #[inline]
    pub(crate) fn client_memory_limit(&self) -> Option<usize> {
        // As in Redis, a lower limit counts as this, so that a client can still connect and raise it.
        const MIN_BYTES: usize = 128 << 10;
        match self.maxmemory_clients {
            ClientMemory::Unlimited => None,
            ClientMemory::Bytes(bytes) => Some(bytes.max(MIN_BYTES)),
            ClientMemory::Percent(percent) => {
                (self.maxmemory > 0).then(|| (self.maxmemory / 100 * percent).max(MIN_BYTES))
            }
        }
    }

    /// Whether TLS is the only way to reach the server over the network.
    pub fn is_tls_only(&self) -> bool {
        self.port == 0 && self.tls_port != 0
    }

    pub(crate) fn frequency(&self) -> Option<LfuConfig> {
        let counts = matches!(
            self.maxmemory_policy,
            Policy::AllKeys(Order::LeastFrequent) | Policy::Volatile(Order::LeastFrequent)
        );
        counts.then_some(LfuConfig {
            log_factor: self.lfu_log_factor,
            decay_minutes: self.lfu_decay_time,
        })
    }

    /// Returns the shortest command duration that the slow log or LATENCY might record.
    #[inline]
    pub(crate) fn slow_micros(&self) -> u64 {
        (self.slowlog_log_slower_than as u64)
            .min(self.latency_monitor_threshold.wrapping_sub(1).saturating_mul(1000))
    }

    /// Returns the size of the smallest request or reply that COMMANDLOG might record.
    #[inline]
    pub(crate) fn large_bytes(&self) -> u64 {
        (self.commandlog_request_larger_than as u64).min(self.commandlog_reply_larger_than as u64)
    }

    /// Returns the `user` setting in the format of an ACL file.
    pub(crate) fn user_records(&self) -> Vec<u8> {
        self.user.iter().flat_map(|line| special::user_record(line)).collect()
    }

    /// Whether a log that began at `base` bytes, and now has `size`, has grown enough to be rewritten.
    pub(crate) fn calls_for_rewrite(&self, base: u64, size: u64) -> bool {
        let (percentage, growth) = (self.auto_aof_rewrite_percentage, size.saturating_sub(base));
        percentage > 0
            && size > self.auto_aof_rewrite_min_size as u64
            && u128::from(growth) * 100 >= u128::from(base.max(1)) * u128::from(percentage)
    }

    /// Whether the server is a member of a group.
    pub fn is_member(&self) -> bool {
        !self.group_address.is_empty()
    }

    /// Where a member keeps its log and its snapshot.
    pub fn group_dir(&self) -> std::path::PathBuf {
        std::path::Path::new(&self.dir).join("group")
    }

    /// `count` times `group-election-timeout`, in milliseconds.
    pub(crate) fn election_timeouts(&self, count: i64) -> i64 {
        count * self.group_election_timeout as i64
    }

    pub fn writes_files(&self) -> bool {
        self.appendonly || !self.save.is_empty() || self.is_member()
    }

    /// Whether to load files at start. An embedded database that was given no directory must not
    /// load a stray snapshot from the working directory.
    pub fn reads_files(&self) -> bool {
        self.is_standalone || self.writes_files() || self.dir != "."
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

/// Reads `host:port`, where an IPv6 host is in brackets. The host is safe to print in INFO.
pub fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_allowed =
        |c: char| c.is_ascii_alphanumeric() || "-._".contains(c) || bare.is_some() && c == ':';
    let host = bare.unwrap_or(host);
    let is_valid = (1..256).contains(&host.len()) && host.chars().all(is_allowed);
    Some((host, port.parse().ok().filter(|port| *port != 0)?)).filter(|_| is_valid)
}
