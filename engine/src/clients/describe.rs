//! A connection as CLIENT LIST and ACL LOG show it.

use std::fmt::Write;

use tuttidb_store::db::Scope;

use super::{Session, TrackingMode};
use crate::settings::ClientKind;

/// Returns a line for each session. `uptime` is the server's, in milliseconds.
pub fn describe<'a>(sessions: impl IntoIterator<Item = &'a Session>, uptime: i64) -> String {
    let mut text = String::new();
    for session in sessions {
        let Session { id, peer, db, buffers, .. } = session;
        let [sub, psub, ssub] = Scope::ALL.map(|scope| session.subscriptions.of(scope).len());
        let _ = writeln!(
            text,
            "id={id} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={db} sub={sub} \
             psub={psub} ssub={ssub} multi={} qbuf={} qbuf-free=0 argv-mem=0 multi-mem={} rbs=0 rbp=0 \
             obl=0 oll=0 omem={} tot-mem={} events=r cmd={} user={} redir={} resp={} \
             lib-name={} lib-ver={}",
            peer.address,
            peer.local_address,
            peer.descriptor.unwrap_or(-1),
            String::from_utf8_lossy(&session.name),
            (uptime - session.created).max(0) / 1000,
            session.idle_millis(uptime) / 1000,
            session.flags(),
            session.queued.map_or(-1, |count| count as i64),
            buffers.input,
            buffers.queue,
            buffers.output,
            session.heap_bytes(),
            session.last_command.map_or("NULL", |command| command.name),
            session.auth.user.name,
            session.redirect(),
            session.protocol as u8,
            String::from_utf8_lossy(&session.library),
            String::from_utf8_lossy(&session.library_version),
        );
    }
    text
}

impl Session {
    /// The letters of the `flags` field.
    pub fn flags(&self) -> String {
        let tracking = self.tracking.as_deref();
        let flags = [
            (self.is_monitor, 'O'),
            (self.kind() == ClientKind::Replica, 'S'),
            (self.kind() == ClientKind::Primary, 'M'),
            (self.kind() == ClientKind::Pubsub, 'P'),
            (self.queued.is_some(), 'x'),
            (self.is_waiting(), 'b'),
            (tracking.is_some(), 't'),
            (tracking.is_some_and(|tracking| tracking.is_broken), 'R'),
            (tracking.is_some_and(|tracking| tracking.mode == TrackingMode::Broadcast), 'B'),
            (self.watching.is_dirty(), 'd'),
            (self.is_closing(), 'c'),
            (self.peer.is_unix, 'U'),
            (self.reads_stale, 'r'),
            (self.no_evict, 'e'),
            (self.no_touch, 'T'),
        ];
        let flags: String = flags.iter().filter(|(is, _)| *is).map(|(_, flag)| flag).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }
}
