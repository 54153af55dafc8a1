//! Reads the command line as redis-server does: a file, then `--name value…` for each setting.

use std::ffi::OsString;
use std::path::PathBuf;

use tuttidb_engine::settings::Setting;
use tuttidb_engine::settings::foreign::Foreign;

use super::directive::{self, Directive};
use super::sources::conf_words;

pub struct CommandLine {
    pub file: Option<PathBuf>,
    pub directives: Vec<Directive>,
    /// The positions of the arguments that hold a secret.
    pub secrets: Vec<usize>,
}

pub fn parse(arguments: impl IntoIterator<Item = OsString>) -> Result<CommandLine, String> {
    let mut arguments = arguments.into_iter().enumerate().peekable();
    let file = arguments.next_if(|(_, first)| !first.as_encoded_bytes().starts_with(b"--"));
    let (mut directives, mut secrets) = (Vec::<Directive>::new(), Vec::new());
    for (position, argument) in arguments {
        let not_text = |_| format!("argument {} is not UTF-8", position + 1);
        let argument = argument.into_string().map_err(not_text)?;
        // A value may start with dashes, as a password might, unless it is the name of a setting.
        let awaits_value =
            directives.last().is_some_and(|last| last.words.is_empty() && last.name != "save");
        let flag = argument.strip_prefix("--").filter(|flag| !awaits_value || is_directive(flag));
        match (flag, directives.last_mut()) {
            (Some(flag), _) => directives.push(directive(flag)?),
            (None, Some(last)) => last.words.push(argument),
            (None, None) => return Err(format!("unexpected argument '{argument}'; see --help")),
        }
        let setting = directives.last().filter(|last| !last.words.is_empty());
        if setting.and_then(|last| directive::find(&last.name)).is_some_and(Setting::is_secret) {
            secrets.push(position);
        }
    }
    for bare_save in
        directives.iter_mut().filter(|flag| flag.name == "save" && flag.words.is_empty())
    {
        bare_save.words.push(String::new());
    }
    Ok(CommandLine { file: file.map(|(_, path)| path.into()), directives, secrets })
}

/// When the shell drops an empty password, the next flag must not become the password.
fn is_directive(flag: &str) -> bool {
    let name = flag.split(['=', ' ']).next().unwrap_or_default();
    directive::find(name).is_some()
        || Foreign::find(name).is_some()
        || name.eq_ignore_ascii_case("include")
}

/// A flag may bring its value in the same argument, after `=` or a space.
fn directive(flag: &str) -> Result<Directive, String> {
    let (name, rest) = flag.split_at(flag.find(['=', ' ']).unwrap_or(flag.len()));
    let origin = format!("--{name}");
    let words = match rest.strip_prefix('=') {
        Some(value) => vec![value.into()],
        None => conf_words(rest).map_err(|cause| format!("{origin}: {cause}"))?,
    };
    Ok(Directive { name: name.into(), words, origin })
}
