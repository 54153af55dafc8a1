//! Protection that was asked for and did not arrive. When a secret is missing, a deployment leaves a
//! variable empty or a directory without files. That must not open the server.

use tuttidb_engine::settings::{Settings as Values, user_name};

/// The settings that protect nothing when they are empty.
const PROTECTING: &[&str] = &["requirepass", "aclfile", "group-secret"];
/// The same, but a file may mean an empty value: CONFIG REWRITE writes one.
const PROTECTING_OUTSIDE_FILES: &[&str] = &["user", "rename-command", "tls-protocols"];

/// An empty value of such a setting, or an `include` of no file or an empty one. It changes nothing.
#[derive(Clone, Debug)]
pub struct Blank {
    pub name: String,
    /// What was empty, and where.
    pub description: String,
}

pub fn is_blank(name: &str, value: &str, is_in_file: bool) -> bool {
    value.trim().is_empty()
        && (PROTECTING.contains(&name) || !is_in_file && PROTECTING_OUTSIDE_FILES.contains(&name))
}

impl Blank {
    /// Fails unless the other settings give the protection that this one would have given.
    pub fn check(&self, values: &Values) -> Result<(), String> {
        let risk = match &*self.name {
            "tls-protocols" if values.tls_port != 0 && values.tls_protocols.is_empty() => {
                "every version of TLS would be allowed"
            }
            "group-secret" if values.is_member() && values.group_secret.0.is_empty() => {
                "anyone could pose as a member"
            }
            "rename-command" if values.rename_command.is_empty() => "no command would be renamed",
            "requirepass" if !requires_login(values) => "anyone could log in",
            "aclfile" | "user" | "include"
                if !requires_login(values) && values.aclfile.is_empty() =>
            {
                "anyone could log in"
            }
            _ => return Ok(()),
        };
        Err(format!("{}, so {risk}; fill it in, or remove it", self.description))
    }
}

fn requires_login(values: &Values) -> bool {
    let default = values.user.iter().find(|line| user_name(line) == "default");
    let rules = default.and_then(|line| tuttidb_engine::describe_user(values, line));
    values.requirepass.is_some()
        || rules.is_some_and(|rules| !rules.starts_with(b"user default on nopass"))
}
