//! TX.ONCE: a transaction that is safe to send again. Its commit stores a receipt at a key. An EXEC
//! that finds the receipt runs nothing, and gives the first reply again.

use std::sync::Arc;

use tuttidb_proto::Request;
use tuttidb_store::db::{Event, Expiry, Savepoint};
use tuttidb_store::error::{Error, Result};
use tuttidb_store::value::{Blob, Str, Value};

use super::Context;
use super::exec::{self, Exec};
use super::receipt::{Receipt, ReceiptBytes};
use crate::clients::Closing;
use crate::message::{Abort, Call, Failure, Once, QueueDigest};
use crate::spec::{Access, Args, Command, Flags, args};

const NAME: &str = "tx.once";
const FIRST_RUN: &[u8] = b"+OK\r\n";
const REPLAYED: &[u8] = b"+REPLAYED\r\n";

const HOLDS_DATA: Error = Error::new("ERR the transaction put data at the TX.ONCE key");
const NO_RECEIPT: Error = Error::new("WRONGTYPE the TX.ONCE key does not hold a receipt");
const DUPLICATE: Error = Error::new("DUPLICATE this key has already committed a transaction");

/// Checks a TX.ONCE as it is queued at `position`.
pub fn parse(request: Request<'_>, position: usize) -> Result<Once> {
    let word = |index| request.get(index).unwrap_or_default();
    let seconds = args::int(word(2))?;
    if seconds <= 0 || seconds.checked_mul(1000).is_none() {
        return Err(Error::new("ERR invalid expire time in 'tx.once' command"));
    }
    Ok(Once { key: Blob::new(word(1)), seconds, position, queue_len: 0 })
}

/// The handler only answers. EXEC looks the receipt up before any command, and writes it after all.
pub fn once(cx: &mut Context, args: Args) -> Result {
    if !cx.is_nested() {
        return super::commands::without_multi(cx, args);
    }
    cx.once_reply_at = cx.out.len();
    cx.out.raw(FIRST_RUN);
    Ok(())
}

/// What it takes to write a receipt once the transaction has run.
pub(super) struct PendingReceipt<'a> {
    once: &'a Once,
    digest: [u8; QueueDigest::LEN],
    db: usize,
    reply_start: usize,
    start: Savepoint,
}

fn failure(once: &Once, error: Error) -> Failure {
    Failure { position: once.position, command: NAME.into(), error }
}

