//! Stands in for groups in a build without them, and says so.

use tuttidb_engine::settings::Settings;
use tuttidb_engine::{GroupEvent, GroupOrder, Launch};

use super::tls::Acceptor;

const MISSING: &str = "group-address needs a build with the `group` feature";

pub enum RaftThread {}

pub fn check_settings(_: &Settings) -> Result<(), String> {
    Err(MISSING.into())
}

impl RaftThread {
    pub fn start(_: Launch, _: Acceptor, _: impl Fn(GroupEvent)) -> Result<Self, String> {
        Err(MISSING.into())
    }

    pub fn send(&self, _: GroupOrder) {}
}
