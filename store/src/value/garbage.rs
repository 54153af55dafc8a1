//! Large values that have left the data, until another thread has freed them.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Garbage may take the memory this far above what the data has needed, and an eighth of that more.
const SLACK_BYTES: usize = 8 << 20;

/// Something to drop, and the memory that it holds.
type Item = (Box<dyn Send>, usize);

#[derive(Default)]
pub struct Garbage {
    queued: Vec<Item>,
    /// The items that are queued or with another thread.
    backlog: Arc<Backlog>,
    /// The bytes that were queued since the last [`Self::limit`].
    recent_bytes: usize,
    /// The most memory that the data has needed since the backlog was last empty.
    needed_bytes: usize,
}

#[derive(Default)]
struct Backlog {
    items: AtomicUsize,
    bytes: AtomicUsize,
}

impl Backlog {
    fn free(&self, (item, bytes): Item) {
        drop(item);
        self.bytes.fetch_sub(bytes, Relaxed);
        self.items.fetch_sub(1, Relaxed);
    }
}

impl Garbage {
    /// Queues something that is slow to drop, and that commands cannot pile up.
    pub fn push(&mut self, item: Box<dyn Send>) {
        self.push_value(item, 0);
    }

    /// Queues a value, or a part of one, that takes `bytes` of memory.
    pub fn push_value(&mut self, item: Box<dyn Send>, bytes: usize) {
        self.backlog.items.fetch_add(1, Relaxed);
        self.backlog.bytes.fetch_add(bytes, Relaxed);
        self.recent_bytes += bytes;
        self.queued.push((item, bytes));
    }

    /// Counts the items that are yet to be freed, here or by another thread.
    pub fn pending(&self) -> usize {
        self.backlog.items.load(Relaxed)
    }

    #[inline]
    pub fn has_grown(&self) -> bool {
        self.recent_bytes > 0
    }

    /// Frees values on this thread if they are made faster than the other thread frees them. A mere
    /// deletion never has to, because it does not raise the sum of the data and the garbage.
    pub fn limit(&mut self, used_bytes: usize) {
        let recent_bytes = mem::take(&mut self.recent_bytes);
        if self.backlog.bytes.load(Relaxed) <= recent_bytes {
            self.needed_bytes = 0;
        }
        self.needed_bytes = self.needed_bytes.max(used_bytes + recent_bytes);
        let allowed = self.needed_bytes + self.needed_bytes / 8 + SLACK_BYTES - used_bytes;
        while self.backlog.bytes.load(Relaxed) > allowed
            && let Some(newest) = self.queued.iter().rposition(|(_, bytes)| *bytes > 0)
        {
            self.backlog.free(self.queued.remove(newest));
        }
    }

    /// Returns the work of freeing all that is queued, if anything is.
    pub fn take(&mut self) -> Option<impl FnOnce() + Send + use<>> {
        if self.queued.is_empty() {
            return None;
        }
        let (items, backlog) = (mem::take(&mut self.queued), Arc::clone(&self.backlog));
        Some(move || items.into_iter().for_each(|item| backlog.free(item)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn replaced_values_do_not_pile_up_behind_a_thread_that_has_stalled() {
        let (mut garbage, mut stalled) = (Garbage::default(), Vec::new());
        for round in 0..500 {
            garbage.push_value(Box::new(()), 8 * MB);
            garbage.limit(16 * MB);
            stalled.extend(if round % 3 == 0 { garbage.take() } else { None });
            assert!(garbage.pending() <= 2);
        }
        stalled.into_iter().chain(garbage.take()).for_each(|free| free());
        assert_eq!(garbage.pending(), 0);
    }

    #[test]
    fn deleted_values_are_all_left_to_the_other_thread() {
        let mut garbage = Garbage::default();
        for left in (0..10).rev() {
            garbage.push_value(Box::new(()), 100 * MB);
            garbage.limit(left * 100 * MB);
        }
        assert_eq!(garbage.pending(), 10);
    }
}
