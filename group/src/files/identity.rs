//! The file `identity`: who this member is, and which group it belongs to.

use std::io;

use serde::{Deserialize, Serialize};
use tuttidb_engine::recovery::IDENTITY_FILE;

use super::{read_small, save_small, stamp};
use crate::environment::Environment;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub id: u64,
    /// A random number, chosen when the group is founded.
    pub group: Option<u64>,
    /// The group has had other members, which can restore this one.
    pub has_others: bool,
    /// This member's earlier files were damaged. So its group exists, and it must not found
    /// another.
    pub is_rejoining: bool,
}

impl Identity {
    pub fn new(id: u64) -> Self {
        Self { id, group: None, has_others: false, is_rejoining: false }
    }

    pub fn read(env: &Environment) -> io::Result<Option<Self>> {
        read_small(env, IDENTITY_FILE)
    }

    /// Only a member that has no group may do this, because it has promised nothing.
    pub fn remove(env: &Environment) -> io::Result<()> {
        env.storage.remove(&env.path(IDENTITY_FILE))
    }

    pub fn save(self, env: &Environment) -> io::Result<Self> {
        stamp::remove(env)?;
        save_small(env, IDENTITY_FILE, &self)?;
        if self.group.is_some() {
            stamp::renew(env)?;
        }
        Ok(self)
    }
}
