//! Commands, built from Rust values.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use tuttidb_proto::DoubleText;

use super::role::Role;
use crate::Error;
use crate::error::refusal;

/// A command with its arguments.
///
/// Wherever one is wanted, a tuple or an array of [`Arg`]s will do:
///
/// ```
/// use tuttidb::Command;
///
/// let built = Command::new("MGET").arg("a").args(["b", "c"]);
/// assert_eq!(built, ("MGET", "a", "b", "c").into());
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    /// Each word as a RESP bulk string.
    encoded: Vec<u8>,
    len: usize,
    /// Why an argument could not be encoded.
    error: Option<Box<str>>,
}

impl Command {
    /// Starts a command with its name.
    pub fn new(name: impl Arg) -> Self {
        Self::empty().arg(name)
    }

    /// Adds an argument.
    pub fn arg(mut self, arg: impl Arg) -> Self {
        let written =
            arg.try_with_bytes(|bytes| tuttidb_proto::write_bulk(&mut self.encoded, bytes));
        if let Err(cause) = written {
            self.error = Some(cause.into());
        }
        self.len += 1;
        self
    }

    /// Adds several arguments.
    pub fn args(self, args: impl IntoIterator<Item: Arg>) -> Self {
        args.into_iter().fold(self, Self::arg)
    }

    fn empty() -> Self {
        Self { encoded: Vec::with_capacity(64), len: 0, error: None }
    }

    /// Adds every word of `other` as an argument.
    pub(super) fn then(mut self, other: &Command) -> Self {
        self.encoded.extend(&other.encoded);
        self.len += other.len;
        self.error = self.error.or_else(|| other.error.clone());
        self
    }

    pub(super) fn role(&self) -> Role {
        // Neither a command's name nor a subcommand's has a line break.
        let words = self.encoded.split(|byte| *byte == b'\n').skip(1).step_by(2);
        Role::of(words.map(<[u8]>::trim_ascii_end))
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, Unsendable> {
        let mut request = Vec::with_capacity(self.encoded.len() + 8);
        self.write_to(&mut request).map(|()| request)
    }

    pub(super) fn write_to(&self, requests: &mut Vec<u8>) -> Result<(), Unsendable> {
        if let Some(cause) = &self.error {
            return Err(Unsendable::Encoding(cause.clone()));
        }
        // A request with no words would get no reply, so it is sent as one with an empty name.
        if self.len == 0 {
            return Self::new("").write_to(requests);
        }
        tuttidb_proto::write_header(requests, b'*', self.len);
        requests.extend(&self.encoded);
        Ok(())
    }
}

/// Why a command is not sent.
#[derive(Clone, Debug)]
pub(super) enum Unsendable {
    Encoding(Box<str>),
    /// MULTI would not queue this command, but run it.
    Unqueueable(&'static str),
}

impl From<Unsendable> for Error {
    fn from(unsendable: Unsendable) -> Self {
        match unsendable {
            Unsendable::Encoding(cause) => Self::Encode(cause.into()),
            Unsendable::Unqueueable(name) => refusal(format_args!("{name} cannot be queued")),
        }
    }
}

/// A value that can be an argument: text, bytes, a number, or a `bool` as 1 or 0.
///
/// `u8` is left out, so that `b"key"` is never taken for a list of three keys.
pub trait Arg {
    /// Calls `take` with the bytes of the argument, and returns what it returns.
    fn with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> R;

    /// The same, for a value whose encoding can fail.
    #[doc(hidden)]
    fn try_with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> Result<R, String> {
        Ok(self.with_bytes(take))
    }
}

macro_rules! args {
    ($($($type:ty),+ => |$value:ident| $bytes:expr;)*) => {$($(
        impl Arg for $type {
            fn with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> R {
                let $value = self;
                take($bytes)
            }
        }
    )+)*};
}

args! {
    str, String, Box<str>, Arc<str>, Cow<'_, str> => |text| text.as_bytes();
    [u8], Vec<u8>, Box<[u8]>, Arc<[u8]>, Cow<'_, [u8]>, Bytes => |bytes| bytes;
    i8, i16, i32, i64, i128, isize, u16, u32, u64, u128, usize => |n| itoa::Buffer::new().format(*n).as_bytes();
    bool => |flag| if *flag { b"1" } else { b"0" };
    char => |letter| letter.encode_utf8(&mut [0; 4]).as_bytes();
    f32 => |n| n.to_string().as_bytes();
    f64 => |n| &DoubleText::new(*n);
}

impl<const N: usize> Arg for [u8; N] {
    fn with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> R {
        take(self)
    }
}

impl<T: Arg + ?Sized> Arg for &T {
    fn with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> R {
        T::with_bytes(self, take)
    }

    fn try_with_bytes<R>(&self, take: impl FnOnce(&[u8]) -> R) -> Result<R, String> {
        T::try_with_bytes(self, take)
    }
}

impl<T: Arg, const N: usize> From<[T; N]> for Command {
    fn from(words: [T; N]) -> Self {
        Self::empty().args(words)
    }
}

impl<T: Arg> From<&[T]> for Command {
    fn from(words: &[T]) -> Self {
        Self::empty().args(words)
    }
}

impl<T: Arg> From<Vec<T>> for Command {
    fn from(words: Vec<T>) -> Self {
        Self::empty().args(words)
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Arg, $($rest: Arg),*> From<($first, $($rest,)*)> for Command {
            #[allow(non_snake_case)]
            fn from(($first, $($rest,)*): ($first, $($rest,)*)) -> Self {
                Self::new($first)$(.arg($rest))*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H I J K L M N O P);
