//! One set of permissions: commands, with the keys and channels that they may touch.

use tuttidb_store::glob;
use tuttidb_store::value::Blob;

use super::{Denial, Reason};
use crate::spec::{Access, Args, Command, CommandTable, Flags, foreign};

pub const CATEGORIES: &[&str] = &[
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
];

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";
const SOME_DATABASES: &str = "tuttidb cannot limit a user to some of the databases";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not \
    valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) \
    is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of \
    channels";

#[derive(Clone)]
struct KeyPattern {
    pattern: Blob,
    reads: bool,
    writes: bool,
}

#[derive(Clone)]
pub struct Selector {
    table: &'static CommandTable,
    /// Whether each command is allowed, indexed by the command's id.
    commands: Vec<bool>,
    /// Commands, by id, that are allowed only with a certain first argument.
    first_args: Vec<(usize, Blob)>,
    /// The rules that produced `commands` and `first_args`, starting with `+@all` or `-@all`.
    command_rules: Vec<Vec<u8>>,
    /// `None` allows every key. The same goes for `channels`.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Blob>>,
}

impl Selector {
    pub fn new(table: &'static CommandTable, all_channels: bool) -> Self {
        Self {
            table,
            commands: vec![false; table.all().len()],
            first_args: Vec::new(),
            command_rules: vec![b"-@all".into()],
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub(super) fn table(&self) -> &'static CommandTable {
        self.table
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let lower = rule.to_ascii_lowercase();
        match &lower[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.reset_commands(true),
            b"nocommands" | b"-@all" => self.reset_commands(false),
            // These are Valkey's per-database rules. Here every user may use every database.
            b"alldbs" => {}
            b"resetdbs" | [b'd', b'b', b'=', ..] => return Err(SOME_DATABASES),
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => {
                let channels = self.channels.as_mut().ok_or(AFTER_ALL_CHANNELS)?;
                let pattern = one_word(&rule[1..])?;
                if !channels.contains(&pattern) {
                    channels.push(pattern);
                }
            }
            [sign @ (b'+' | b'-'), name @ ..] => {
                self.change_commands(name, *sign == b'+')?;
                // A rule supersedes earlier rules on the same name, or on its subcommands.
                let is_outdated = |earlier: &[u8]| {
                    matches!(earlier[1..].strip_prefix(name), Some([] | [b'|', ..]))
                };
                self.command_rules.retain(|earlier| !is_outdated(earlier));
                self.command_rules.push(lower);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allows: bool) {
        self.commands.fill(allows);
        self.first_args.clear();
        self.command_rules = vec![if allows { b"+@all" } else { b"-@all" }.into()];
    }

    fn change_commands(&mut self, name: &[u8], allows: bool) -> Result<(), &'static str> {
        let chosen: Vec<&Command> = if let Some(category) = name.strip_prefix(b"@") {
            let Some(category) = CATEGORIES.iter().find(|known| known.as_bytes() == category)
            else {
                return if foreign::is_category(category) { Ok(()) } else { Err(UNKNOWN) };
            };
            self.table
                .all()
                .iter()
                .filter(|command| command.categories().any(|own| own == *category))
                .collect()
        } else if let Some(command) = self.table.find(name) {
            self.table.subcommands(command).chain([command]).collect()
        } else {
            let result = if allows { self.allow_first_arg(name) } else { Err(UNKNOWN) };
            // Nobody can run a command that tuttidb lacks, so a rule on one is stored but has no
            // effect.
            return if foreign::is_command(name) { Ok(()) } else { result };
        };
        for command in chosen {
            self.commands[command.id] = allows;
            self.first_args.retain(|(id, _)| *id != command.id);
        }
        Ok(())
    }

    fn allow_first_arg(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let bar = rule.iter().rposition(|byte| *byte == b'|').ok_or(UNKNOWN)?;
        let (command, arg) = (self.table.find(&rule[..bar]).ok_or(UNKNOWN)?, &rule[bar + 1..]);
        match arg {
            _ if command.is_subcommand() => {
                return Err("Allowing first-arg of a subcommand is not supported");
            }
            [] => return Err(SYNTAX),
            _ if command.is_container => return Err(UNKNOWN),
            _ => self.first_args.push((command.id, one_word(arg)?)),
        }
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(AFTER_ALL_KEYS)?;
        let tilde = rule.iter().position(|byte| *byte == b'~').ok_or(SYNTAX)?;
        let letters = rule.get(1..tilde).unwrap_or(b"rw").to_ascii_lowercase();
        if letters.is_empty() || letters.iter().any(|letter| !b"rw".contains(letter)) {
            return Err(SYNTAX);
        }
        let (pattern, reads, writes) =
            (one_word(&rule[tilde + 1..])?, letters.contains(&b'r'), letters.contains(&b'w'));
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => {
                (known.reads, known.writes) = (known.reads || reads, known.writes || writes)
            }
            None => keys.push(KeyPattern { pattern, reads, writes }),
        }
        Ok(())
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && !self.commands.contains(&false)
    }

    /// Whether the command itself is allowed, whatever its keys and channels.
    pub fn allows(&self, command: &Command, args: Args) -> bool {
        let is_first =
            |arg: &[u8]| args.get(1).is_some_and(|first| first.eq_ignore_ascii_case(arg));
        self.commands[command.id]
            || self.first_args.iter().any(|(id, arg)| *id == command.id && is_first(arg))
    }

    pub fn reads_all_keys(&self) -> bool {
        self.keys
            .as_ref()
            .is_none_or(|keys| keys.iter().any(|key| key.reads && *key.pattern == *b"*"))
    }

    /// Whether the channel is allowed. A PSUBSCRIBE pattern must equal an allowed pattern exactly.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let allows =
            |own: &Blob| if is_pattern { **own == *channel } else { glob::matches(own, channel) };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(allows))
    }

    fn allows_key(&self, key: &[u8], access: Access) -> bool {
        let reads = access.contains(Access::ACCESS);
        let writes = access.intersects(Access::INSERT | Access::UPDATE | Access::DELETE);
        let allows = |own: &KeyPattern| {
            own.reads >= reads && own.writes >= writes && glob::matches(&own.pattern, key)
        };
        access.contains(Access::NOT_KEY)
            || self.keys.as_ref().is_none_or(|keys| keys.iter().any(allows))
    }

    pub fn check(&self, command: &Command, args: Args) -> Result<(), Denial> {
        let deny =
            |reason, index: usize| Err(Denial { reason, object: Blob::new(args[index]), index });
        // TX.ONCE is in `@transaction`, which must not let a read-only user create keys.
        let writes_otherwise = || {
            let is_write = |row: &Command| row.is(Flags::WRITE) && !row.is(Flags::ONCE);
            self.table.all().iter().any(|row| is_write(row) && self.commands[row.id])
        };
        if !self.allows(command, args) || (command.is(Flags::ONCE) && !writes_otherwise()) {
            return Err(Denial::of_command(command));
        }
        // If the keys cannot be located, none is checked: such a command fails before it touches a
        // key.
        // The key of TX.ATOMIC or TX.DURABLE only routes the transaction.
        let only_routes = command.is(Flags::ATOMIC | Flags::DURABLE) && !command.is(Flags::GUARD);
        let keys = self.table.find_keys(command, args).filter(|_| !only_routes);
        for (index, access) in keys.into_iter().flatten() {
            if !self.allows_key(args[index], access) {
                return deny(Reason::Key, index);
            }
        }
        let mut channels = if command.is(Flags::LISTENS) {
            1..args.len()
        } else if command.flags.contains(Flags::PUBSUB | Flags::MAY_WRITE) {
            1..2
        } else {
            0..0
        };
        let is_pattern = command.is(Flags::PATTERNS);
        let denied = channels.find(|index| !self.allows_channel(args[*index], is_pattern));
        denied.map_or(Ok(()), |index| deny(Reason::Channel, index))
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        self.command_rules.join(&b' ')
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        let Some(keys) = &self.keys else { return b"~*".into() };
        let describe = |key: &KeyPattern| {
            let lead = if !key.writes {
                "%R~"
            } else if !key.reads {
                "%W~"
            } else {
                "~"
            };
            [lead.as_bytes(), &key.pattern].concat()
        };
        // Put `~*` last, because the parser rejects any pattern that follows it.
        let is_all = |key: &&KeyPattern| key.reads && key.writes && *key.pattern == *b"*";
        let keys = keys.iter().filter(|key| !is_all(key)).chain(keys.iter().find(is_all));
        keys.map(describe).collect::<Vec<_>>().join(&b' ')
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        let Some(channels) = &self.channels else { return b"&*".into() };
        channels.iter().map(|channel| [b"&", &**channel].concat()).collect::<Vec<_>>().join(&b' ')
    }

    pub fn describe(&self) -> Vec<u8> {
        let reset = self.channels.as_ref().map(|_| b"resetchannels".to_vec()).unwrap_or_default();
        let mut parts =
            vec![self.describe_keys(), reset, self.describe_channels(), self.describe_commands()];
        parts.retain(|part| !part.is_empty());
        parts.join(&b' ')
    }
}

/// Rejects whitespace and NUL, which would split the rule in two when the user is written to a
/// file.
fn one_word(text: &[u8]) -> Result<Blob, &'static str> {
    let breaks = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b);
    if text.iter().any(breaks) { Err(SYNTAX) } else { Ok(Blob::new(text)) }
}
