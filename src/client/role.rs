//! The commands that concern a connection itself, and so cannot be queued or shared like the others.

use crate::Error;
use crate::error::refusal;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Plain,
    /// MULTI does not queue it, but runs it.
    Steers(&'static str),
    /// It changes the connection for all its later commands.
    Configures(&'static str),
    /// It tells of the connection's earlier commands.
    LooksBack(&'static str),
}

impl Role {
    pub fn of<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Self {
        let name = words.next().unwrap_or_default();
        let among = |word: &[u8], names: &[&'static str]| {
            names.iter().copied().find(|name| name.as_bytes().eq_ignore_ascii_case(word))
        };
        if let Some(name) = among(name, &["MULTI", "EXEC", "DISCARD", "WATCH", "RESET", "QUIT"]) {
            Self::Steers(name)
        } else if let Some(name) = among(name, &["SELECT", "AUTH", "HELLO", "TX.NOTIFY"]) {
            Self::Configures(name)
        } else if let Some(name) = among(name, &["WAIT", "WAITAOF", "TX.WHY"]) {
            Self::LooksBack(name)
        } else if name.eq_ignore_ascii_case(b"CLIENT") {
            let setting = ["SETNAME", "SETINFO", "NO-TOUCH", "NO-EVICT"];
            words
                .next()
                .and_then(|word| among(word, &setting))
                .map_or(Self::Plain, Self::Configures)
        } else {
            Self::Plain
        }
    }

    /// Refuses a command that would be wrong on a connection which other callers use before and after.
    pub fn check_shareable(self) -> Result<(), Error> {
        let (Self::Steers(name) | Self::Configures(name) | Self::LooksBack(name)) = self else {
            return Ok(());
        };
        let remedy = match self {
            Self::Steers(_) => "exec, transact",
            Self::Configures(_) => "with_setup",
            _ => "Multi::durable",
        };
        Err(refusal(format_args!(
            "{name} cannot run on a pool's shared connections; use {remedy} or connect"
        )))
    }
}
