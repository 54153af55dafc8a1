//! A byte string that is cheap to clone and needs no allocation when it is short.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::iter;
use std::ops::Deref;

use triomphe::Arc;

use super::{allocation, prefetch, prefetch_bytes};

const INLINE: usize = 22;

#[derive(Clone)]
pub struct Blob(Form);

#[derive(Clone)]
enum Form {
    Inline {
        len: u8,
        bytes: [u8; INLINE],
    },
    Heap {
        /// How many bytes at the end are not part of the string, but room for it to grow.
        spare: u32,
        bytes: Arc<[u8]>,
    },
}

impl Blob {
    /// The bytes that a long string's allocation has before the string: the reference count.
    pub const HEADER: usize = size_of::<usize>();

    #[inline]
    pub fn new(source: &[u8]) -> Self {
        if source.len() > INLINE {
            return Self(Form::Heap { spare: 0, bytes: Arc::from(source) });
        }
        let mut bytes = [0; INLINE];
        bytes[..source.len()].copy_from_slice(source);
        Self(Form::Inline { len: source.len() as u8, bytes })
    }

    /// Writes the bytes straight into their allocation.
    #[inline(always)]
    pub fn collect(bytes: impl ExactSizeIterator<Item = u8>) -> Self {
        if bytes.len() <= INLINE {
            return Self::new(&bytes.collect::<Vec<_>>());
        }
        Self(Form::Heap { spare: 0, bytes: Arc::from_header_and_iter((), bytes).into() })
    }

    #[inline]
    pub fn from_int(value: i64) -> Self {
        Self::new(itoa::Buffer::new().format(value).as_bytes())
    }

    #[inline]
    pub fn is_inline(&self) -> bool {
        matches!(self.0, Form::Inline { .. })
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Inline { .. } => 0,
            Form::Heap { bytes, .. } => allocation(Self::HEADER + bytes.len()),
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        if let Form::Heap { .. } = &self.0 {
            prefetch_bytes(self);
            // APPEND writes there.
            self.last().map(prefetch);
        }
    }

    /// Returns the bytes for writing. They are copied first if a clone shares them.
    #[inline]
    pub fn make_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Form::Inline { len, bytes } => &mut bytes[..usize::from(*len)],
            Form::Heap { spare, bytes } => {
                if !bytes.is_unique() {
                    *bytes = Arc::from(&bytes[..]);
                }
                let len = bytes.len() - *spare as usize;
                &mut Arc::get_mut(bytes).unwrap_or_else(|| unreachable!("it is unique"))[..len]
            }
        }
    }

    /// Sets the length, padding with zeros. If the string has to move, it gets room to grow further,
    /// up to `max_len`, which must fit in 32 bits.
    #[inline]
    pub fn resize(&mut self, new_len: usize, max_len: usize) {
        let old_len = self.len();
        match &mut self.0 {
            _ if new_len == old_len => return,
            Form::Inline { len, .. } if new_len <= INLINE => *len = new_len as u8,
            Form::Heap { spare, bytes } if (bytes.len() / 2..=bytes.len()).contains(&new_len) => {
                *spare = (bytes.len() - new_len) as u32
            }
            _ => return self.reallocate(new_len, max_len),
        }
        if new_len > old_len {
            self.make_mut()[old_len..].fill(0);
        }
    }

    fn reallocate(&mut self, new_len: usize, max_len: usize) {
        let kept = &self[..new_len.min(self.len())];
        let mut moved = Self(if new_len <= INLINE {
            Form::Inline { len: new_len as u8, bytes: [0; INLINE] }
        } else {
            let room = if kept.is_empty() { 0 } else { new_len / 2 };
            let capacity = allocation(Self::HEADER + new_len + room) - Self::HEADER;
            let capacity = capacity.min(max_len).max(new_len);
            let bytes = iter::repeat_n(0, capacity).collect();
            Form::Heap { spare: (capacity - new_len) as u32, bytes }
        });
        moved.make_mut()[..kept.len()].copy_from_slice(kept);
        *self = moved;
    }
}

impl Default for Blob {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Form::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Form::Heap { spare, bytes } => &bytes[..bytes.len() - *spare as usize],
        }
    }
}

impl AsRef<[u8]> for Blob {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Blob {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Blob {}

impl PartialOrd for Blob {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Blob {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}
