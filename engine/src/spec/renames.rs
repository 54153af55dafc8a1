//! The names that `rename-command` has changed.
//!
//! A request gets its command's original name back as it comes in. Handlers, ACL rules, the AOF and
//! replicas see only original names.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use tuttidb_store::error::Error;

use super::table::unknown_command;
use super::{Command, CommandTable, Flags, foreign};
use crate::settings::Rename;

/// The index of the inner command's name among the words of TX.REQUIRE.
const INNER: usize = 3;

#[derive(Clone)]
pub struct Renames {
    commands: &'static CommandTable,
    /// Maps each affected name, in lower case, to the original name of the command that it now
    /// calls. `None` means that the name calls nothing.
    changed: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

/// The error for a request that uses a name which `rename-command` has removed.
pub struct Hidden {
    /// The command that had the name, or TX.REQUIRE if the name is that of its inner command.
    pub command: Option<&'static Command>,
    pub error: Error,
}

impl Renames {
    pub fn none(commands: &'static CommandTable) -> Self {
        Self { commands, changed: BTreeMap::new() }
    }

    /// Applies the lines of `rename-command` in order.
    pub fn new(commands: &'static CommandTable, lines: &[Rename]) -> Result<Self, String> {
        let mut renames = Self::none(commands);
        lines.iter().try_for_each(|line| renames.add(line.old.clone(), line.new.clone()))?;
        Ok(renames)
    }

    pub fn commands(&self) -> &'static CommandTable {
        self.commands
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty()
    }

    /// Gives the command that is now called `old` the name `new`. An empty one disables it.
    fn add(&mut self, old: Vec<u8>, new: Vec<u8>) -> Result<(), String> {
        let find = |name: &[u8]| self.commands.find(name);
        let is_declared = |name: &[u8]| find(name).is_some() || foreign::is_command(name);
        let shown = old.escape_ascii();
        if old.contains(&b'|') || new.contains(&b'|') {
            return Err("a subcommand cannot be renamed; use an ACL rule".into());
        }
        let Some(original) = self.original(&old).filter(|name| is_declared(name)) else {
            let is_disabled = is_declared(&old) && !self.is_callable(&old);
            let unknown = format!("there is no command '{shown}'");
            return if is_disabled && new.is_empty() { Ok(()) } else { Err(unknown) };
        };
        let original = original.to_vec();
        if new != old && self.original(&new).is_some_and(|name| name != new || find(name).is_some())
        {
            return Err(format!("the new name of '{shown}' is that of another command"));
        }
        self.changed.insert(old, None);
        if !new.is_empty() {
            self.changed.insert(new, Some(original));
        }
        Ok(())
    }

    /// Returns the original name for a name that a client sent, or `None` if that name was removed.
    #[inline]
    pub fn original<'a>(&'a self, name: &'a [u8]) -> Option<&'a [u8]> {
        let lower: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.changed.get(&*lower).map_or(Some(name), Option::as_deref)
    }

    /// Whether some name still calls the command with this original name.
    fn is_callable(&self, original: &[u8]) -> bool {
        !self.changed.contains_key(original)
            || self.changed.values().flatten().any(|name| name == original)
    }

    pub fn is_disabled(&self, command: &Command) -> bool {
        !self.is_callable(command.name.split('|').next().unwrap_or_default().as_bytes())
    }

    /// The command that a client means by `name` or by `container|name`.
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let bar = name.iter().position(|byte| *byte == b'|').unwrap_or(name.len());
        self.commands.find(&[self.original(&name[..bar])?, &name[bar..]].concat())
    }

    /// Returns a request's words with the original command name restored. The inner command of
    /// TX.REQUIRE is restored too.
    pub fn restore<'a>(
        &'a self,
        words: impl IntoIterator<Item = &'a [u8]>,
    ) -> Result<SmallVec<[&'a [u8]; 8]>, Hidden> {
        let mut words: SmallVec<[_; 8]> = words.into_iter().collect();
        for place in [0, INNER] {
            let Some(&name) = words.get(place) else { break };
            words[place] = self.original(name).ok_or_else(|| Hidden {
                command: self.commands.find(words[0]),
                error: unknown_command(name, words[place + 1..].iter().copied()),
            })?;
            if !self.commands.find(words[0]).is_some_and(|command| command.is(Flags::GUARD)) {
                break;
            }
        }
        Ok(words)
    }
}
