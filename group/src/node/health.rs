//! Watches this member's disk, and lists this member's problems. `disks` has what a leader does
//! about them.

use std::convert::Infallible;
use std::sync::Arc;

use tuttidb_engine::{Problem, ProblemKind};

use super::Node;
use crate::files::space;
use crate::runtime::{blocking, sleep};

// In election timeouts.
const SPACE_CHECK_INTERVAL: f64 = 0.5;
const PROBLEM_CHECK_INTERVAL: f64 = 0.5;

impl Node {
    pub(super) async fn watch_space(&self) -> Infallible {
        loop {
            let (env, is_needed) = (Arc::clone(&self.shared.env), self.log.is_failing());
            let synced = self.log.last_synced();
            if let Ok(free) = blocking(move || Ok(space::adjust_reserve(&env, is_needed))).await {
                self.log.note_free(free, synced);
            }
            sleep(self.shared.env.timeouts(SPACE_CHECK_INTERVAL)).await;
        }
    }

    /// This task never touches the disk, which may hang.
    pub(super) async fn list_problems(&self) -> Infallible {
        loop {
            let causes = [
                (ProblemKind::Disk, self.log.disk().cause),
                (ProblemKind::CatchUp, self.shared.catch_up_problem()),
                (
                    ProblemKind::Compaction,
                    self.machine.error().map(|error| format!("it cannot compact its log: {error}")),
                ),
            ];
            let problems = causes
                .into_iter()
                .filter_map(|(kind, cause)| Some(Problem { kind, cause: cause? }));
            let problems: Vec<Problem> = problems.collect();
            self.shared.problems.send_if_modified(|before| {
                log_changes(before, &problems);
                std::mem::replace(before, problems) != *before
            });
            sleep(self.shared.env.timeouts(PROBLEM_CHECK_INTERVAL)).await;
        }
    }
}

fn log_changes(before: &[Problem], now: &[Problem]) {
    for Problem { cause, .. } in now.iter().filter(|problem| !before.contains(problem)) {
        tracing::error!("this member has a problem: {cause}");
    }
    for Problem { kind, cause } in before {
        if now.iter().all(|problem| problem.kind != *kind) {
            tracing::info!("this member's problem has ended: {cause}");
        }
    }
}
