//! The order in which the DB actor gives the engine its inputs, without the mailbox and the timer. The
//! simulator runs this too.

mod script_stack;

use std::collections::VecDeque;
use std::mem;
use std::sync::mpsc;
use std::time::Duration;

use tuttidb_engine::{Batch, ClientId, Completion, Engine, Output, Peer, Resume, StopRequest};

use script_stack::ScriptStack;
pub use script_stack::pause_script;

const MAX_ARRIVALS: usize = 32;

pub struct DbLoop {
    stack: ScriptStack,
    /// Batches that came one after another and run no script. They run together, before any other input.
    arrivals: VecDeque<Box<Batch>>,
    /// Set while the engine runs. If it stays set the engine panicked, and must not run again.
    is_poisoned: bool,
}

/// When [`DbLoop::end_round`] is to be called again, if no input comes first.
pub enum NextRound {
    /// Soon, but after the sockets have been polled. A script is taking long, and has the engine.
    AfterSockets,
    /// At once, because the round's end has resumed batches that waited. A tick is due after this long.
    Now(Duration),
    /// When a tick is due, after this long.
    AtTick(Duration),
}

impl DbLoop {
    pub fn new(engine: Engine) -> Self {
        Self { stack: ScriptStack::new(engine), arrivals: VecDeque::new(), is_poisoned: false }
    }

    pub fn connect(&mut self, id: ClientId, peer: Peer) {
        self.with_stack(|stack| match stack.engine() {
            Some(engine) => engine.connect(id, peer),
            None => stack.resume(Resume::Connect(id, peer)),
        });
    }

    #[inline]
    pub fn run(&mut self, batch: Box<Batch>) {
        if batch.may_run_script() || self.stack.is_busy() {
            return self.with_stack(|stack| stack.run(batch));
        }
        self.arrivals.push_back(batch);
        if self.arrivals.len() == MAX_ARRIVALS {
            self.run_waiting();
        }
    }

    /// Gives the engine any other input: now, or when a script that is taking long has ended.
    #[inline]
    pub fn with_engine(&mut self, work: impl FnOnce(&mut Engine) + 'static) {
        self.with_stack(|stack| stack.with(work));
    }

    pub fn shut_down(&mut self, request: StopRequest) {
        self.with_stack(|stack| stack.shut_down(request));
    }

    /// Call it when the mailbox is empty, and then carry out [`Self::outputs`].
    #[inline]
    pub fn end_round(&mut self, is_tick_due: bool) -> NextRound {
        self.with_stack(ScriptStack::continue_script);
        if is_tick_due && !self.stack.is_busy() {
            self.with_engine(Engine::tick);
        }
        self.run_waiting();
        if !self.stack.is_busy() {
            self.with_engine(Engine::flush);
        }
        match self.stack.engine() {
            None => NextRound::AfterSockets,
            Some(engine) if engine.has_resumed() => NextRound::Now(engine.idle_time()),
            Some(engine) => NextRound::AtTick(engine.idle_time()),
        }
    }

    #[inline]
    pub fn outputs(&mut self) -> &mut Vec<Output> {
        self.stack.outputs()
    }

    /// Returns `None` while a script that is taking long has the engine.
    #[inline]
    pub fn engine(&mut self) -> Option<&mut Engine> {
        self.stack.engine()
    }

    pub fn is_poisoned(&self) -> bool {
        self.is_poisoned
    }

    /// Runs the resumed batches and the arrivals, which both came before the input at hand.
    #[inline]
    pub fn run_waiting(&mut self) {
        let has_any = !self.arrivals.is_empty() || self.stack.has_resumed();
        if has_any && !mem::replace(&mut self.is_poisoned, true) {
            self.stack.run_all(&mut self.arrivals);
            self.is_poisoned = false;
        }
    }

    #[inline]
    fn with_stack(&mut self, work: impl FnOnce(&mut ScriptStack)) {
        self.run_waiting();
        if !mem::replace(&mut self.is_poisoned, true) {
            work(&mut self.stack);
            self.is_poisoned = false;
        }
    }

    /// Saves, fsyncs and stops on this thread, because the runtime is going away. `completions` brings the
    /// results of the jobs that are running, and must end if the runtime drops them.
    pub fn stop_without_runtime(
        &mut self,
        completions: &mpsc::Receiver<Completion>,
    ) -> Result<(), String> {
        const LOST: &str = "the runtime stopped before the files could be closed";
        self.stack.resume(Resume::Kill);
        while self.stack.is_busy() {
            self.stack.resume(Resume::ShutDown);
        }
        let engine = self.stack.engine().ok_or(LOST)?;
        engine.shut_down_now();
        loop {
            engine.flush();
            let outputs = mem::take(engine.outputs());
            if outputs.is_empty() {
                engine.complete(completions.recv().map_err(|_| LOST)?);
            }
            for output in outputs {
                match output {
                    Output::Job(job) => {
                        if let Some(completion) = job() {
                            engine.complete(completion);
                        }
                    }
                    Output::Stopped(outcome) => return outcome,
                    _ => {}
                }
            }
        }
    }
}
