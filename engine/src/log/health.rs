//! Whether a leader's writes can be committed: the room on the members' disks, and stalled commits.

use tuttidb_store::db::Position;
use tuttidb_store::error::Error;

use super::Leader;

/// How much the members' disks can take, as the Raft node last reported it.
pub(super) struct Room {
    /// The position through which effects fit.
    end: Position,
    /// Why clients may not write.
    refusal: Option<String>,
    /// The leader has revoked writes that are in its log, so it may propose nothing on top of them.
    /// It steps down once they are committed.
    is_read_only: bool,
}

impl Default for Room {
    fn default() -> Self {
        Self { end: Position::MAX, refusal: None, is_read_only: false }
    }
}

#[derive(Default)]
pub(super) struct StallWatch {
    /// The committed position, and the uptime since which writes have waited behind it.
    waiting: Option<(Position, i64)>,
    is_stalled: bool,
}

impl Leader {
    /// The disks have room for `bytes` after the committed effects. With a `refusal`, which is the
    /// cause, that room is for the server's own writes, and clients may not write.
    pub fn set_room(&mut self, bytes: u64, refusal: Option<String>) {
        if self.room.is_read_only {
            return;
        }
        match &refusal {
            _ if refusal == self.room.refusal => {}
            Some(cause) => tracing::error!("writes are refused: {cause}"),
            None => tracing::info!("writes are taken again"),
        }
        self.room.end = self.committed + bytes;
        self.room.refusal = refusal;
    }

    pub fn set_read_only(&mut self, cause: String) {
        self.set_room(0, Some(cause));
        self.room.is_read_only = true;
    }

    pub fn is_read_only(&self) -> bool {
        self.room.is_read_only
    }

    /// How many more bytes of effects the disks have room for.
    pub fn room(&self) -> u64 {
        if self.room.is_read_only { 0 } else { self.room.end - self.proposed }
    }

    /// The error for clients' writes, while the disks take none.
    pub fn disk_fault(&self) -> Option<Error> {
        let cause = self.room.refusal.as_ref()?;
        Some(format!("MISCONF Errors writing to the group's log: {cause}").into())
    }

    /// Fails unless the disks have room for a round with this many bytes of effects.
    pub(super) fn check_room(&self, len: usize) -> Result<(), Error> {
        if len as u64 <= self.room() {
            return Ok(());
        }
        Err(self.disk_fault().unwrap_or(Error::new(
            "MISCONF Errors writing to the group's log: the disks have no room for this write",
        )))
    }

    /// Notes whether writes have waited for `limit` milliseconds without any commit.
    pub fn check_for_stall(&mut self, uptime: i64, limit: i64) {
        let unchanged = self.stall.waiting.filter(|(position, _)| *position == self.committed);
        let waiting = unchanged.or(Some((self.committed, uptime))).filter(|_| !self.is_drained());
        let is_stalled = waiting.is_some_and(|(_, since)| uptime - since > limit);
        if is_stalled && !self.stall.is_stalled {
            tracing::error!("{}", self.describe_stall());
        } else if self.stall.is_stalled && !is_stalled {
            tracing::info!("writes are committed again");
        }
        self.stall = StallWatch { waiting, is_stalled };
    }

    /// Why writes make no progress, if they do not.
    pub fn problem(&self) -> Option<String> {
        let refusal =
            self.room.refusal.as_ref().map(|cause| format!("writes are refused: {cause}"));
        refusal.or(self.stall.is_stalled.then(|| self.describe_stall()))
    }

    fn describe_stall(&self) -> String {
        let suspect = if self.is_alone { "this member's disk" } else { "a disk or a link" };
        format!("writes wait and are not committed: {suspect} is slow, or hangs")
    }
}
