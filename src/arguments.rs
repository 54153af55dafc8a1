//! Keeps the secrets on a program's command line out of `ps`.
//!
//! Every user can read a process's arguments, but only its owner its environment. So the program
//! executes itself again, with a placeholder for each secret argument and the secret in a variable.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

const PLACEHOLDER: &str = "(redacted)";

fn variable(position: usize) -> String {
    format!("_TUTTIDB_ARGUMENT_{position}")
}

/// The arguments as they were typed, without the program's name.
pub fn read() -> Vec<OsString> {
    let restore = |(position, argument): (usize, OsString)| {
        env::var_os(variable(position)).filter(|_| argument == PLACEHOLDER).unwrap_or(argument)
    };
    env::args_os().skip(1).enumerate().map(restore).collect()
}

/// Starts the program over in the same process, unless the arguments at these positions are hidden
/// already. Call it before the program has done anything.
pub fn hide(positions: &[usize]) {
    let mut shown: Vec<OsString> = env::args_os().skip(1).collect();
    let mut secrets = Vec::new();
    for (position, argument) in shown.iter_mut().enumerate() {
        if positions.contains(&position) && argument != PLACEHOLDER {
            secrets.push((variable(position), std::mem::replace(argument, PLACEHOLDER.into())));
        }
    }
    if secrets.is_empty() {
        return;
    }
    let name = env::args_os().next().unwrap_or_default();
    let error = match env::current_exe() {
        Ok(program) => Command::new(program).arg0(&name).args(shown).envs(secrets).exec(),
        Err(error) => error,
    };
    let _ = writeln!(io::stderr(), "{}: `ps` shows a secret argument: {error}", name.display());
}
