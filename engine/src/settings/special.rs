//! The value formats that only one setting uses, such as `save` and `user`.

use std::fmt;

use tuttidb_proto::{quote_word, split_words};

use super::format::{Format, Int, Memory, Shape};
use super::{ClientKind, Events, PasswordHash};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

pub struct SaveRules;

impl Format<Vec<SaveRule>> for SaveRules {
    const SHAPE: Shape = Shape::Lines;

    fn parse(&self, text: &str) -> Result<Vec<SaveRule>, String> {
        let rule = |pair: &[&str]| {
            let [seconds, changes] = pair else { return None };
            Some(SaveRule {
                seconds: seconds.parse().ok().filter(|n| *n > 0)?,
                changes: changes.parse().ok()?,
            })
        };
        let words: Vec<&str> = text.split_whitespace().collect();
        words
            .chunks(2)
            .map(rule)
            .collect::<Option<_>>()
            .ok_or_else(|| "Invalid save parameters".into())
    }

    fn render(&self, value: &Vec<SaveRule>) -> String {
        let rules = value.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes));
        rules.collect::<Vec<_>>().join(" ")
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    replica: OutputLimit,
    pubsub: OutputLimit,
}

impl OutputLimits {
    pub fn of(&self, kind: ClientKind) -> OutputLimit {
        match kind {
            ClientKind::Normal | ClientKind::Primary => self.normal,
            ClientKind::Replica => self.replica,
            ClientKind::Pubsub => self.pubsub,
        }
    }
}

pub struct OutputClasses;

impl Format<OutputLimits> for OutputClasses {
    const SHAPE: Shape = Shape::Lines;

    fn parse(&self, text: &str) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, text).map(|()| limits)
    }

    /// The classes that the text leaves out keep their limits.
    fn update(&self, limits: &mut OutputLimits, text: &str) -> Result<(), String> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let (classes, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in classes {
            let limit = match &*class.to_ascii_lowercase() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let parsed =
                (Memory(0).parse(hard), Memory(0).parse(soft), Int(0, i64::MAX).parse(seconds));
            let (Ok(hard), Ok(soft), Ok(soft_seconds)) = parsed else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(())
    }

    fn render(&self, limits: &OutputLimits) -> String {
        let classes =
            [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)];
        classes
            .map(|(class, limit)| {
                format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds)
            })
            .join(" ")
    }
}

/// The value of `maxmemory-clients`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemory {
    Unlimited,
    Bytes(usize),
    /// A percentage of `maxmemory`.
    Percent(usize),
}

pub struct MemoryOrPercent;

impl Format<ClientMemory> for MemoryOrPercent {
    fn parse(&self, text: &str) -> Result<ClientMemory, String> {
        let limit = match text.strip_suffix('%') {
            Some(number) => Int(0, i64::MAX).parse(number).map(ClientMemory::Percent),
            None => Memory(0).parse(text).map(ClientMemory::Bytes),
        };
        match limit.map_err(|_| "argument must be a memory or percent value")? {
            ClientMemory::Bytes(0) | ClientMemory::Percent(0) => Ok(ClientMemory::Unlimited),
            ClientMemory::Percent(101..) => {
                Err("percentage argument must be less or equal to 100".into())
            }
            limit => Ok(limit),
        }
    }

    fn render(&self, limit: &ClientMemory) -> String {
        match limit {
            ClientMemory::Unlimited => "0".into(),
            ClientMemory::Bytes(bytes) => bytes.to_string(),
            ClientMemory::Percent(percent) => format!("{percent}%"),
        }
    }
}

pub struct EventLetters;

impl Format<Events> for EventLetters {
    fn parse(&self, text: &str) -> Result<Events, String> {
        let class = |letter| match Events::LETTERS.find(letter) {
            Some(bit) => Ok(Events::from_bits_retain(1 << bit)),
            None if letter == 'A' => Ok(Events::USUAL),
            // The class of Redis's arrays, which is empty here.
            None if letter == 'a' => Ok(Events::empty()),
            None => Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into()),
        };
        text.chars().map(class).collect()
    }

    fn render(&self, events: &Events) -> String {
        let (lead, rest) = if events.contains(Events::USUAL) {
            ("A", *events - Events::USUAL)
        } else {
            ("", *events)
        };
        let letters = Events::LETTERS.char_indices().filter(|(bit, _)| rest.bits() & 1 << bit != 0);
        lead.chars().chain(letters.map(|(_, letter)| letter)).collect()
    }
}

pub struct Password;

/// The prefix of a `requirepass` that is given as its hash.
pub const HASHED: &str = "sha256:";

impl Format<Option<PasswordHash>> for Password {
    fn parse(&self, text: &str) -> Result<Option<PasswordHash>, String> {
        if text == HASHED {
            return Err(format!("the hash is missing after '{HASHED}'"));
        }
        let hash = text.strip_prefix(HASHED).and_then(|hex| PasswordHash::from_hex(hex.as_bytes()));
        Ok(hash.or_else(|| (!text.is_empty()).then(|| PasswordHash::of(text.as_bytes()))))
    }

