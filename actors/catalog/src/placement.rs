//! Choosing a new file's striping group.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use cadmus_protocol::{ByteSize, Copies, Error, FailureDomain, Layout, Result, ServerId, Striping};

use crate::rotation::{Candidates, candidates_for, interleave};
use crate::state::Placement;

const GROUP_SIZE: usize = Layout::USUAL_GROUP;
const MAX_DEGREE: usize = 4;

/// Places a file of about `size`. Without `copies` it gets two where there are two failure domains.
pub(crate) fn place(candidates: &Candidates, size: ByteSize, copies: Option<Copies>) -> Result<Placement> {
    let Candidates { up, down, turn } = candidates;
    if up.is_empty() {
        return Err(Error::Unavailable("no storage server is up".to_owned()));
    }
    let all = || up.iter().map(|(server, _)| *server).chain(down.iter().copied());
    let copies = match (copies, all().count()) {
        (Some(Copies::Two), 1) => {
            return Err(Error::invalid("two copies need two nodes, or two disks on a single node"));
        }
        (None, 1) => Copies::One,
        (copies, _) => copies.unwrap_or(Copies::Two),
    };
    let has_many_nodes = all().any(|server| server.node != up[0].0.node);
    let domain = |server: &ServerId| {
        if has_many_nodes { FailureDomain::Node(server.node) } else { FailureDomain::Disk(*server) }
    };
    let suffices =
        |group: &[ServerId]| group.iter().map(domain).collect::<BTreeSet<_>>().len() >= copies.count().into();

    let ranked = rank(up);
    let stored = ByteSize(size.0.saturating_mul(copies.count().into()));
    // Free space is only as fresh as a heartbeat, so it is for the servers themselves to say that they are full.
    let mut group = with_room(&ranked, stored, suffices).unwrap_or_else(|| choose(ranked.iter()));
    let mut missing = Vec::new();
    if !suffices(&group) {
        // Only one domain that is down is added, so that every block has a copy on a server that is up.
        let second = down.iter().map(domain).find(|other| *other != domain(&up[0].0));
        missing.extend(down.iter().filter(|server| Some(domain(server)) == second).take(GROUP_SIZE / 2));
        group.truncate(GROUP_SIZE - missing.len());
        group.extend(&missing);
    }

    group.sort();
    let group = interleave(group, |server| server.node);
    let outside = |own| group.iter().filter(|other| domain(other) != domain(own)).count();
    let degree = group.iter().map(outside).max().unwrap_or(1).clamp(1, MAX_DEGREE) as u8;
    // Strides are taken in turn too. Drawn at random, they put more backups in step, which costs a few streams.
    let layout = |turn: usize| {
        let mut servers = group.clone();
        servers.rotate_left(turn % group.len());
        match copies {
            Copies::One => Layout::single(servers),
            Copies::Two => {
                Layout::declustered(servers, degree, 1 + (turn / group.len() % usize::from(degree)) as u8)
            }
        }
    };
    Ok(Placement { data: layout(*turn)?, index: layout(turn.wrapping_add(1))?, missing })
}

impl Placement {
    /// The same placement, with the data in the order of `striping`.
    pub(crate) fn striped(self, striping: Striping) -> Self {
        Self { data: self.data.striped(striping), ..self }
    }
}

/// The storage servers of a cluster that exists only in a plan, all up and all alike.
pub struct PlannedDisks {
    /// The free space of each node's servers.
    nodes: Vec<Vec<(ServerId, ByteSize)>>,
    files: usize,
}

impl PlannedDisks {
    /// Nodes and disks that are numbered from 1, each disk with room for `capacity`.
    pub fn new(nodes: u32, disks: u16, capacity: ByteSize) -> Self {
        let node = |node| (1..=disks).map(|disk| (ServerId::new(node, disk), capacity)).collect();
        Self { nodes: (1..=nodes).map(node).collect(), files: 0 }
    }

    /// Places a file as a file server would, and takes its share of each server's space.
    pub fn place(&mut self, size: ByteSize, copies: Option<Copies>) -> Result<Layout> {
        self.files += 1;
        let layout = place(&candidates_for(&self.nodes, self.files), size, copies)?.data;
        let share = size.0.saturating_mul(layout.copies().count().into()) / layout.servers().len() as u64;
        for server in layout.servers() {
            let (_, free) = &mut self.nodes[server.node.0 as usize - 1][usize::from(server.disk.0) - 1];
            free.0 = free.0.saturating_sub(share);
        }
        Ok(layout)
    }
}

/// Orders servers by free space, of which those whose turn it is count double.
fn rank(up: &[(ServerId, ByteSize)]) -> Vec<(ServerId, ByteSize)> {
    let mut ranked: Vec<_> = up.iter().copied().enumerate().collect();
    ranked.sort_by_key(|(place, (_, free))| Reverse(if *place < GROUP_SIZE { free.0 } else { free.0 / 2 }));
    ranked.into_iter().map(|(_, server)| server).collect()
}

/// A group in which each server has room for its share of `stored`, leaving out the fullest as need be.
fn with_room(
    ranked: &[(ServerId, ByteSize)],
    stored: ByteSize,
    suffices: impl Fn(&[ServerId]) -> bool,
) -> Option<Vec<ServerId>> {
    (1..=GROUP_SIZE.min(ranked.len())).rev().find_map(|width| {
        let share = stored.0.div_ceil(width as u64).max(1);
        let group = choose(ranked.iter().filter(|(_, free)| free.0 >= share));
        (group.len() >= width && suffices(&group)).then_some(group)
    })
}

