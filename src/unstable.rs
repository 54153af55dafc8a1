//! For this package's own binaries, tests and examples. Nothing here is part of the stable API,
//! and none of it can be reached over the wire.

pub use tuttidb_actors::{Clock, Fault, SystemHost};
pub use tuttidb_engine::ClientId;
pub use tuttidb_engine::disk::{File, Lock, Source, Storage};
pub use tuttidb_engine::settings::Settings as Values;

pub use crate::settings::{from_command_line, rewrite as rewrite_settings, secret_arguments};
use crate::{Connection, Database, Error, Settings};

pub mod arguments {
    pub use crate::arguments::{hide, read};
}

/// Starts a database without waiting for it to load.
pub fn start(settings: Settings, host: SystemHost) -> Result<Database, Error> {
    Database::start(settings, host)
}

pub async fn loaded(database: &Database) -> Result<(), Error> {
    database.loaded().await
}

/// Asks for a stop as SIGTERM does. The database goes on if to stop would lose its data.
pub fn terminate(database: &Database) {
    database.instance.shut_down(tuttidb_engine::StopRequest::Signal);
}

pub fn values(settings: &Settings) -> &Values {
    &settings.values
}

pub fn client_id(connection: &Connection) -> ClientId {
    ClientId(connection.id())
}

pub fn inject(database: &Database, fault: Fault) {
    database.instance.inject(fault);
}

/// How many keys and clients the watch registry holds once it has caught up, or `None` if it died.
pub async fn registry_size(database: &Database) -> Option<usize> {
    database.instance.registry_size().await
}
