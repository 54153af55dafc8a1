//! CLIENT TRACKING, CACHING, GETREDIR and TRACKINGINFO.

use std::collections::BTreeSet;

use tuttidb_store::db::ClientId;
use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::value::Blob;

use crate::clients::{Tracking, TrackingMode};
use crate::spec::Args;
use crate::spec::args::{self, Options};
use crate::transaction::Context;

/// The most prefixes per client. The overlap check compares every pair, so it needs a bound.
const MAX_PREFIXES: usize = 4096;

pub fn tracking(cx: &mut Context, args: Args) -> Result {
    let (mut redirect, mut prefixes) = (None, Vec::new());
    let [mut broadcasts, mut opts_in, mut opts_out, mut skips_own_writes] = [false; 4];
    let mut options = Options(&args[3..]);
    while let Some(word) = options.keyword() {
        match word.lower() {
            b"redirect" if redirect.is_some() && !options.0.is_empty() => {
                return Err(Error::new("ERR A client can only redirect to a single other client"));
            }
            b"redirect" => {
                let id = ClientId(options.int()? as u64);
                if id != cx.session.id && !cx.server.clients.sessions.contains_key(&id) {
                    return Err(Error::new(
                        "ERR The client ID you want redirect to does not exist",
                    ));
                }
                redirect = Some(id);
            }
            b"prefix" => prefixes.push(Blob::new(options.value()?)),
            b"bcast" => broadcasts = true,
            b"optin" => opts_in = true,
            b"optout" => opts_out = true,
            b"noloop" => skips_own_writes = true,
            _ => return Err(error::SYNTAX),
        }
    }
    if !args::either(args[2], "on", "off").ok_or(error::SYNTAX)? {
        cx.server.clients.tracking.stop(cx.session.id, cx.session.tracking.take());
        cx.out.ok();
        return Ok(());
    }
    cx.require_socket(args)?;
    if !broadcasts && !prefixes.is_empty() {
        return Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"));
    }
    let current = cx.session.tracking.as_deref();
    let mode = choose_mode(current.map(|tracking| tracking.mode), broadcasts, opts_in, opts_out)?;
    check_overlaps(current, &prefixes)?;
    if broadcasts && prefixes.is_empty() {
        prefixes.push(Blob::default());
    }

    let (id, table) = (cx.session.id, &mut cx.server.clients.tracking);
    table.clients.insert(id);
    for prefix in &prefixes {
        table.prefixes.entry(prefix.clone()).or_default().insert(id);
    }
    let earlier = cx.session.tracking.take().into_iter().flat_map(|tracking| tracking.prefixes);
    let prefixes: BTreeSet<Blob> = earlier.chain(prefixes).collect();
    cx.session.tracking = Some(Box::new(Tracking {
        mode,
        redirect,
        skips_own_writes,
        prefix_bytes: prefixes.iter().map(|prefix| 200 + prefix.len()).sum(),
        prefixes,
        ..Tracking::default()
    }));
    cx.out.ok();
    Ok(())
}

fn choose_mode(
    current: Option<TrackingMode>,
    broadcasts: bool,
    opts_in: bool,
    opts_out: bool,
) -> Result<TrackingMode> {
    let no_switch = |what: &str| {
        format!(
            "ERR You can't switch {what} before disabling tracking for this client, and then \
             re-enabling it with a different mode."
        )
    };
    if current.is_some_and(|mode| (mode == TrackingMode::Broadcast) != broadcasts) {
        return Err(no_switch("BCAST mode on/off").into());
    }
    match (broadcasts, opts_in, opts_out, current) {
        (true, false, false, _) => Ok(TrackingMode::Broadcast),
        (true, ..) => Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true, _) => {
            Err(Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode"))
        }
        (_, true, _, Some(TrackingMode::OptOut)) | (_, _, true, Some(TrackingMode::OptIn)) => {
            Err(no_switch("OPTIN/OPTOUT mode").into())
        }
        (_, true, ..) => Ok(TrackingMode::OptIn),
        (_, _, true, _) => Ok(TrackingMode::OptOut),
        _ => Ok(TrackingMode::EveryRead),
    }
}

fn check_overlaps(current: Option<&Tracking>, prefixes: &[Blob]) -> Result {
    let existing: Vec<&Blob> = current.iter().flat_map(|tracking| &tracking.prefixes).collect();
    if existing.len() + prefixes.len() > MAX_PREFIXES {
        return Err(format!("ERR A client can track at most {MAX_PREFIXES} prefixes").into());
    }
    for (index, prefix) in prefixes.iter().enumerate() {
        let existing = existing.iter().map(|other| (*other, "an existing"));
        let mut others =
            existing.chain(prefixes[index + 1..].iter().map(|other| (other, "another provided")));
        if let Some((other, kind)) =
            others.find(|(other, _)| other.starts_with(prefix) || prefix.starts_with(other))
        {
            let middle = format!("' overlaps with {kind} prefix '");
            let rule = b"'. Prefixes for a single client must not overlap.";
            return Err(Error::join(&[b"ERR Prefix '", prefix, middle.as_bytes(), other, rule]));
        }
    }
    Ok(())
}

pub fn caching(cx: &mut Context, args: Args) -> Result {
    let tracking = cx.session.tracking.as_deref_mut().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (word, name, mode) = match args::either(args[2], "yes", "no").ok_or(error::SYNTAX)? {
        true => ("YES", "OPTIN", TrackingMode::OptIn),
        false => ("NO", "OPTOUT", TrackingMode::OptOut),
    };
    if tracking.mode != mode {
        return Err(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
        )
        .into());
    }
    tracking.caching_override = true;
    cx.out.ok();
    Ok(())
}

pub fn getredir(cx: &mut Context, _: Args) -> Result {
    cx.out.int(cx.session.redirect());
    Ok(())
}

pub fn trackinginfo(cx: &mut Context, _: Args) -> Result {
    let tracking = cx.session.tracking.as_deref();
    let flags = tracking.map_or(vec!["off"], |tracking| {
        let is = |mode| tracking.mode == mode;
        let flags = [
            (true, "on"),
            (is(TrackingMode::Broadcast), "bcast"),
            (is(TrackingMode::OptIn), "optin"),
            (is(TrackingMode::OptIn) && tracking.caching_override, "caching-yes"),
            (is(TrackingMode::OptOut), "optout"),
            (is(TrackingMode::OptOut) && tracking.caching_override, "caching-no"),
            (tracking.skips_own_writes, "noloop"),
            (tracking.is_broken, "broken_redirect"),
        ];
        flags.into_iter().filter(|(is, _)| *is).map(|(_, name)| name).collect()
    });
    cx.out.map(3);
    cx.out.field("flags").set(flags.len());
    flags.iter().for_each(|flag| cx.out.bulk(flag));
    cx.out.field("redirect").int(cx.session.redirect());
    cx.out
        .field("prefixes")
        .bulks(tracking.iter().flat_map(|tracking| &tracking.prefixes).collect::<Vec<_>>());
    Ok(())
}
