//! Gathers settings from files, the environment and flags. The engine declares them.

mod blank;
mod directive;
mod environment;
mod flags;
mod include;
mod layer;
mod rewrite;
mod sources;
mod text;
mod typed;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};
use tuttidb_engine::settings::{self as declared, foreign};

use crate::Error;
use crate::clock::Clock;
use blank::Blank;
use directive::Directive;
use layer::Source;
pub use rewrite::rewrite;

/// The settings that only the standalone server acts on.
const SERVER_ONLY: &[&str] = &[
    "bind",
    "tls-port",
    "metrics-port",
    "daemonize",
    "disable-thp",
    "unixsocket",
    "unixsocketperm",
    "unixsocketgroup",
    "tcp-backlog",
    "loglevel",
    "logfile",
    "pidfile",
];

/// The settings of a database, under the names that the server and Redis use.
///
/// The default keeps data in memory only, and [`persistent`](Self::persistent) on disk. Settings also deserialize from a map, so they can be a
/// section of your application's own configuration.
///
/// ```
/// # fn main() -> Result<(), tuttidb::Error> {
/// let settings = tuttidb::Settings::default().set("proto-max-bulk-len", "2mb")?;
/// assert_eq!(settings.get("proto-max-bulk-len").as_deref(), Some("2097152"));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub(crate) values: declared::Settings,
    /// The settings of Redis that were given and have no meaning here, with their values.
    ignored: BTreeMap<String, String>,
    blanks: Vec<Blank>,
    /// Other input that has no effect, such as a user that a later source replaced.
    warnings: Vec<String>,
    /// Whether `save` has been given. The first `save` replaces the default rules, and later ones
    /// add to it.
    has_own_save_rules: bool,
    /// Whether `tls-replication` has been given. Otherwise it follows from the ports.
    has_own_tls_replication: bool,
    pub(crate) creates_dir: bool,
    pub(crate) clock: Option<Clock>,
}

