//! Messages between gateways, by which a viewing can move from one to another.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::{ClusterTime, ViewingId, component, message};

component!(
    /// Knows the other gateways, and which viewings each of them holds.
    pub ViewingDirectory
);
component!(
    /// Answers for the viewings that one gateway holds.
    pub ViewingHolder
);

/// What a gateway tells each other one: at every change, and twice a second.
///
/// The reply is false if the receiver has missed an announcement. The next one must then be whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Announce {
    /// Drawn at random when the gateway starts.
    pub incarnation: u64,
    /// One more than that of the announcement before it to the same receiver.
    pub sequence: u64,
    /// Where viewers reach it.
    pub url: Option<String>,
    /// Whether it takes newcomers.
    pub room: Room,
    /// Whether `listed` has all of its viewings, and not only the new ones.
    pub is_whole: bool,
    /// Viewings that it holds.
    pub listed: Vec<ListedViewing>,
    /// Viewings that it no longer holds.
    pub ended: Vec<ViewingId>,
}
message!(1000: Announce => ViewingDirectory, bool, NODES);

/// How willing a gateway is to take newcomers, the most willing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Room {
    /// It has this many tenths of its share of the viewers of a full cluster, or fewer if that is five.
    Open(u8),
    /// It has just refused a viewer.
    Full,
    /// It is shutting down, and others are to take its viewers.
    Leaving,
}

/// A viewing that has been admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedViewing {
    /// The viewing.
    pub id: ViewingId,
    /// When the gateway took it. Of two that list one viewing, the later has it.
    pub since: ClusterTime,
    /// Whose it is, if its requests carry no id.
    pub viewer: Option<AnonymousViewer>,
}

/// All that is known of a player whose requests carry no id. Several may look alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnonymousViewer {
    /// Where its requests come from.
    pub address: Option<IpAddr>,
    /// A digest of the headers that describe it.
    pub player: u64,
    /// The revision of the title that it plays.
    pub title: u64,
}

/// Asks for the viewing of `viewer` that has no request running and stopped nearest to `offset`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindIdle {
    /// Who has come to the sender with a range.
    pub viewer: AnonymousViewer,
    /// Where that range starts.
    pub offset: u64,
}
message!(1001: FindIdle => ViewingHolder, Option<ViewingId>, NODES);
