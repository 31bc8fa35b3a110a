//! The state that the log has been applied to. It lives in memory, and on disk as a snapshot and the log since.

use std::io::Cursor;
use std::sync::{Arc, Mutex, MutexGuard};

use cadmus_protocol::Result;
use openraft::storage::RaftStateMachine;
use openraft::{EmptyNode, Entry, EntryPayload, RaftSnapshotBuilder, Snapshot};
use redb::{Durability, ReadableTable};
use tokio::sync::Notify;

use super::log::{Stored, unread, unwritten};
use super::store::{META, SNAPSHOT, Store, get, put};
use super::{LogId, Types, Voter};
use crate::lock;
use crate::state::{Outcome, State};

type Meta = openraft::SnapshotMeta<Voter, EmptyNode>;
type Group = openraft::StoredMembership<Voter, EmptyNode>;

/// redb gives a value a power of two of pages, so this is a little under one.
const PART_SIZE: usize = 255 << 10;

/// This server's copy of the catalog.
#[derive(Default)]
pub(crate) struct Applied {
    copy: Mutex<LocalCopy>,
    advanced: Notify,
}

#[derive(Clone, Default)]
pub(crate) struct LocalCopy {
    pub(crate) state: State,
    pub(crate) group: Group,
    last: Option<LogId>,
}

impl Applied {
    pub(crate) fn lock(&self) -> MutexGuard<'_, LocalCopy> {
        lock(&self.copy)
    }

    /// Waits until the entry at `index` has been applied.
    pub(crate) async fn reach(&self, index: Option<u64>) {
        loop {
            let advanced = self.advanced.notified();
            if self.lock().last.map(|last| last.index) >= index {
                return;
            }
            advanced.await;
        }
    }
}

#[derive(Clone)]
pub(super) struct Machine {
    store: Store,
    applied: Arc<Applied>,
}

impl Machine {
    /// Starts from the stored snapshot. openraft replays the log from there.
    pub(super) async fn load(store: Store) -> Result<Self> {
        let machine = Self { store, applied: Arc::default() };
        if let Some((meta, image)) = machine.stored().await? {
            let state = machine.store.workers.run(move || State::from_image(&image)).await??;
            machine.replace(meta, state);
        }
        Ok(machine)
    }

    pub(super) fn applied(&self) -> Arc<Applied> {
        self.applied.clone()
    }

    fn replace(&self, meta: Meta, state: State) {
        *self.applied.lock() = LocalCopy { state, group: meta.last_membership, last: meta.last_log_id };
        self.applied.advanced.notify_waiters();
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
    async fn save(&self, meta: Meta, image: Vec<u8>) -> Result<Vec<u8>> {
        let write = self.store.write(Durability::Immediate, move |transaction| {
            let stored: Option<Meta> = get(&transaction.open_table(META)?, "snapshot")?;
            if stored.is_none_or(|stored| stored.last_log_id <= meta.last_log_id) {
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
        let LocalCopy { state, group, last } = self.applied.lock().clone();
        // Equal logs give equal images, so the last entry is name enough.
        let snapshot_id = last.map(|last| last.to_string()).unwrap_or_default();
        let meta = Meta { last_log_id: last, last_membership: group, snapshot_id };
        let image = self.store.workers.run(|| state.into_image()).await.flatten().map_err(unwritten)?;
        let image = self.save(meta.clone(), image).await.map_err(unwritten)?;
        Ok(Snapshot { meta, snapshot: Box::new(Cursor::new(image)) })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Stored<(Option<LogId>, Group)> {
        let copy = self.applied.lock();
        Ok((copy.last, copy.group.clone()))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
    ) -> Stored<Vec<Result<Outcome>>> {
        let mut copy = self.applied.lock();
        let outcomes = entries.into_iter().map(|Entry { log_id, payload }| {
            copy.last = Some(log_id);
            match payload {
                EntryPayload::Normal(proposal) => return copy.state.apply(proposal),
                EntryPayload::Membership(group) => copy.group = Group::new(Some(log_id), group),
                EntryPayload::Blank => {}
            }
            Ok(Outcome::Done)
        });
        let outcomes = outcomes.collect();
        self.applied.advanced.notify_waiters();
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
        self.save(meta.clone(), image).await.map_err(unwritten)?;
        self.replace(meta.clone(), state);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let stored = self.stored().await.map_err(unread)?;
        Ok(stored.map(|(meta, image)| Snapshot { meta, snapshot: Box::new(Cursor::new(image)) }))
    }
}
