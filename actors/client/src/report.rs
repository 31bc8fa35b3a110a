//! The JSON that the commands and the gateway's `/api` give. A field that does not apply is `null`.

use cadmus_protocol::messages::admission::{Counters, ResourceUsage};
use cadmus_protocol::messages::cluster_admission::LinkLoad;
use cadmus_protocol::messages::repair::RepairStatus;
use cadmus_protocol::{DiskInfo, Entry, NodeInfo};
use serde::Serialize;

use crate::{ClusterStatus, Player, PlayerState, Recorded};

/// A file or a directory.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct EntryReport {
    /// The full path.
    pub path: String,
    /// The last name of the path, which is empty for `/`.
    pub name: String,
    /// `directory`, `media` or `file`.
    pub kind: &'static str,
    /// The length in bytes, and 0 for a directory.
    pub size: u64,
    /// The media type.
    pub content_type: Option<String>,
    /// The playing time in seconds.
    pub duration_s: Option<f64>,
    /// The size over the playing time, in bits a second.
    pub mean_rate_bps: Option<u64>,
    /// The rate of the busiest second.
    pub peak_rate_bps: Option<u64>,
    /// The striping unit in bytes.
    pub block_size: Option<u32>,
    /// How many times each block is stored.
    pub copies: Option<u8>,
    /// The order in which its blocks go round the group.
    pub layout: Option<String>,
    /// The striping group.
    pub servers: Vec<String>,
    /// `ok`, `degraded` or `unavailable`.
    pub health: String,
    /// Whether it is being recorded.
    pub recording: bool,
    /// When it was made or last written, in seconds since 1970.
    pub modified: u64,
}

impl From<&Entry> for EntryReport {
    fn from(entry: &Entry) -> Self {
        let file = entry.file.as_ref();
        let data = file.map(|file| &file.data);
        let media = file.and_then(|file| file.media.as_ref());
        Self {
            path: entry.path.as_str().to_owned(),
            name: entry.path.name().unwrap_or_default().to_owned(),
            kind: match (file, media) {
                (None, _) => "directory",
                (Some(_), Some(_)) => "media",
                (Some(_), None) => "file",
            },
            size: data.map_or(0, |data| data.size.0),
            content_type: file.map(|file| file.content_type.clone()),
            duration_s: media.map(|media| media.duration.as_secs_f64()),
            mean_rate_bps: media.map(|media| media.rates.mean.0),
            peak_rate_bps: media.map(|media| media.rates.peak.0),
            block_size: data.map(|data| data.block_size.get()),
            copies: data.map(|data| data.layout.copies().count()),
            layout: data.map(|data| data.layout.striping().to_string()),
            servers: data.iter().flat_map(|data| data.layout.servers()).map(ToString::to_string).collect(),
            health: entry.health.to_string(),
            recording: file.is_some_and(|file| file.is_growing()),
            modified: entry.modified.0,
        }
    }
}

/// A recording that has ended.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RecordedReport {
    /// The title.
    #[serde(flatten)]
    pub entry: EntryReport,
    /// For how many seconds the source was slowed for exceeding its rate.
    pub slowed_s: f64,
    /// What the user should know.
    pub warnings: Vec<String>,
}

impl From<&Recorded> for RecordedReport {
    fn from(Recorded { entry, slowed, warnings }: &Recorded) -> Self {
        Self { entry: entry.into(), slowed_s: slowed.as_secs_f64(), warnings: warnings.clone() }
    }
}

/// Where a player stands.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlayerReport {
    /// What it is doing.
    pub state: PlayerState,
    /// How it moves when it plays, such as `play 1x` or `scan -8x`.
    pub motion: String,
    /// The time in the title of its latest output, in seconds.
    pub position_s: f64,
    /// How long what has arrived and has not been given out lasts, in seconds.
    pub buffer_s: f64,
    /// How long it is until its output begins, in seconds.
    pub starts_in_s: f64,
}

