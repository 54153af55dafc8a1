//! A directive is one setting as a file, a variable or a flag gives it. This module also resolves
//! its name.

use tuttidb_engine::settings::foreign::Foreign;
use tuttidb_engine::settings::{self as declared, Setting, Shape};
use tuttidb_proto::quote_word;

pub struct Directive {
    pub name: String,
    pub words: Vec<String>,
    /// Where the directive came from, for error messages. Empty if the host program gave it.
    pub origin: String,
}

impl Directive {
    /// The words as one value.
    pub fn value(&self) -> String {
        let words = &self.words;
        if find(&self.name).is_none_or(|setting| setting.shape != Shape::Records) {
            words.join(" ")
        } else if words.iter().all(|word| word.is_empty() || word.contains([' ', '\t'])) {
            // A record's name has no space, so each of these words is a whole record, as TOML or a
            // variable gives it.
            words.join("\n")
        } else {
            words.iter().map(|word| quote_word(word.as_bytes())).collect::<Vec<_>>().join(" ")
        }
    }

    /// Puts the origin in front of a message.
    pub fn locate(&self, message: &str) -> String {
        if self.origin.is_empty() { message.into() } else { format!("{}: {message}", self.origin) }
    }
}

/// The setting with this name, which may have `_` for `-`.
pub fn find(name: &str) -> Option<&'static Setting> {
    Setting::find(&name.replace('_', "-"))
}

pub enum Target {
    Setting(&'static Setting),
    Ignored(String),
}

impl Target {
    pub fn find(given: &str, value: &str) -> Result<Self, String> {
        let name = given.to_lowercase().replace('_', "-");
        if let Some(setting) = Setting::find(&name) {
            return Ok(Self::Setting(setting));
        }
        match Foreign::find(&name) {
            Some(Foreign::Unsafe { harmless })
                if harmless.is_none_or(|ok| !ok.eq_ignore_ascii_case(value)) =>
            {
                Err(format!("'{name}' is not supported, and to ignore it would not be safe"))
            }
            Some(_) => Ok(Self::Ignored(name)),
            None => {
                // After `requirepass=` comes a password.
                let given = given.split_inclusive(['=', ':']).next().unwrap_or_default();
                let shown: String = given.escape_debug().take(64).collect();
                let name = given.to_lowercase().replace('_', "-");
                Err(format!("unknown setting '{shown}'; did you mean '{}'?", nearest(&name).1))
            }
        }
    }
}

/// Returns the edit distance to the known name that is most like `name`, and that name.
pub fn nearest(name: &str) -> (usize, String) {
    let name: String = name.chars().take(64).collect();
    let names =
        declared::ALL.iter().map(Setting::name).chain(Foreign::all().map(|(name, _)| name.into()));
    let distances = names.map(|known| (strsim::osa_distance(&name, &known), known));
    distances.min_by_key(|(distance, _)| *distance).unwrap_or_default()
}
