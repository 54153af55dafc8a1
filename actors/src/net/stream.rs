//! A connection's bytes, whatever carries them: TCP, TLS, a Unix socket or a pipe.

use std::pin::Pin;
use std::task::{Context, Waker};

use tokio::io::{AsyncRead, AsyncWrite};

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

/// Ends a stream without waiting. Over TLS this sends close_notify, if the socket has room for it.
pub fn hang_up(stream: &mut dyn Stream) {
    let _ = Pin::new(stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
}
