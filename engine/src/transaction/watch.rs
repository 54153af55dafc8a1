//! WATCH and UNWATCH.
//!
//! Everyone who watches a key between two writes shares one dirty flag, which the store keeps
//! (`tuttidb_store::db::Watches`). A write sets it when its transaction commits, and EXEC reads it on
//! the DB's own thread.
//!
//! The watch registry also sends the client actor a `Dirty` message. That is only a hint which lets
//! it drop its queue early: the message may arrive after EXEC has been sent, or never.

use tuttidb_store::db::{DbKey, Event};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Blob, Hash, Variant};

use super::Context;
use crate::spec::Args;

pub fn watch(cx: &mut Context, args: Args) -> Result {
    if cx.session.queued.is_some() {
        return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
    }
    for key in &args[1..] {
        let now = cx.store.now;
        let expiry = cx.store.peek(key).and_then(|(entry, expiry)| {
            let of_field = Hash::of(&entry.value).and_then(|hash| hash.next_expiry(now));
            expiry.into_iter().chain(of_field).min()
        });
        let key = DbKey { db: cx.store.db, key: Blob::new(key) };
        let (watching, limit) = (&mut cx.session.watching, cx.server.settings.max_watched_keys);
        if watching.keys().len() >= limit && !watching.contains(&key) {
            watching.is_incomplete = true;
            return Err(format!(
                "ERR a connection may watch at most {limit} keys (max-watched-keys)"
            )
            .into());
        }
        // If the key has expired, that must abort its earlier watchers but not this one. So their
        // flag is set now, and this watcher gets a new one.
        cx.store.watches.touch(key.db, &key.key, Event::Expired.name(), None, cx.store.now);
        cx.store.watches.watch(cx.session.id, &mut cx.session.watching, key, expiry);
    }
    cx.out.ok();
    Ok(())
}

pub fn unwatch(cx: &mut Context, _: Args) -> Result {
    cx.store.watches.unwatch(cx.session.id, &mut cx.session.watching);
    cx.out.ok();
    Ok(())
}
