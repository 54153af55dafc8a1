//! How MONITOR and the slow log show a command.

use std::io::Write;

use crate::settings::Setting;
use crate::spec::{Args, Command};

const REDACTED: &[u8] = b"(redacted)";

/// `source` is the client's address, or `lua`. `micros` is the wall time.
pub fn monitor_line(
    command: &Command,
    args: Args,
    micros: i64,
    db: usize,
    source: &str,
) -> Vec<u8> {
    let mut line = Vec::new();
    let _ = write!(line, "{}.{:06} [{db} {source}]", micros / 1_000_000, micros % 1_000_000);
    redact(command, args).iter().for_each(|word| write_quoted(&mut line, word));
    line
}

/// The words of a command, without its passwords.
pub(super) fn redact<'a>(command: &Command, args: Args<'a>) -> Vec<&'a [u8]> {
    let follows = |index: usize, distance: usize, word: &str| {
        index > distance && args[index - distance].eq_ignore_ascii_case(word.as_bytes())
    };
    let is_secret = |index: usize| match command.name {
        "auth" => index > 0,
        "acl|setuser" => index > 1,
        "acl|dryrun" => index > 3,
        "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
        "migrate" => {
            index > 6
                && (follows(index, 1, "auth")
                    || follows(index, 1, "auth2")
                    || follows(index, 2, "auth2"))
        }
        "config|set" => index > 2 && is_secret_setting(args[index - 1]),
        _ => false,
    };
    (0..args.len()).map(|index| if is_secret(index) { REDACTED } else { args[index] }).collect()
}

/// A setting is secret under its alias too.
fn is_secret_setting(name: &[u8]) -> bool {
    const SECRET: [&str; 6] =
        ["requirepass", "masterauth", "masteruser", "group-secret", "user", "tls-key-file-pass"];
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    SECRET.contains(&&*Setting::find(&name).map_or(name, |setting| setting.name()))
}

fn write_quoted(line: &mut Vec<u8>, word: &[u8]) {
    line.extend(b" \"");
    for byte in word {
        match byte {
            b'\'' => line.push(b'\''),
            0x07 => line.extend(b"\\a"),
            0x08 => line.extend(b"\\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}