impl From<&Player> for PlayerReport {
    fn from(player: &Player) -> Self {
        Self {
            state: player.state(),
            motion: player.motion().to_string(),
            position_s: player.position().as_secs_f64(),
            buffer_s: player.buffer().time.as_secs_f64(),
            starts_in_s: player.starts_in().as_secs_f64(),
        }
    }
}

/// A whole cluster.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StatusReport {
    /// The cycle length in seconds.
    pub cycle_s: f64,
    /// The name of the node that leads the catalog.
    pub leader: Option<String>,
    /// Every node that has joined.
    pub nodes: Vec<NodeReport>,
    /// The streams that hold a reservation.
    pub streams: usize,
    /// The blocks that clients have reported late since the nodes started.
    pub late_blocks: u64,
    /// The least headroom of any node.
    pub headroom: Option<f64>,
    /// The number of files. Like the three figures below, it is `null` while the catalog does not answer.
    pub files: Option<u64>,
    /// The sum of their sizes, counting one copy.
    pub size: Option<u64>,
    /// The files that lack a copy of some block, the unavailable ones included.
    pub degraded_objects: Option<u64>,
    /// The files of which some block has no copy within reach.
    pub unavailable_objects: Option<u64>,
    /// How repair is going.
    pub repair: Option<RepairStatus>,
    /// The links that viewers share.
    pub links: Vec<LinkReport>,
    /// How many wait for room. It is `null` while the catalog has no leader.
    pub waiting: Option<u32>,
}

impl From<&ClusterStatus> for StatusReport {
    fn from(status: &ClusterStatus) -> Self {
        let ClusterStatus { map, library, repair, load, .. } = status;
        let nodes: Vec<_> = map.nodes.iter().map(|node| NodeReport::new(node, status)).collect();
        Self {
            cycle_s: map.cycle.get().as_secs_f64(),
            leader: map.leader.and_then(|leader| map.node(leader)).map(|node| node.name.clone()),
            streams: status.streams(),
            late_blocks: status.late_blocks(),
            headroom: nodes.iter().filter_map(|node| node.headroom).reduce(f64::min),
            files: library.map(|library| library.files),
            size: library.map(|library| library.size.0),
            degraded_objects: library.map(|library| library.degraded + library.unavailable),
            unavailable_objects: library.map(|library| library.unavailable),
            repair: repair.clone(),
            links: load.iter().flat_map(|load| &load.links).map(LinkReport::from).collect(),
            waiting: load.as_ref().map(|load| load.waiting),
            nodes,
        }
    }
}

/// A link that viewers share.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkReport {
    /// Its name.
    pub name: String,
    /// Its raw speed, in bits a second.
    pub rate_bps: u64,
    /// The viewings that have a share of it.
    pub viewings: u32,
    /// What they have reserved, as a share of what admission may give out: 1 is full.
    pub reserved: f64,
    /// The running gateways that have it in their config.
    pub gateways: u32,
}

impl From<&LinkLoad> for LinkReport {
    fn from(load: &LinkLoad) -> Self {
        Self {
            name: load.link.name.clone(),
            rate_bps: load.link.rate.0,
            viewings: load.viewings,
            reserved: (1e4 * load.reserved.0 as f64 / load.budget().0.max(1) as f64).round() / 1e4,
            gateways: load.gateways,
        }
    }
}

/// One node. What only the node itself can tell is absent if it did not answer.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// Its number.
    pub id: u32,
    /// Its name.
    pub name: String,
    /// Where it takes QUIC connections.
    pub address: String,
    /// `up` or `down`.
    pub state: String,
    /// Those of `storage`, `names`, `files`, `streams` and `gateway` that it runs.
    pub services: Vec<&'static str>,
    /// Its disks.
    pub disks: Vec<DiskReport>,
    /// The streams that hold a reservation on it.
    pub streams: Option<usize>,
    /// The least headroom of any of its resources.
    pub headroom: Option<f64>,
    /// Its resources.
    pub resources: Vec<ResourceReport>,
    /// What it has done since it started.
    pub counters: Option<Counters>,
}

