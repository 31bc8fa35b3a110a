//! Decides what repair a file needs, from its layout and how long its servers have been up or away.

use std::collections::{BTreeMap, BTreeSet};

use cadmus_protocol::messages::repair::KeptFile;
use cadmus_protocol::{
    ByteSize, ClusterMap, Copies, Health, Layout, NodeInfo, ObjectId, ServerId, StripedObject,
};
use tokio::time::Instant;

use crate::RepairConfig;

/// Since when each server has been up, or away.
#[derive(Default)]
pub(crate) struct UptimeTracker(BTreeMap<ServerId, (bool, Instant)>);

/// The servers, sorted into the classes from which each file's task follows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RepairPolicy {
    /// Those that can be read.
    pub(crate) serving: BTreeSet<ServerId>,
    /// Those on which files may stay: members that are not drained and not long away.
    staying: BTreeSet<ServerId>,
    /// Those of the staying ones that have been up for long enough to spread files onto.
    steady: BTreeSet<ServerId>,
}

impl UptimeTracker {
    pub(crate) fn observe(&mut self, map: &ClusterMap, config: &RepairConfig, now: Instant) -> RepairPolicy {
        let servers = map.nodes.iter().flat_map(NodeInfo::servers).map(|(server, _)| server);
        let note = |server| {
            let serves = map.serves(server);
            (
                server,
                self.0.get(&server).copied().filter(|(served, _)| *served == serves).unwrap_or((serves, now)),
            )
        };
        self.0 = servers.map(note).collect();
        let mut policy = RepairPolicy::default();
        for (&server, &(serves, since)) in &self.0 {
            let stays = !map.draining.contains(&server) && (serves || now - since < config.away_after);
            policy.serving.extend(serves.then_some(server));
            policy.staying.extend(stays.then_some(server));
            policy.steady.extend((serves && stays && now - since >= config.spread_after).then_some(server));
        }
        policy
    }
}

/// What is to be done for a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RepairTask {
    /// Give these servers back their pieces.
    Refill(Vec<(ObjectId, ServerId)>),
    /// Make its copies equal.
    Settle,
    /// Re-stripe it onto a new group of servers.
    Move,
    /// Re-stripe it, but only if the new group is wider.
    Spread,
    /// Nothing, until this server is back.
    Await(ServerId),
}

impl RepairTask {
    /// About how much it writes.
    pub(crate) fn size(&self, file: &KeptFile) -> ByteSize {
        let stored =
            |object: &StripedObject| object.size.0.saturating_mul(object.layout.copies().count().into());
        let share = |object: &StripedObject| stored(object) / object.layout.servers().len() as u64;
        let size = |object: &StripedObject| match self {
            Self::Refill(pieces) => {
                share(object) * pieces.iter().filter(|(id, _)| *id == object.id).count() as u64
            }
            Self::Await(_) => share(object) * object.missing.len() as u64,
            Self::Move | Self::Spread => stored(object),
            Self::Settle => 0,
        };
        ByteSize(file.stored.objects().map(size).sum())
    }
}

impl RepairPolicy {
    /// The task that restores `file`'s copies on its present servers, if it needs one.
    pub(crate) fn rebuild_task(&self, file: &KeptFile) -> Option<RepairTask> {
        let missing =
            file.stored.objects().flat_map(|object| object.missing.iter().map(|server| (object.id, *server)));
        // A server that is leaving is refilled too. Moving off it may turn out to be impossible.
        let (refillable, absent): (Vec<_>, Vec<_>) =
            missing.partition(|(_, server)| self.serving.contains(server));
        if !refillable.is_empty() {
            return Some(RepairTask::Refill(refillable));
        }
        let mut servers = file.stored.data.layout.servers().iter().copied();
        let awaited = absent
            .first()
            .map(|(_, server)| *server)
            .or_else(|| servers.find(|server| file.torn && !self.serving.contains(server)));
        match awaited {
            Some(server) => self.staying.contains(&server).then_some(RepairTask::Await(server)),
            None => file.torn.then_some(RepairTask::Settle),
        }
    }

    /// The task that moves `file` to other servers, if it needs one.
    pub(crate) fn restripe_task(&self, file: &KeptFile) -> Option<RepairTask> {
        let data = &file.stored.data;
        let servers = || data.layout.servers().iter().copied();
        if file.restripe || servers().any(|server| !self.staying.contains(&server)) {
            let is_readable =
                file.stored.health(|server| self.serving.contains(&server)) != Health::Unavailable;
            let lacking =
                || servers().find(|server| !self.serving.contains(server) || data.missing.contains(server));
            return Some(lacking().filter(|_| !is_readable).map_or(RepairTask::Move, RepairTask::Await));
        }
        let is_whole = file.stored.health(|server| self.serving.contains(&server)) == Health::Ok;
        let spans_nodes =
            self.steady.first().map(|server| server.node) != self.steady.last().map(|server| server.node);
        (is_whole && is_better_spread(data, self.steady.len().min(Layout::USUAL_GROUP), spans_nodes))
            .then_some(RepairTask::Spread)
    }
}

