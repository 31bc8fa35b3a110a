//! The state as bytes, for snapshots.

use cadmus_protocol::stored::Versioned;
use cadmus_protocol::{ClusterVersion, Result, records};

use super::{State, Tree};
use crate::stored::v1::Row;
use crate::stored::v2;

impl State {
    pub(crate) fn into_image(self) -> Result<Vec<u8>> {
        let (last_file, items) = self.tree.into_parts();
        let rows = std::iter::once(Row::Head { counters: self.counters, members: self.members, last_file })
            .chain(items.into_iter().map(|(id, item)| Row::Item(id, item)))
            .chain(self.drafts.into_entries().into_iter().map(|(id, draft)| Row::Draft(id, draft)))
            .chain(self.graveyard.graves(None).map(|(_, grave)| Row::Grave(grave.clone())))
            .chain(self.receipts.iter().map(|(key, outcome)| Row::Receipt(key, outcome.clone())));
        if self.version == ClusterVersion::FIRST {
            return records::encode(Row::VERSION, rows);
        }
        records::encode(
            v2::Row::VERSION,
            rows.map(v2::Row::from).chain([v2::Row::ClusterVersion(self.version)]),
        )
    }

    pub(crate) fn from_image(image: &[u8]) -> Result<Self> {
        let mut state = Self::default();
        let mut last_id = 0;
        let mut items = Vec::new();
        for row in records::migrate(image)? {
            let row = match row {
                v2::Row::Unchanged(row) => row,
                v2::Row::ClusterVersion(version) => {
                    state.version = version;
                    continue;
                }
            };
            match row {
                Row::Head { counters, members, last_file } => {
                    (state.counters, state.members, last_id) = (counters, members, last_file);
                }
                Row::Item(id, item) => items.push((id, item)),
                Row::Draft(id, draft) => state.drafts.insert(id, draft),
                Row::Grave(grave) => state.graveyard.bury(grave),
                Row::Receipt(key, outcome) => state.receipts.insert(key, outcome),
            }
        }
        Ok(Self { tree: Tree::from_parts(last_id, items), ..state })
    }
}
