//! Reads directives from redis.conf, from TOML and from the environment.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

use config::{FileFormat, Source};
use serde::Deserialize;
use tuttidb_proto::split_words;

use super::layer::{self, Directive};
use super::text;

/// How many files one may include, at any depth. This also ends a cycle.
const MAX_INCLUDES: usize = 64;
const PREFIX: &str = "TUTTIDB_";

/// A value in a format that has types of its own.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, an integer, a boolean or a list of those")]
pub enum Written {
    Bool(bool),
    Int(i64),
    Text(String),
    List(Vec<Written>),
}

impl Written {
    pub fn into_words(self) -> Vec<String> {
        match self {
            Self::Bool(value) => vec![if value { "yes" } else { "no" }.into()],
            Self::Int(value) => vec![value.to_string()],
            Self::Text(text) => vec![text],
            Self::List(items) if items.is_empty() => vec![String::new()],
            Self::List(items) => items.into_iter().flat_map(Self::into_words).collect(),
        }
    }
}

pub fn is_toml(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
}

pub fn file(path: &Path) -> Result<Vec<Directive>, String> {
    if is_toml(path) {
        return toml(path);
    }
    let mut directives = Vec::new();
    redis_conf(path, &mut directives, &mut 0)?;
    Ok(directives)
}

fn redis_conf(
    path: &Path,
    directives: &mut Vec<Directive>,
    includes: &mut usize,
) -> Result<(), String> {
    for (line, number) in text::read(path)?.lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let origin = format!("{}, line {number}", path.display());
        let locate = |cause: String| format!("{origin}: {cause}");
        let mut words = conf_words(line).map_err(locate)?;
        let name = words.remove(0);
        match &words[..] {
            _ if !name.eq_ignore_ascii_case("include") => {
                directives.push(Directive { name, words, origin })
            }
            [_] if *includes == MAX_INCLUDES => return Err(locate("too many includes".into())),
            [included] => {
                *includes += 1;
                let included = Path::new(included);
                included
                    .metadata()
                    .map_err(|error| locate(format!("{}: {error}", included.display())))?;
                redis_conf(included, directives, includes)?;
            }
            _ => return Err(locate("'include' takes one value".into())),
        }
    }
    Ok(())
}

/// The words of a line that is not blank.
pub fn conf_words(line: &str) -> Result<Vec<String>, String> {
    text::check_decoded(line)?;
    let words = split_words(line.as_bytes()).ok_or("unbalanced quotes")?;
    let words = words.into_iter().map(String::from_utf8).collect::<Result<_, _>>();
    words.map_err(|_| "a value must be UTF-8".into())
}

fn toml(path: &Path) -> Result<Vec<Directive>, String> {
    let text = text::read(path)?;
    let table = config::File::from_str(&text, FileFormat::Toml).collect().map_err(|error| {
        // The parser draws the line and a caret between its first line and its last.
        let report = error.to_string();
        let mut lines = report.lines();
        format!(
            "{}: {}: {}",
            path.display(),
            lines.next().unwrap_or_default(),
            lines.last().unwrap_or_default()
        )
    })?;
    let directive = |(name, value): (String, config::Value)| {
        let defines = |line: &str| {
            let rest = line.trim_start_matches([' ', '\t', '"', '\'', '[']).strip_prefix(&name);
            rest.is_some_and(|rest| rest.starts_with([' ', '\t', '"', '\'', '=', ']', '.']))
        };
        let origin =
            format!("{}, line {}", path.display(), text.lines().position(defines).unwrap_or(0) + 1);
        let written = value.try_deserialize::<Written>();
        let words = written.map_err(|error| format!("{origin}: '{name}': {error}"))?.into_words();
        text::check_decoded(&words.concat()).map_err(|cause| format!("{origin}: {cause}"))?;
        Ok(Directive { name, words, origin })
    };
    table.into_iter().map(directive).collect()
}

/// The directives of `TUTTIDB_*` variables, and the names of those that are no settings.
///
/// Other programs define such variables too, as Kubernetes does for a service of this name. So only
/// one that looks like a misspelt setting is an error.
pub fn environment(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<(Vec<Directive>, BTreeSet<String>), String> {
    let (mut directives, mut ignored) = (Vec::new(), BTreeSet::new());
    for (variable, value) in variables {
        let variable = variable.to_string_lossy().into_owned();
        let Some(name) = variable.strip_prefix(PREFIX) else { continue };
        let name = name.to_lowercase().replace('_', "-");
        let (distance, _) = layer::nearest(&name);
        if distance > 0
            && (distance > 2 || name.len() < 4)
            && layer::Target::find(&name, "").is_err()
        {
            ignored.insert(variable);
            continue;
        }
        let value =
            value.into_string().map_err(|_| format!("{variable}: a value must be UTF-8"))?;
        directives.push(Directive { name, words: vec![value], origin: variable });
    }
    Ok((directives, ignored))
}
