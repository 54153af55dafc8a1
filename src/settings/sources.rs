//! Reads directives from a file, in redis.conf syntax or TOML.

use std::path::Path;

use config::{ConfigError, File, FileFormat, Source, Value};
use tuttidb_engine::settings::HASHED;
use tuttidb_proto::split_words;

use super::directive::Directive;
use super::text;
use super::typed::{self, Base};

pub fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

pub fn file(path: &Path) -> Result<Vec<Directive>, String> {
    parse(path, &text::read(path)?)
}

/// The directives that the file at `path` would give if it held `text`.
pub fn parse(path: &Path, text: &str) -> Result<Vec<Directive>, String> {
    if is_toml(path) { toml(path, text) } else { redis_conf(path, text) }
}

fn redis_conf(path: &Path, text: &str) -> Result<Vec<Directive>, String> {
    let lines = text.lines().map(str::trim).zip(1..);
    let directive = |(line, number): (&str, usize)| {
        let origin = format!("{}, line {number}", path.display());
        let mut words = conf_words(line).map_err(|cause| format!("{origin}: {cause}"))?;
        let name = words.remove(0);
        // CONFIG REWRITE writes a hash as two words, so that Redis cannot take it for the password.
        if name.eq_ignore_ascii_case("requirepass")
            && words.first().is_some_and(|word| word == HASHED)
        {
            words = vec![words.concat()];
        }
        Ok(Directive { name, words, origin })
    };
    lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')).map(directive).collect()
}

/// The words of a line that is not blank.
pub fn conf_words(line: &str) -> Result<Vec<String>, String> {
    text::check_decoded(line)?;
    let words = split_words(line.as_bytes()).ok_or("unbalanced quotes")?;
    let words = words.into_iter().map(String::from_utf8).collect::<Result<_, _>>();
    words.map_err(|_| "a value must be UTF-8".into())
}

fn toml(path: &Path, text: &str) -> Result<Vec<Directive>, String> {
    let table = File::from_str(text, FileFormat::Toml).collect();
    let table =
        table.map_err(|error| format!("{}: {}", path.display(), without_excerpt(&error)))?;
    let directive = |(name, value): (String, Value)| {
        let line = find_key(text, &name);
        let origin = match line {
            Some((number, _)) => format!("{}, line {number}", path.display()),
            None => path.display().to_string(),
        };
        let locate = |cause: String| format!("{origin}: {cause}");
        // TOML allows only one key per setting, so CONFIG REWRITE could not override an included
        // file.
        if name.eq_ignore_ascii_case("include") {
            return Err(locate("'include' needs a file in redis.conf syntax".into()));
        }
        let prefix = line.and_then(|(_, written)| written.get(..2));
        let base = if matches!(prefix, Some("0b" | "0o" | "0x")) { Base::Other } else { Base::Ten };
        let words = typed::words(&name, value, base).map_err(locate)?;
        text::check_decoded(&words.concat()).map_err(locate)?;
        Ok(Directive { name, words, origin })
    };
    table.into_iter().map(directive).collect()
}

/// A syntax error on one line. The parser quotes the faulty line, which may hold a password.
fn without_excerpt(error: &ConfigError) -> String {
    let is_excerpt =
        |line: &str| line.trim_start_matches(|c| matches!(c, ' ' | '0'..='9')).starts_with('|');
    let text = error.to_string();
    text.lines().filter(|line| !line.is_empty() && !is_excerpt(line)).collect::<Vec<_>>().join(": ")
}

/// The number of the line that sets a key, and how the value is written there. `config` keeps neither.
fn find_key<'a>(text: &'a str, name: &str) -> Option<(usize, &'a str)> {
    text.lines().zip(1..).find_map(|(line, number)| {
        let (key, value) = line.split_once(['=', '.', ']'])?;
        (key.trim().trim_matches(['"', '\'', '[']) == name).then_some((number, value.trim_start()))
    })
}
