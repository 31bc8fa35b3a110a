//! Timetables and video indexes that are kept for the next viewer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{BitRate, BlockSize, ByteSize, ObjectId, Result, Timetable};
use tokio::sync::OnceCell;

/// An index object and a range of it. None of its bytes ever changes, so the value never does.
type IndexKey = (ObjectId, u64, u64);
/// All that a recording's timetable follows from: a journal and its size, and the data's size, block size and mean rate.
type JournalKey = (ObjectId, ByteSize, ByteSize, BlockSize, BitRate);

pub(crate) struct TitleCaches {
    pub(crate) timetables: Cache<IndexKey, Timetable>,
    pub(crate) recorded_timetables: Cache<JournalKey, Timetable>,
    pub(crate) indexes: Cache<IndexKey, Indexed>,
    /// Long journals are replayed one at a time, since each takes memory that no cache counts yet.
    pub(crate) long_replay: tokio::sync::Mutex<()>,
}

pub(crate) struct Indexed {
    pub(crate) video: Arc<VideoIndex>,
    /// Where the key-frame companion starts in the index object.
    pub(crate) companion: Option<u64>,
}

impl Default for TitleCaches {
    fn default() -> Self {
        let weigh =
            |timetable: &Timetable| ByteSize(u64::from(timetable.block_count()) * size_of::<u32>() as u64);
        Self {
            timetables: Cache::new(ByteSize::mib(16), weigh),
            recorded_timetables: Cache::new(ByteSize::mib(16), weigh),
            indexes: Cache::new(ByteSize::mib(256), |indexed| indexed.video.memory()),
            long_replay: tokio::sync::Mutex::default(),
        }
    }
}

/// It is bounded by bytes and loads each value once, however many ask at the same time.
pub(crate) struct Cache<K, V> {
    capacity: ByteSize,
    weigh: fn(&V) -> ByteSize,
    slots: Mutex<Slots<K, V>>,
}

struct Slots<K, V> {
    by_key: BTreeMap<K, Slot<V>>,
    /// The keys, least recently used first.
    by_use: BTreeMap<u64, K>,
    uses: u64,
    weight: u64,
}

struct Slot<V> {
    value: Arc<OnceCell<Arc<V>>>,
    weight: u64,
    last_use: u64,
}

impl<K: Copy + Ord, V> Cache<K, V> {
    /// What the bookkeeping of one slot is counted as.
    const OVERHEAD: u64 = 256;

    fn new(capacity: ByteSize, weigh: fn(&V) -> ByteSize) -> Self {
        let slots = Slots { by_key: BTreeMap::new(), by_use: BTreeMap::new(), uses: 0, weight: 0 };
        Self { capacity, weigh, slots: Mutex::new(slots) }
    }

    /// The value for `key`. A failure to load it is not kept.
    pub(crate) async fn get(&self, key: K, load: impl Future<Output = Result<V>>) -> Result<Arc<V>> {
        let cell = self.touch(key, Arc::default());
        let value = cell.get_or_try_init(|| async { load.await.map(Arc::new) }).await?.clone();
        self.touch(key, cell);
        Ok(value)
    }

    /// Marks the slot of `key` as used, making it of `cell` if there is none, and weighs it once it is full.
    ///
    /// The newest slot stays even if it is too heavy, or a large index would be read again for every request.
    fn touch(&self, key: K, cell: Arc<OnceCell<Arc<V>>>) -> Arc<OnceCell<Arc<V>>> {
        let slots = &mut *self.slots.lock().unwrap_or_else(PoisonError::into_inner);
        slots.uses += 1;
        let slot = slots.by_key.entry(key).or_insert(Slot { value: cell, weight: 0, last_use: 0 });
        let weight = slot.value.get().map_or(0, |value| (self.weigh)(value).0) + Self::OVERHEAD;
        slots.weight = slots.weight + weight - std::mem::replace(&mut slot.weight, weight);
        slots.by_use.remove(&std::mem::replace(&mut slot.last_use, slots.uses));
        let value = slot.value.clone();
        while slots.weight > self.capacity.0
            && let Some((_, oldest)) = slots.by_use.pop_first()
        {
            slots.weight -= slots.by_key.remove(&oldest).map_or(0, |slot| slot.weight);
        }
        slots.by_use.insert(slots.uses, key);
        value
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use cadmus_protocol::Error;

    use super::*;

    #[tokio::test]
    async fn each_value_is_loaded_once_until_it_is_the_least_recently_used() {
        let cache = Cache::new(ByteSize::kib(25), |_| ByteSize::kib(10));
        let loads = RefCell::new(String::new());
        let get = |key: char| {
            let loads = &loads;
            cache.get(key, async move {
                loads.borrow_mut().push(key);
                tokio::task::yield_now().await;
                Ok(key)
            })
        };
        let (first, second) = tokio::join!(get('a'), get('a'));
        assert!(Arc::ptr_eq(&first.unwrap(), &second.unwrap()));
        for key in "bacab".chars() {
            assert_eq!(*get(key).await.unwrap(), key);
        }
        assert_eq!(*loads.borrow(), "abcb");
    }

    #[tokio::test]
    async fn a_failed_load_is_tried_again() {
        let cache = Cache::new(ByteSize::kib(1), |_| ByteSize(1));
        assert!(cache.get(1, async { Err(Error::invalid("not now")) }).await.is_err());
        assert_eq!(cache.get(1, async { Ok(7) }).await, Ok(Arc::new(7)));
    }
}
