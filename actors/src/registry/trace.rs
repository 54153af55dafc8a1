//! Describes the registry's messages at the trace level. The field `kind` names each event.

use tracing::{Level, enabled, field, trace};
use tuttidb_engine::{ClientId, DbKey, WatchEvent};

pub fn started() {
    trace!(kind = "registry-started", "WatchRegistry: started");
}

pub fn stopped() {
    trace!(kind = "registry-stopped", "WatchRegistry -> Db: RegistryDown");
}

#[inline]
pub fn event(event: &WatchEvent) {
    if !enabled!(Level::TRACE) {
        return;
    }
    let (kind, client, key) = match event {
        WatchEvent::Watch { client, key, .. } => ("watch", Some(client), Some(key)),
        WatchEvent::Unwatch { client } => ("unwatch", Some(client), None),
        WatchEvent::Touched(key) => ("touched", None, Some(key)),
        WatchEvent::Conflict(key) => ("conflict", None, Some(key)),
        WatchEvent::ReportConflicts { client, .. } => ("report-conflicts", Some(client), None),
        WatchEvent::ResetConflicts => ("reset-conflicts", None, None),
    };
    let key = key.map(|key| field::display(key.key.escape_ascii()));
    trace!(kind, client = client.map(field::display), key, "Db -> WatchRegistry: {event}");
}

#[inline]
pub fn dirty(client: ClientId, DbKey { key, .. }: &DbKey) {
    trace!(
        kind = "dirty",
        %client,
        key = %key.escape_ascii(),
        "WatchRegistry -> Client {client}: Dirty({key:?})"
    );
}
