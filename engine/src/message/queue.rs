//! Commands that have been parsed and have yet to run.

use std::mem;
use std::ops::Range;

use bytes::Bytes;
use smallvec::SmallVec;
use tuttidb_proto::{Request, RequestBuffer, RequestId};
use tuttidb_store::containers::Hint;
use tuttidb_store::db::Keyspace;
use tuttidb_store::value::Value;

use crate::spec::{Args, Command, KeySpec, Place};

/// Prefetch no further than this: later keys could leave the CPU cache before they are used.
const PREFETCHED_CALLS: usize = 128;

/// A request whose name and arity have been checked.
pub struct Call {
    pub command: &'static Command,
    request: RequestId,
    /// Where prefetching found its first key.
    pub(crate) hint: Hint,
}

/// Calls in order, with the bytes of their requests in one buffer.
#[derive(Default)]
pub struct Queue {
    requests: RequestBuffer,
    calls: Vec<Call>,
    /// The calls whose keys were prefetched last.
    prefetched: Range<usize>,
}

impl Queue {
    /// Returns the index of the new call.
    #[inline]
    pub fn push(&mut self, command: &'static Command, request: Request<'_>) -> usize {
        self.calls.push(Call { command, request: self.requests.push(request), hint: Hint::None });
        self.calls.len() - 1
    }

    /// See [`RequestBuffer::push_in_source`].
    #[inline]
    pub fn push_in_source(&mut self, command: &'static Command, request: Request, input: &[u8]) {
        let request = self.requests.push_in_source(request, input);
        self.calls.push(Call { command, request, hint: Hint::None });
    }

    pub fn set_source(&mut self, input: Bytes) {
        self.requests.set_source(input);
    }

    /// See [`RequestBuffer::share`].
    pub fn share(&mut self, request: Bytes) {
        self.requests.share(request);
    }

    #[inline]
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    #[inline]
    pub fn words(&self, call: &Call) -> SmallVec<[&[u8]; 8]> {
        self.request(call).iter().collect()
    }

    /// Like [`Self::words`], but quicker, because the words stay where they are gathered.
    #[inline(always)]
    pub fn with_words<R>(&self, call: &Call, run: impl FnOnce(Args) -> R) -> R {
        let (request, mut few) = (self.request(call), [&[][..]; 8]);
        let many: Vec<_>;
        run(if request.len() <= few.len() {
            few.iter_mut().zip(request.iter()).for_each(|(place, word)| *place = word);
            &few[..request.len()]
        } else {
            many = request.iter().collect();
            &many
        })
    }

    #[inline]
    pub fn request(&self, call: &Call) -> Request<'_> {
        self.requests.get(&call.request)
    }

    /// Starts to prefetch the first keys of the next calls, from `start` on.
    #[inline]
    pub(super) fn prefetch_index(&mut self, keyspace: &Keyspace, start: usize) {
        let is_first = |spec: &KeySpec| {
            matches!(spec.place, Place::Range { first: 1, .. } | Place::Variable(1, _))
        };
        self.prefetched = start..self.calls.len().min(start + PREFETCHED_CALLS);
        for call in &mut self.calls[self.prefetched.clone()] {
            if call.command.keys.first().is_some_and(is_first)
                && let Some(key) = self.requests.get(&call.request).get(1)
            {
                call.hint = keyspace.prefetch_index(key);
            }
        }
    }

    #[inline]
    pub(super) fn prefetch_entries(&mut self, keyspace: &Keyspace) {
        for call in &mut self.calls[self.prefetched.clone()] {
            call.hint = keyspace.prefetch_entry(call.hint);
        }
    }

    #[inline]
    pub(super) fn prefetch_contents(&self, keyspace: &Keyspace) {
        let calls = &self.calls[self.prefetched.clone()];
        let mut has_collections = false;
        for call in calls {
            keyspace.prefetch_contents(call.hint);
            has_collections |= keyspace.large_collection(call.hint).is_some();
        }
        // Nothing runs between the stages, so they gain only by overlapping several calls.
        if has_collections && calls.len() > 2 {
            self.prefetch_members(keyspace, calls);
        }
    }

    /// Prefetches what each call uses of a large collection. The member is only a guess.
    #[inline(never)]
    fn prefetch_members(&self, keyspace: &Keyspace, calls: &[Call]) {
        const MAX_MEMBER_LEN: usize = 256;
        let mut pending = SmallVec::<[(&Value, &[u8], Hint); 32]>::new();
        for call in calls {
            let Some(value) = keyspace.large_collection(call.hint) else { continue };
            let request = self.request(call);
            let index = if matches!(value, Value::Zset(_)) { request.len() - 1 } else { 2 };
            let member = request.get(index).filter(|member| member.len() <= MAX_MEMBER_LEN);
            pending.push((value, member.unwrap_or_default(), Hint::None));
        }
        while !pending.is_empty() {
            pending.retain(|(value, member, hint)| {
                *hint = value.prefetch_member(member, *hint);
                !matches!(hint, Hint::None)
            });
        }
    }

    /// Prefetches from the call at `index` on, if a long batch has got past those prefetched.
    #[inline]
    pub(crate) fn prefetch_more(&mut self, keyspace: &Keyspace, index: usize) {
        if index >= self.prefetched.end && keyspace.is_worth_prefetching() {
            self.prefetch_index(keyspace, index);
            self.prefetch_entries(keyspace);
            self.prefetch_contents(keyspace);
        }
    }

    /// The memory that the calls take.
    #[inline]
    pub fn size(&self) -> usize {
        self.requests.size() + size_of_val(&self.calls[..])
    }

    #[inline]
    pub fn clear(&mut self) {
        self.requests.clear();
        self.calls.clear();
        self.prefetched = 0..0;
        self.calls.shrink_to(1024);
    }

    /// Moves all of `other` to the end, and returns the indexes that its calls now have.
    #[inline]
    pub fn append(&mut self, other: &mut Queue) -> Range<usize> {
        let start = self.calls.len();
        if start == 0 {
            mem::swap(self, other);
        } else {
            let moved = self.requests.append(&other.requests);
            let calls =
                other.calls.iter().map(|call| Call { request: moved(&call.request), ..*call });
            self.calls.extend(calls);
        }
        other.clear();
        start..self.calls.len()
    }
}
