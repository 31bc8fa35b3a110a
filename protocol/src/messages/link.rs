//! Messages to a node's link scheduler, through which all bulk data passes.

use serde::{Deserialize, Serialize};

use super::storage::Urgency;
use crate::{ByteSize, Cycle, Peer, component, message};

component!(
    /// Paces what a node sends and takes in, so that admitted streams always find the link free.
    pub LinkScheduler
);

/// The right by which work asks for a disk or a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Claim {
    /// It is reserved in this cycle, and waits for it.
    Reserved(Cycle),
    /// It is reserved in this cycle, and may be done sooner in the slack.
    Early(Cycle),
    /// It is reserved at the head of this cycle, and is done sooner whenever the current cycle has room.
    Opening {
        /// The cycle.
        cycle: Cycle,
        /// Its slot in the read set. Low slots go first, since a stream cannot start without them.
        slot: u32,
    },
    /// It is a backup, covered by this cycle's fault reserve. It follows that cycle's other work.
    Backup(Cycle),
    /// It has no reservation.
    Slack(Urgency),
}

/// Waits for a turn on the link. The reply means: send now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitLink {
    /// How much will be moved.
    pub size: ByteSize,
    /// By what right.
    pub claim: Claim,
    /// On whose behalf. Slack is shared evenly among those who want it.
    pub user: Peer,
}
message!(600: AwaitLink => LinkScheduler, (), NODES);
