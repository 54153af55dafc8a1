//! The handle through which a command changes a value in place.

use std::ops::Deref;

use super::{Change, Garbage, Limits, ValueType};

/// The undo records of edits to large values, oldest first.
#[derive(Default)]
pub struct Changes {
    pub stack: Vec<Change>,
    pub bytes: usize,
}

/// Dereferences to the value. Its write methods record that the value changed, and how to undo it.
pub struct Editor<'a, T> {
    pub(super) value: &'a mut T,
    pub(super) limits: &'a Limits,
    undo: Option<&'a mut Changes>,
    garbage: Option<&'a mut Garbage>,
    changed: bool,
    is_new: bool,
}

impl<'a, T: ValueType> Editor<'a, T> {
    #[inline]
    pub fn new(value: &'a mut T, limits: &'a Limits, undo: Option<&'a mut Changes>) -> Self {
        Self { value, limits, undo, garbage: None, changed: false, is_new: false }
    }

    /// Has the large parts that an edit removes put in `garbage`, instead of dropped.
    #[inline]
    pub fn with_garbage(self, garbage: &'a mut Garbage) -> Self {
        Self { garbage: Some(garbage), ..self }
    }

    pub fn for_new_key(self) -> Self {
        Self { is_new: true, ..self }
    }

    /// Returns true if the key does not exist yet.
    #[inline]
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    #[inline]
    pub fn changed(&self) -> bool {
        self.changed
    }

    /// Makes the edit abort watchers and be propagated, even if it changes nothing.
    pub fn touch(&mut self) {
        self.changed = true;
    }

    /// Returns true if [`Self::record`] builds an undo record.
    #[inline]
    pub(super) fn keeps_undo(&self) -> bool {
        self.undo.is_some()
    }

    /// Records a change to a compact value. Those are undone from a copy, so need no undo record.
    pub(super) fn record_compact(&mut self) {
        debug_assert!(self.undo.is_none());
        self.changed = true;
    }

    /// Records a change. `change` builds the undo record, and is called only if the value is large
    /// and undo is being recorded.
    #[inline]
    pub(super) fn record(&mut self, change: impl FnOnce(&T) -> T::Change) {
        self.changed = true;
        self.record_undo_only(change);
    }

    pub(super) fn discard(&mut self, large: impl Send + 'static, bytes: usize) {
        if let Some(garbage) = &mut self.garbage {
            garbage.push_value(Box::new(large), bytes);
        }
    }

    /// Like [`Self::record`], but the edit does not count as a change to the key.
    #[inline]
    pub(super) fn record_undo_only(&mut self, change: impl FnOnce(&T) -> T::Change) {
        if let Some(undo) = &mut self.undo {
            let change = change(self.value);
            undo.bytes += size_of::<Change>() + T::change_bytes(&change);
            undo.stack.push(T::wrap_change(change));
        }
    }
}

impl<T> Deref for Editor<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.value
    }
}

impl Limits {
    /// Builds a value that is not yet stored under a key.
    pub fn build<T: ValueType>(&self, fill: impl FnOnce(&mut Editor<T>)) -> T {
        let mut value = T::default();
        fill(&mut Editor::new(&mut value, self, None));
        value
    }
}
