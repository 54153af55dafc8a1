//! What client actors must know to admit a request without asking the DB.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError};

use crate::command::Flags;
use crate::error::{Error, Result};
use crate::settings::Settings;

const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");

/// Written by the DB alone. A client may read it late, so the DB checks again before it runs
/// anything.
#[derive(Default)]
pub struct Gate {
    /// Whether `state` refuses anything, which spares the usual request its lock.
    is_restricted: AtomicBool,
    state: Mutex<Restrictions>,
    /// Whether `busy` is set, which it is while a script is taking long.
    is_busy: AtomicBool,
    busy: Mutex<Option<Error>>,
    max_bulk_len: AtomicUsize,
    query_buffer_limit: AtomicUsize,
    tcp_keepalive: AtomicUsize,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Restrictions {
    pub loading: bool,
    /// Why writes are refused.
    pub disk_fault: Option<Error>,
}

impl Gate {
    /// Whether a command with these flags may be queued or run now.
    #[inline]
    pub fn admit(&self, flags: Flags) -> Result {
        if self.is_open() { Ok(()) } else { self.admit_restricted(flags) }
    }

    /// The same for a command that a client is about to queue, which a busy script stops too.
    #[inline]
    pub fn admit_to_queue(&self, flags: Flags) -> Result {
        if self.is_busy.load(Relaxed) && !flags.contains(Flags::ALLOW_BUSY) {
            self.busy.lock().unwrap_or_else(PoisonError::into_inner).clone().map_or(Ok(()), Err)?;
        }
        self.admit(flags)
    }

    #[cfg(feature = "lua")]
    pub(crate) fn set_busy(&self, busy: Option<Error>) {
        self.is_busy.store(busy.is_some(), Relaxed);
        *self.busy.lock().unwrap_or_else(PoisonError::into_inner) = busy;
    }

    /// Whether every command is admitted.
    #[inline]
    pub fn is_open(&self) -> bool {
        !self.is_restricted.load(Relaxed)
    }

    #[cold]
    fn admit_restricted(&self, flags: Flags) -> Result {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        match &state.disk_fault {
            _ if state.loading && !flags.contains(Flags::LOADING) => Err(LOADING),
            Some(fault) if flags.contains(Flags::WRITE) => Err(fault.clone()),
            _ => Ok(()),
        }
    }

    pub fn max_bulk_len(&self) -> usize {
        self.max_bulk_len.load(Relaxed)
    }

    pub fn query_buffer_limit(&self) -> usize {
        self.query_buffer_limit.load(Relaxed)
    }

    /// In seconds. Zero turns it off.
    pub fn tcp_keepalive(&self) -> usize {
        self.tcp_keepalive.load(Relaxed)
    }

    pub(crate) fn restrict(&self, change: impl FnOnce(&mut Restrictions)) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut state);
        self.is_restricted.store(*state != Restrictions::default(), Relaxed);
    }

    pub(crate) fn configure(&self, settings: &Settings) {
        self.max_bulk_len.store(settings.proto_max_bulk_len, Relaxed);
        self.query_buffer_limit.store(settings.client_query_buffer_limit, Relaxed);
        self.tcp_keepalive.store(settings.tcp_keepalive, Relaxed);
    }
}
