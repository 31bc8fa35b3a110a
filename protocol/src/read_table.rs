//! Read tables: which block each server reads in which cycle.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{BlockNo, FailureDomain, Layout, ServerId};

/// One block to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    /// The position in the read set: the number of cycles after the stream's start cycle.
    pub slot: u32,
    /// The block.
    pub block: BlockNo,
}

/// What one server reads for one stream. Primaries are in the order of their slots, backups in that of their blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadTable {
    /// The blocks that it always reads.
    pub primary: Vec<Read>,
    /// The backups that it reads if a failure domain is lost.
    pub backups: BTreeMap<FailureDomain, Vec<Read>>,
    /// The domains that take no part in the stream. Their backups are certain to be read, so they are no fault reserve.
    pub absent: BTreeSet<FailureDomain>,
}

impl ReadTable {
    /// Splits a read set that begins at block `from` among the servers of `layout`. Each server gets a table.
    pub fn split(read_set: &[u32], from: BlockNo, layout: &Layout) -> BTreeMap<ServerId, Self> {
        Self::split_listed(read_set, (from.0..).map(BlockNo), layout)
    }

    /// Splits a read set that reads `blocks`, which all differ, in the order given.
    pub fn split_listed(
        read_set: &[u32],
        blocks: impl Iterator<Item = BlockNo>,
        layout: &Layout,
    ) -> BTreeMap<ServerId, Self> {
        let mut tables: BTreeMap<_, _> =
            layout.servers().iter().map(|server| (*server, Self::default())).collect();
        let slots = (0..).zip(read_set).flat_map(|(slot, count)| std::iter::repeat_n(slot, *count as usize));
        for (slot, block) in slots.zip(blocks) {
            let read = Read { slot, block };
            let primary = layout.primary(block);
            tables.entry(primary).or_default().primary.push(read);
            if let Some(backup) = layout.backup(block) {
                tables
                    .entry(backup)
                    .or_default()
                    .backups
                    .entry(layout.domain_of(primary))
                    .or_default()
                    .push(read);
            }
        }
        for reads in tables.values_mut().flat_map(|table| table.backups.values_mut()) {
            reads.sort_unstable_by_key(|read| read.block);
        }
        tables
    }

    /// The entry for the backup of `block`, if this server holds it.
    pub fn backup_of(&self, block: BlockNo) -> Option<Read> {
        self.backups
            .values()
            .find_map(|reads| reads.binary_search_by_key(&block, |read| read.block).ok().map(|at| reads[at]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::NodeId;

    #[test]
    fn server_1_reads_as_in_table_6_2() {
        let layout = Layout::declustered((0..6).map(|node| ServerId::new(node, 1)).collect(), 4, 1).unwrap();
        let tables = ReadTable::split(&[2, 1, 0, 1, 1, 1, 0, 1, 0, 1, 0, 4, 1, 1, 1], BlockNo(0), &layout);
        let read = |slot, block| Read { slot, block: BlockNo(block) };
        let if_down = |node, reads| (FailureDomain::Node(NodeId(node)), reads);
        let expected = ReadTable {
            primary: vec![read(0, 1), read(9, 7), read(13, 13)],
            backups: [if_down(0, vec![read(0, 0)]), if_down(5, vec![read(11, 11)])].into(),
            ..ReadTable::default()
        };
        assert_eq!(tables[&ServerId::new(1, 1)], expected);
    }
}
