//! What a stream counts, and tells of itself.

use std::time::Duration;

use cadmus_protocol::messages::admission::{Lease, ReportLate};
use cadmus_protocol::{ActorRef, ClusterTime};
use cadmus_runtime::Place;
use serde::Serialize;

use crate::Client;

/// How a playback has gone so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlayReport {
    /// What the reader has been given.
    pub bytes: u64,
    /// In how many blocks.
    pub blocks: u64,
    /// Blocks that came after they were due, so that a player would have stalled.
    pub late_blocks: u64,
    /// Blocks that came from their second copy.
    pub backup_blocks: u64,
    /// Blocks that came damaged and were fetched again.
    pub corrupt_blocks: u64,
    /// The time from the request to the first bytes.
    pub startup_ms: f64,
}

impl PlayReport {
    /// The same with `errors` added.
    pub(crate) fn with_errors(self, errors: ErrorCounts) -> Self {
        Self {
            late_blocks: self.late_blocks + errors.late,
            backup_blocks: self.backup_blocks + errors.from_backup,
            corrupt_blocks: self.corrupt_blocks + errors.corrupt,
            ..self
        }
    }

    pub(crate) fn set_startup(&mut self, time: Duration) {
        self.startup_ms = (time.as_secs_f64() * 1e4).round() / 10.0;
    }
}

/// What a stream's client buffer holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BufferLevel {
    /// The blocks that are ready, from the one that is being read up to the first that is missing.
    pub blocks: u32,
    /// The most that it holds.
    pub capacity: u32,
    /// How long those that are ready last, in whole cycles.
    pub time: Duration,
}

/// The blocks that did not come as planned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ErrorCounts {
    pub(super) late: u64,
    pub(super) from_backup: u64,
    pub(super) corrupt: u64,
}

/// What a stream's actor publishes, so that its handle can answer without waiting.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StreamStatus {
    pub(crate) errors: ErrorCounts,
    pub(crate) level: BufferLevel,
    /// The moment before which the reader is given nothing, if there is one.
    pub(crate) starts_at: Option<ClusterTime>,
}

impl Client {
    /// Has a node count blocks that came late. A report that is lost only makes `status` show fewer.
    pub(super) fn report_late(&self, blocks: u64) {
        if blocks > 0
            && let Some(node) = self.candidates(|_| true).first()
        {
            let report = ReportLate { blocks: blocks.try_into().unwrap_or(u32::MAX) };
            let sent = self.runtime().address(ActorRef::on(*node)).within(Lease::RENEWAL).send(report);
            let guard = self.shutdown_guard();
            self.runtime().spawn(Place::Data, || async { drop((sent.await, guard)) });
        }
    }
}
