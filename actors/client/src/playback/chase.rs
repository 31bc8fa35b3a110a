//! What to do about one block that has not come.

use std::time::Duration;

use cadmus_protocol::{ClusterTime, ServerId, Step};

use super::course::Course;
use super::way::Way;

/// How long a block is tried for once no copy of it can be read. It outlasts the restart of a node.
const PERSISTENCE: Duration = Duration::from_secs(6);
const RETRY: Duration = Duration::from_millis(500);

/// The search for a missing block: first its primary, then its reserved backup, then any copy in the slack.
#[derive(Debug, Default)]
pub(super) struct Chase {
    /// The primary came damaged, so there is no use in waiting for it.
    pub(super) primary_spoilt: bool,
    pub(super) backup: Backup,
    /// It is being read in the slack because it is missing.
    pub(super) fetching: bool,
    /// It is being read in the slack for a reader that is ahead of the schedule.
    pub(super) reading_ahead: bool,
    pub(super) counted_late: bool,
    failing_since: Option<ClusterTime>,
    retry_at: ClusterTime,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Backup {
    #[default]
    NotAsked,
    Asked,
    /// It was refused or came damaged.
    Useless,
}

/// The next thing to do, and when.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Move {
    AskBackup(ServerId),
    Fetch,
}

impl Chase {
    /// The next move for a stream that is playing `course`, or that has no reservation at present.
    pub(super) fn next_move(
        &self,
        step: Step,
        way: &Way,
        course: Option<&Course>,
    ) -> Option<(ClusterTime, Move)> {
        if self.fetching {
            return None;
        }
        let Some(course) = course else { return Some((self.retry_at, Move::Fetch)) };
        let (layout, block) = (&way.object.layout, way.block(step));
        let primary_may_come = !self.primary_spoilt && course.covers(layout.primary(block), step);
        let backup = layout
            .backup(block)
            .filter(|server| self.backup != Backup::Useless && course.covers(*server, step));
        let (at, next) = match backup {
            Some(_) if self.backup == Backup::Asked => {
                (course.missed_at(step, course.pacing.backup_delay()), Move::Fetch)
            }
            Some(server) if primary_may_come => (course.ask_backup_at(step), Move::AskBackup(server)),
            Some(server) => (ClusterTime::default(), Move::AskBackup(server)),
            None if primary_may_come => (course.missed_at(step, 0), Move::Fetch),
            None => (ClusterTime::default(), Move::Fetch),
        };
        Some((at.max(self.retry_at), next))
    }

    /// Notes a fetch that failed. Returns whether it is time to give up.
    pub(super) fn fetch_failed(&mut self, now: ClusterTime) -> bool {
        self.fetching = false;
        self.retry_at = now + RETRY;
        now.since(*self.failing_since.get_or_insert(now)) >= PERSISTENCE
    }
}
