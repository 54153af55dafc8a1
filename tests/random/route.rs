//! The ways that data can take between tuttidb and the other servers, and what may travel on each.

use std::path::Path;

use crate::generator::{Dialect, Generator};
use crate::sample;
use crate::support::{Client, Process};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Tuttidb,
    /// With the number of its variable, such as 72 for `REDIS_72`.
    Redis(u8),
    Valkey,
}

/// The servers that have field expiry.
pub const CURRENT: [Kind; 4] = [Kind::Redis(74), Kind::Redis(86), Kind::Redis(8), Kind::Valkey];

impl Kind {
    pub fn start(self, dir: &Path, args: &[&str]) -> Process {
        match self {
            Self::Tuttidb => Process::tuttidb(dir, args),
            Self::Redis(version) => Process::redis(version, dir, args),
            Self::Valkey => Process::peer("VALKEY_9", dir, args),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub from: Kind,
    pub to: Kind,
    pub has_field_expiry: bool,
}

impl Route {
    /// From each other server into tuttidb.
    pub fn inward() -> impl Iterator<Item = Self> {
        let old = [(Kind::Redis(7), false), (Kind::Redis(72), false)];
        let current = CURRENT.into_iter().flat_map(|kind| [(kind, false), (kind, true)]);
        let all = old.into_iter().chain(current);
        all.map(|(from, has_field_expiry)| Self { from, to: Kind::Tuttidb, has_field_expiry })
    }

    /// From tuttidb to each other server. Valkey cannot read field expiry in Redis's format.
    pub fn outward() -> impl Iterator<Item = Self> {
        let all = Self::inward().map(Self::reversed);
        all.filter(|route| !(route.to == Kind::Valkey && route.has_field_expiry))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Self::inward().chain(Self::outward())
    }

    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }

    /// Whether both servers have idempotent streams.
    fn has_newer_streams(self) -> bool {
        let has_them = |kind| matches!(kind, Kind::Tuttidb | Kind::Redis(86 | 8));
        has_them(self.from) && has_them(self.to)
    }

    /// Makes commands for the first server, whose results the second can read.
    pub fn generator(self) -> Generator {
        let generator = match (self.from, self.to) {
            (Kind::Redis(7 | 72), _) => Generator::new(Dialect::Redis),
            (Kind::Tuttidb, Kind::Tuttidb) => Generator::new(Dialect::Own),
            (_, Kind::Redis(86)) => Generator::new(Dialect::Current).without("xnack"),
            _ if self.has_newer_streams() => Generator::new(Dialect::Current),
            _ => Generator::new(Dialect::Portable),
        };
        generator.with_field_expiry(self.has_field_expiry)
    }

    /// Replaces all that a server holds with a sample that can take this route.
    pub fn fill(self, client: &mut Client) {
        sample::fill(client);
        if self.has_field_expiry {
            sample::expire_fields(client);
        }
        if self.has_newer_streams() {
            sample::add_idempotent_entries(client);
        }
        if self.has_newer_streams() && self.to != Kind::Redis(86) {
            sample::release_an_entry(client);
        }
    }
}
