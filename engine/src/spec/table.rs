//! Finds the command that a request names.

use smallvec::SmallVec;
use tuttidb_proto::Request;
use tuttidb_store::error::Error;
use tuttidb_store::hash::HashMap;

use super::args::Keyword;
use super::{Access, Args, Command, Control, FoundKeys, KeySpec, Place, Route};

/// The most bytes of a client's text that an error quotes.
const ECHO_LIMIT: usize = 128;

const SHORT_NAME_CELLS: usize = 1024;

/// A name of up to 16 bytes in lower case: its length, and bytes from its start and its end that
/// together cover it.
type Packed = (usize, [u64; 2]);

pub struct CommandTable {
    all: &'static [Command],
    by_name: HashMap<&'static [u8], &'static Command>,
    /// An open-addressed table of the names that fit in a `Packed`, which nearly all do. It is
    /// mostly empty, so a lookup nearly always takes one comparison.
    by_short_name: [Option<(Packed, &'static Command)>; SHORT_NAME_CELLS],
}

impl CommandTable {
    /// The commands are never freed, so build the table once.
    pub fn new<'a>(rows: impl Iterator<Item = &'a Command> + Clone) -> Self {
        let complete = |(id, command): (usize, &Command)| Command {
            id,
            control: control(command.name),
            is_container: rows.clone().any(|sub| is_subcommand_of(sub, command)),
            ..command.clone()
        };
        let all: &[Command] = rows.clone().enumerate().map(complete).collect::<Vec<_>>().leak();
        let by_name = all.iter().map(|command| (command.name.as_bytes(), command)).collect();
        let mut by_short_name = [None; SHORT_NAME_CELLS];
        for command in all.iter().filter(|command| !command.is_subcommand()) {
            if let Some(packed) = pack(command.name.as_bytes())
                && let Some(cell) =
                    probe_sequence(packed).find(|cell| by_short_name[*cell].is_none())
            {
                by_short_name[cell] = Some((packed, command));
            }
        }
        Self { all, by_name, by_short_name }
    }

    /// Every command and subcommand. A command's `id` is its index here.
    pub fn all(&self) -> &'static [Command] {
        self.all
    }

    pub fn subcommands(
        &self,
        container: &'static Command,
    ) -> impl Iterator<Item = &'static Command> + Clone + use<> {
        self.all.iter().filter(move |sub| is_subcommand_of(sub, container))
    }

    /// Returns the index and flags of each key in a call, or `None` if the arguments do not say
    /// where the keys are.
    pub fn find_keys(&self, command: &Command, args: Args) -> Option<FoundKeys> {
        let mut keys = Vec::new();
        command.keys.iter().try_for_each(|spec| spec.find(self, args, &mut keys))?;
        Some(keys)
    }

    /// Shard channels count as keys here. A call whose keys cannot be located fails wherever it runs.
    #[inline]
    pub fn route(&self, command: &Command, args: Args) -> Route {
        struct Finder<'a>(Args<'a>, Route);

        impl Extend<(usize, Access)> for Finder<'_> {
            #[inline]
            fn extend<I: IntoIterator<Item = (usize, Access)>>(&mut self, keys: I) {
                let routes = keys.into_iter().map(|(index, _)| Route::of_key(self.0[index]));
                self.1 = routes.fold(self.1, Route::and);
            }
        }

        let mut finder = Finder(args, Route::Anywhere);
        command.keys.iter().for_each(|spec| _ = spec.find(self, args, &mut finder));
        finder.1
    }

    /// Like [`Self::route`], but quicker for the usual command, which has one key.
    #[inline]
    pub fn route_request(&self, command: &Command, request: Request<'_>) -> Route {
        match command.keys {
            [] => Route::Anywhere,
            [
                KeySpec {
                    place: Place::Range { first: 1, last: 1, .. } | Place::Variable(1, _),
                    ..
                },
            ] => request.get(1).map_or(Route::Anywhere, Route::of_key),
            _ => self.route(command, &request.iter().collect::<SmallVec<[_; 8]>>()),
        }
    }

    /// The command with this full name, in any letter case.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        self.by_name.get(Keyword::new(name).lower()).copied()
    }

    #[inline(always)]
    fn find_top_level(&self, name: &[u8]) -> Option<&'static Command> {
        match pack(name) {
            Some(packed) => {
                let mut held = probe_sequence(packed).map_while(|cell| self.by_short_name[cell]);
                held.find(|(name, _)| *name == packed).map(|(_, command)| command)
            }
            None => self.find(name).filter(|_| !name.contains(&b'|')),
        }
    }

    /// The fast path of [`Self::resolve`], for a valid request that has no subcommand.
    #[inline]
    pub fn resolve_plain(&self, name: &[u8], len: usize) -> Option<&'static Command> {
        self.find_top_level(name).filter(|command| !command.is_container && command.accepts(len))
    }

    /// The command that `words` call, with its arity checked.
    #[inline]
    pub fn resolve<'a>(
        &self,
        mut words: impl ExactSizeIterator<Item = &'a [u8]>,
    ) -> Result<&'static Command, Unresolved> {
        let len = words.len();
        let name = words.next().unwrap_or_default();
        let unknown = |error| Unresolved { command: None, error };
        let Some(mut command) = self.find_top_level(name) else {
            return Err(unknown(unknown_command(name, words)));
        };
        if command.is_container
            && let Some(sub) = words.next()
        {
            let found = self.find(&[name, b"|", echo(sub, ECHO_LIMIT)].concat());
            command = found.filter(|_| !sub.contains(&0)).ok_or_else(|| {
                let help = format!("'. Try {} HELP.", command.name.to_uppercase());
                unknown(Error::quoting("ERR unknown subcommand '", echo(sub, ECHO_LIMIT), &help))
            })?;
        }
        if command.accepts(len) {
            Ok(command)
        } else {
            Err(Unresolved { command: Some(command), error: Error::arity(command.name) })
        }
    }
}

