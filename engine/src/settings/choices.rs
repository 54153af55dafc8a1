//! The enums of multiple-choice settings, with the name of each value.

use super::format::OneOf;

pub const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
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

pub const FSYNC: OneOf<Fsync> =
    OneOf(&[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::No)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySecond,
    No,
}

pub const ALLOWANCE: OneOf<Allowance> =
    OneOf(&[("no", Allowance::No), ("yes", Allowance::Yes), ("local", Allowance::Local)]);

/// Which connections may use a protected feature. `Local` means only those from this machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    No,
    Yes,
    Local,
}

impl Allowance {
    pub fn allows(self, is_remote: bool) -> bool {
        self == Self::Yes || (self == Self::Local && !is_remote)
    }
}

pub const CLIENT_CERTIFICATES: OneOf<ClientCertificates> = OneOf(&[
    ("yes", ClientCertificates::Required),
    ("no", ClientCertificates::Ignored),
    ("optional", ClientCertificates::Optional),
]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    Required,
    Ignored,
    Optional,
}

pub const CHANNELS: OneOf<bool> = OneOf(&[("allchannels", true), ("resetchannels", false)]);

pub const POLICIES: OneOf<Policy> = OneOf(&[
    ("volatile-lru", Policy::Volatile(Order::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Order::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Order::Random)),
    ("volatile-ttl", Policy::Volatile(Order::SoonestDue)),
    ("allkeys-lru", Policy::AllKeys(Order::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Order::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Order::Random)),
    ("noeviction", Policy::Never),
]);

/// Which key is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecent,
    LeastFrequent,
    Random,
    SoonestDue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Never,
    AllKeys(Order),
    /// Only keys that have an expiry.
    Volatile(Order),
}

impl Policy {
    pub fn is_lru(self) -> bool {
        matches!(self, Self::AllKeys(Order::LeastRecent) | Self::Volatile(Order::LeastRecent))
    }
}

/// The classes of `client-output-buffer-limit` and of CLIENT LIST TYPE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    Pubsub,
    Replica,
    Primary,
}

/// How a cluster's members are named to clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointType {
    Ip,
    Hostname,
    /// The client is to use the host that it has reached this member at.
    Unknown,
}

pub const ENDPOINT_TYPES: OneOf<EndpointType> = OneOf(&[
    ("ip", EndpointType::Ip),
    ("hostname", EndpointType::Hostname),
    ("unknown-endpoint", EndpointType::Unknown),
]);
