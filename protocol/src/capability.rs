//! What a release can read beyond version 1 of the wire and of the catalog.

use derive_more::Display;
use serde::{Deserialize, Serialize};

/// A set of things that a process understands. Release 0.1.0 has none of them.
///
/// Each is one bit, which is never used again for anything else. Bits from a later release do no harm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities(u64);

impl Capabilities {
    /// What release 0.1.0 has.
    pub const NONE: Self = Self(0);
    /// Its name server verifies its file and keeps a digest of its state.
    pub const CATALOG_DIGESTS: Self = Self(1 << 0);
    /// Its name server reads the entries and snapshots of cluster version 2.
    pub const CLUSTER_VERSION_2: Self = Self(1 << 1);
    /// Its admission controller tells how far its budgets are cut.
    pub const BUDGETS: Self = Self(1 << 3);
    /// Its name server keeps the budgets of shared links, and the queue.
    pub const CLUSTER_ADMISSION: Self = Self(1 << 5);
    /// What this release has.
    pub const OWN: Self =
        Self::CATALOG_DIGESTS.with(Self::CLUSTER_VERSION_2).with(Self::BUDGETS).with(Self::CLUSTER_ADMISSION);

    /// Those of both sets.
    #[must_use]
    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether it has all of `needed`.
    pub const fn contains(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }
}

/// Which entries the catalog's log may hold, and so which releases can run its name servers. It never falls.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClusterVersion(pub u32);

impl ClusterVersion {
    /// That of release 0.1.0, and of every new cluster.
    pub const FIRST: Self = Self(1);
    /// The highest that this release reads.
    pub const LATEST: Self = Self(2);

    /// What a name server needs to take part in a cluster of this version.
    pub fn needs(self) -> Capabilities {
        if self > Self::FIRST { Capabilities::CLUSTER_VERSION_2 } else { Capabilities::NONE }
    }
}

impl Default for ClusterVersion {
    fn default() -> Self {
        Self::FIRST
    }
}
