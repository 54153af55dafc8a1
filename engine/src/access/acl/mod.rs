//! ACL users, their rules, and the log of denied requests.

mod log;
mod rules;
mod selector;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use tuttidb_proto::quote_word;
use tuttidb_store::error::Error;
use tuttidb_store::value::Blob;

use crate::settings::Settings;
use crate::spec::{Args, Command, CommandTable, Flags};

pub use log::DenialLog;
pub use rules::{Rules, parse_acl_file};
pub use selector::{CATEGORIES, Selector};

pub const DEFAULT_USER: &str = "default";

/// An ACL user. Client actors share it with the DB, so that they can check a request as they queue
/// it.
pub struct User {
    pub name: String,
    /// True if the rules allow everything. Most requests then skip the lock on `rules`.
    is_unrestricted: AtomicBool,
    rules: RwLock<Rules>,
}

impl User {
    pub fn new(name: &str, rules: Rules) -> Arc<Self> {
        let is_unrestricted = rules.is_unrestricted().into();
        Arc::new(Self { name: name.into(), is_unrestricted, rules: rules.into() })
    }

    pub fn rules(&self) -> RwLockReadGuard<'_, Rules> {
        self.rules.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_rules(&self, rules: Rules) {
        let mut held = self.rules.write().unwrap_or_else(PoisonError::into_inner);
        self.is_unrestricted.store(rules.is_unrestricted(), Relaxed);
        *held = rules;
    }

    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted.load(Relaxed)
    }

    pub fn check(&self, command: &'static Command, args: Args) -> Result<(), Denial> {
        if self.is_unrestricted() || command.is(Flags::NO_AUTH) {
            return Ok(());
        }
        if !command.is(Flags::GUARD) {
            return self.rules().check(command, args);
        }
        if !self.rules().selectors().any(|selector| selector.allows(command, args)) {
            return Err(Denial::of_command(command));
        }
        let inner = &args[3..];
        let commands = self.rules().root.table();
        match commands.resolve(inner.iter().copied()) {
            Ok(command) if !command.is(Flags::GUARD) => self.rules().check(command, inner),
            _ => Ok(()),
        }
    }

    /// Whether one selector allows the command, and lets it read every key.
    pub fn reads_all_keys(&self, command: &Command, args: Args) -> bool {
        self.rules()
            .selectors()
            .any(|selector| selector.reads_all_keys() && selector.check(command, args).is_ok())
    }

    /// Formats the user as a line of an ACL file.
    pub fn describe(&self) -> Vec<u8> {
        [b"user ", self.name.as_bytes(), b" ", &self.rules().describe()].concat()
    }
}

/// Why a request was denied. If several selectors deny it, the greatest reason is reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Command,
    Key,
    Auth,
    Channel,
}

#[derive(Clone)]
pub struct Denial {
    pub reason: Reason,
    /// The command's name, the key or the channel.
    pub object: Blob,
    /// The index of `object` among the arguments.
    index: usize,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["command", "key", "auth", "channel"][self as usize]
    }
}

impl Denial {
    pub fn of_login() -> Self {
        Self { reason: Reason::Auth, object: Blob::new(b"AUTH"), index: 0 }
    }

    fn of_command(command: &Command) -> Self {
        Self { reason: Reason::Command, object: Blob::new(command.name.as_bytes()), index: 0 }
    }

    /// Returns the detailed message, which names the user and the denied command, key or channel.
    pub fn explain(&self, user: &User) -> Error {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let lead = format!("User {} has no permissions to {verb} the '", user.name);
        Error::quoting(&lead, &self.object, &format!("' {}", self.reason.name()))
    }

    pub fn error(&self, user: &User) -> Error {
        match self.reason {
            Reason::Command => Error::quoting("NOPERM ", self.explain(user).as_ref(), ""),
            reason => format!("NOPERM No permissions to access a {}", reason.name()).into(),
        }
    }

    /// Returns EXEC's error for a command that was allowed when it was queued, but is denied now.
    pub fn exec_error(&self) -> Error {
        let cause = match self.reason {
            Reason::Command => "execute the command or subcommand",
            Reason::Channel => "access one of the channels used as arguments",
            Reason::Key | Reason::Auth => "touch the specified keys",
        };
        format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission \
             to {cause}"
        )
        .into()
    }
}

pub struct Acl {
    commands: &'static CommandTable,
    pub default: Arc<User>,
    /// Every user, including `default`.
    pub users: BTreeMap<String, Arc<User>>,
    pub log: DenialLog,
}

impl Acl {
    pub fn new(commands: &'static CommandTable, settings: &Settings) -> Self {
        let default =
            User::new(DEFAULT_USER, Rules::of_default_user(commands, settings.requirepass));
        let users = [(DEFAULT_USER.into(), Arc::clone(&default))].into();
        Self { commands, default, users, log: DenialLog::default() }
    }

    pub fn find(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.users.get(str::from_utf8(name).ok()?)
    }

    /// Creates or updates a user. Connections that are logged in as that user get the new rules at
    /// once.
    pub fn set(&mut self, name: &str, rules: Rules) {
        match self.users.get(name) {
            Some(user) => user.set_rules(rules),
            None => _ = self.users.insert(name.into(), User::new(name, rules)),
        }
    }

    /// Replaces all users with these. If `default` is not among them, it gets its initial rules. If
    /// it has `nopass` and `requirepass` is set, `requirepass` wins.
    pub fn replace(&mut self, mut users: BTreeMap<String, Rules>, settings: &Settings) {
        let default = Rules::of_default_user(self.commands, settings.requirepass);
        let default = users.entry(DEFAULT_USER.into()).or_insert(default);
        match settings.requirepass {
            Some(password) if default.takes_any_password => {
                tracing::warn!("the user 'default' has 'nopass', which 'requirepass' overrules");
                default.require(Some(password));
            }
            Some(password) if default.is_enabled && !default.passwords.contains(&password) => {
                tracing::warn!("'requirepass' is ignored: the user 'default' has rules of its own");
            }
            _ => {}
        }
        self.users.retain(|name, _| users.contains_key(name));
        users.into_iter().for_each(|(name, rules)| self.set(&name, rules));
    }

    /// Refuses the users of an ACL file that has lost what protected the server: one that is empty,
    /// or that no longer has `default` although a login is required now.
    pub fn check_file(
        &self,
        users: &BTreeMap<String, Rules>,
        settings: &Settings,
    ) -> Result<(), &'static str> {
        let opens = settings.requirepass.is_none() && !users.contains_key(DEFAULT_USER);
        if opens && (users.is_empty() || self.requires_login()) {
            return Err("it lacks the user 'default', so anyone could log in; to allow that, add \
                        'user default on nopass ~* &* +@all'");
        }
        Ok(())
    }

    /// Formats the users as values of the `user` setting. `default` is omitted if its rules are
    /// exactly those that `requirepass` implies.
    pub fn setting_lines(&self, settings: &Settings) -> Vec<String> {
        let implied =
            User::new(DEFAULT_USER, Rules::of_default_user(self.commands, settings.requirepass))
                .describe();
        let records =
            self.users.values().map(|user| user.describe()).filter(|record| *record != implied);
        let line = |record: Vec<u8>| {
            record.split(|byte| *byte == b' ').skip(1).map(quote_word).collect::<Vec<_>>().join(" ")
        };
        records.map(line).collect()
    }

    /// Whether a connection must log in first.
    pub fn requires_login(&self) -> bool {
        let rules = self.default.rules();
        !rules.is_enabled || !rules.takes_any_password
    }
}
