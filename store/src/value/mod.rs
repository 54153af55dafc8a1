//! The value types. Each type has a file with its reads, and with its writes as methods of
//! [`Editor`].

mod dict;
mod editor;
mod garbage;
mod hash;
mod list;
mod set;
pub mod stream;
mod string;
mod zset;

pub use editor::{Changes, Editor};
pub use garbage::Garbage;
pub use hash::{Field, Hash, MAX_FIELD_EXPIRY};
pub use list::List;
pub use set::Set;
pub use stream::Stream;
pub use string::Str;
pub use zset::Zset;

pub use crate::containers::Blob;
use crate::containers::Hint;

/// What the store needs from a value type in order to edit it and undo the edits.
pub trait ValueType: Variant + Clone + Default {
    /// The undo record for one edit of a large value.
    type Change;

    fn heap_bytes(&self) -> usize;

    /// Returns true if the value is small enough that copying it is the cheapest undo.
    fn is_compact(&self) -> bool;

    /// Returns true if the value is a collection with no elements, whose key must be deleted.
    fn is_empty_collection(&self) -> bool;

    /// Returns the name of the closest Redis encoding, for OBJECT ENCODING.
    fn encoding(&self) -> &'static str;

    /// Prefetches the memory that a command reads first, if it is outside the value itself.
    #[inline]
    fn prefetch(&self) {}

    /// Takes the prefetching of one member of a large collection a stage further. The first stage
    /// gets [`Hint::None`], and comes after [`Self::prefetch`].
    #[inline]
    fn prefetch_member(&self, _member: &[u8], _hint: Hint) -> Hint {
        Hint::None
    }

    /// Reverts the latest change exactly, including the order of the items.
    fn revert(&mut self, change: Self::Change);

    fn change_bytes(change: &Self::Change) -> usize;
}

/// The conversions between a type and [`Value`].
pub trait Variant: Into<Value> {
    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    fn wrap_change(change: <Self as ValueType>::Change) -> Change
    where
        Self: ValueType;
}

macro_rules! values {
    ($($variant:ident($kind:ty) $name:literal,)*) => {
        #[derive(Clone)]
        pub enum Value {
            $($variant($kind),)*
        }

        pub enum Change {
            $($variant(<$kind as ValueType>::Change),)*
        }

        impl Change {
            /// Returns the memory that the record takes.
            pub fn bytes(&self) -> usize {
                size_of::<Self>()
                    + match self { $(Self::$variant(change) => <$kind>::change_bytes(change),)* }
            }
        }

        impl Value {
            /// Returns the name that TYPE replies with.
            pub fn type_name(&self) -> &'static str {
                match self { $(Self::$variant(_) => $name,)* }
            }

            pub fn encoding(&self) -> &'static str {
                match self { $(Self::$variant(value) => value.encoding(),)* }
            }

            #[inline]
            pub fn heap_bytes(&self) -> usize {
                match self { $(Self::$variant(value) => ValueType::heap_bytes(value),)* }
            }

            #[inline]
            pub fn prefetch(&self) {
                match self { $(Self::$variant(value) => value.prefetch(),)* }
            }

            pub fn prefetch_member(&self, member: &[u8], hint: Hint) -> Hint {
                match self { $(Self::$variant(value) => value.prefetch_member(member, hint),)* }
            }

            #[inline]
            pub fn is_compact(&self) -> bool {
                match self { $(Self::$variant(value) => value.is_compact(),)* }
            }

            #[inline]
            pub fn is_empty_collection(&self) -> bool {
                match self { $(Self::$variant(value) => value.is_empty_collection(),)* }
            }

            pub fn revert(&mut self, change: Change) {
                match (self, change) {
                    $((Self::$variant(value), Change::$variant(change)) => value.revert(change),)*
                    _ => unreachable!("changes are reverted in the reverse of their order"),
                }
            }
        }

        $(
            impl From<$kind> for Value {
                #[inline]
                fn from(value: $kind) -> Self {
                    Self::$variant(value)
                }
            }

            impl Variant for $kind {
                #[inline]
                fn of(value: &Value) -> Option<&Self> {
                    if let Value::$variant(value) = value { Some(value) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$variant(value) = value { Some(value) } else { None }
                }

                fn wrap_change(change: <Self as ValueType>::Change) -> Change {
                    Change::$variant(change)
                }
            }
        )*
    };
}

values! {
    String(Str) "string",
    List(List) "list",
    Hash(Hash) "hash",
    Set(Set) "set",
    Zset(Zset) "zset",
    Stream(Stream) "stream",
}

// Every key holds a `Value`, so it must not grow unnoticed.
const _: () = assert!(size_of::<Value>() == 24);

impl Value {
    /// Returns when the first of a hash's fields expires.
    #[inline]
    pub fn soonest_field_expiry(&self) -> Option<i64> {
        Hash::of(self)?.soonest_expiry()
    }
}

/// What happens to the expiry of a key or a field when its value is replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Keep,
    Never,
    At(i64),
}

impl From<Option<i64>> for Expiry {
    fn from(at: Option<i64>) -> Self {
        at.map_or(Self::Never, Self::At)
    }
}

/// The sizes above which a collection leaves its compact form.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub hash: PackLimit,
    pub set: PackLimit,
    pub integer_set: usize,
    pub zset: PackLimit,
    /// The limit for one chunk of a list. Here `bytes` bounds the whole chunk, not one item.
    pub list: PackLimit,
    /// The limit for one node of a stream. `bytes` bounds the whole node, and 0 means no limit.
    pub stream: PackLimit,
}

#[derive(Clone, Copy, Default)]
pub struct PackLimit {
    pub items: usize,
    pub bytes: usize,
}

impl PackLimit {
    fn admits(self, items: usize, item_bytes: usize) -> bool {
        items <= self.items && item_bytes <= self.bytes
    }
}