impl NodeReport {
    fn new(node: &NodeInfo, status: &ClusterStatus) -> Self {
        let usage = status.usage.get(&node.id);
        let services = [
            ("storage", !node.disks.is_empty()),
            ("names", node.services.names),
            ("files", node.services.files),
            ("streams", node.services.streams),
            ("gateway", node.services.gateway),
        ];
        let report = |usage: &ResourceUsage| ResourceReport {
            budget: status.budgets.get(&(node.id, usage.resource)).copied().map(rounded),
            ..usage.into()
        };
        let resources: Vec<_> = usage.iter().flat_map(|usage| &usage.resources).map(report).collect();
        Self {
            id: node.id.0,
            name: node.name.clone(),
            address: node.address.to_string(),
            state: node.state.to_string(),
            services: services.into_iter().filter_map(|(name, runs)| runs.then_some(name)).collect(),
            disks: node
                .servers()
                .map(|(server, disk)| DiskReport::new(disk, status.map.draining.contains(&server)))
                .collect(),
            streams: usage.map(|usage| usage.streams.len()),
            headroom: resources.iter().map(|resource| resource.headroom).reduce(f64::min),
            resources,
            counters: usage.map(|usage| usage.counters),
        }
    }
}

/// One disk.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DiskReport {
    /// Its name within the node.
    pub name: String,
    /// `ok`, `slow` or `failed`.
    pub state: String,
    /// Whether it is being emptied.
    pub draining: bool,
    /// The bytes that it holds.
    pub used: u64,
    /// The bytes that it has room for.
    pub free: u64,
}

impl DiskReport {
    fn new(disk: &DiskInfo, draining: bool) -> Self {
        Self {
            name: disk.number.to_string(),
            state: disk.state.to_string(),
            draining,
            used: disk.used.0,
            free: disk.free.0,
        }
    }
}

/// One resource of a node, in shares of what admission may give out: 1 is full.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ResourceReport {
    /// Its name, as in a refusal.
    pub name: String,
    /// `disk`, `buffer`, `cpu` or `network`.
    pub kind: &'static str,
    /// What streams have reserved in the busiest of the coming cycles.
    pub reserved: f64,
    /// What is kept for a failure in that cycle.
    pub fault_reserve: f64,
    /// What is left in that cycle.
    pub headroom: f64,
    /// What all work, with or without a deadline, took in recent cycles. Work in the slack can take it past 1.
    pub measured: Option<f64>,
    /// What admission may give out, as a share of the calibrated budget. It is below 1 while the resource is slow.
    pub budget: Option<f64>,
}

fn rounded(share: f32) -> f64 {
    (f64::from(share) * 1e4).round() / 1e4
}

impl From<&ResourceUsage> for ResourceReport {
    fn from(usage: &ResourceUsage) -> Self {
        let kept = usage.fault_reserve.iter().copied().chain(std::iter::repeat(0.0));
        let cycles = usage.reserved.iter().copied().zip(kept);
        let (reserved, kept) = cycles.max_by(|a, b| (a.0 + a.1).total_cmp(&(b.0 + b.1))).unwrap_or_default();
        Self {
            name: usage.resource.to_string(),
            kind: usage.resource.kind(),
            reserved: rounded(reserved),
            fault_reserve: rounded(kept),
            headroom: rounded((1.0 - reserved - kept).max(0.0)),
            measured: usage.measured.map(rounded),
            budget: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::Resource;

    use super::*;

    #[test]
    fn headroom_is_what_the_busiest_cycle_leaves_after_its_fault_reserve() {
        let report = ResourceReport::from(&ResourceUsage {
            resource: Resource::Network,
            reserved: vec![0.5, 0.4, 0.1],
            fault_reserve: vec![0.1, 0.3, 0.5],
            measured: Some(0.45),
        });
        assert_eq!((report.reserved, report.fault_reserve, report.headroom), (0.4, 0.3, 0.3));
    }
}
