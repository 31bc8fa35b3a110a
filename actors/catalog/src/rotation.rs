//! Whose turn it is to store a file.
//!
//! Files take the servers in turn, eight at a time, so that each server is in as many striping groups as any
//! other. Groups drawn at random overlap unevenly, and the busiest disk then refuses streams while others have room.

use std::collections::BTreeMap;

use cadmus_protocol::{ByteSize, Layout, NodeId, ServerId};
use serde::{Deserialize, Serialize};

/// Some of the cluster's storage servers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Candidates {
    /// Those that can be written, with their free space, in the order in which their turns come.
    pub(crate) up: Vec<(ServerId, ByteSize)>,
    /// Others, which matter only if those that are up do not span two nodes.
    pub(crate) down: Vec<ServerId>,
    /// Chooses the server of block 0, and after a round of those the first stride.
    pub(crate) turn: usize,
}

/// Puts each node's first server before any node's second, and so on.
pub(crate) fn interleave<T>(servers: impl IntoIterator<Item = T>, node: impl Fn(&T) -> NodeId) -> Vec<T> {
    let mut seen = BTreeMap::<NodeId, usize>::new();
    let round = |server: T| (*seen.entry(node(&server)).and_modify(|count| *count += 1).or_default(), server);
    let mut rounds: Vec<_> = servers.into_iter().map(round).collect();
    rounds.sort_by_key(|(round, _)| *round);
    rounds.into_iter().map(|(_, server)| server).collect()
}

const GROUP: usize = Layout::USUAL_GROUP;
/// The most nodes that are considered for one file, however large the cluster is.
const NODES_CONSIDERED: usize = 2 * GROUP;

/// Its fraction, of which the multiples spread evenly over a `u32` at any interval.
const GOLDEN_RATIO: u32 = 0x9e37_79b9;

/// The candidates for the `file`th file, given the servers of each node that has any, and their free space.
pub(crate) fn candidates_for(nodes: &[Vec<(ServerId, ByteSize)>], file: usize) -> Candidates {
    let places = nodes.len() * nodes.iter().map(Vec::len).max().unwrap_or(0);
    // After a round of this many groups, every place has been taken equally often.
    let groups = if places <= GROUP { 1 } else { places >> places.trailing_zeros().min(GROUP.ilog2()) };
    let round = file / groups;
    // Each round begins elsewhere, or films that alternate with their subtitles would all get the same groups.
    let shift = (u64::from((round as u32).wrapping_mul(GOLDEN_RATIO)) * groups as u64) >> 32;
    let group = (file + shift as usize) % groups;
    let first = (round * groups + group) * GROUP;
    let servers = (first..first + nodes.len().min(NODES_CONSIDERED)).flat_map(|place| {
        let servers = &nodes[place % nodes.len()];
        servers.iter().cycle().skip(place / nodes.len() % servers.len().max(1)).take(servers.len()).copied()
    });
    // A group that comes round seldom changes both its first server and its first stride each time.
    let turn = if groups == 1 { round } else { round * (GROUP + 1) + group };
    Candidates { up: interleave(servers, |(server, _)| server.node), down: Vec::new(), turn }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    fn cluster(nodes: u32, disks: u16) -> Vec<Vec<(ServerId, ByteSize)>> {
        let node = |node| (1..=disks).map(|disk| (ServerId::new(node, disk), ByteSize(1))).collect();
        (1..=nodes).map(node).collect()
    }

    /// How many of `files` each server stores.
    fn shares(nodes: u32, disks: u16, files: impl Iterator<Item = usize>) -> Vec<usize> {
        let cluster = cluster(nodes, disks);
        let mut shares = BTreeMap::new();
        for (server, _) in files.flat_map(|file| candidates_for(&cluster, file).up.into_iter().take(GROUP)) {
            *shares.entry(server).or_default() += 1;
        }
        assert_eq!(shares.len(), nodes as usize * usize::from(disks));
        shares.into_values().collect()
    }

    #[test]
    fn with_a_file_for_each_server_every_server_is_in_eight_groups() {
        for (nodes, disks) in [(1, 12), (3, 4), (4, 12), (9, 1), (12, 1), (13, 3), (20, 2), (256, 1)] {
            let shares = shares(nodes, disks, 0..nodes as usize * usize::from(disks));
            assert_eq!(BTreeSet::from_iter(shares), BTreeSet::from([8]), "{nodes} nodes of {disks}");
        }
    }

    #[test]
    fn files_that_come_at_a_regular_interval_reach_every_server_about_as_often() {
        for (nodes, interval) in [(16, 2), (32, 2), (32, 4), (24, 3), (64, 8)] {
            let shares = shares(nodes, 1, (0..).step_by(interval).take(10 * nodes as usize));
            assert!(shares.iter().all(|share| (72..=88).contains(share)), "{nodes} nodes: {shares:?}");
        }
    }
}
