//! The state that the log has been applied to. It lives in memory, and on disk as a snapshot and the log since.

use std::collections::VecDeque;
use std::io::Cursor;

use cadmus_protocol::{ClusterVersion, Error, Result};
use openraft::storage::RaftStateMachine;
use openraft::{EmptyNode, Entry, EntryPayload, RaftSnapshotBuilder, Snapshot};
use redb::ReadableTable;
use tokio::sync::watch;

use super::log::{Stored, unread, unwritten};
use super::store::{META, SNAPSHOT, Store, get, put, raise_version};
use super::{LogId, Types, Voter};
use crate::state::{Digest, Outcome, State};

type Meta = openraft::SnapshotMeta<Voter, EmptyNode>;
type Group = openraft::StoredMembership<Voter, EmptyNode>;

/// redb gives a value a power of two of pages, so this is a little under one.
const PART_SIZE: usize = 255 << 10;
/// How many entries a replica may be ahead of another and still compare its state with it.
const DIGESTS_KEPT: usize = 4096;

/// This server's copy of the catalog, as Raft's state machine publishes it.
#[derive(Clone)]
pub(crate) struct Applied(watch::Receiver<LocalCopy>);

#[derive(Clone, Default)]
pub(crate) struct LocalCopy {
    pub(crate) state: State,
    pub(crate) group: Group,
    last: Option<LogId>,
    /// The index of each recent entry, with the state's digest after it. The oldest comes first.
    digests: VecDeque<(u64, Digest)>,
}

impl LocalCopy {
    /// The index of the last entry that was applied, with the state's digest.
    pub(crate) fn latest_digest(&self) -> Option<(u64, Digest)> {
        self.digests.back().copied()
    }

    pub(crate) fn digest_after(&self, index: u64) -> Option<Digest> {
        let place = self.digests.binary_search_by_key(&index, |(index, _)| *index).ok()?;
        Some(self.digests[place].1)
    }

    fn apply(&mut self, Entry { log_id, payload }: Entry<Types>) -> Result<Outcome> {
        let mut outcome = Ok(Outcome::Done);
        match payload {
            EntryPayload::Normal(proposal) => outcome = self.state.apply(proposal),
            EntryPayload::Membership(group) => self.group = Group::new(Some(log_id), group),
            EntryPayload::Blank => {}
        }
        self.last = Some(log_id);
        if self.digests.len() == DIGESTS_KEPT {
            self.digests.pop_front();
        }
        self.digests.push_back((log_id.index, self.state.digest()));
        outcome
    }
}

impl Applied {
    pub(crate) fn borrow(&self) -> watch::Ref<'_, LocalCopy> {
        self.0.borrow()
    }

    /// Waits until the entry at `index` has been applied, which is never if Raft stops first.
    pub(crate) async fn reach(&self, index: Option<u64>) {
        if self.0.clone().wait_for(|copy| copy.last.map(|last| last.index) >= index).await.is_err() {
            std::future::pending().await
        }
    }
}

#[derive(Clone)]
pub(super) struct Machine {
    store: Store,
    copy: watch::Sender<LocalCopy>,
}

impl Machine {
    /// Starts from the stored snapshot. openraft replays the log from there.
    pub(super) async fn load(store: Store) -> Result<Self> {
        let machine = Self { store, copy: watch::Sender::default() };
        if let Some((meta, image)) = machine.stored().await? {
            let state = machine.store.workers.run(move || State::from_image(&image)).await?;
            if let Err(error @ Error::Malformed(_)) = &state {
                machine.store.damage.report(error);
            }
            machine.replace(meta, state?);
        }
        // A release that purged its log too early may have been stopped before it stored the snapshot.
        let purged: Option<LogId> =
            machine.store.read(|transaction| get(&transaction.open_table(META)?, "purged")).await?;
        if purged > machine.copy.borrow().last {
            let error = Error::Malformed("entries are missing between the snapshot and the log".to_owned());
            machine.store.damage.report(&error);
            return Err(error);
        }
        Ok(machine)
    }

    pub(super) fn applied(&self) -> Applied {
        Applied(self.copy.subscribe())
    }

    /// Takes the state of a snapshot that is stored.
    fn replace(&self, meta: Meta, state: State) {
        self.note_stored(meta.last_log_id);
        let digests = meta.last_log_id.map(|last| (last.index, state.digest())).into_iter().collect();
        self.copy.send_replace(LocalCopy {
            state,
            group: meta.last_membership,
            last: meta.last_log_id,
            digests,
        });
    }

    fn note_stored(&self, snapshot_end: Option<LogId>) {
        self.store.snapshot_end.send_modify(|end| *end = (*end).max(snapshot_end.map(|last| last.index)));
    }

    async fn stored(&self) -> Result<Option<(Meta, Vec<u8>)>> {
        let read = self.store.read(|transaction| {
            let Some(meta) = get(&transaction.open_table(META)?, "snapshot")? else { return Ok(None) };
            let mut image = Vec::new();
            for part in transaction.open_table(SNAPSHOT)?.iter()? {
                image.extend_from_slice(part?.1.value());
            }
            Ok(Some((meta, image)))
        });
        read.await
    }

    /// Stores a snapshot, unless a later one was installed while it was built, and gives the image back.
    async fn save(&self, meta: Meta, image: Vec<u8>, version: ClusterVersion) -> Result<Vec<u8>> {
        let write = self.store.write(move |transaction| {
            let stored: Option<Meta> = get(&transaction.open_table(META)?, "snapshot")?;
            if stored.is_none_or(|stored| stored.last_log_id <= meta.last_log_id) {
                raise_version(transaction, version)?;
                transaction.delete_table(SNAPSHOT)?;
                let mut parts = transaction.open_table(SNAPSHOT)?;
                for (number, part) in (0..).zip(image.chunks(PART_SIZE)) {
                    parts.insert(number, part)?;
                }
                put(transaction, "snapshot", &meta)?;
            }
            Ok(image)
        });
        write.await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        let LocalCopy { state, group, last, .. } = self.copy.borrow().clone();
        // Equal logs give equal images, so the last entry is name enough.
        let snapshot_id = last.map(|last| last.to_string()).unwrap_or_default();
        let meta = Meta { last_log_id: last, last_membership: group, snapshot_id };
        let version = state.version();
        let image = self.store.workers.run(|| state.into_image()).await.flatten().map_err(unwritten)?;
        let image = self.save(meta.clone(), image, version).await.map_err(unwritten)?;
        self.note_stored(last);
        Ok(Snapshot { meta, snapshot: Box::new(Cursor::new(image)) })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId>, Group)> {
        let copy = self.copy.borrow();
        Ok((copy.last, copy.group.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
    ) -> Stored<Vec<Result<Outcome>>> {
        let mut outcomes = Vec::new();
        self.copy.send_modify(|copy| outcomes.extend(entries.into_iter().map(|entry| copy.apply(entry))));
        Ok(outcomes)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, snapshot: Box<Cursor<Vec<u8>>>) -> Stored<()> {
        let image = snapshot.into_inner();
        let decode = move || State::from_image(&image).map(|state| (state, image));
        let (state, image) = self.store.workers.run(decode).await.flatten().map_err(unread)?;
        self.save(meta.clone(), image, state.version()).await.map_err(unwritten)?;
        self.replace(meta.clone(), state);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let stored = self.stored().await.map_err(unread)?;
        Ok(stored.map(|(meta, image)| Snapshot { meta, snapshot: Box::new(Cursor::new(image)) }))
    }
}