fn choose<'a>(ranked: impl Iterator<Item = &'a (ServerId, ByteSize)>) -> Vec<ServerId> {
    let mut group = interleave(ranked.map(|(server, _)| *server), |server| server.node);
    group.truncate(GROUP_SIZE);
    group
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::BlockNo;

    use super::*;

    fn cluster(nodes: u32, disks: u16) -> Candidates {
        let servers = (1..=nodes).flat_map(|node| (1..=disks).map(move |disk| ServerId::new(node, disk)));
        Candidates {
            up: servers.map(|server| (server, ByteSize::mib(1000))).collect(),
            ..Candidates::default()
        }
    }

    fn without(mut candidates: Candidates, is_down: impl Fn(&ServerId) -> bool) -> Candidates {
        candidates.down = candidates.up.iter().map(|(server, _)| *server).filter(&is_down).collect();
        candidates.up.retain(|(server, _)| !is_down(server));
        candidates
    }

    fn placed(candidates: &Candidates, mib: u64, copies: Option<Copies>) -> Result<Placement> {
        place(candidates, ByteSize::mib(mib), copies)
    }

    fn nodes_of(layout: &Layout) -> Vec<u32> {
        layout.servers().iter().map(|server| server.node.0).collect()
    }

    #[test]
    fn a_group_has_at_most_eight_servers_interleaved_by_node() {
        assert_eq!(nodes_of(&placed(&cluster(3, 4), 1, None).unwrap().data), [1, 2, 3, 1, 2, 3, 1, 2]);
        assert_eq!(placed(&cluster(16, 4), 1, None).unwrap().data.nodes().len(), 8);
    }

    #[test]
    fn objects_start_on_each_server_in_turn_and_then_with_each_first_stride() {
        let starts = (0..4)
            .map(|turn| nodes_of(&placed(&Candidates { turn, ..cluster(4, 1) }, 1, None).unwrap().data)[0]);
        assert_eq!(starts.collect::<Vec<_>>(), [1, 2, 3, 4]);
        let first_backup =
            |turn| placed(&Candidates { turn, ..cluster(8, 1) }, 1, None).unwrap().data.backup(BlockNo(0));
        let backups: BTreeSet<u32> = (0..4).map(|round| first_backup(8 * round).unwrap().node.0).collect();
        assert_eq!(backups, BTreeSet::from([2, 3, 4, 5]));
    }

    #[test]
    fn copies_follow_the_failure_domains() {
        assert_eq!(placed(&cluster(1, 1), 1, None).unwrap().data.copies(), Copies::One);
        assert_eq!(placed(&cluster(1, 2), 1, None).unwrap().data.copies(), Copies::Two);
        let refusal = placed(&cluster(1, 1), 1, Some(Copies::Two)).unwrap_err();
        assert_eq!(refusal.to_string(), "two copies need two nodes, or two disks on a single node");
    }

    #[test]
    fn servers_that_are_down_are_used_only_for_want_of_a_second_domain() {
        let three_left = placed(&without(cluster(4, 1), |server| server.node.0 == 2), 1, None).unwrap();
        assert_eq!((nodes_of(&three_left.data), three_left.missing), (vec![1, 3, 4], vec![]));

        let one_left = without(cluster(3, 2), |server| server.node.0 != 1);
        let degraded = placed(&one_left, 1, None).unwrap();
        assert_eq!(nodes_of(&degraded.data), [1, 2, 1, 2]);
        assert_eq!(degraded.missing, [ServerId::new(2, 1), ServerId::new(2, 2)]);
        assert_eq!(nodes_of(&placed(&one_left, 1, Some(Copies::One)).unwrap().data), [1, 1]);

        let one_disk_left = placed(&without(cluster(1, 3), |server| server.disk.0 != 1), 1, None).unwrap();
        assert_eq!(one_disk_left.missing, [ServerId::new(1, 2)]);
        assert!(matches!(placed(&without(cluster(2, 1), |_| true), 1, None), Err(Error::Unavailable(_))));
    }

    #[test]
    fn a_server_takes_anothers_turn_only_with_more_than_twice_its_room() {
        let mut candidates = cluster(10, 1);
        candidates.up[2].1 = ByteSize::mib(900);
        candidates.up[8].1 = ByteSize::mib(1700);
        assert_eq!(nodes_of(&placed(&candidates, 1, None).unwrap().data), [1, 2, 3, 4, 5, 6, 7, 8]);
        candidates.up[9].1 = ByteSize::mib(1900);
        assert_eq!(nodes_of(&placed(&candidates, 1, None).unwrap().data), [1, 2, 4, 5, 6, 7, 8, 10]);
    }

    #[test]
    fn a_disk_without_room_for_its_share_is_left_out() {
        let mut candidates = cluster(4, 1);
        candidates.up[2].1 = ByteSize::mib(60);
        assert_eq!(nodes_of(&placed(&candidates, 100, None).unwrap().data), [1, 2, 3, 4]);
        assert_eq!(nodes_of(&placed(&candidates, 200, None).unwrap().data), [1, 2, 4]);
    }
}
