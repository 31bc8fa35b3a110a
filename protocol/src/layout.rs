//! Where an object's blocks and their backups lie: striping with multi-chained declustering.

use std::collections::BTreeSet;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::{BlockNo, Error, NodeId, Result, ServerId, Striping, striping};

/// How many times each block is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Copies {
    /// Once.
    One,
    /// Twice, in different failure domains.
    Two,
}

impl Copies {
    /// The number of copies.
    pub fn count(self) -> u8 {
        match self {
            Self::One => 1,
            Self::Two => 2,
        }
    }
}

/// What is assumed to fail as a whole: a node or, in a group that has only one node, a disk.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum FailureDomain {
    /// Every disk of a node.
    Node(NodeId),
    /// One disk.
    Disk(ServerId),
}

/// An object's striping group and the rule that places its backups.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "LayoutFields", into = "LayoutFields")]
pub struct Layout {
    servers: Vec<ServerId>,
    chains: Option<Chains>,
    striping: Striping,
    spans_nodes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Chains {
    degree: u8,
    first_stride: u8,
}

/// What is stored and sent.
#[derive(Serialize, Deserialize)]
enum LayoutFields {
    Cyclic { servers: Vec<ServerId>, chains: Option<Chains> },
    Rows { servers: Vec<ServerId>, chains: Option<Chains>, striping: Striping },
}

impl Layout {
    /// The most servers in a striping group.
    pub const MAX_GROUP: usize = 64;
    /// The most servers that a file server chooses. More would share in more failures and spread load little better.
    pub const USUAL_GROUP: usize = striping::USUAL_GROUP;

    /// One copy, with block 0 on the first of `servers`.
    pub fn single(servers: Vec<ServerId>) -> Result<Self> {
        Self::checked(servers, None)
    }

    /// Two copies. A server's backups go in turn to the `degree` servers that follow it outside its failure
    /// domain, starting with the one `first_stride` of them away.
    pub fn declustered(servers: Vec<ServerId>, degree: u8, first_stride: u8) -> Result<Self> {
        Self::checked(servers, Some(Chains { degree, first_stride }))
    }

    fn checked(servers: Vec<ServerId>, chains: Option<Chains>) -> Result<Self> {
        let distinct = servers.iter().collect::<BTreeSet<_>>().len();
        if distinct != servers.len() || !(1..=Self::MAX_GROUP).contains(&distinct) {
            return Err(Error::Invalid(format!(
                "a striping group has from 1 to {} different servers",
                Self::MAX_GROUP
            )));
        }
        if let Some(Chains { degree, first_stride }) = chains {
            if distinct < 2 {
                return Err(Error::invalid("two copies need two nodes, or two disks on a single node"));
            }
            if !(1..=degree).contains(&first_stride) {
                return Err(Error::invalid("the first stride lies between 1 and the declustering degree"));
            }
        }
        let spans_nodes = servers.iter().any(|server| server.node != servers[0].node);
        Ok(Self { servers, chains, striping: Striping::Cyclic, spans_nodes })
    }

    /// The same group and chains with `striping`, or with the nearest that loads every server alike.
    pub fn striped(self, striping: Striping) -> Self {
        Self { striping: striping.fitted(self.servers.len()), ..self }
    }

    /// The order in which blocks go round the group.
    pub fn striping(&self) -> Striping {
        self.striping
    }

    /// The distances, in blocks, at which a reader who skips from block 0 loads every server alike.
    pub fn balanced_skips(&self) -> Vec<usize> {
        self.striping.balanced_skips(self.servers.len())
    }

    /// The striping group, starting with the server of block 0.
    pub fn servers(&self) -> &[ServerId] {
        &self.servers
    }

    /// The nodes of the striping group.
    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.servers.iter().map(|server| server.node).collect()
    }

    /// How many times each block is stored.
    pub fn copies(&self) -> Copies {
        if self.chains.is_some() { Copies::Two } else { Copies::One }
    }

    /// What `server` is assumed to fail with.
    pub fn domain_of(&self, server: ServerId) -> FailureDomain {
        if self.spans_nodes { FailureDomain::Node(server.node) } else { FailureDomain::Disk(server) }
    }

    /// The server that normally sends `block`.
    pub fn primary(&self, block: BlockNo) -> ServerId {
        self.servers[self.striping.locate(block, self.servers.len()).0]
    }

    /// The server that holds the second copy of `block`, if there is one.
    pub fn backup(&self, block: BlockNo) -> Option<ServerId> {
        let chains = self.chains?;
        let (position, round) = self.striping.locate(block, self.servers.len());
        let own = self.domain_of(self.servers[position]);
        let (before, after) = self.servers.split_at(position);
        let mut chain = after
            .iter()
            .chain(before)
            .filter(|server| self.domain_of(**server) != own)
            .take(chains.degree.into());
        let stride = (round + usize::from(chains.first_stride) - 1) % chain.clone().count();
        chain.nth(stride).copied()
    }