impl Context<'_> {
    /// Returns `None` if there is a receipt, and EXEC has been answered from it.
    pub(super) fn look_up_receipt<'a>(
        &mut self,
        exec: &Exec,
        once: &'a Once,
        dropped: &QueueDigest,
    ) -> Result<Option<PendingReceipt<'a>>, Arc<Abort>> {
        let refused = |error| Arc::new(Abort::Refused(failure(once, error)));
        self.recheck_once_acl(once).map_err(refused)?;
        let requests = exec.calls.iter().map(|call| exec.queue.request(call));
        let digest = dropped.finish(requests, self.out.protocol);

        if let Some(call) = exec.calls.get(once.position - 1) {
            self.store.hint = call.hint;
        }
        let held = match self.store.value(&once.key) {
            Some(Value::String(bytes)) => Some(bytes.contiguous().into_owned()),
            Some(_) => None,
            None => {
                let (db, reply_start) = (self.store.db, self.out.len());
                self.store.keep_undo();
                let start = self.store.savepoint();
                return Ok(Some(PendingReceipt { once, digest, db, reply_start, start }));
            }
        };
        self.check_may_replay(exec).map_err(refused)?;
        let receipt =
            held.as_deref().and_then(Receipt::decode).ok_or_else(|| refused(NO_RECEIPT))?;
        // Either answer says that the first run committed, so WAIT and WAITAOF must now cover it.
        self.session.log_position = self.store.effects.position();
        self.session.replication_offset = self.server.replication.offset_after(self.store);
        let replies =
            receipt.split_replies(once.position - 1, once.queue_len - 1, self.out.protocol);
        let Some([before, after]) = replies.filter(|_| *receipt.digest == digest) else {
            return Err(Arc::new(Abort::Duplicate(failure(once, DUPLICATE))));
        };
        self.out.array(once.queue_len);
        [before, REPLAYED, after].into_iter().for_each(|part| self.out.raw(part));
        Ok(None)
    }

    /// Any other command that has lost its permission fails alone. Without TX.ONCE nothing may run.
    fn recheck_once_acl(&mut self, once: &Once) -> Result {
        if self.session.auth.user.is_unrestricted() {
            return Ok(());
        }
        let command = self.server.commands().find(NAME.as_bytes()).expect("it is in the table");
        self.recheck_acl(command, &[NAME.as_bytes(), &once.key, &Blob::from_int(once.seconds)])
    }

    /// A replay needs no memory, but it promises and shows as much as the first reply did.
    fn check_may_replay(&mut self, exec: &Exec) -> Result {
        self.check_durable(exec.flags)?;
        self.server.admission.admit_flags(Flags::WRITE)?;
        exec.calls
            .iter()
            .try_for_each(|call| self.recheck_acl(call.command, &exec.queue.words(call)))
    }

    /// Refuses a transaction whose receipt would do harm: by replacing data, or by standing for a
    /// script that did not run. A restart empties the script cache, and is when clients resend.
    pub(super) fn check_first_run(
        &self,
        exec: &Exec,
        pending: &PendingReceipt,
    ) -> Result<(), Arc<Abort>> {
        let (key, mut loads_scripts) = (&*pending.once.key, false);
        let can_undo = !exec.flags.contains(Flags::NO_UNDO);
        // After a SELECT, the name may be that of another database's key.
        let selects_before = |index| {
            exec.calls[..index].iter().any(|call: &Call| call.command.is(Flags::SELECTS_DATABASE))
        };
        let needs_a_look = |(_, call): &(usize, &Call)| {
            let names_key = || exec.queue.request(call).iter().any(|word| word == key);
            !call.command.is(Flags::ONCE)
                && (call.command.is(Flags::SCRIPT | Flags::SWAPS_DATABASES) || names_key())
        };
        for (index, call) in exec.calls.iter().enumerate().filter(needs_a_look) {
            let (command, words) = (call.command, exec.queue.words(call));
            let refused = |error| Arc::new(Abort::Refused(exec::failure(index, command, error)));
            if self.may_put_data_at(key, command, &words) && !(can_undo && selects_before(index)) {
                return Err(refused(
                    format!("ERR '{}' could put data at the TX.ONCE key", command.name).into(),
                ));
            }
            // A script may write the key without declaring it, and only a rollback mends that.
            if !can_undo && command.is(Flags::SCRIPT) && command.is(Flags::MAY_WRITE) {
                return Err(refused(Error::new(
                    "ERR under TX.ONCE, a script cannot run beside a command that cannot be rolled back",
                )));
            }
            if command.is(Flags::SCRIPT) && !loads_scripts {
                (exec.check_script)(self.server, command, &words).map_err(refused)?;
                loads_scripts = command.is(Flags::LOADS_SCRIPT);
            }
        }
        Ok(())
    }

    fn may_put_data_at(&self, key: &[u8], command: &Command, args: Args) -> bool {
        if command.is(Flags::SWAPS_DATABASES) {
            return self.store.dbs().iter().any(|keyspace| keyspace.find(key).is_some());
        }
        let writes = |(index, access): &(usize, Access)| {
            args[*index] == key && access.intersects(Access::INSERT | Access::UPDATE)
        };
        self.server.commands().find_keys(command, args).is_some_and(|keys| keys.iter().any(writes))
    }

    /// Rolls the transaction back if it has put data at its receipt's key, in a way that
    /// [`Self::check_first_run`] could not foresee.
    pub(super) fn check_key_is_free(&mut self, pending: &PendingReceipt) -> Result<(), Arc<Abort>> {
        if !self.store.dbs()[pending.db].is_live(&pending.once.key, self.store.now) {
            return Ok(());
        }
        self.roll_back(pending.start);
        self.out.truncate(pending.reply_start);
        Err(Arc::new(Abort::Rollback(failure(pending.once, HOLDS_DATA))))
    }

    /// Call it when the queue has run, and before the transaction commits.
    pub(super) fn write_receipt(&mut self, pending: PendingReceipt) {
        let PendingReceipt { once, digest, db, reply_start, .. } = pending;
        let is_kept = self.session.closing != Closing::Overrun
            && self.out.len() - reply_start <= self.server.settings.tx_once_max_reply;
        let marker = self.once_reply_at.checked_sub(reply_start).filter(|_| is_kept);
        let replies =
            marker.and_then(|marker| split_around_marker(self.out.bytes_from(reply_start), marker));
        let mut receipt = ReceiptBytes::new();
        Receipt::encode(&mut receipt, &digest, replies.unwrap_or_default());
        let expiry = self.server.clock.latest().saturating_add(once.seconds * 1000);
        self.store.begin_command(NAME, false);
        self.store.in_db(db, |store| {
            store.put(&once.key, Str::new(&receipt), Expiry::At(expiry), Event::Set);
            if store.effects.enabled {
                store.propagate(&[
                    &b"SET"[..],
                    &once.key,
                    &receipt,
                    b"PXAT",
                    &Blob::from_int(expiry),
                ]);
            }
        });
        self.store.end_command(&[]);
    }
}

/// The items of an array that come before the reply of TX.ONCE, which starts at `marker`, and those after it.
fn split_around_marker(out: &[u8], marker: usize) -> Option<[&[u8]; 2]> {
    let first_item = memchr::memchr(b'\n', out)? + 1;
    Some([out.get(first_item..marker)?, out[marker.min(out.len())..].strip_prefix(FIRST_RUN)?])
}
