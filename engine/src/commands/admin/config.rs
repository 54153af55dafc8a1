//! CONFIG: reading and changing settings while the server runs.

use std::collections::BTreeMap;

use tuttidb_store::error::{self, Error, Result};
use tuttidb_store::glob;

use crate::settings::foreign::Foreign;
use crate::settings::{self, Change, Setting, Settings, Shape};
use crate::spec::Args;
use crate::telemetry::Stats;
use crate::transaction::help;
use crate::transaction::{Context, commands};

commands! { SERVER;
    "config" -2 help [] [] "" "Commands on settings.";
    "config|get" -3 get [ADMIN NOSCRIPT LOADING STALE] [] "pattern [pattern ...]"
        "Returns the settings whose names match.";
    "config|set" -4 set [ADMIN NOSCRIPT LOADING STALE NO_UNDO ENDS_BATCH] []
        "name value [name value ...]" "Changes settings: all of those given, or none.";
    "config|resetstat" 2 resetstat [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] ""
        "Sets the counters of INFO to zero.";
    "config|rewrite" 2 rewrite [ADMIN NOSCRIPT LOADING STALE NO_UNDO] [] ""
        "Writes the current settings to the settings file.";
    "config|help" 2 help [LOADING STALE] [] "" "Lists the subcommands.";
}

const REDACTED: &str = "(redacted)";

/// A setting's value as a client may see it.
fn shown(setting: &Setting, settings: &Settings) -> String {
    let value = (setting.get)(settings);
    if setting.is_plain_secret() && !value.is_empty() { REDACTED.into() } else { value }
}

