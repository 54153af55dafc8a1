//! CONFIG: reading and changing settings while the server runs.

use std::collections::BTreeMap;

use super::introspect::help;
use crate::command::{Args, commands};
use crate::context::Context;
use crate::error::{self, Error, Result};
use crate::glob;
use crate::settings::foreign::Foreign;
use crate::settings::{self, Change, Setting};
use crate::stats::Stats;

commands! { super::SERVER;
    "config" -2 help [] [] "" "Commands on settings.";
    "config|get" -3 get [ADMIN NOSCRIPT LOADING STALE] [] "pattern [pattern ...]"
        "Returns the settings whose names match.";
    "config|set" -4 set [ADMIN NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH] []
        "name value [name value ...]" "Changes settings: all of those given, or none.";
    "config|resetstat" 2 resetstat [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] ""
        "Sets the counters of INFO to zero.";
    "config|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

fn get(cx: &mut Context, args: Args) -> Result {
    let patterns: Vec<Vec<u8>> = args[2..].iter().map(|arg| arg.to_ascii_lowercase()).collect();
    let mut found = BTreeMap::new();
    for setting in settings::ALL {
        for name in [setting.name()].into_iter().chain(setting.alias.map(String::from)) {
            if patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())) {
                found.insert(name, (setting.get)(&cx.server.settings));
            }
        }
    }
    cx.out.map(found.len());
    found.iter().for_each(|(name, value)| cx.out.field(name).bulk(value));
    Ok(())
}

fn set(cx: &mut Context, args: Args) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(error::SYNTAX) };
    let (mut settings, mut seen) = (cx.server.settings.clone(), Vec::new());
    for [name, value] in pairs {
        let failed = |cause: &str| failure(name, cause);
        let value = str::from_utf8(value).map_err(|_| failed("argument must be UTF-8"))?;
        let text = String::from_utf8_lossy(name);
        let Some(setting) = Setting::find(&text) else {
            return Err(match Foreign::find(&text) {
                Some(_) => failed("tuttidb does not have this setting of Redis"),
                None => {
                    let lead = "ERR Unknown option or number of arguments for CONFIG SET - '";
                    Error::quoting(lead, name, "'")
                }
            });
        };
        if setting.change == Change::AtStart {
            return Err(failed("can't set immutable config"));
        }
        if seen.contains(&setting.name()) {
            return Err(failed("duplicate parameter"));
        }
        seen.push(setting.name());
        (setting.set)(&mut settings, value).map_err(|cause| failed(&cause))?;
    }
    if settings.appendonly && !cx.server.settings.appendonly {
        let claimed = cx.server.disk.claim(&settings.dir);
        claimed.map_err(|error| failure(b"appendonly", &error.to_string()))?;
    }
    cx.server.settings = settings;
    cx.server.apply_settings(cx.store);
    cx.out.ok();
    Ok(())
}

fn failure(name: &[u8], cause: &str) -> Error {
    let lead = "ERR CONFIG SET failed (possibly related to argument '";
    Error::quoting(lead, name, &format!("') - {cause}"))
}

fn resetstat(cx: &mut Context, _: Args) -> Result {
    (cx.server.stats, cx.store.stats) = (Stats::default(), Default::default());
    cx.out.ok();
    Ok(())
}
