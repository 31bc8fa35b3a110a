//! The state as bytes, for snapshots.

use cadmus_protocol::messages::files::DraftId;
use cadmus_protocol::messages::repair::FileId;
use cadmus_protocol::{Result, records};
use serde::{Deserialize, Serialize};

use super::drafts::OpenDraft;
use super::receipts::ReceiptKey;
use super::tree::Item;
use super::{Counters, Grave, Members, Outcome, State, Tree};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
enum Row {
    Head { counters: Counters, members: Members, last_file: u64 },
    Item(FileId, Item),
    Draft(DraftId, OpenDraft),
    Grave(Grave),
    Receipt(ReceiptKey, Outcome),
}

impl State {
    pub(crate) fn into_image(self) -> Result<Vec<u8>> {
        let (last_file, items) = self.tree.into_parts();
        let rows = std::iter::once(Row::Head { counters: self.counters, members: self.members, last_file })
            .chain(items.into_iter().map(|(id, item)| Row::Item(id, item)))
            .chain(self.drafts.into_entries().into_iter().map(|(id, draft)| Row::Draft(id, draft)))
            .chain(self.graveyard.graves(None).map(|(_, grave)| Row::Grave(grave.clone())))
            .chain(self.receipts.iter().map(|(key, outcome)| Row::Receipt(key, outcome.clone())));
        records::encode(VERSION, rows)
    }

    pub(crate) fn from_image(image: &[u8]) -> Result<Self> {
        let (mut state, mut last_id, mut items) = (Self::default(), 0, Vec::new());
        for row in records::decode("catalog snapshot", VERSION, image)? {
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