fn get(cx: &mut Context, args: Args) -> Result {
    let patterns: Vec<Vec<u8>> = args[2..].iter().map(|arg| arg.to_ascii_lowercase()).collect();
    let mut found = BTreeMap::new();
    let has_glob = patterns.iter().flatten().any(|byte| b"*?[\\".contains(byte));
    let may_match = |setting: &&Setting| {
        setting.shape != Shape::Records
            && (has_glob || patterns.iter().any(|name| setting.is_called(name)))
    };
    for setting in settings::ALL.iter().filter(may_match) {
        for name in [setting.name()].into_iter().chain(setting.alias.map(String::from)) {
            if patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())) {
                found.insert(name, shown(setting, &cx.server.settings));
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
                Some(Foreign::Hint) => {
                    tracing::warn!("CONFIG SET {text} has no meaning here and is ignored");
                    continue;
                }
                Some(_) => failed("tuttidb does not have this setting of Redis"),
                None => {
                    let lead = "ERR Unknown option or number of arguments for CONFIG SET - '";
                    Error::quoting(lead, name, "'")
                }
            });
        };
        // Tools write back every setting that they read, so setting the current value is allowed.
        // That excludes settings that CONFIG GET hides, such as `user`: a client could otherwise
        // guess their values.
        let is_same = || setting.shape != Shape::Records && shown(setting, &settings) == value;
        if setting.change == Change::AtStart && !is_same() {
            return Err(failed("can't set immutable config"));
        }
        if (setting.change == Change::Protected || setting.change == Change::Reread && !is_same())
            && !settings.enable_protected_configs.allows(cx.session.peer.is_remote)
        {
            return Err(failed("can't set protected config"));
        }
        if seen.contains(&setting.name()) {
            return Err(failed("duplicate parameter"));
        }
        seen.push(setting.name());
        // A secret that is written back as it was shown stays what it is.
        if !(setting.is_plain_secret() && value == REDACTED) {
            (setting.set)(&mut settings, value).map_err(|cause| failed(&cause))?;
        }
    }
    if settings.is_member() {
        let own = &cx.server.settings;
        let changes = [
            ("dir", settings.dir != own.dir),
            ("appendonly", settings.appendonly != own.appendonly),
            ("appendfsync", settings.appendfsync != own.appendfsync),
            ("aof-timestamp-enabled", settings.aof_timestamp_enabled),
            ("replica-read-only", !settings.replica_read_only),
            ("replica-announced", !settings.replica_announced),
            ("tls-replication", settings.tls_replication != own.tls_replication),
        ];
        if let Some((name, _)) = changes.into_iter().find(|(_, is_changed)| *is_changed) {
            return Err(failure(name.as_bytes(), "it cannot change on a member of a group"));
        }
    }
    if settings.dir != cx.server.settings.dir {
        settings.dir =
            cx.server.disk.check_new_dir(&settings.dir).map_err(|cause| failure(b"dir", &cause))?;
    }
    let own = &cx.server.settings;
    if (&settings.dir, &settings.dbfilename) != (&own.dir, &own.dbfilename) {
        let name: &[u8] = if settings.dir == own.dir { b"dbfilename" } else { b"dir" };
        cx.server.disk.check_new_snapshot(&settings).map_err(|cause| failure(name, &cause))?;
    }
    if settings.maxclients > cx.server.settings.maxclients {
        let room = cx.server.host.fit_clients(settings.maxclients);
        if room < settings.maxclients {
            let cause = format!(
                "The operating system is not able to handle the specified number of clients, try \
                 with {room}"
            );
            return Err(failure(b"maxclients", &cause));
        }
    }
    if settings.appendonly && !cx.server.settings.appendonly {
        cx.server.disk.check_idle_aof(&settings).map_err(|cause| failure(b"appendonly", &cause))?;
        let claimed = cx.server.disk.lock_dir(&settings.dir);
        claimed.map_err(|error| failure(b"appendonly", &error.to_string()))?;
    }
    // The TLS change takes effect at once, so no later step may fail.
    if let Some(name) = seen.iter().find(|name| name.starts_with("tls-")) {
        cx.server
            .host
            .configure_tls(&settings)
            .map_err(|cause| failure(name.as_bytes(), &cause))?;
    }
    if seen.iter().any(|name| name == "requirepass") {
        let mut rules = cx.server.acl.default.rules().clone();
        if settings.requirepass.is_none() && cx.server.settings.requirepass.is_some() {
            tracing::warn!(
                "CONFIG SET has emptied requirepass, so the user 'default' needs no password"
            );
        }
        rules.require(settings.requirepass);
        cx.server.acl.default.set_rules(rules);
    }
    if settings.loglevel != cx.server.settings.loglevel
        && !cx.server.host.set_log_level(settings.loglevel)
    {
        tracing::warn!("CONFIG SET loglevel is ignored, because the host program has the logger");
    }
    cx.server.settings = settings;
    cx.server.apply_settings(cx.store);
    cx.out.ok();
    Ok(())
}

fn rewrite(cx: &mut Context, _: Args) -> Result {
    let mut settings = cx.server.settings.clone();
    if settings.file.is_none() {
        return Err(Error::new("ERR The server is running without a config file"));
    }
    if settings.aclfile.is_empty() {
        // ACL SETUSER may have removed the password. Drop `requirepass` then, or the next start
        // would require it again.
        settings.requirepass.take_if(|_| cx.server.acl.default.rules().takes_any_password);
        settings.user = cx.server.acl.setting_lines(&settings);
    }
    cx.server
        .host
        .rewrite_settings(&settings)
        .map_err(|cause| format!("ERR Rewriting config file: {cause}"))?;
    cx.out.ok();
    Ok(())
}

fn failure(name: &[u8], cause: &str) -> Error {
    let lead = "ERR CONFIG SET failed (possibly related to argument '";
    Error::quoting(lead, name, &format!("') - {cause}"))
}

fn resetstat(cx: &mut Context, _: Args) -> Result {
    cx.server.telemetry.stats = Stats::new(cx.server.commands());
    cx.store.stats = Default::default();
    let replication = &mut cx.server.replication;
    replication.syncs = Default::default();
    cx.server.admission.traffic.reset();
    cx.server.scripts.evicted = 0;
    cx.server.acl.log.totals = [0; 4];
    cx.out.ok();
    Ok(())
}
