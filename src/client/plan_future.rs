//! Lets a WATCH loop whose closure borrows run in `tokio::spawn`.
//!
//! rustc cannot prove that the future of an `AsyncFnMut` closure is `Send` if the closure holds a
//! reference, and stable Rust cannot name that future in a bound. It can prove it for the future that
//! the same closure gives when it is called once, so this wrapper is `Send` whenever that one is.

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Transaction;

/// The future `Fut` of a loop around the closure `F`.
pub struct PlanFuture<Fut, F>(Pin<Box<Fut>>, PhantomData<fn() -> F>);

impl<Fut, F> PlanFuture<Fut, F> {
    /// Apart from `plan`, its futures and their results, what `run` returns may hold only values
    /// that are `Send`.
    pub(super) fn new(plan: F, run: impl FnOnce(F) -> Fut) -> Self {
        Self(Box::pin(run(plan)), PhantomData)
    }
}

impl<Fut: Future, F> Future for PlanFuture<Fut, F> {
    type Output = Fut::Output;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Fut::Output> {
        self.0.as_mut().poll(task)
    }
}

/// A closure whose future and result are `Send` when it is called once with `A`.
///
/// ```compile_fail
/// # async fn test(mut conn: tuttidb::Connection) {
/// tokio::spawn(async move {
///     let plan = async |tx: &mut tuttidb::Transaction<'_>| {
///         let _not_send = std::rc::Rc::new(());
///         tx.read(["PING"]).await
///     };
///     let _ = conn.watch_loop(["k"], Default::default(), plan).await;
/// });
/// # }
/// ```
pub trait SendsOnce<A> {}

impl<A, F: FnOnce(A) -> Fut, Fut: Future<Output: Send> + Send> SendsOnce<A> for F {}

// SAFETY: the loop holds the closure, one future of it, its result, and values that are `Send`. That
// future has the same body and locals as the one from a single call. It differs only in that it
// borrows the closure's captures, and those move with it, because the loop owns the closure.
#[allow(unsafe_code)]
unsafe impl<Fut, F> Send for PlanFuture<Fut, F> where
    F: Send + for<'t, 'c> SendsOnce<&'t mut Transaction<'c>>
{
}
