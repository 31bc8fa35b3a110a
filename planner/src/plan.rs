//! What is to be planned.

use cadmus_protocol::{Arrangement, Copies};
use cadmus_storage::planning::NodeModel;
use cadmus_stream::StartLimit;

use crate::{Content, Zoning};

/// A cluster, its library and its viewers.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The number of nodes.
    pub nodes: u32,
    /// What each of them has.
    pub node: NodeModel,
    /// What the titles hold, each in turn.
    pub contents: Vec<Content>,
    /// The number of titles, or nothing for four for each disk and at least eight.
    pub titles: Option<u32>,
    /// How many times each block is stored, or nothing for two where there are two failure domains.
    pub copies: Option<Copies>,
    /// How each title is cut into blocks and laid out.
    pub arrangement: Arrangement,
    /// How blocks go round each disk's zones.
    pub zoning: Zoning,
    /// How far into each disk, or into each of its logical zones, the titles lie: from 0, the outer edge, to 1.
    pub depth: f64,
    /// Where in their titles the viewers are.
    pub viewers: Viewers,
    /// Whether viewers watch over HTTP, through each node's gateway in turn.
    pub relayed: bool,
    /// How much of the room for another gateway's viewers each gateway keeps, from 0 to 1.
    pub takeover_reserve: f64,
    /// How long a viewer may be made to wait for its start.
    pub start_limit: StartLimit,
}

/// Where in their titles the viewers are. They all ask at the same moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Viewers {
    /// At the start.
    AtTheStart,
    /// Anywhere in the first half.
    Scattered,
}

impl Plan {
    /// `nodes` new nodes with every option at its default, whose viewers all start a title that holds `content`.
    pub fn new(nodes: u32, node: NodeModel, content: Content) -> Self {
        Self {
            nodes,
            node,
            contents: vec![content],
            titles: None,
            copies: None,
            arrangement: Arrangement::default(),
            zoning: Zoning::default(),
            depth: 0.0,
            viewers: Viewers::AtTheStart,
            relayed: false,
            takeover_reserve: 1.0,
            start_limit: StartLimit::default(),
        }
    }

    /// The number of titles, in which each content comes at least once.
    pub(crate) fn title_count(&self) -> u32 {
        self.titles.unwrap_or(self.disks().saturating_mul(4).max(8)).max(self.contents.len() as u32)
    }

    /// The number of disks in the cluster.
    pub fn disks(&self) -> u32 {
        self.nodes.saturating_mul(self.node.disks.into())
    }
}
