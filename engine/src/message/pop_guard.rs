//! Decides who gets the items that an in-process pop has taken: its caller, or the key that they
//! came from.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PopState {
    /// The reply is on its way to the caller.
    Open,
    /// The caller has the items.
    Taken,
    /// The caller will never see them, so the DB is to put them back.
    Forfeited,
}

/// Travels with the pop's reply. To drop it untaken forfeits the items.
pub struct PopGuard(PopCell);

/// The state of a guard, which the DB keeps too.
#[derive(Clone)]
pub(crate) struct PopCell(Arc<Mutex<PopState>>);

impl PopGuard {
    pub(crate) fn new() -> (Self, PopCell) {
        let cell = PopCell(Arc::new(Mutex::new(PopState::Open)));
        (Self(cell.clone()), cell)
    }

    /// Calls `deliver`, unless the DB has taken the items back. Returns true if they were delivered.
    pub fn take(self, deliver: impl FnOnce() -> bool) -> bool {
        let mut state = self.0.lock();
        let is_delivered = *state == PopState::Open && deliver();
        if is_delivered {
            *state = PopState::Taken;
        }
        is_delivered
    }
}

impl Drop for PopGuard {
    fn drop(&mut self) {
        self.0.forfeit_if_open();
    }
}

impl PopCell {
    pub fn state(&self) -> PopState {
        *self.lock()
    }

    pub fn forfeit_if_open(&self) {
        let mut state = self.lock();
        if *state == PopState::Open {
            *state = PopState::Forfeited;
        }
    }

    fn lock(&self) -> MutexGuard<'_, PopState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
