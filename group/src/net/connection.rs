//! The link on which one of openraft's clients calls another member, and the responses that it owes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, mem};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use openraft::errors::Unreachable;

use super::handshake::dial;
use super::link::Link;
use super::message::{PeerRequest, PeerResponse};
use super::spares::SpareLinks;
use super::window::Window;
use crate::format::invalid;
use crate::runtime::{now, timeout};
use crate::shared::Shared;
use crate::types::Types;

// In election timeouts.
const WINDOW_PERIOD: f64 = 0.5;

/// The member to call, and what is needed to dial it.
#[derive(Clone)]
pub struct Callee {
    pub shared: Arc<Shared>,
    pub spares: Arc<SpareLinks>,
    pub id: u64,
    pub address: String,
}

/// openraft may drop a stream of appends at any moment. The connection outlives it, and the next call
/// skips the responses that are still owed.
pub struct PeerConnection {
    pub callee: Callee,
    pub window: Window,
    state: LinkState,
    /// The length of each request whose response is yet to come.
    owed: VecDeque<usize>,
    /// `PeerRequest::KeepAlive` has been sent on this link.
    is_kept_alive: bool,
}

enum LinkState {
    Closed,
    Opening(BoxFuture<'static, io::Result<Link>>),
    Open(Link),
}

impl Callee {
    async fn connect(self) -> io::Result<Link> {
        let spare = self.spares.take(self.id, &self.address);
        if let Some(link) = spare.filter(|_| !self.shared.is_unlisted()) {
            return Ok(link);
        }
        let (link, profile) = dial(&self.shared, &self.address, Some(self.id)).await?;
        if profile.id == self.id {
            Ok(link)
        } else {
            Err(invalid("another member has taken its place"))
        }
    }

    /// A member of release 0.1, which gives no report, hangs up on a request for keep-alives.
    fn sends_keep_alives(&self) -> bool {
        let Self { shared, id, .. } = self;
        shared.reports.borrow().contains_key(id) && !shared.unreporting.borrow().contains(id)
    }
}

impl PeerConnection {
    pub fn new(callee: Callee) -> Self {
        let env = &callee.shared.env;
        let window = Window::new(env.limits.entry, env.timeouts(WINDOW_PERIOD));
        Self {
            callee,
            window,
            state: LinkState::Closed,
            owed: VecDeque::new(),
            is_kept_alive: false,
        }
    }

    /// Opens the link if necessary, and skips the responses that are still owed.
    pub async fn prepare(&mut self) -> io::Result<()> {
        if let LinkState::Closed = self.state {
            *self = Self::new(self.callee.clone());
            self.state = LinkState::Opening(self.callee.clone().connect().boxed());
        }
        if let LinkState::Opening(opening) = &mut self.state {
            self.state = LinkState::Open(opening.await?);
        }
        while !self.owed.is_empty() {
            self.receive().await?;
        }
        Ok(())
    }

    pub async fn take_link(&mut self) -> io::Result<Link> {
        self.prepare().await?;
        self.ask_for_keep_alives()?;
        match mem::replace(&mut self.state, LinkState::Closed) {
            LinkState::Open(link) => Ok(link),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn link(&mut self) -> io::Result<&mut Link> {
        match &mut self.state {
            LinkState::Open(link) => Ok(link),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn ask_for_keep_alives(&mut self) -> io::Result<()> {
        if !self.is_kept_alive && self.callee.sends_keep_alives() {
            self.link()?.queue(&PeerRequest::KeepAlive);
            self.is_kept_alive = true;
        }
        Ok(())
    }

    pub fn queue(&mut self, request: &PeerRequest) -> io::Result<()> {
        self.ask_for_keep_alives()?;
        let len = self.link()?.queue(request);
        self.window.note_sent(len);
        self.owed.push_back(len);
        Ok(())
    }

    /// Sends what is queued, and takes the next response.
    pub async fn receive(&mut self) -> io::Result<PeerResponse> {
        let response = loop {
            let response = self.link()?.receive().await?;
            let Callee { shared, id, .. } = &self.callee;
            shared.answered_at.send_modify(|times| _ = times.insert(*id, now()));
            if !matches!(response, PeerResponse::Working) {
                break response;
            }
        };
        self.window.note_answered(self.owed.pop_front().unwrap_or(0));
        Ok(response)
    }

    /// Sends a small request, under a deadline for the whole call. openraft makes a new call at
    /// each election, however many are still waiting.
    pub async fn call(&mut self, request: PeerRequest) -> io::Result<PeerResponse> {
        self.prepare().await?;
        self.queue(&request)?;
        timeout(self.callee.shared.env.peer_timeout(), self.receive()).await
    }

    pub fn close(&mut self, error: io::Error) -> Unreachable<Types> {
        self.state = LinkState::Closed;
        Unreachable::new(&error)
    }
}

/// openraft makes a client for each vote, so the link is kept for the next one.
impl Drop for PeerConnection {
    fn drop(&mut self) {
        if let LinkState::Open(link) = mem::replace(&mut self.state, LinkState::Closed)
            && self.owed.is_empty()
        {
            self.callee.spares.put(self.callee.id, &self.callee.address, link);
        }
    }
}
