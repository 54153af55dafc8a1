//! Tells the host how far a database is, and when the last of its parts has ended.

use std::convert::Infallible;
use std::sync::{Mutex, PoisonError, mpsc};

use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Loading,
    Serving,
    /// The engine has stopped: `Ok` if it was asked to, `Err` with the reason if it failed.
    Stopping(Result<(), String>),
}

/// Held by each part that has a file, a listener or a thread. The database has stopped once every
/// clone is dropped.
#[derive(Clone)]
pub struct Running {
    pub state: watch::Sender<State>,
    /// The same signal, for a thread that has no runtime to wait with.
    _blocking: mpsc::Sender<Infallible>,
}

pub struct Lifetime {
    state: watch::Receiver<State>,
    blocking: Mutex<mpsc::Receiver<Infallible>>,
}

impl Running {
    /// Waits until the engine has stopped.
    pub async fn stopping(&self) {
        let _ = self.state.subscribe().wait_for(|state| matches!(state, State::Stopping(_))).await;
    }
}

impl Lifetime {
    pub fn begin() -> (Self, Running) {
        let ((sender, state), (_blocking, blocking)) =
            (watch::channel(State::Loading), mpsc::channel());
        (Self { state, blocking: Mutex::new(blocking) }, Running { state: sender, _blocking })
    }

    /// Returns false if the database stops instead.
    pub async fn loaded(&self) -> bool {
        let mut state = self.state.clone();
        state
            .wait_for(|state| *state != State::Loading)
            .await
            .is_ok_and(|state| *state == State::Serving)
    }

    pub fn stopped(&self) -> impl Future<Output = Result<(), String>> + use<> {
        let mut state = self.state.clone();
        async move {
            while state.changed().await.is_ok() {}
            match &*state.borrow() {
                State::Stopping(outcome) => outcome.clone(),
                _ => Err("the DB actor was lost".into()),
            }
        }
    }

    pub fn block_until_stopped(&self) {
        let _ = self.blocking.lock().unwrap_or_else(PoisonError::into_inner).recv();
    }
}
