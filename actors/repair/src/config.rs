//! The delays and rates of repair.

use std::time::Duration;

use cadmus_protocol::BitRate;

/// The settings of the repair actor. Those of the node that leads the catalog apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepairConfig {
    /// How long a node or disk may be away before its files are re-striped onto the others.
    pub away_after: Duration,
    /// How long a node or disk must have been up before narrower files are spread onto it.
    pub spread_after: Duration,
    /// The pause between two scrubs of the library.
    pub scrub_every: Duration,
    /// How fast the scrub reads, for each disk.
    pub scrub_rate: BitRate,
    /// The least time between two checkpoints of the catalog.
    pub checkpoint_every: Duration,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl Default for RepairConfig {
    fn default() -> Self {
        Self {
            away_after: Duration::from_mins(10),
            spread_after: Duration::from_mins(10),
            scrub_every: Duration::from_hours(24),
            scrub_rate: BitRate::mbit(16),
            checkpoint_every: Duration::from_mins(5),
            _may_grow: (),
        }
    }
}
