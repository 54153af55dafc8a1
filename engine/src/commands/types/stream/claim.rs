//! XCLAIM and XAUTOCLAIM, which hand pending entries to another consumer.

use tuttidb_proto::{ReplyWriter, parse_int};
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::hash::HashMap;
use tuttidb_store::value::Stream;
use tuttidb_store::value::stream::{Id, Progress};

use super::delivery::{Delivery, Recipient};
use super::{find_group, ids, is_replayed, write_entries};
use crate::spec::Args;
use crate::spec::args::Options;
use crate::transaction::Context;

/// XAUTOCLAIM examines at most this many pending entries for each one that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// The options that decide which entries may be claimed, and what a claim does to them.
#[derive(Default)]
struct ClaimOptions {
    now: i64,
    min_idle: i64,
    time: Option<i64>,
    delivery_count: Option<i64>,
    forces: bool,
    just_ids: bool,
    last_id: Id,
}

impl ClaimOptions {
    fn new(min_idle: &[u8], command: &str, now: i64) -> Result<Self> {
        let min_idle = parse_int(min_idle)
            .ok_or_else(|| format!("ERR Invalid min-idle-time argument for {command}"))?;
        Ok(Self { now, min_idle, ..Self::default() })
    }

    fn read_xclaim_options(&mut self, mut options: Options) -> Result {
        while let Some(word) = options.keyword() {
            let has_value = !options.0.is_empty();
            let mut int = |name| -> Result<i64> {
                let invalid = || format!("ERR Invalid {name} option argument for XCLAIM").into();
                parse_int(options.value()?).ok_or_else(invalid)
            };
            match word.lower() {
                b"force" => self.forces = true,
                b"justid" => self.just_ids = true,
                b"idle" if has_value => self.time = self.now.checked_sub(int("IDLE")?),
                b"time" if has_value => self.time = Some(int("TIME")?),
                b"retrycount" if has_value => {
                    self.delivery_count = Some(int("RETRYCOUNT")?).filter(|count| *count >= 0);
                }
                b"lastid" if has_value => self.last_id = ids::exact(options.value()?)?,
                _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '", word.raw, "'")),
            }
        }
        Ok(())
    }

    fn is_idle(&self, held_since: Option<i64>) -> bool {
        self.min_idle <= 0
            || held_since.is_none_or(|at| self.now.saturating_sub(at) >= self.min_idle)
    }

    fn delivery_count_after(&self, before: i64) -> i64 {
        self.delivery_count.unwrap_or(before.saturating_add(i64::from(!self.just_ids)))
    }

    fn delivery(&self) -> Delivery {
        Delivery { time: self.time.unwrap_or(self.now), ..Delivery::default() }
    }

    fn write_claimed(&self, out: &mut ReplyWriter, stream: &Stream, delivery: &Delivery) {
        let ids = delivery.entries.iter().map(|(id, _)| *id);
        if self.just_ids {
            out.bulks(ids.map(Id::text));
        } else {
            write_entries(out, ids.filter_map(|id| stream.get(id)));
        }
    }
}

pub fn xclaim(cx: &mut Context, args: Args) -> Result {
    let (to, now) = (Recipient { key: args[1], group: args[2], consumer: args[3] }, cx.store.now);
    let is_replayed = is_replayed(cx.store);
    let latest = if is_replayed { i64::MAX } else { now };
    let (stream, position) = find_group(cx.store.get(to.key)?, to.key, to.group)?;
    let mut claim = ClaimOptions::new(args[4], "XCLAIM", now)?;
    let ids: Vec<Id> = args[5..].iter().map_while(|arg| ids::exact(arg).ok()).collect();
    claim.read_xclaim_options(Options(&args[5 + ids.len()..]))?;
    // A client's clock may be wrong, so an impossible time is treated as now rather than refused.
    claim.time = claim.time.filter(|time| (0..=latest).contains(time));

    let (group, mut delivery) = (&stream.groups()[position], claim.delivery());
    // If an ID is given twice, its second claim sees the result of the first.
    let mut claimed = HashMap::default();
    for id in ids {
        let held = group.pending(id).map(|pending| (pending.held_since(), pending.delivery_count));
        if stream.get(id).is_none() {
            delivery.dropped.extend(held.map(|_| id));
            continue;
        }
        let delivery_count =
            match claimed.get(&id).map(|count| (Some(delivery.time), *count)).or(held) {
                Some((held_since, count)) if claim.is_idle(held_since) => {
                    claim.delivery_count_after(count)
                }
                None if claim.forces => claim.delivery_count_after(1),
                _ => continue,
            };
        claimed.insert(id, delivery_count);
        delivery.entries.push((id, delivery_count));
    }
    if claim.last_id > group.progress.last_id {
        // XREADGROUP is propagated as an XCLAIM of this form, so it must also advance
        // `entries_read`.
        delivery.is_read = is_replayed && delivery.entries == [(claim.last_id, 1)];
        delivery.progress = Some(match delivery.is_read {
            true => stream.advance(group.progress, claim.last_id),
            false => Progress { last_id: claim.last_id, ..group.progress },
        });
    }
    claim.write_claimed(cx.out, stream, &delivery);
    delivery.execute(cx.store, to, position)
}

pub fn xautoclaim(cx: &mut Context, args: Args) -> Result {
    let to = Recipient { key: args[1], group: args[2], consumer: args[3] };
    let mut claim = ClaimOptions::new(args[4], "XAUTOCLAIM", cx.store.now)?;
    let (start, mut count, mut options) = (ids::start(args[5])?, 100, Options(&args[6..]));
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"count" => match parse_int(options.value()?) {
                Some(most @ 1..0x800_0000_0000_0000) => count = most as usize,
                _ => return Err(Error::new("ERR COUNT must be > 0")),
            },
            b"justid" => claim.just_ids = true,
            _ => return Err(error::SYNTAX),
        }
    }

    let (stream, position) = find_group(cx.store.get(to.key)?, to.key, to.group)?;
    let (mut rest, mut delivery) =
        (stream.groups()[position].pending_from(start), claim.delivery());
    for pending in rest.by_ref().take(count.saturating_mul(ATTEMPTS_PER_CLAIM)) {
        if stream.get(pending.id).is_none() {
            delivery.dropped.push(pending.id);
        } else if claim.is_idle(pending.held_since()) {
            delivery.entries.push((pending.id, claim.delivery_count_after(pending.delivery_count)));
        }
        if delivery.entries.len() + delivery.dropped.len() == count {
            break;
        }
    }
    cx.out.array(3);
    cx.out.bulk(rest.next().map_or(Id::ZERO, |pending| pending.id).text());
    drop(rest);
    claim.write_claimed(cx.out, stream, &delivery);
    cx.out.bulks(delivery.dropped.iter().map(|id| id.text()));
    delivery.execute(cx.store, to, position)
}
