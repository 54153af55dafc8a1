//! The link on which one of openraft's clients calls another member, and the responses that it owes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{io, mem};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use openraft::errors::Unreachable;

use super::handshake::dial;
use super::link::Link;
use super::message::{Request, Response};
use super::spares::Spares;
use super::window::Window;
use crate::format::invalid;
use crate::member::Member;
use crate::runtime::{now, timeout};
use crate::types::Types;

#[derive(Clone)]
pub struct Target {
    pub member: Arc<Member>,
    pub spares: Arc<Spares>,
    pub id: u64,
    pub address: String,
}

/// openraft may drop a stream of appends at any moment. The connection outlives it, and the next call
/// skips the responses that are still owed.
pub struct Connection {
    pub target: Target,
    pub window: Window,
    state: State,
    /// The length of each request whose response is yet to come.
    owed: VecDeque<usize>,
    /// `Request::KeepAlive` has been sent on this link.
    is_kept_alive: bool,
}

enum State {
    Closed,
    Opening(BoxFuture<'static, io::Result<Link>>),
    Open(Link),
}

impl Target {
    async fn connect(self) -> io::Result<Link> {
        let spare = self.spares.take(self.id, &self.address);
        if let Some(link) = spare.filter(|_| !self.member.is_unlisted()) {
            return Ok(link);
        }
        let (link, profile) = dial(&self.member, &self.address, Some(self.id)).await?;
        if profile.id == self.id {
            Ok(link)
        } else {
            Err(invalid("another member has taken its place"))
        }
    }

    /// A member of release 0.1, which gives no report, hangs up on a request for keep-alives.
    fn sends_keep_alives(&self) -> bool {
        let Self { member, id, .. } = self;
        member.reports.borrow().contains_key(id) && !member.unreporting.borrow().contains(id)
    }
}

impl Connection {
    pub fn new(target: Target) -> Self {
        let host = &target.member.host;
        let window = Window::new(host.limits.entry, host.timeouts(0.5));
        Self { target, window, state: State::Closed, owed: VecDeque::new(), is_kept_alive: false }
    }

    /// Makes the link open, with no response owed.
    pub async fn prepare(&mut self) -> io::Result<()> {
        if let State::Closed = self.state {
            *self = Self::new(self.target.clone());
            self.state = State::Opening(self.target.clone().connect().boxed());
        }
        if let State::Opening(opening) = &mut self.state {
            self.state = State::Open(opening.await?);
        }
        while !self.owed.is_empty() {
            self.receive().await?;
        }
        Ok(())
    }

    pub async fn take_link(&mut self) -> io::Result<Link> {
        self.prepare().await?;
        self.ask_for_keep_alives()?;
        match mem::replace(&mut self.state, State::Closed) {
            State::Open(link) => Ok(link),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn link(&mut self) -> io::Result<&mut Link> {
        match &mut self.state {
            State::Open(link) => Ok(link),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn ask_for_keep_alives(&mut self) -> io::Result<()> {
        if !self.is_kept_alive && self.target.sends_keep_alives() {
            self.link()?.queue(&Request::KeepAlive);
            self.is_kept_alive = true;
        }
        Ok(())
    }

    pub fn queue(&mut self, request: &Request) -> io::Result<()> {
        self.ask_for_keep_alives()?;
        let len = self.link()?.queue(request);
        self.window.note_sent(len);
        self.owed.push_back(len);
        Ok(())
    }

    /// Sends what is queued, and takes the next response.
    pub async fn receive(&mut self) -> io::Result<Response> {
        let response = loop {
            let response = self.link()?.receive().await?;
            let Target { member, id, .. } = &self.target;
            member.answered_at.send_modify(|times| _ = times.insert(*id, now()));
            if !matches!(response, Response::Working) {
                break response;
            }
        };
        self.window.note_answered(self.owed.pop_front().unwrap_or(0));
        Ok(response)
    }

    /// For a small request. openraft makes another at each election, however many are still waiting.
    pub async fn call(&mut self, request: Request) -> io::Result<Response> {
        self.prepare().await?;
        self.queue(&request)?;
        timeout(self.target.member.host.patience(), self.receive()).await
    }

    pub fn close(&mut self, error: io::Error) -> Unreachable<Types> {
        self.state = State::Closed;
        Unreachable::new(&error)
    }
}

/// openraft makes a client for each vote, so the link is kept for the next one.
impl Drop for Connection {
    fn drop(&mut self) {
        if let State::Open(link) = mem::replace(&mut self.state, State::Closed)
            && self.owed.is_empty()
        {
            self.target.spares.put(self.target.id, &self.target.address, link);
        }
    }
}
