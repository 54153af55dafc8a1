//! The end of the DB actor. A host that lends its arbiter may stop it at any time, as when `main`
//! returns or panics. The engine then still saves and fsyncs, here and now.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::{mem, thread};

use tuttidb_engine::{Output, Resume};

use super::Db;
use crate::lifetime::State;

impl Drop for Db {
    fn drop(&mut self) {
        let panicked = || Err("the DB actor panicked".into());
        let outcome = match self.outcome.take() {
            Some(outcome) => outcome,
            None if self.is_poisoned => panicked(),
            // The panic is not the engine's, so its data is sound. A second one would abort the process.
            None if thread::panicking() => {
                catch_unwind(AssertUnwindSafe(|| self.stop_without_runtime()))
                    .unwrap_or_else(|_| panicked())
                    .and(Err("the database has shut down, because its thread panicked".into()))
            }
            None => self.stop_without_runtime(),
        };
        self.running.state.send_replace(State::Stopping(outcome));
    }
}

impl Db {
    fn stop_without_runtime(&mut self) -> Result<(), String> {
        const LOST: &str = "the runtime stopped before the files could be closed";
        self.slot.resume(Resume::Kill);
        while self.slot.is_busy() {
            self.slot.resume(Resume::ShutDown);
        }
        // Only running jobs have a sender now, so the wait below ends if the runtime drops them.
        let (sender, completions) = mem::replace(&mut self.completions, mpsc::channel());
        drop(sender);
        let engine = self.slot.engine().ok_or(LOST)?;
        engine.shut_down_now();
        loop {
            engine.flush();
            let outputs = mem::take(engine.outputs());
            if outputs.is_empty() {
                engine.complete(completions.recv().map_err(|_| LOST)?);
            }
            for output in outputs {
                match output {
                    Output::Job(job) => job().into_iter().for_each(|done| engine.complete(done)),
                    Output::Stopped(outcome) => return outcome,
                    _ => {}
                }
            }
        }
    }
}