impl Settings {
    /// The defaults, changed by a file: TOML if its name ends in `.toml`, otherwise redis.conf.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::default().with_sources(Some(path.as_ref().into()), Vec::new())
    }

    /// Changes one setting. The value is spelled as in redis.conf, without quotes.
    ///
    /// `user` and `rename-command` add to what was given before, as further lines of a file do.
    pub fn set(mut self, name: &str, value: impl Display) -> Result<Self, Error> {
        self.has_own_save_rules = false;
        let (name, words) = (name.into(), vec![value.to_string()]);
        let directive = Directive { name, words, origin: String::new() };
        layer::apply(&mut self, Source::Other, vec![directive]).map_err(Error::Settings)?;
        Ok(self)
    }

    /// Keeps the data in `dir`, which is created if it is missing. This sets `dir` and `appendonly yes`,
    /// so a crash of the program loses no write, and one of the machine about the last second. See
    /// [`Database::open`](crate::Database::open) for an example.
    pub fn persistent(self, dir: impl AsRef<Path>) -> Result<Self, Error> {
        let dir = dir.as_ref();
        let not_text = || Error::Settings(format!("'dir': {} is not UTF-8", dir.display()));
        let settings = self.set("dir", dir.to_str().ok_or_else(not_text)?)?;
        Ok(Self { creates_dir: true, ..settings.set("appendonly", "yes")? })
    }

    /// Has the database read this clock in place of the real one. See [`Clock`] for an example.
    pub fn clock(self, clock: &Clock) -> Self {
        Self { clock: Some(clock.clone()), ..self }
    }

    /// A setting's value, as CONFIG GET would give it.
    pub fn get(&self, name: &str) -> Option<String> {
        directive::find(name).map(|setting| (setting.get)(&self.values))
    }

    fn for_server() -> Self {
        Self { values: declared::Settings::for_server(), ..Self::default() }
    }

    /// Applies a file and then further lists of directives, in order.
    fn with_sources(
        mut self,
        file: Option<PathBuf>,
        more: Vec<Vec<Directive>>,
    ) -> Result<Self, Error> {
        let from_file = file.as_deref().map(sources::file).transpose().map_err(Error::Settings)?;
        let from_file = from_file.map(|directives| (Source::File, directives));
        let more = more.into_iter().map(|directives| (Source::Other, directives));
        for (source, directives) in from_file.into_iter().chain(more) {
            layer::apply(&mut self, source, directives).map_err(Error::Settings)?;
        }
        self.values.file = file.map(|file| std::path::absolute(&file).unwrap_or(file));
        Ok(self)
    }

    /// Refuses settings that ask for a protection which they would not get. It needs all the sources.
    pub(crate) fn check(&self) -> Result<(), Error> {
        for blank in &self.blanks {
            blank.check(&self.values).map_err(Error::Settings)?;
        }
        for (name, value) in &self.ignored {
            if let Some(cause) = foreign::unmet(name, value, &self.values) {
                return Err(Error::Settings(format!("'{name} {value}' is not supported: {cause}")));
            }
        }
        Ok(())
    }

    pub(crate) fn warn_of_ignored(&self) {
        for blank in &self.blanks {
            tracing::warn!("{}; that is ignored", blank.description);
        }
        if self.values.is_tls_only() && self.values.is_member() && !self.values.tls_replication {
            tracing::warn!("with tls-replication no, the links between members are in clear text");
        }
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if !self.ignored.is_empty() {
            let names: Vec<&str> = self.ignored.keys().map(String::as_str).collect();
            tracing::warn!(
                "these settings have no meaning here and are ignored: {}",
                names.join(", ")
            );
        }
    }

    pub(crate) fn check_group(&self) -> Result<(), Error> {
        if self.values.is_member() {
            return tuttidb_actors::check_group_settings(&self.values).map_err(Error::Settings);
        }
        let names = ["group-members", "group-recover", "sentinel-port", "cluster-enabled"];
        match names.iter().find(|name| self.get(name) != Self::default().get(name)) {
            Some(name) => Err(Error::Settings(format!("{name} needs group-address"))),
            None => Ok(()),
        }
    }

    pub(crate) fn warn_of_embedding(&self) {
        if self.values.reads_files() && !self.values.writes_files() {
            tracing::warn!(
                "the files in {} are loaded, but nothing is saved there, not even at shutdown; use \
                 Settings::persistent, or set appendonly or save",
                self.values.dir
            );
        }
        let defaults = Self::default();
        let given = SERVER_ONLY.iter().filter(|name| self.get(name) != defaults.get(name));
        // A member listens for Sentinel clients by itself, and may send them to `tls-port`.
        let is_used = |name: &str| {
            self.values.is_member() && ["bind", "tls-port", "tcp-backlog"].contains(&name)
        };
        let given: Vec<&str> = given.copied().filter(|name| !is_used(name)).collect();
        if !given.is_empty() {
            tracing::warn!(
                "only the standalone server acts on these settings: {}",
                given.join(", ")
            );
        }
    }
}

/// The server's settings: its defaults, then the file that the first argument names, then
/// `TUTTIDB_*` variables, then flags.
pub fn from_command_line(
    arguments: impl IntoIterator<Item = OsString>,
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Settings, Error> {
    let flags::CommandLine { file, directives: flags, .. } =
        flags::parse(arguments).map_err(Error::Settings)?;
    let (variables, ignored) = environment::read(environment).map_err(Error::Settings)?;
    let ignored = ignored.into_iter().map(|variable| (variable, String::new())).collect();
    let settings = Settings { ignored, ..Settings::for_server() };
    let settings = settings.with_sources(file, vec![variables, flags])?;
    settings.check().map(|()| settings)
}

/// The positions of the server's arguments that hold a secret.
pub fn secret_arguments(arguments: &[OsString]) -> Vec<usize> {
    flags::parse(arguments.iter().cloned()).map(|line| line.secrets).unwrap_or_default()
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut settings = Self::default();
        let directives = deserializer.deserialize_map(typed::Entries)?;
        layer::apply(&mut settings, Source::Other, directives).map_err(serde::de::Error::custom)?;
        Ok(settings)
    }
}
