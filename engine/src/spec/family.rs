//! The families of commands.

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Family {
    /// Its name in COMMAND DOCS.
    pub name: &'static str,
    /// The ACL category that its commands share, if they have one.
    pub category: Option<&'static str>,
}

impl Family {
    pub const TRANSACTIONS: Self = Self { name: "transactions", category: Some("transaction") };
    pub const STRING: Self = Self { name: "string", category: Some("string") };
    pub const HASH: Self = Self { name: "hash", category: Some("hash") };
    pub const LIST: Self = Self { name: "list", category: Some("list") };
    pub const SET: Self = Self { name: "set", category: Some("set") };
    pub const SORTED_SET: Self = Self { name: "sorted-set", category: Some("sortedset") };
    pub const BITMAP: Self = Self { name: "bitmap", category: Some("bitmap") };
    pub const HYPERLOGLOG: Self = Self { name: "hyperloglog", category: Some("hyperloglog") };
    pub const GEO: Self = Self { name: "geo", category: Some("geo") };
    pub const STREAM: Self = Self { name: "stream", category: Some("stream") };
    pub const SCRIPTING: Self = Self { name: "scripting", category: Some("scripting") };
    pub const PUBSUB: Self = Self { name: "pubsub", category: Some("pubsub") };
    pub const GENERIC: Self = Self { name: "generic", category: Some("keyspace") };
    pub const CONNECTION: Self = Self { name: "connection", category: Some("connection") };
    pub const INTROSPECTION: Self = Self { name: "server", category: Some("connection") };
    pub const CLUSTER: Self = Self { name: "cluster", category: None };
    pub const SERVER: Self = Self { name: "server", category: None };
}
