//! The pieces on the disks that belong to a lost catalog, and the files that can be rebuilt from them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use cadmus_protocol::messages::files::PieceLabel;
use cadmus_protocol::messages::repair::Adopt;
use cadmus_protocol::messages::storage::PieceSummary;
use cadmus_protocol::{
    ByteSize, Health, ObjectId, ObjectPath, Result, ServerId, StoredFile, StripedObject, UnixTime,
};

pub(super) struct OrphanedPieces {
    /// The servers whose pieces have been listed.
    listed: BTreeSet<ServerId>,
    /// How much each server has of each object. A count of blocks would not show that the last is too short.
    pieces: BTreeMap<ObjectId, BTreeMap<ServerId, ByteSize>>,
    /// The labels that name each data object. A file that was written in place may have several.
    labels: BTreeMap<ObjectId, Vec<PieceLabel>>,
    /// The data objects of each revision. A file that was being moved has two.
    revisions: BTreeMap<u64, BTreeSet<ObjectId>>,
}

impl OrphanedPieces {
    pub(super) fn new(listed: BTreeSet<ServerId>) -> Self {
        Self { listed, pieces: BTreeMap::new(), labels: BTreeMap::new(), revisions: BTreeMap::new() }
    }

    /// Fails on a label that cannot be read, since to go on would be to treat a file as garbage.
    pub(super) fn add(&mut self, server: ServerId, piece: &PieceSummary) -> Result<()> {
        self.pieces.entry(piece.object).or_default().insert(server, piece.size);
        if piece.label.is_empty() {
            return Ok(());
        }
        let mut label = PieceLabel::decode(&piece.label)?;
        if label.file.data.id == piece.object {
            label.file.objects_mut().for_each(|object| object.missing.clear());
            if !label.path.is_root() {
                self.revisions.entry(label.file.revision).or_default().insert(piece.object);
            }
            let labels = self.labels.entry(piece.object).or_default();
            if labels.iter().all(|known| known.file != label.file) {
                labels.push(label);
            }
        }
        Ok(())
    }

    /// The servers that should have pieces and have not been listed.
    pub(super) fn unlisted(&self) -> BTreeSet<ServerId> {
        let servers = self.labels.values().flatten().flat_map(|label| label.file.data.layout.servers());
        servers.filter(|server| !self.listed.contains(server)).copied().collect()
    }

    /// The checkpoints of each lost catalog, the latest first.
    pub(super) fn checkpoints(&self) -> Vec<Vec<StoredFile>> {
        let mut by_catalog = BTreeMap::<u64, Vec<StoredFile>>::new();
        for label in self.labels.values().flatten().filter(|label| label.path.is_root()) {
            by_catalog.entry(label.file.data.id.epoch()).or_default().push(self.assess(&label.file));
        }
        let latest_first = |mut files: Vec<StoredFile>| {
            files.sort_by_key(|file| Reverse((file.revision, file.data.id)));
            files
        };
        by_catalog.into_values().map(latest_first).collect()
    }

    /// `file`, with the listed servers that lack some of its bytes as missing.
    fn assess(&self, file: &StoredFile) -> StoredFile {
        let mut file = file.clone();
        for object in file.objects_mut() {
            let has =
                |server: &ServerId| self.pieces.get(&object.id).and_then(|piece| piece.get(server)).copied();
            let lacks = |server: &&ServerId| has(server) < Some(share(object, **server));
            let listed = object.layout.servers().iter().filter(|server| self.listed.contains(server));
            object.missing = listed.filter(lacks).copied().collect();
        }
        file
    }

    /// Removes and returns the most complete version of a checkpoint's `file`. Since the checkpoint, the file may have
    /// been moved, written in place or erased.
    pub(super) fn claim(&mut self, file: &StoredFile, modified: UnixTime) -> Option<Adopt> {
        let mut objects = self.revisions.get(&file.revision).cloned().unwrap_or_default();
        objects.insert(file.data.id);
        let versions: Vec<PieceLabel> =
            objects.iter().filter_map(|object| self.labels.remove(object)).flatten().collect();
        let assessed = versions.iter().map(|label| (&label.path, self.assess(&label.file)));
        let (path, best) = assessed.min_by_key(|(_, file)| {
            (
                file.health(|_| true) == Health::Unavailable,
                Reverse(file.data.size),
                file.health(|_| true),
                Reverse(file.data.id),
            )
        })?;
        let torn = versions.iter().filter(|label| label.file.data.id == best.data.id).count() > 1;
        for object in best.objects() {
            self.pieces.remove(&object.id);
        }
        Some(Adopt { path: path.clone(), file: best, modified, torn })
    }

