//! A user's passwords and selectors, and the parser for ACL rules.

use std::collections::BTreeMap;

use super::Denial;
use super::selector::{SYNTAX, Selector};
use crate::settings::{EMPTY_PASSWORD, PasswordHash};
use crate::spec::{Args, Command, CommandTable};

#[derive(Clone)]
pub struct Rules {
    pub is_enabled: bool,
    pub takes_any_password: bool,
    /// Stored only so that ACL commands can show it. Every payload is checked regardless.
    sanitizes: bool,
    pub passwords: Vec<PasswordHash>,
    pub root: Selector,
    pub others: Vec<Selector>,
}

impl Rules {
    /// Returns the rules of a new user. `all_channels` is the value of `acl-pubsub-default`.
    pub fn new(commands: &'static CommandTable, all_channels: bool) -> Self {
        let (root, passwords, others) =
            (Selector::new(commands, all_channels), Vec::new(), Vec::new());
        Self {
            is_enabled: false,
            takes_any_password: false,
            sanitizes: true,
            passwords,
            root,
            others,
        }
    }

    pub fn of_default_user(
        commands: &'static CommandTable,
        password: Option<PasswordHash>,
    ) -> Self {
        let mut rules = Self::new(commands, true);
        rules.apply_all(&[b"on", b"~*", b"+@all"], true).expect("valid rules");
        rules.require(password);
        rules
    }

    /// Makes this the user's only password. `None` means `nopass`.
    pub fn require(&mut self, password: Option<PasswordHash>) {
        self.takes_any_password = password.is_none();
        self.passwords = password.into_iter().collect();
    }

    /// Applies ACL rules in order. An error quotes the failing rule, but never a password.
    pub fn apply_all(&mut self, words: Args, all_channels: bool) -> Result<(), String> {
        let mut words = words.iter();
        while let Some(first) = words.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unmatched = || {
                    let start = String::from_utf8_lossy(first);
                    format!("Unmatched parenthesis in acl selector starting at '{start}'.")
                };
                rule.push(b' ');
                rule.extend(*words.next().ok_or_else(unmatched)?);
            }
            self.apply(&rule, all_channels).map_err(|cause| {
                let shown = match rule.iter().position(|byte| b"<>".contains(byte)) {
                    Some(sign) if sign == 0 || b"( ".contains(&rule[sign - 1]) => {
                        &[&rule[..=sign], b"(redacted)"].concat()
                    }
                    _ => &rule,
                };
                format!(
                    "Error in ACL SETUSER modifier '{}': {cause}",
                    String::from_utf8_lossy(shown)
                )
            })?;
        }
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool) -> Result<(), &'static str> {
        const BAD_HASH: &str = "The password hash must be exactly 64 characters and contain only \
            lowercase hexadecimal characters";
        const NO_SUCH_PASSWORD: &str =
            "The password you are trying to remove from the user does not exist";
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"sanitize-payload" => self.sanitizes = true,
            b"skip-sanitize-payload" => self.sanitizes = false,
            b"nopass" => self.require(None),
            b"resetpass" => (self.takes_any_password, self.passwords) = (false, Vec::new()),
            b"clearselectors" => self.others.clear(),
            b"reset" => *self = Self::new(self.root.table(), all_channels),
            [sign @ (b'>' | b'<' | b'#' | b'!'), ..] => {
                let hash = match sign {
                    b'>' | b'<' => PasswordHash::of(&rule[1..]),
                    _ => PasswordHash::from_hex(&rule[1..]).ok_or(BAD_HASH)?,
                };
                match (
                    matches!(sign, b'>' | b'#'),
                    self.passwords.iter().position(|own| *own == hash),
                ) {
                    (true, Some(_)) => {}
                    (true, None) => {
                        self.passwords.push(hash);
                        self.takes_any_password = false;
                    }
                    (false, index) => _ = self.passwords.remove(index.ok_or(NO_SUCH_PASSWORD)?),
                }
            }
            [b'(', .., b')'] => {
                let mut selector = Selector::new(self.root.table(), all_channels);
                for rule in words(&rule[1..rule.len() - 1]) {
                    // In an ACL file this `)` would close the selector early, and the remaining
                    // rules would apply to the root selector.
                    if rule.ends_with(b")") {
                        return Err(SYNTAX);
                    }
                    selector.apply(rule)?;
                }
                self.others.push(selector);
            }
            [b'(', ..] => return Err(SYNTAX),
            _ => self.root.apply(rule)?,
        }
        Ok(())
    }

    /// Returns true if the user may log in with this password. The comparison takes constant time.
    pub fn accepts(&self, password: &PasswordHash) -> bool {
        let matches = self.passwords.iter().fold(false, |any, own| any | own.matches(password));
        self.is_enabled && (self.takes_any_password || matches)
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.others)
    }

    pub fn is_unrestricted(&self) -> bool {
        self.root.is_unrestricted()
    }

    /// Succeeds if a single selector allows the command together with all its keys and channels.
    pub fn check(&self, command: &Command, args: Args) -> Result<(), Denial> {
        let mut denials = Vec::new();
        for selector in self.selectors() {
            let Err(denial) = selector.check(command, args) else { return Ok(()) };
            denials.push(denial);
        }
        denials.into_iter().max_by_key(|denial| (denial.reason, denial.index)).map_or(Ok(()), Err)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.takes_any_password.then_some("nopass"));
        flags.push(if self.sanitizes { "sanitize-payload" } else { "skip-sanitize-payload" });
        flags
    }

    pub fn describe(&self) -> Vec<u8> {
        let mut parts: Vec<Vec<u8>> = self.flags().into_iter().map(Vec::from).collect();
        parts.extend(self.passwords.iter().map(|hash| format!("#{}", hash.hex()).into()));
        parts.push(self.root.describe());
        parts.extend(self.others.iter().map(|other| [b"(", &other.describe()[..], b")"].concat()));
        parts.join(&b' ')
    }
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Parses an ACL file into each user's rules. An error carries its line number.
pub fn parse_acl_file(
    commands: &'static CommandTable,
    text: &[u8],
    all_channels: bool,
) -> Result<BTreeMap<String, Rules>, (usize, String)> {
    let mut users = BTreeMap::new();
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    for (line, number) in text.split(|byte| *byte == b'\n').zip(1..) {
        let (name, rest) = match &words(line).collect::<Vec<_>>()[..] {
            [] | [[b'#', ..], ..] => continue,
            [b"user", name, rest @ ..] => (str::from_utf8(name), rest.to_vec()),
            _ => return Err((number, "a line should start with 'user' and a name".into())),
        };
        let name = name.map_err(|_| (number, "a user's name must be UTF-8".into()))?;
        if rest.contains(&&b">"[..]) {
            return Err((number, EMPTY_PASSWORD.into()));
        }
        let mut rules = Rules::new(commands, all_channels);
        rules.apply_all(&rest, all_channels).map_err(|cause| (number, cause))?;
        if users.insert(name.to_owned(), rules).is_some() {
            return Err((number, format!("Duplicate user '{name}' found")));
        }
    }
    Ok(users)
}
