//! The shape of a `local` cluster. Its directory records it, so that a later start needs no options.

use std::io::ErrorKind;
use std::{fs, thread};

use tuttidb_engine::disk::{create_dir, replace_private_file};

use crate::Result;
use crate::options::Options;

/// A member's `group-address` has its client port plus this.
pub const GROUP_PORT_OFFSET: u16 = 10_000;
/// The file has one line: this version, and then the fields as numbers.
const FILE: &str = "layout";
const VERSION: &str = "tuttidb-local:1";

#[derive(Clone, Copy, PartialEq)]
pub struct Layout {
    shards: usize,
    pub replicas: usize,
    base_port: u16,
    has_password: bool,
}

impl Layout {
    /// Returns the directory's layout, or else records the one that the options ask for.
    pub fn load_or_create(options: &Options) -> Result<Self> {
        let path = options.dir.join(FILE);
        let with_path = |cause: String| format!("{}: {cause}", path.display());
        let stored = match fs::read_to_string(&path) {
            Ok(text) => Some(
                Self::parse(&text).ok_or(with_path("it is not a layout of this release".into()))?,
            ),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(with_path(error.to_string())),
        };
        let shards = thread::available_parallelism().map_or(1, usize::from).max(3);
        let has_password = options.password.is_some();
        let defaults =
            stored.unwrap_or(Self { shards, replicas: 0, base_port: 7000, has_password });
        let asked @ Self { shards, replicas, base_port, .. } = Self {
            has_password: defaults.has_password,
            shards: options.shards.unwrap_or(defaults.shards),
            replicas: options.replicas.unwrap_or(defaults.replicas),
            base_port: options.base_port.unwrap_or(defaults.base_port),
        };
        asked.ports()?;
        if stored.is_none() {
            let line =
                format!("{VERSION} {shards} {replicas} {base_port} {}\n", u8::from(has_password));
            let written = create_dir(&options.dir)
                .and_then(|()| replace_private_file(&path, line.as_bytes(), true));
            written.map_err(|error| with_path(error.to_string()))?;
        } else if defaults.has_password && !has_password {
            return Err(format!("{} has a cluster that needs --password", options.dir.display()));
        } else if stored != Some(asked) {
            return Err(format!(
                "{} has a cluster with --shards {} --replicas {} --base-port {}; choose a new --dir",
                options.dir.display(),
                defaults.shards,
                defaults.replicas,
                defaults.base_port
            ));
        }
        Ok(asked)
    }

    fn parse(text: &str) -> Option<Self> {
        let words = text.strip_prefix(VERSION)?.strip_prefix(' ')?.split_whitespace();
        let numbers: Vec<u16> = words.map(|word| word.parse().ok()).collect::<Option<_>>()?;
        let [shards, replicas, base_port, has_password] = numbers.try_into().ok()?;
        let (shards, replicas) = (shards.into(), replicas.into());
        Some(Self { shards, replicas, base_port, has_password: has_password != 0 })
    }

    /// The members' client ports.
    pub fn ports(self) -> Result<Vec<u16>> {
        let (count, limit) = (self.shards * (self.replicas + 1), u16::MAX - GROUP_PORT_OFFSET);
        match u16::try_from(usize::from(self.base_port) + count) {
            Ok(last) if count > 0 && last <= limit => Ok((self.base_port + 1..=last).collect()),
            _ => Err(format!("it needs at least one shard, and no port above {limit}")),
        }
    }
}
