//! A digest of the state, by which replicas tell whether they agree. It is kept up to date as the state changes.

use std::collections::BTreeMap;
use std::ops::Deref;

use cadmus_protocol::codec;
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

/// The sum of the CRC-64s of some values' stored encodings. It does not depend on their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(u64);

impl Digest {
    pub(crate) fn of(value: &impl Serialize) -> Self {
        Self(crc_fast::checksum(CrcAlgorithm::Crc64Nvme, &codec::encode(value).unwrap_or_default()))
    }
}

/// A map that keeps the digest of its entries. It dereferences to the map, for reading.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct DigestMap<K, V> {
    entries: BTreeMap<K, V>,
    digest: Digest,
}

impl<K: Copy + Ord + Serialize, V: Serialize> DigestMap<K, V> {
    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    pub(super) fn insert(&mut self, key: K, value: V) {
        self.remove(&key);
        self.digest.0 = self.digest.0.wrapping_add(Digest::of(&(key, &value)).0);
        self.entries.insert(key, value);
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let value = self.entries.remove(key)?;
        self.digest.0 = self.digest.0.wrapping_sub(Digest::of(&(key, &value)).0);
        Some(value)
    }

    pub(super) fn into_entries(self) -> BTreeMap<K, V> {
        self.entries
    }
}

impl<K, V> Default for DigestMap<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), digest: Digest::default() }
    }
}

impl<K, V> Deref for DigestMap<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &BTreeMap<K, V> {
        &self.entries
    }
}
