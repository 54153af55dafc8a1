//! Lets the DB actor answer others while a script is taking long, on one thread.
//!
//! Lua cannot yield from its hook. So a batch that may run a script runs on a side stack, which takes
//! the engine along, and the hook suspends that whole stack.

use std::cell::Cell;
use std::collections::VecDeque;
use std::{mem, ptr};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use tuttidb_engine::{Batch, Engine, Output, Resume, StopRequest};

/// Many times what Lua's deepest nesting takes. Only the pages that are used take memory.
const STACK_BYTES: usize = 16 << 20;

type Script = Coroutine<Resume, Vec<Output>, Box<Engine>>;
/// Something to do once the script has ended.
type Deferred = Box<dyn FnOnce(&mut Engine)>;

thread_local! {
    /// Set while, and only while, this thread is on a side stack.
    static YIELDER: Cell<*const Yielder<Resume, Vec<Output>>> = const { Cell::new(ptr::null()) };
}

/// Hands `outputs` to the DB actor, and returns its next input.
#[allow(unsafe_code)]
pub fn pause_script(outputs: &mut Vec<Output>) -> Resume {
    let yielder = YIELDER.replace(ptr::null());
    // SAFETY: if it is set, we are running on the stack whose first frame owns the yielder.
    let Some(on_stack) = (unsafe { yielder.as_ref() }) else { return Resume::Continue };
    let resume = on_stack.suspend(mem::take(outputs));
    YIELDER.set(yielder);
    resume
}

/// Clears `YIELDER` however the side stack is left.
struct OnSideStack;

impl Drop for OnSideStack {
    fn drop(&mut self) {
        YIELDER.set(ptr::null());
    }
}

/// Holds the engine, except while a suspended script has it.
pub struct ScriptStack {
    /// `None` also after a panic on the side stack.
    engine: Option<Box<Engine>>,
    script: Option<Script>,
    spare_stack: Option<DefaultStack>,
    deferred: Vec<Deferred>,
    /// The engine's outputs while the script has it.
    outputs: Vec<Output>,
    /// The server is to stop, so a script ends as soon as that is safe.
    kills_scripts: bool,
}

impl ScriptStack {
    pub fn new(engine: Engine) -> Self {
        Self {
            engine: Some(Box::new(engine)),
            script: None,
            spare_stack: None,
            deferred: Vec::new(),
            outputs: Vec::new(),
            kills_scripts: false,
        }
    }

    #[inline]
    pub fn engine(&mut self) -> Option<&mut Engine> {
        self.engine.as_deref_mut()
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.script.is_some()
    }

    /// Does `work` now, or when the script has ended.
    #[inline]
    pub fn with(&mut self, work: impl FnOnce(&mut Engine) + 'static) {
        match self.engine() {
            Some(engine) => work(engine),
            None => self.deferred.push(Box::new(work)),
        }
    }

    #[inline]
    pub fn outputs(&mut self) -> &mut Vec<Output> {
        self.engine.as_deref_mut().map_or(&mut self.outputs, Engine::outputs)
    }

    #[inline]
    pub fn run(&mut self, batch: Box<Batch>) {
        match self.engine() {
            None => self.resume(Resume::Run(batch)),
            Some(engine) if !batch.may_run_script() => engine.run(batch),
            Some(_) => self.run_on_side_stack(batch),
        }
    }

    #[inline]
    pub fn has_resumed(&self) -> bool {
        self.engine.as_deref().is_some_and(Engine::has_resumed)
    }

    /// Runs `arrivals`, which have no script. Any batch whose wait has ended goes ahead of them.
    pub fn run_all(&mut self, arrivals: &mut VecDeque<Box<Batch>>) {
        loop {
            let Some(engine) = self.engine() else {
                let Some(batch) = arrivals.pop_front() else { return };
                self.resume(Resume::Run(batch));
                continue;
            };
            match engine.next_resumed() {
                Some(batch) => self.run(batch),
                None if arrivals.is_empty() => return,
                None => engine.run_all(arrivals),
            }
        }
    }

    fn run_on_side_stack(&mut self, batch: Box<Batch>) {
        let stack = match self.spare_stack.take().map_or_else(|| DefaultStack::new(STACK_BYTES), Ok)
        {
            Ok(stack) => stack,
            Err(error) => {
                tracing::warn!(
                    "this script cannot be interrupted: no memory for its stack: {error}"
                );
                return self.with(|engine| engine.run(batch));
            }
        };
        self.kills_scripts &= self.engine.as_ref().is_some_and(|engine| engine.is_stopping());
        self.script = self.engine.take().map(|mut engine| {
            Script::with_stack(stack, move |yielder, _| {
                let _guard = OnSideStack;
                YIELDER.set(yielder);
                engine.run(batch);
                engine
            })
        });
        self.resume(Resume::Continue);
    }

    /// Lets the script run for another moment.
    pub fn continue_script(&mut self) {
        if self.kills_scripts {
            self.resume(Resume::Kill);
        }
        self.resume(Resume::Continue);
    }

    pub fn shut_down(&mut self, request: StopRequest) {
        self.kills_scripts = true;
        self.with(move |engine| engine.shut_down(request));
    }

    pub fn resume(&mut self, resume: Resume) {
        let Some(mut script) = self.script.take() else { return };
        match script.resume(resume) {
            CoroutineResult::Yield(mut outputs) => {
                self.outputs.append(&mut outputs);
                self.script = Some(script);
            }
            CoroutineResult::Return(mut engine) => {
                self.spare_stack = Some(script.into_stack());
                if !self.outputs.is_empty() {
                    engine.outputs().splice(..0, self.outputs.drain(..));
                }
                self.deferred.drain(..).for_each(|work| work(&mut engine));
                self.engine = Some(engine);
            }
        }
    }
}

/// Dropping a suspended stack would unwind through Lua's frames, so the script is ended instead.
impl Drop for ScriptStack {
    fn drop(&mut self) {
        while self.is_busy() {
            self.resume(Resume::ShutDown);
        }
    }
}
