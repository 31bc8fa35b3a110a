//! The blocks of a piece that a reader has in memory or has asked for, so that a gateway's viewers share one read.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, Peer, Result};
use tokio::sync::OnceCell;

/// Reads are shared only within one peer and urgency, so that nobody waits in another peer's queue or a slower one.
type Key = (Peer, Urgency, BlockNo);

/// It keeps nothing alive: a block is forgotten when its last user drops it.
#[derive(Default)]
pub(super) struct ResidentBlocks {
    places: RefCell<BTreeMap<Key, Weak<OnceCell<Block>>>>,
    /// How many places were left when those of forgotten blocks were last cleared away.
    after_pruning: Cell<usize>,
}

struct BlockOwner(Arc<OnceCell<Block>>);

impl AsRef<[u8]> for BlockOwner {
    fn as_ref(&self) -> &[u8] {
        self.0.get().map_or(&[], |block| &block.data)
    }
}

impl ResidentBlocks {
    /// The block, which is `read` unless it is in memory or on its way there.
    pub(super) async fn get(&self, key: Key, read: impl Future<Output = Result<Block>>) -> Result<Block> {
        let place = self.place(key);
        let &Block { number, checksum, .. } = place.get_or_try_init(|| read).await?;
        Ok(Block { number, checksum, data: Bytes::from_owner(BlockOwner(place)) })
    }

    fn place(&self, key: Key) -> Arc<OnceCell<Block>> {
        let mut places = self.places.borrow_mut();
        places.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let place = Arc::default();
            if places.len() > 2 * self.after_pruning.get() {
                places.retain(|_, other| other.strong_count() > 0);
                self.after_pruning.set(places.len());
            }
            places.insert(key, Arc::downgrade(&place));
            place
        })
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{Error, NodeId};

    use super::*;

    #[tokio::test]
    async fn a_block_is_read_once_while_anyone_holds_it_and_a_failure_is_not_shared() {
        let resident = ResidentBlocks::default();
        let reads = Cell::new(0);
        let get = |fails: bool| {
            let reads = &reads;
            resident.get((Peer::Node(NodeId(1)), Urgency::Bulk, BlockNo(7)), async move {
                reads.set(reads.get() + 1);
                tokio::task::yield_now().await;
                if fails { Err(Error::invalid("no")) } else { Ok(Block::new(BlockNo(7), "seven".into())) }
            })
        };
        let (failed, first, second) = tokio::join!(biased; get(true), get(false), get(false));
        assert!(failed.is_err() && first == second && reads.get() == 2);
        assert!(get(false).await.is_ok_and(|block| block.data == "seven" && block.is_intact()));
        assert_eq!(reads.get(), 2);
        drop((first, second));
        get(false).await.unwrap();
        assert_eq!(reads.get(), 3);
    }
}