    fn render(&self, hash: &Option<PasswordHash>) -> String {
        hash.map(|hash| format!("{HASHED}{}", hash.hex())).unwrap_or_default()
    }
}

/// A password that must be sent to another server, and so cannot be hashed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

pub struct SecretText;

impl Format<Secret> for SecretText {
    fn parse(&self, text: &str) -> Result<Secret, String> {
        Ok(Secret(text.into()))
    }

    fn render(&self, secret: &Secret) -> String {
        secret.0.clone()
    }
}

pub const EMPTY_PASSWORD: &str = "the password after '>' is missing";

pub struct Users;

impl Format<Vec<String>> for Users {
    const SHAPE: Shape = Shape::Records;

    /// Replaces each password with its hash, so that the plain text is never stored.
    fn parse(&self, text: &str) -> Result<Vec<String>, String> {
        let hide = |word: Vec<u8>| match &word[..] {
            [b'>', password @ ..] => format!("#{}", PasswordHash::of(password).hex()),
            [b'<', password @ ..] => format!("!{}", PasswordHash::of(password).hex()),
            _ => quote_word(&word),
        };
        let mut lines = Vec::new();
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let words = split_words(line.as_bytes()).ok_or("unbalanced quotes")?;
            if words.iter().enumerate().any(|(index, word)| would_split(index == 0, word)) {
                return Err("a user's name or pattern cannot be empty or hold a space".into());
            }
            if words.iter().skip(1).any(|word| word == b">") {
                return Err(EMPTY_PASSWORD.into());
            }
            let mut words = words.into_iter();
            let name = words.next().map(|name| quote_word(&name));
            lines.push(name.into_iter().chain(words.map(hide)).collect::<Vec<_>>().join(" "));
        }
        Ok(lines)
    }

    fn render(&self, lines: &Vec<String>) -> String {
        lines.join("\n")
    }
}

/// Returns true if a quoted word would split into extra rules or users once its quotes are removed.
fn would_split(is_name: bool, word: &[u8]) -> bool {
    match word {
        _ if is_name => word.is_empty() || word.iter().any(u8::is_ascii_whitespace),
        [b'>' | b'<', ..] => false,
        [b'~' | b'%' | b'&', ..] => word.iter().any(u8::is_ascii_whitespace),
        _ => word.contains(&b'\n'),
    }
}

/// The name in a line of the `user` setting.
pub fn user_name(line: &str) -> &str {
    line.split(' ').next().unwrap_or_default()
}

pub fn user_record(line: &str) -> Vec<u8> {
    [b"user ", &split_words(line.as_bytes()).unwrap_or_default().join(&b' ')[..], b"\n"].concat()
}

/// One line of `rename-command`. An empty new name disables the command.
#[derive(Clone)]
pub struct Rename {
    pub old: Vec<u8>,
    pub new: Vec<u8>,
}

/// The new name is a secret, like a password.
impl fmt::Debug for Rename {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

pub struct RenameRules;

impl Format<Vec<Rename>> for RenameRules {
    const SHAPE: Shape = Shape::Records;

    fn parse(&self, text: &str) -> Result<Vec<Rename>, String> {
        let mut renames: Vec<Rename> = Vec::new();
        for line in text.lines() {
            match &split_words(line.as_bytes()).ok_or("unbalanced quotes")?[..] {
                [] => {}
                [old, new] => {
                    let (old, new) = (old.to_ascii_lowercase(), new.to_ascii_lowercase());
                    // A file and a flag may both disable the same command.
                    let latest =
                        renames.iter().rfind(|rename| rename.old == old || rename.new == old);
                    if !(new.is_empty() && latest.is_some_and(|rename| rename.new.is_empty())) {
                        renames.push(Rename { old, new });
                    }
                }
                _ => return Err("give a command and its new name, or \"\" to disable it".into()),
            }
        }
        Ok(renames)
    }

    fn render(&self, renames: &Vec<Rename>) -> String {
        let line =
            |rename: &Rename| format!("{} {}", quote_word(&rename.old), quote_word(&rename.new));
        renames.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}

pub struct Primary;

impl Format<Option<(String, u16)>> for Primary {
    const SHAPE: Shape = Shape::Words;

    fn parse(&self, text: &str) -> Result<Option<(String, u16)>, String> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => {
                Ok(None)
            }
            [host, port] => Ok(Some((host.into(), Int(0, 65535).parse(port)?))),
            _ => Err("argument must be a host and a port".into()),
        }
    }

    fn render(&self, primary: &Option<(String, u16)>) -> String {
        primary.as_ref().map(|(host, port)| format!("{host} {port}")).unwrap_or_default()
    }
}
