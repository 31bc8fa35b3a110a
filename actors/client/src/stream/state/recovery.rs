//! What to do about one block that has not come.

use std::time::Duration;

use cadmus_protocol::{ClusterTime, ServerId, Step};

use super::order::BlockOrder;
use super::schedule::DeliverySchedule;

/// How long a block is tried for once no copy of it can be read. It outlasts the restart of a node.
const PERSISTENCE: Duration = Duration::from_secs(6);
const RETRY: Duration = Duration::from_millis(500);

/// The search for a missing block: first its primary, then its reserved backup, then any copy in the slack.
#[derive(Debug, Default)]
pub(super) struct BlockRecovery {
    /// The primary came damaged, so there is no use in waiting for it.
    pub(super) primary_damaged: bool,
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

/// A way to get a missing block.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum RecoveryAction {
    AskBackup(ServerId),
    Fetch,
}

impl BlockRecovery {
    /// The next remedy for a stream that is playing `schedule`, or that has no reservation at present.
    pub(super) fn next_remedy(
        &self,
        step: Step,
        order: &BlockOrder,
        schedule: Option<&DeliverySchedule>,
    ) -> Option<(ClusterTime, RecoveryAction)> {
        if self.fetching {
            return None;
        }
        let Some(schedule) = schedule else { return Some((self.retry_at, RecoveryAction::Fetch)) };
        let layout = &order.object.layout;
        let block = order.block(step);
        let primary_may_come = !self.primary_damaged && schedule.covers(layout.primary(block), step);
        let backup = layout
            .backup(block)
            .filter(|server| self.backup != Backup::Useless && schedule.covers(*server, step));
        let (at, next) = match backup {
            Some(_) if self.backup == Backup::Asked => {
                (schedule.missed_at(step, schedule.pacing.backup_delay()), RecoveryAction::Fetch)
            }
            Some(server) if primary_may_come => {
                (schedule.ask_backup_at(step), RecoveryAction::AskBackup(server))
            }
            Some(server) => (ClusterTime::default(), RecoveryAction::AskBackup(server)),
            None if primary_may_come => (schedule.missed_at(step, 0), RecoveryAction::Fetch),
            None => (ClusterTime::default(), RecoveryAction::Fetch),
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
