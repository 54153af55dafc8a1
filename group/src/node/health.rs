//! Watches this member's disk, and lists what cannot make progress. `disks` has what a leader does then.

use std::convert::Infallible;
use std::sync::Arc;

use tuttidb_engine::{Problem, ProblemKind};

use super::Node;
use crate::files::space;
use crate::runtime::{blocking, sleep};

impl Node {
    pub(super) async fn watch_space(&self) -> Infallible {
        loop {
            let (host, is_needed) = (Arc::clone(&self.member.host), self.log.is_failing());
            let synced = self.log.last_synced();
            if let Ok(free) = blocking(move || Ok(space::adjust_reserve(&host, is_needed))).await {
                self.log.note_free(free, synced);
            }
            sleep(self.member.host.timeouts(0.5)).await;
        }
    }

    /// It never touches the disk, which may hang.
    pub(super) async fn list_problems(&self) -> Infallible {
        loop {
            let causes = [
                (ProblemKind::Disk, self.log.disk().cause),
                (ProblemKind::CatchUp, self.member.catch_up_problem()),
                (
                    ProblemKind::Compaction,
                    self.machine.error().map(|error| format!("it cannot compact its log: {error}")),
                ),
            ];
            let problems = causes
                .into_iter()
                .filter_map(|(kind, cause)| Some(Problem { kind, cause: cause? }));
            let problems: Vec<Problem> = problems.collect();
            self.member.problems.send_if_modified(|before| {
                log_changes(before, &problems);
                std::mem::replace(before, problems) != *before
            });
            sleep(self.member.host.timeouts(0.5)).await;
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
