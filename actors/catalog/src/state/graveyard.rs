//! Objects that nothing names any more and whose pieces are still to be erased.

use std::collections::BTreeMap;
use std::ops::Bound;

use cadmus_protocol::{ObjectId, ServerId, StripedObject};

use super::Grave;
use super::digest::{Digest, DigestMap};

impl Grave {
    pub(super) fn of<'a>(objects: impl IntoIterator<Item = &'a StripedObject>) -> Self {
        let objects = objects.into_iter().map(|object| (object.id, object.layout.servers().to_vec()));
        Self { objects: objects.collect(), lingers: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Graveyard {
    /// By their first object.
    graves: DigestMap<ObjectId, Grave>,
    /// The grave of each dead object.
    plots: BTreeMap<ObjectId, ObjectId>,
}

impl Graveyard {
    pub(super) fn bury(&mut self, grave: Grave) {
        let Some(&(first, _)) = grave.objects.first() else { return };
        self.plots.extend(grave.objects.iter().map(|(object, _)| (*object, first)));
        self.graves.insert(first, grave);
    }

    pub(super) fn holds(&self, object: ObjectId) -> bool {
        self.plots.contains_key(&object)
    }

    pub(super) fn erased(&mut self, (object, server): (ObjectId, ServerId)) {
        let Some(&first) = self.plots.get(&object) else { return };
        let Some(mut grave) = self.graves.remove(&first) else { return };
        for (_, servers) in grave.objects.iter_mut().filter(|(id, _)| *id == object) {
            servers.retain(|other| *other != server);
        }
        if grave.objects.iter().all(|(_, servers)| servers.is_empty()) {
            for (object, _) in &grave.objects {
                self.plots.remove(object);
            }
        } else {
            self.graves.insert(first, grave);
        }
    }

    pub(super) fn digest(&self) -> Digest {
        self.graves.digest()
    }

    /// The graves after `after`, each with its first object.
    pub(crate) fn graves(&self, after: Option<ObjectId>) -> impl Iterator<Item = (ObjectId, &Grave)> {
        let range = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.graves.range(range).map(|(first, grave)| (*first, grave))
    }
}
