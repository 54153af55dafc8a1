//! Where a command's keys are among its arguments, and what it does with each.

use bitflags::bitflags;
use tuttidb_proto::parse_int;
use tuttidb_store::slots::slot_of;

use super::{Args, CommandTable};

bitflags! {
    /// The flags of a key specification, as COMMAND shows them.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Access: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub place: Place,
    pub access: Access,
}

/// The index and flags of each key among a command's arguments.
pub type FoundKeys = Vec<(usize, Access)>;

#[derive(Clone, Copy)]
pub enum Place {
    /// The keys run from index `first` to `last`. A negative `last` counts from the end.
    Range { first: usize, last: isize, step: usize },
    /// One key is at this index, and the function computes its flags from the arguments.
    Variable(usize, fn(Args) -> Access),
    /// The argument at `index` is `numkeys`, and that many keys follow it, `step` apart.
    Counted { index: usize, step: usize },
    /// The function finds the keys. It must cope with invalid arguments.
    Found(fn(Args) -> FoundKeys),
    /// The keys are those of the inner command that starts at this index.
    InnerCommand(usize),
}

/// Where in a cluster a command or a transaction must run.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Route {
    /// It has no keys.
    #[default]
    Anywhere,
    Slot(u16),
    CrossSlot,
}

impl Route {
    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        Self::Slot(slot_of(key))
    }

    /// The route of something that has the keys of both.
    #[inline]
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Anywhere, only) | (only, Self::Anywhere) => only,
            _ if self == other => self,
            _ => Self::CrossSlot,
        }
    }
}

/// The constructors that command tables use.
pub mod place {
    use super::{Access, Args, FoundKeys, Place};

    pub const fn at(index: usize) -> Place {
        span(index, index as isize, 1)
    }

    pub const fn at_with(index: usize, access: fn(Args) -> Access) -> Place {
        Place::Variable(index, access)
    }

    /// Every argument from `first` on.
    pub const fn from(first: usize) -> Place {
        span(first, -1, 1)
    }

    pub const fn span(first: usize, last: isize, step: usize) -> Place {
        Place::Range { first, last, step }
    }

    pub const fn counted(index: usize) -> Place {
        Place::Counted { index, step: 1 }
    }

    /// Like [`counted`], with a value after each key.
    pub const fn counted_pairs(index: usize) -> Place {
        Place::Counted { index, step: 2 }
    }

    pub const fn inner_command(index: usize) -> Place {
        Place::InnerCommand(index)
    }

    pub const fn found(find: fn(Args) -> FoundKeys) -> Place {
        Place::Found(find)
    }
}

impl KeySpec {
    /// Adds the keys to `keys`. Returns `None` if the arguments do not say where they are.
    pub(super) fn find(
        &self,
        table: &CommandTable,
        args: Args,
        keys: &mut impl Extend<(usize, Access)>,
    ) -> Option<()> {
        let (indexes, step) = match self.place {
            Place::Range { first, last, step } => {
                let last =
                    if last < 0 { args.len().checked_add_signed(last)? } else { last as usize };
                (first..last + 1, step)
            }
            Place::Counted { index, step } => {
                let count = usize::try_from(parse_int(args.get(index)?)?).ok()?;
                (index + 1..(index + 1).checked_add(count.checked_mul(step)?)?, step)
            }
            Place::Variable(index, access) => {
                keys.extend([(index, access(args))]);
                return Some(());
            }
            Place::InnerCommand(start) => {
                let inner = table.resolve(args[start..].iter().copied()).ok();
                let inner = inner.filter(|inner| inner.can_be_required());
                let found = inner.and_then(|inner| table.find_keys(inner, &args[start..]));
                keys.extend(
                    found.into_iter().flatten().map(|(index, access)| (start + index, access)),
                );
                return Some(());
            }
            Place::Found(find) => {
                keys.extend(find(args));
                return Some(());
            }
        };
        (indexes.end <= args.len())
            .then(|| keys.extend(indexes.step_by(step).map(|index| (index, self.access))))
    }
}
