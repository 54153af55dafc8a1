//! The commands and ACL categories that Redis or Valkey has and tuttidb may lack, so that a rule
//! written for them can be told from a typo.

const COMMANDS: &str = "
    arcount ardel ardelrange arget argetrange argrep arinfo arinsert arlastitems arlen armget armset
    arnext arop arring arscan arseek arset
    eval eval_ro evalsha evalsha_ro failover fcall fcall_ro sflush
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr
    vsim
";

const CONTAINERS: &[(&str, &str)] = &[
    (
        "cluster",
        "addslots addslotsrange bumpepoch cancelslotmigrations count-failure-reports countkeysinslot
        delslots delslotsrange failover flushslot flushslots forget getkeysinslot getslotmigrations
        help info keyslot links meet migrateslots migration myid myshardid nodes replicas replicate
        reset saveconfig set-config-epoch setslot shards slaves slot-stats slots syncslots",
    ),
    ("function", "delete dump flush help kill list load restore stats"),
    ("hotkeys", "get help reset start stop"),
    ("module", "help list load loadex unload"),
    ("script", "debug exists flush help kill load show"),
];

/// The prefixes, before the dot, of the commands of the modules that ship with Redis 8.
const MODULES: &str = "bf cf cms ft _ft json search tdigest timeseries topk ts";

const CATEGORIES: &str = "array bloom cms cuckoo json search tdigest timeseries topk";

fn lists(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|known| known == name)
}

/// `name` is in lower case. A subcommand is `container|name`.
pub fn is_command(name: &[u8]) -> bool {
    let Ok(name) = str::from_utf8(name) else { return false };
    let container = |name| CONTAINERS.iter().find(|(known, _)| *known == name);
    if let Some((parent, sub)) = name.split_once('|') {
        container(parent).is_some_and(|(_, subs)| lists(subs, sub))
    } else if let Some((module, rest)) = name.split_once('.') {
        let is_word = rest.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        lists(MODULES, module) && !rest.is_empty() && is_word
    } else {
        lists(COMMANDS, name) || container(name).is_some()
    }
}

/// `name` is in lower case, without its `@`.
pub fn is_category(name: &[u8]) -> bool {
    str::from_utf8(name).is_ok_and(|name| lists(CATEGORIES, name))
}

/// Returns the type of value that a command works on, if that is a type that tuttidb lacks.
pub fn data_type_of(command: &[u8]) -> Option<String> {
    let name = str::from_utf8(command).ok()?.to_ascii_lowercase();
    match name.split_once('.') {
        Some((module, _)) => lists(MODULES, module).then(|| format!("of the module '{module}'")),
        None if !lists(COMMANDS, &name) => None,
        None if name.starts_with("ar") => Some("an array".into()),
        None => name.starts_with('v').then(|| "a vector set".into()),
    }
}
