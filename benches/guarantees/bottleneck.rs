//! A node whose capacity is set by one slow part, of which the speed is known.

use std::fmt;
use std::net::SocketAddr;

use cadmus_protocol::{BitRate, BlockSize, CycleLength};
use cadmus_storage::DiskModel;

use crate::common::harness::Cluster;
use crate::common::node::{self, Shaped, unshared};
use crate::common::seconds;

pub(crate) enum Bottleneck {
    Disk(DiskModel, Cluster),
    Link(Shaped),
}

impl Bottleneck {
    pub(crate) fn disk(model: DiskModel) -> Self {
        Self::Disk(model, node::start(1, &["--emulate-disk", &model.to_string()], unshared))
    }

    pub(crate) fn link() -> Self {
        Self::Link(Shaped::start())
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        match self {
            Self::Disk(_, cluster) => cluster,
            Self::Link(shaped) => &shaped.cluster,
        }
    }

    pub(crate) fn gateway(&self) -> SocketAddr {
        match self {
            Self::Disk(_, cluster) => node::gateway(cluster),
            Self::Link(shaped) => shaped.gateway,
        }
    }

    /// The bytes that it moves in a second: the link's raw speed, or that of the disk's fastest zone.
    pub(crate) fn speed(&self) -> f64 {
        let rate = match self {
            Self::Disk(model, _) => model.profile().zones[0].rate,
            Self::Link(_) => Shaped::RATE,
        };
        rate.0 as f64 / 8.0
    }

    /// The rate of the titles that suit it. That of the old disk is the paper's.
    pub(crate) fn title_rate(&self) -> BitRate {
        match self {
            Self::Disk(DiskModel::St12550n, _) => BitRate(1_081_344),
            Self::Disk(..) => BitRate::mbit(4),
            Self::Link(_) => BitRate::mbit(2),
        }
    }

    /// How many such titles the raw link carries, or one sweep is sure to read in the fastest zone (6.11).
    pub(crate) fn bound(&self) -> f64 {
        let Self::Disk(model, _) = self else { return Shaped::RATE.0 as f64 / self.title_rate().0 as f64 };
        let block = BlockSize::for_constant_rate(self.title_rate(), CycleLength::default());
        let profile = model.profile();
        (seconds(1) - profile.stroke).div_duration_f64(profile.read_time(0, block.size()))
    }
}

impl fmt::Display for Bottleneck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(model, _) => write!(f, "emulated `{model}`"),
            Self::Link(_) => write!(f, "link shaped to {}", Shaped::RATE),
        }
    }
}
