//! Checks what one source says, and offers it to `config` under the settings' own names.

use config::{ConfigError, Map, Source, Value};
use tuttidb_engine::settings::foreign::Foreign;
use tuttidb_engine::settings::{self as declared, Setting, Shape};
use tuttidb_proto::quote_word;

/// One setting as a source gives it.
pub struct Directive {
    pub name: String,
    pub words: Vec<String>,
    /// Where it stands, for errors.
    pub origin: String,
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
                let shown: String = given.escape_debug().take(64).collect();
                Err(format!("unknown setting '{shown}'; did you mean '{}'?", nearest(&name).1))
            }
        }
    }
}

/// The known name that is most like `name`, after the number of edits between them.
pub fn nearest(name: &str) -> (usize, String) {
    let name: String = name.chars().take(64).collect();
    let names =
        declared::ALL.iter().map(Setting::name).chain(Foreign::all().map(|(name, _)| name.into()));
    let distances = names.map(|known| (strsim::osa_distance(&name, &known), known));
    distances.min_by_key(|(distance, _)| *distance).unwrap_or_default()
}

/// The words of one directive as one value.
pub fn join(name: &str, words: &[String]) -> String {
    match words {
        _ if Setting::find(name).is_none_or(|setting| setting.shape != Shape::Records) => {
            words.join(" ")
        }
        // A record starts with a name, so these are whole records, as TOML or a variable gives them.
        [first, ..] if first.is_empty() || first.contains(' ') => words.join("\n"),
        _ => words.iter().map(|word| quote_word(word.as_bytes())).collect::<Vec<_>>().join(" "),
    }
}

pub fn assign(
    setting: &Setting,
    values: &mut declared::Settings,
    value: &str,
) -> Result<(), String> {
    (setting.set)(values, value).map_err(|cause| format!("'{}': {cause}", setting.name()))
}

#[derive(Clone, Debug, Default)]
pub struct Layer(Map<String, String>);

impl Layer {
    pub fn new(directives: Vec<Directive>) -> Result<Self, String> {
        let (mut layer, mut scratch) = (Self::default(), declared::Settings::default());
        for directive in directives {
            let added = layer.add(&directive, &mut scratch);
            added.map_err(|cause| format!("{}: {cause}", directive.origin))?;
        }
        Ok(layer)
    }

    fn add(
        &mut self,
        directive: &Directive,
        scratch: &mut declared::Settings,
    ) -> Result<(), String> {
        let mut value = join(&directive.name, &directive.words);
        let name = match Target::find(&directive.name, &value)? {
            Target::Ignored(name) => name,
            Target::Setting(setting) => {
                let name = setting.name();
                match (setting.shape, directive.words.len()) {
                    (_, 0) => return Err(format!("'{name}' needs a value")),
                    (Shape::Word, 2..) => return Err(format!("'{name}' takes one value")),
                    _ => assign(setting, scratch, &value)?,
                }
                match (self.0.get(&name).filter(|_| !value.is_empty()), setting.shape) {
                    (Some(earlier), Shape::Lines) => value = format!("{earlier} {value}"),
                    (Some(earlier), Shape::Records) => value = format!("{earlier}\n{value}"),
                    _ => {}
                }
                name
            }
        };
        self.0.insert(name, value);
        Ok(())
    }
}

impl Source for Layer {
    fn clone_into_box(&self) -> Box<dyn Source + Send + Sync> {
        Box::new(self.clone())
    }

    fn collect(&self) -> Result<Map<String, Value>, ConfigError> {
        Ok(self.0.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect())
    }
}