/// Whether a group of `width` servers would spread `object` better: over more disks, or, if the group `spans_nodes`,
/// with its two copies no longer on one node.
pub(crate) fn is_better_spread(object: &StripedObject, width: usize, spans_nodes: bool) -> bool {
    let own = object.layout.servers().len();
    let is_wider = width > own && object.block_count() as usize > own;
    is_wider || spans_nodes && object.layout.copies() == Copies::Two && object.layout.nodes().len() == 1
}

#[cfg(test)]
pub(crate) mod tests {
    use std::time::Duration;

    use cadmus_protocol::{BlockSize, DiskInfo, DiskNo, DiskState, NodeId, NodeState, Services, StoredFile};

    use super::*;

    /// A plain file of `blocks`, with two copies on disk 1 of `nodes`.
    pub(crate) fn file(id: u64, blocks: u64, nodes: &[u32]) -> StoredFile {
        let layout =
            Layout::declustered(nodes.iter().map(|node| ServerId::new(*node, 1)).collect(), 4, 1).unwrap();
        let block_size = BlockSize::PLAIN;
        let missing = Vec::new();
        let data = StripedObject {
            id: ObjectId(id),
            size: ByteSize(blocks * block_size.size().0),
            block_size,
            layout,
            missing,
        };
        StoredFile { data, content_type: String::new(), media: None, revision: id }
    }

    fn kept(blocks: u64, nodes: &[u32]) -> KeptFile {
        KeptFile { stored: file(1, blocks, nodes), generation: 0, writer: None, torn: false, restripe: false }
    }

    fn map(down: &[u32]) -> ClusterMap {
        let node = |id| NodeInfo {
            id: NodeId(id),
            name: String::new(),
            address: ([127, 0, 0, 1], 1).into(),
            state: if down.contains(&id) { NodeState::Down } else { NodeState::Up },
            services: Services::default(),
            disks: vec![DiskInfo {
                number: DiskNo(1),
                volume: None,
                state: DiskState::Ok,
                used: ByteSize(0),
                free: ByteSize(0),
            }],
        };
        ClusterMap { nodes: (1..=4).map(node).collect(), ..ClusterMap::default() }
    }

    /// The policy after each of `maps` has been seen at its minute.
    fn policy(maps: &[(u64, ClusterMap)]) -> RepairPolicy {
        let mut uptime = UptimeTracker::default();
        let start = Instant::now();
        let mut observe = |(minute, map): &_| {
            uptime.observe(map, &RepairConfig::default(), start + Duration::from_mins(*minute))
        };
        maps.iter().fold(RepairPolicy::default(), |_, seen| observe(seen))
    }

    #[test]
    fn files_leave_a_server_that_is_away_for_ten_minutes_on_end() {
        let file = kept(100, &[1, 2, 3, 4]);
        assert_eq!(policy(&[(0, map(&[2])), (9, map(&[2]))]).restripe_task(&file), None);
        assert_eq!(policy(&[(0, map(&[2])), (10, map(&[2]))]).restripe_task(&file), Some(RepairTask::Move));
        assert_eq!(
            policy(&[(0, map(&[2])), (5, map(&[])), (6, map(&[2])), (15, map(&[2]))]).restripe_task(&file),
            None
        );
        let both = policy(&[(0, map(&[2, 3])), (10, map(&[2, 3]))]);
        assert_eq!(both.restripe_task(&file), Some(RepairTask::Await(ServerId::new(2, 1))));
    }

    #[test]
    fn files_leave_a_drained_or_forgotten_server_at_once() {
        let draining = ClusterMap { draining: [ServerId::new(4, 1)].into(), ..map(&[]) };
        let policy = policy(&[(0, draining)]);
        assert_eq!(policy.restripe_task(&kept(100, &[1, 4])), Some(RepairTask::Move));
        assert_eq!(policy.restripe_task(&kept(100, &[1, 9])), Some(RepairTask::Move));
        assert_eq!(policy.restripe_task(&kept(100, &[1, 2])), None);
    }

    #[test]
    fn a_file_with_blocks_enough_spreads_onto_servers_that_have_stayed_up() {
        assert_eq!(
            policy(&[(0, map(&[4])), (5, map(&[])), (14, map(&[]))]).restripe_task(&kept(100, &[1, 2, 3])),
            None
        );
        let steady = policy(&[(0, map(&[])), (10, map(&[]))]);
        assert_eq!(steady.restripe_task(&kept(100, &[1, 2, 3])), Some(RepairTask::Spread));
        assert_eq!(steady.restripe_task(&kept(3, &[1, 2, 3])), None);
        assert_eq!(steady.restripe_task(&kept(100, &[1, 2, 3, 4])), None);
    }

    #[test]
    fn a_missing_piece_is_refilled_when_its_server_is_there_and_before_copies_are_compared() {
        let mut file = KeptFile { torn: true, ..kept(100, &[1, 2, 3, 4]) };
        let server = ServerId::new(2, 1);
        assert_eq!(policy(&[(0, map(&[]))]).rebuild_task(&file), Some(RepairTask::Settle));
        file.stored.data.missing.push(server);
        assert_eq!(policy(&[(0, map(&[2]))]).rebuild_task(&file), Some(RepairTask::Await(server)));
        let refill = policy(&[(0, map(&[]))]).rebuild_task(&file).unwrap();
        assert_eq!(refill, RepairTask::Refill(vec![(ObjectId(1), server)]));
        assert_eq!(refill.size(&file), ByteSize::kib(50 * 256));
    }
}
