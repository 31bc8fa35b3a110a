//! Messages about what no one node can judge: links that several gateways share, and the queue of those who wait.
//!
//! Every name server keeps both in memory, from what it is told twice a second. The one that leads the catalog decides.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BitRate, Capabilities, ClusterTime, Error, ViewingId, component, message};

component!(
    /// Keeps the budgets of shared links, and the queue.
    pub ClusterAdmission
);

macro_rules! needs_cluster_admission {
    () => {
        fn needs(&self) -> Capabilities {
            Capabilities::CLUSTER_ADMISSION
        }
    };
}

/// A link beyond the gateways, as one of them has it in its config.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamedLink {
    /// The same at every gateway.
    pub name: String,
    /// Its raw speed.
    pub rate: BitRate,
}

/// How full a shared link is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkLoad {
    /// The link, with the lowest rate that any gateway gives for it.
    pub link: NamedLink,
    /// The sum of the viewings' shares.
    pub reserved: BitRate,
    /// The viewings that have a share.
    pub viewings: u32,
    /// The running gateways that name it.
    pub gateways: u32,
}

impl LinkLoad {
    /// A link that nobody uses.
    pub fn idle(link: NamedLink) -> Self {
        Self { link, reserved: BitRate(0), viewings: 0, gateways: 0 }
    }

    /// What viewings may reserve in all. The rest is for headers, and for reads with no reservation.
    pub fn budget(&self) -> BitRate {
        BitRate(self.link.rate.0 / 100 * 90)
    }

    /// What each gateway may send beyond its viewings' shares. Ethernet, IPv6, TCP and TLS take up to 7%.
    pub fn slack(&self) -> BitRate {
        let unreserved = self.link.rate.0 / 100 * 93 - self.reserved.min(self.budget()).0;
        BitRate(unreserved / u64::from(self.gateways.max(1)))
    }
}

/// Asks for a viewing's share of each of some links, or of none. The reply is their loads with it.
///
/// A share that the viewing already has, at any gateway, is not counted again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClaimShare {
    /// Drawn at random when the gateway starts.
    pub incarnation: u64,
    /// One more than that of its last claim.
    pub number: u64,
    /// Whose share it is.
    pub viewing: ViewingId,
    /// How large it is.
    pub rate: BitRate,
    /// The links that the viewer is behind.
    pub links: Vec<NamedLink>,
    /// Whether the sender takes the receiver for the leader. Any other grants only what the viewing has already.
    pub is_to_leader: bool,
}
message!(1020: ClaimShare => ClusterAdmission, Vec<LinkLoad>, NODES { needs_cluster_admission!(); });

/// All the shares that a gateway holds. The reply is the loads of its links.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportShares {
    /// As in its claims.
    pub incarnation: u64,
    /// One more than that of its last report.
    pub sequence: u64,
    /// The claims with lower numbers have had their answers, so this report stands in for them.
    pub settled: u64,
    /// Each of its links, with the shares of it.
    pub links: Vec<(NamedLink, Vec<(ViewingId, BitRate)>)>,
}
message!(1021: ReportShares => ClusterAdmission, Vec<LinkLoad>, NODES { needs_cluster_admission!(); });

impl ReportShares {
    /// How often a gateway reports.
    pub const PERIOD: Duration = Duration::from_millis(500);
}

/// Names one who waits. Earlier tickets are served first, so a new leader finds the order again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct QueueTicket {
    /// When it was drawn.
    pub arrival: ClusterTime,
    /// Tells it from others of the same moment, and keeps it from being guessed.
    pub random: u64,
}

impl fmt::Display for QueueTicket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}", self.arrival.0, self.random)
    }
}

impl FromStr for QueueTicket {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let numbers = text.split_once('-').and_then(|(arrival, random)| hex(arrival).zip(hex(random)));
        let (arrival, random) = numbers.ok_or_else(|| Error::invalid("that is not a ticket of the queue"))?;
        Ok(Self { arrival: ClusterTime(arrival), random })
    }
}

/// Takes or keeps a place in the queue. The reply is that place, from 1. The first may ask for a stream.
///
/// A place that is not new is told after [`HOLD`](Self::HOLD), or as soon as it becomes the first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AwaitTurn {
    /// Who waits.
    pub ticket: QueueTicket,
    /// The HTTP viewer's address, if a gateway asks for one.
    pub address: Option<IpAddr>,
    /// The names of the shared links that it is behind.
    pub links: Vec<String>,
}
message!(1022: AwaitTurn => ClusterAdmission, u32, ALL { needs_cluster_admission!(); });

impl AwaitTurn {
    /// How long a reply is held back.
    pub const HOLD: Duration = Duration::from_millis(400);
    /// How long a place is kept after the last request for it.
    pub const LEASE: Duration = Duration::from_secs(4);
}

/// Gives up a place in the queue.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaveQueue {
    /// Who has waited.
    pub ticket: QueueTicket,
}
message!(1023: LeaveQueue => ClusterAdmission, (), ALL { needs_cluster_admission!(); });

/// Asks how full the shared links and the queue are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetClusterLoad;
message!(1024: GetClusterLoad => ClusterAdmission, ClusterLoad, ALL { needs_cluster_admission!(); });

/// How full the shared links and the queue are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterLoad {
    /// In order of name.
    pub links: Vec<LinkLoad>,
    /// How many wait.
    pub waiting: u32,
}
