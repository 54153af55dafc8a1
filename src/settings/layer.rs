//! Applies what one source says on top of what the earlier ones have said.

use std::collections::BTreeSet;
use std::mem;

use tuttidb_engine::describe_user;
use tuttidb_engine::settings::{self as declared, Secret, Setting, Shape, user_name};

use super::blank::{Blank, is_blank};
use super::directive::{Directive, Target};
use super::{Settings, include, sources};

/// How deep includes may nest, which ends a cycle, and how many files they may read in all.
const MAX_DEPTH: usize = 64;
const MAX_FILES: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A file with all that it includes.
    File,
    /// The environment, the flags, a deserialized map, or one call of `set`.
    Other,
}

struct Layer<'a> {
    settings: &'a mut Settings,
    /// The `user` lines of this source, and the names in them.
    users: Vec<String>,
    names: BTreeSet<String>,
    /// The users that an empty `user` line took back.
    dropped: BTreeSet<String>,
    files: usize,
}

pub fn apply(
    settings: &mut Settings,
    source: Source,
    directives: Vec<Directive>,
) -> Result<(), String> {
    let (names, dropped) = Default::default();
    let mut layer = Layer { settings, users: Vec::new(), names, dropped, files: 0 };
    layer.add_all(source, directives, 0)?;
    layer.merge_users();
    if !settings.has_own_tls_replication {
        settings.values.tls_replication = settings.values.is_tls_only();
    }
    Ok(())
}

impl Layer<'_> {
    fn add_all(
        &mut self,
        source: Source,
        directives: Vec<Directive>,
        depth: usize,
    ) -> Result<(), String> {
        for directive in directives {
            let locate = |cause: String| directive.locate(&cause);
            if !directive.name.eq_ignore_ascii_case("include") {
                self.add(source, &directive).map_err(locate)?;
                continue;
            }
            let [pattern] = &directive.words[..] else {
                return Err(locate("'include' takes one value".into()));
            };
            let paths = include::find(pattern, &self.settings.values.dir).map_err(locate)?;
            if paths.is_empty() {
                let description = locate(format!("no file matches '{pattern}'"));
                self.settings.blanks.push(Blank { name: "include".into(), description });
            }
            self.files += paths.len();
            if depth == MAX_DEPTH || self.files > MAX_FILES {
                return Err(locate("too many includes".into()));
            }
            for path in paths {
                if path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
                    let description = locate(format!("{} is empty", path.display()));
                    self.settings.blanks.push(Blank { name: "include".into(), description });
                }
                self.add_all(Source::File, sources::file(&path)?, depth + 1)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, source: Source, directive: &Directive) -> Result<(), String> {
        let value = directive.value();
        let setting = match Target::find(&directive.name, &value)? {
            Target::Setting(setting) => setting,
            Target::Ignored(name) => {
                self.settings.ignored.insert(name, value);
                return Ok(());
            }
        };
        let (name, values) = (setting.name(), &mut self.settings.values);
        match (setting.shape, directive.words.len()) {
            (_, 0) => return Err(format!("'{name}' needs a value")),
            (Shape::Word, 2..) => return Err(format!("'{name}' takes one value")),
            _ => {}
        }
        if is_blank(&name, &value, source == Source::File) {
            let description = directive.locate(&format!("'{name}' is empty"));
            self.settings.blanks.push(Blank { name, description });
            return Ok(());
        }
        if setting.is_plain_secret() && source == Source::Other {
            values.passed_secrets.push(Secret(value.clone()));
        }
        match &*name {
            "user" => self.add_users(setting, &value),
            "save" => self.add_save_rules(setting, &value),
            "rename-command" => {
                let all = format!("{}\n{value}", (setting.get)(values));
                assign(setting, values, &all)
            }
            "requirepass" => {
                // CONFIG REWRITE turns `requirepass` into a `user` line. A later source still wins.
                let mut users = mem::take(&mut values.user);
                users.retain(|line| !is_password_line(values, line));
                values.user = users;
                assign(setting, values, &value)
            }
            "tls-replication" => {
                self.settings.has_own_tls_replication = true;
                assign(setting, values, &value)
            }
            _ => assign(setting, values, &value),
        }
    }

    /// As in Redis, the first rules replace the defaults, later ones add, and `save ""` drops all.
    fn add_save_rules(&mut self, setting: &Setting, value: &str) -> Result<(), String> {
        let Settings { values, has_own_save_rules, .. } = &mut *self.settings;
        let mut rules = mem::take(&mut values.save);
        assign(setting, values, value)?;
        if mem::replace(has_own_save_rules, true) && !values.save.is_empty() {
            values.save.retain(|rule| !rules.contains(rule));
            rules.append(&mut values.save);
            values.save = rules;
        }
        Ok(())
    }

    /// An empty value takes back the users of this source only. CONFIG REWRITE writes one to
    /// overrule an included file.
    fn add_users(&mut self, setting: &Setting, value: &str) -> Result<(), String> {
        let values = &mut self.settings.values;
        let earlier = mem::take(&mut values.user);
        assign(setting, values, value)?;
        let lines = mem::replace(&mut values.user, earlier);
        if lines.is_empty() {
            self.users.clear();
            self.dropped.append(&mut self.names);
        }
        for line in lines {
            let name = user_name(&line);
            if !self.names.insert(name.into()) {
                return Err(format!("'user': Duplicate user '{name}' found"));
            }
            self.users.push(line);
        }
        Ok(())
    }

    /// The users of earlier sources stay, except those that this source defines again.
    fn merge_users(mut self) {
        for name in &mem::take(&mut self.dropped) - &self.names {
            self.warn(format!("an empty 'user' line drops the user '{name}'"));
        }
        let mut lines = Vec::new();
        for earlier in mem::take(&mut self.settings.values.user) {
            let (name, values) = (user_name(&earlier), &self.settings.values);
            match self.users.iter().find(|later| user_name(later) == name) {
                None => lines.push(earlier),
                Some(later) if describe_user(values, later) == describe_user(values, &earlier) => {}
                Some(_) => self.warn(format!(
                    "the user '{name}' is defined twice, and the later rules replace the earlier"
                )),
            }
        }
        lines.append(&mut self.users);
        self.settings.values.user = lines;
    }

    fn warn(&mut self, warning: String) {
        self.settings.warnings.push(warning);
    }
}

/// The value of a `user` line that says what `requirepass` does. `hash` is in hexadecimal.
pub fn password_line(hash: &str) -> String {
    format!("default on #{hash} ~* &* +@all")
}

fn is_password_line(values: &declared::Settings, line: &str) -> bool {
    let hash = line.split(' ').find_map(|word| word.strip_prefix('#'));
    hash.is_some_and(|hash| {
        describe_user(values, line) == describe_user(values, &password_line(hash))
    })
}

fn assign(setting: &Setting, values: &mut declared::Settings, value: &str) -> Result<(), String> {
    let assigned = (setting.set)(values, value).and_then(|()| match setting.shape {
        Shape::Records => tuttidb_engine::check_command_names(values),
        _ => Ok(()),
    });
    assigned.map_err(|cause| format!("'{}': {cause}", setting.name()))
}