fn is_subcommand_of(sub: &Command, container: &Command) -> bool {
    sub.name.strip_prefix(container.name).is_some_and(|rest| rest.starts_with('|'))
}

/// Returns the probe sequence of a name in `by_short_name`.
#[inline]
fn probe_sequence((_, [head, tail]): Packed) -> impl Iterator<Item = usize> {
    let hash = (head ^ tail.rotate_left(32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let home = (hash >> (64 - SHORT_NAME_CELLS.ilog2())) as usize;
    (home..home + SHORT_NAME_CELLS).map(|cell| cell % SHORT_NAME_CELLS)
}

#[inline]
fn pack(name: &[u8]) -> Option<Packed> {
    let ends = match name {
        [] => return None,
        [first, .., last] if name.len() < 4 => {
            [u32::from_le_bytes([*first, name[1], *last, 0]).into(), 0]
        }
        [only] => [(*only).into(), 0],
        _ if name.len() < 8 => {
            [name.first_chunk()?, name.last_chunk()?].map(|end| u32::from_le_bytes(*end).into())
        }
        _ if name.len() <= 16 => {
            [name.first_chunk()?, name.last_chunk()?].map(|end| u64::from_le_bytes(*end))
        }
        _ => return None,
    };
    Some((name.len(), ends.map(to_lowercase)))
}

/// Lowers the case of eight ASCII bytes at once.
#[inline]
fn to_lowercase(bytes: u64) -> u64 {
    const EACH: u64 = u64::MAX / 0xff;
    // The top bit of each byte says whether its low seven bits are at least `min`.
    let is_from = |min: u8| (bytes & (EACH * 0x7f)) + EACH * u64::from(0x80 - min);
    let is_upper = is_from(b'A') & !is_from(b'Z' + 1) & !bytes & (EACH * 0x80);
    bytes | is_upper >> 2
}

fn control(name: &str) -> Option<Control> {
    Some(match name {
        "multi" => Control::Multi,
        "exec" => Control::Exec,
        "discard" => Control::Discard,
        "watch" => Control::Watch,
        "unwatch" => Control::Unwatch,
        "reset" => Control::Reset,
        "quit" => Control::Quit,
        _ => return None,
    })
}

/// A request that names no command, or has the wrong number of arguments for the one it names.
pub struct Unresolved {
    pub command: Option<&'static Command>,
    pub error: Error,
}

#[cold]
pub(super) fn unknown_command<'a>(name: &[u8], args: impl Iterator<Item = &'a [u8]>) -> Error {
    let mut shown = Vec::new();
    for arg in args {
        let Some(room @ 1..) = ECHO_LIMIT.checked_sub(shown.len()) else { break };
        shown.extend([b"'", echo(arg, room), b"' "].concat());
    }
    let name = echo(name, ECHO_LIMIT);
    Error::join(&[b"ERR unknown command '", name, b"', with args beginning with: ", &shown])
}

/// Returns the part of a client's text to quote: at most `limit` bytes, up to the first NUL.
fn echo(text: &[u8], limit: usize) -> &[u8] {
    &text[..text.iter().take(limit).take_while(|byte| **byte != 0).count()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_names_pack_alike_only_if_they_differ_in_case_alone() {
        for (len, byte) in (1..=16).flat_map(|len| (0..=u8::MAX).map(move |byte| (len, byte))) {
            for index in 0..len {
                let with = |byte| {
                    let mut name = vec![b'm'; len];
                    name[index] = byte;
                    pack(&name).unwrap()
                };
                assert_eq!(with(byte) == with(byte ^ 0x20), byte.is_ascii_alphabetic());
                assert_eq!(with(byte) == with(b'm'), byte.eq_ignore_ascii_case(&b'm'));
            }
        }
    }
}
