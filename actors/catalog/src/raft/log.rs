//! The Raft log and vote.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::time::Duration;

use cadmus_protocol::Error;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{Entry, LogState, RaftLogReader, StorageError, StorageIOError, Vote};
use redb::ReadableTable;
use tokio::time::timeout;

use super::store::{LOG, META, Store, decode, encode, get, put, raise_version};
use super::{LogId, Types, Voter, version_of};

/// How long a purge waits for its snapshot to be stored.
const SNAPSHOT_TIME: Duration = Duration::from_mins(2);

pub(super) type Stored<T> = Result<T, StorageError<Voter>>;

#[derive(Clone)]
pub(super) struct Log(pub(super) Store);

pub(super) fn unread(error: Error) -> StorageError<Voter> {
    StorageIOError::read(&error).into()
}

pub(super) fn unwritten(error: Error) -> StorageError<Voter> {
    StorageIOError::write(&error).into()
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry<Types>>> {
        let range = (range.start_bound().cloned(), range.end_bound().cloned());
        let read = self.0.read(move |transaction| {
            transaction.open_table(LOG)?.range(range)?.map(|row| decode(row?.1.value())).collect()
        });
        read.await.map_err(unread)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        let read = self.0.read(|transaction| {
            let purged = get(&transaction.open_table(META)?, "purged")?;
            let log = transaction.open_table(LOG)?;
            let last = log.last()?.map(|(_, entry)| decode::<Entry<Types>>(entry.value())).transpose()?;
            Ok(LogState {
                last_purged_log_id: purged,
                last_log_id: last.map(|entry| entry.log_id).or(purged),
            })
        });
        read.await.map_err(unread)
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, &vote: &Vote<Voter>) -> Stored<()> {
        self.0.write(move |transaction| put(transaction, "vote", &vote)).await.map_err(unwritten)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<Voter>>> {
        self.0.read(|transaction| get(&transaction.open_table(META)?, "vote")).await.map_err(unread)
    }

    /// This only lets a server that restarts without a majority replay its log, so it can wait for the next sync.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Stored<()> {
        let write = self.0.write_unsynced(move |transaction| put(transaction, "committed", &committed));
        write.await.map_err(unwritten)
    }

    async fn read_committed(&mut self) -> Stored<Option<LogId>> {
        let read = self.0.read(|transaction| get(&transaction.open_table(META)?, "committed"));
        read.await.map(Option::flatten).map_err(unread)
    }

    async fn append<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Stored<()> {
        let entries: Vec<_> = entries.into_iter().collect();
        let write = self.0.write(move |transaction| {
            raise_version(transaction, version_of(&entries))?;
            let mut log = transaction.open_table(LOG)?;
            for entry in entries {
                log.insert(entry.log_id.index, encode(&entry)?.as_slice())?;
            }
            Ok(())
        });
        write.await.map_err(unwritten)?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, since: LogId) -> Stored<()> {
        let write = self.0.write(move |transaction| {
            Ok(transaction.open_table(LOG)?.retain_in(since.index.., |_, _| false)?)
        });
        write.await.map_err(unwritten)
    }

    /// openraft purges the log for a snapshot from the leader while it is still storing that snapshot. A crash
    /// between the two would leave neither, so this waits for the snapshot.
    async fn purge(&mut self, up_to: LogId) -> Stored<()> {
        let mut snapshot_end = self.0.snapshot_end.subscribe();
        if timeout(SNAPSHOT_TIME, snapshot_end.wait_for(|end| *end >= Some(up_to.index))).await.is_err() {
            return Err(unwritten(Error::Io("the catalog's snapshot was not stored in time".to_owned())));
        }
        let write = self.0.write(move |transaction| {
            transaction.open_table(LOG)?.retain_in(..=up_to.index, |_, _| false)?;
            put(transaction, "purged", &up_to)
        });
        write.await.map_err(unwritten)
    }
}
