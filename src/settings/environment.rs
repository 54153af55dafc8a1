//! Reads directives from `TUTTIDB_*` variables. Other programs define such variables too.

use std::collections::BTreeSet;
use std::ffi::OsString;

use config::{Environment, Source};

use super::directive::{self, Directive, Target};

const PREFIX: &str = "TUTTIDB";

/// The directives, and the names of the variables that are ignored.
pub fn read(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<(Vec<Directive>, BTreeSet<String>), String> {
    let lossy = |text: OsString| text.to_string_lossy().into_owned();
    let variables = variables.into_iter().map(|(name, value)| (lossy(name), lossy(value)));
    // `config` takes the prefix in any case, but `tuttidb_dir` is likelier a script's own variable.
    let variables = variables.filter(|(name, _)| name.starts_with(PREFIX));
    let source = Environment::with_prefix(PREFIX).source(Some(variables.collect()));
    let mut table = source.collect().map_err(|error| error.to_string())?;
    table.sort_keys();
    let (mut directives, mut ignored) = (Vec::new(), BTreeSet::new());
    for (key, value) in table {
        let origin = format!("{PREFIX}_{}", key.to_uppercase());
        let (name, value) = (key.replace('_', "-"), value.to_string());
        let of_file = name.strip_suffix("-file").filter(|_| !resembles_setting(&name));
        if let Some(setting) = of_file.filter(|setting| resembles_setting(setting)) {
            return Err(format!(
                "{origin}: no setting is read from a file of its own; give '{setting}' in a \
                 variable, or in a file that the settings file includes"
            ));
        } else if is_service_link(&name, &value) || !resembles_setting(&name) {
            ignored.insert(origin);
        } else if value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(format!("{origin}: a value must be UTF-8"));
        } else {
            directives.push(Directive { name, words: vec![value], origin });
        }
    }
    Ok((directives, ignored))
}

/// Kubernetes and Docker links set `NAME_PORT=tcp://host:port` for each service. With a service
/// named `tuttidb`, `tuttidb-tls` or `tuttidb-metrics`, that is the name of a setting.
fn is_service_link(name: &str, value: &str) -> bool {
    name.ends_with("port")
        && ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme))
}

/// Whether `name` is a setting, or so close to one that it counts as a typo. A short name must be
/// closer, because `NAME` and `HOST` are only two edits from `save` and `port`.
fn resembles_setting(name: &str) -> bool {
    let edits = match name.len() {
        0..4 => 0,
        4 => 1,
        _ => 2,
    };
    name == "include" || directive::nearest(name).0 <= edits || Target::find(name, "").is_ok()
}
