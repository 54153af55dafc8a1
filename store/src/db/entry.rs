//! A key with its value: the 48 bytes that every key takes.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use triomphe::Arc;

use crate::containers::{Blob, Keyed, allocation, prefetch_bytes};
use crate::value::Value;

const INLINE: usize = 18;

#[derive(Clone)]
pub struct Entry {
    key: Key,
    pub value: Value,
}

const _: () = assert!(size_of::<Entry>() == 48);

/// `usage` is in each variant, where it fills what would otherwise be padding.
#[derive(Clone)]
enum Key {
    Inline { len: u8, bytes: [u8; INLINE], usage: UsageCell },
    Heap { bytes: Arc<[u8]>, usage: UsageCell },
}

/// The LRU time or LFU counter. It is atomic so that a read can update it without copying a page
/// that a snapshot shares.
struct UsageCell(AtomicU32);

impl Clone for UsageCell {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}

impl Entry {
    #[inline]
    pub fn new(key: &[u8], value: Value, usage: u32) -> Self {
        let usage = UsageCell(usage.into());
        if key.len() > INLINE {
            return Self { key: Key::Heap { bytes: Arc::from(key), usage }, value };
        }
        let mut bytes = [0; INLINE];
        bytes[..key.len()].copy_from_slice(key);
        Self { key: Key::Inline { len: key.len() as u8, bytes, usage }, value }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        match &self.key {
            Key::Inline { len, bytes, .. } => &bytes[..usize::from(*len)],
            Key::Heap { bytes, .. } => bytes,
        }
    }

    #[inline]
    fn usage_cell(&self) -> &AtomicU32 {
        let (Key::Inline { usage, .. } | Key::Heap { usage, .. }) = &self.key;
        &usage.0
    }

    #[inline]
    pub fn usage(&self) -> u32 {
        self.usage_cell().load(Relaxed)
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.usage_cell().store(usage, Relaxed);
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        Entry::key(self)
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        let key_bytes = match &self.key {
            Key::Inline { .. } => 0,
            Key::Heap { bytes, .. } => allocation(Blob::HEADER + bytes.len()),
        };
        key_bytes + self.value.heap_bytes()
    }

    #[inline]
    fn prefetch_contents(&self) {
        if let Key::Heap { bytes, .. } = &self.key {
            prefetch_bytes(bytes);
        }
        self.value.prefetch();
    }
}