    /// Removes and returns the files that are in no checkpoint, each with the path in its label.
    pub(super) fn unclaimed(&mut self, modified: UnixTime) -> Vec<Adopt> {
        let is_file = |label: &&PieceLabel| label.path != ObjectPath::root();
        let files: Vec<StoredFile> =
            self.labels.values().flatten().filter(is_file).map(|label| label.file.clone()).collect();
        files.iter().filter_map(|file| self.claim(file, modified)).collect()
    }

    /// The pieces that belong to no recovered file: checkpoints, the unused side of a move, and unfinished writes.
    pub(super) fn leftovers(self) -> impl Iterator<Item = (ObjectId, Vec<ServerId>)> {
        self.pieces.into_iter().map(|(object, servers)| (object, servers.into_keys().collect()))
    }
}

/// How much of `object` belongs on `server`.
fn share(object: &StripedObject, server: ServerId) -> ByteSize {
    object.blocks_on(server).map(|block| object.size_of(block)).sum()
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::Error;

    use super::*;
    use crate::policy::tests::file;
    use cadmus_client::piece_label;

    /// Three listed servers, on each of `nodes` of which each file has its whole piece.
    fn orphans(files: &[(&StoredFile, &[u32])]) -> OrphanedPieces {
        let mut orphans = OrphanedPieces::new((1..=3).map(|node| ServerId::new(node, 1)).collect());
        for (file, nodes) in files {
            for server in nodes.iter().map(|node| ServerId::new(*node, 1)) {
                let blocks = file.data.blocks_on(server).count() as u32;
                let label = piece_label(&"/a".parse().unwrap(), file).unwrap();
                orphans
                    .add(
                        server,
                        &PieceSummary {
                            object: file.data.id,
                            blocks,
                            size: share(&file.data, server),
                            label,
                        },
                    )
                    .unwrap();
            }
        }
        orphans
    }

    #[test]
    fn a_file_that_has_moved_since_the_checkpoint_is_known_by_its_revision() {
        let old = file(1, 30, &[1, 2, 3]);
        let new = StoredFile { revision: old.revision, ..file(2, 30, &[1, 2, 3]) };
        for (old_on, new_on, winner, loser) in [(&[1][..], &[1, 2, 3][..], 2, 1), (&[1, 2, 3], &[1, 2], 1, 2)]
        {
            let mut orphans = orphans(&[(&old, old_on), (&new, new_on)]);
            assert_eq!(orphans.claim(&old, UnixTime(0)).unwrap().file.data.id, ObjectId(winner));
            assert!(orphans.unclaimed(UnixTime(0)).is_empty());
            assert_eq!(orphans.leftovers().map(|(object, _)| object.0).collect::<Vec<_>>(), [loser]);
        }
    }

    #[test]
    fn an_erased_file_stays_erased_and_a_lost_piece_is_missing() {
        let erased = file(1, 30, &[1, 2, 3]);
        let newer = file(2, 30, &[1, 2, 3, 4]);
        let mut orphans = orphans(&[(&newer, &[1, 3])]);
        assert_eq!(orphans.unlisted(), [ServerId::new(4, 1)].into());
        assert!(orphans.claim(&erased, UnixTime(0)).is_none());
        assert_eq!(orphans.unclaimed(UnixTime(0))[0].file.data.missing, [ServerId::new(2, 1)]);
    }

    #[test]
    fn a_file_whose_extension_reached_only_one_server_keeps_its_old_size_and_is_torn() {
        let before = file(1, 30, &[1, 2, 3]);
        let after = StoredFile { revision: 9, ..file(1, 60, &[1, 2, 3]) };
        let found = orphans(&[(&before, &[1, 2]), (&after, &[3])]).claim(&before, UnixTime(0)).unwrap();
        assert_eq!((found.file, found.torn), (before.clone(), true));
        let found = orphans(&[(&after, &[1, 2, 3])]).claim(&before, UnixTime(0)).unwrap();
        assert_eq!((found.file, found.torn), (after, false));
    }

    #[test]
    fn a_longer_last_block_that_reached_neither_of_its_servers_is_not_believed() {
        // The only block lies on nodes 1 and 2.
        let after = file(1, 1, &[1, 2, 3]);
        let data = StripedObject { size: ByteSize(100), ..after.data.clone() };
        let before = StoredFile { data, revision: 9, ..after.clone() };
        let found = orphans(&[(&before, &[1, 2]), (&after, &[3])]).claim(&before, UnixTime(0)).unwrap();
        assert_eq!((found.file, found.torn), (before, true));
    }

    #[test]
    fn a_label_of_a_newer_release_stops_recovery() {
        let piece = PieceSummary { object: ObjectId(1), blocks: 1, size: ByteSize(0), label: vec![2, 0] };
        let refusal = orphans(&[]).add(ServerId::new(1, 1), &piece).unwrap_err();
        assert_eq!(refusal, Error::NewerFormat { what: "piece label".to_owned(), found: 2, known: 1 });
    }
}