    /// The servers that hold `block`, the primary first.
    pub fn holders(&self, block: BlockNo) -> impl Iterator<Item = ServerId> + use<> {
        std::iter::once(self.primary(block)).chain(self.backup(block))
    }

    /// The number of blocks after which the placement repeats.
    pub fn period(&self) -> u32 {
        let degree = self.chains.map_or(1, |chains| u32::from(chains.degree));
        let chain_lengths = self.servers.iter().map(|server| {
            let outside =
                self.servers.iter().filter(|other| self.domain_of(**other) != self.domain_of(*server));
            (outside.count() as u32).clamp(1, degree)
        });
        let rounds = chain_lengths.collect::<BTreeSet<_>>().into_iter().fold(1u32, u32::saturating_mul);
        rounds.saturating_mul(self.striping.period(self.servers.len()) as u32)
    }
}

impl TryFrom<LayoutFields> for Layout {
    type Error = Error;

    fn try_from(fields: LayoutFields) -> Result<Self> {
        match fields {
            LayoutFields::Cyclic { servers, chains } => Self::checked(servers, chains),
            LayoutFields::Rows { servers, chains, striping } if striping.suits(servers.len()) => {
                Ok(Self { striping, ..Self::checked(servers, chains)? })
            }
            LayoutFields::Rows { servers, striping, .. } => {
                Err(Error::Invalid(format!("{striping} does not suit a group of {}", servers.len())))
            }
        }
    }
}

impl From<Layout> for LayoutFields {
    fn from(Layout { servers, chains, striping, .. }: Layout) -> Self {
        match striping {
            Striping::Cyclic => Self::Cyclic { servers, chains },
            _ => Self::Rows { servers, chains, striping },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backups_lie_as_in_table_4_2() {
        let layout = Layout::declustered((0..6).map(|node| ServerId::new(node, 1)).collect(), 4, 1).unwrap();
        let backups: Vec<u32> = (0..24).map(|block| layout.backup(BlockNo(block)).unwrap().node.0).collect();
        assert_eq!(backups, [1, 2, 3, 4, 5, 0, 2, 3, 4, 5, 0, 1, 3, 4, 5, 0, 1, 2, 4, 5, 0, 1, 2, 3]);
        assert_eq!(layout.period(), 24);
    }

    #[test]
    fn a_block_and_its_backup_never_share_a_node() {
        let servers =
            [(1, 1), (1, 2), (1, 3), (2, 1), (3, 1), (3, 2)].map(|(node, disk)| ServerId::new(node, disk));
        for (degree, stride) in [(1, 1), (4, 3), (9, 9)] {
            let layout = Layout::declustered(servers.to_vec(), degree, stride).unwrap();
            for block in (0..layout.period()).map(BlockNo) {
                assert_ne!(layout.primary(block).node, layout.backup(block).unwrap().node);
                assert_eq!(layout.backup(block), layout.backup(BlockNo(block.0 + layout.period())));
            }
        }
    }

    #[test]
    fn every_striping_spreads_each_servers_backups_evenly_and_survives_being_stored() {
        let cyclic = Layout::declustered((0..8).map(|node| ServerId::new(node, 1)).collect(), 4, 2).unwrap();
        for striping in ["staggered", "strided:3", "strided:4:2", "strided:2:3", "strided:8:8"] {
            let layout = cyclic.clone().striped(striping.parse().unwrap());
            let mut shares = std::collections::BTreeMap::<_, u32>::new();
            for block in (0..layout.period()).map(BlockNo) {
                *shares.entry((layout.primary(block), layout.backup(block).unwrap())).or_default() += 1;
                assert!(layout.holders(block).eq(layout.holders(BlockNo(block.0 + layout.period()))));
            }
            assert!(
                shares.iter().all(|((own, other), count)| own != other && *count == layout.period() / 32)
            );
            assert_eq!(
                crate::codec::decode::<Layout>(&crate::codec::encode(&layout).unwrap()).unwrap(),
                layout
            );
        }
    }

    #[test]
    fn on_one_node_the_failure_domain_is_the_disk() {
        let (first, second) = (ServerId::new(1, 1), ServerId::new(1, 2));
        let layout = Layout::declustered(vec![first, second], 4, 2).unwrap();
        assert_eq!(layout.backup(BlockNo(0)), Some(second));
        assert_eq!(layout.domain_of(first), FailureDomain::Disk(first));
        assert!(Layout::declustered(vec![first], 1, 1).is_err());
    }
}
