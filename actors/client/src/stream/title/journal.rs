//! The index and the timetable of a recording, both of which follow from its journal.

use std::sync::Arc;

use cadmus_media::journal::Replay;
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{
    BitRate, BlockNo, ByteSize, Error, Result, StoredFile, StripedObject, TimedBytes, Timetable,
};
use futures_util::future::OptionFuture;

use crate::Client;

/// How much of a journal is read at once.
const STEP: ByteSize = ByteSize::mib(4);
/// Far more than the journal of the largest index. An agent cannot check the size that its client gives.
const LONGEST: ByteSize = ByteSize::mib(512);

impl Client {
    /// The next bytes of `journal` from `position`, or nothing at its end.
    pub(super) async fn read_journal(
        &self,
        journal: &StripedObject,
        position: u64,
    ) -> Result<Option<Vec<u8>>> {
        if journal.size > LONGEST {
            return Err(Error::NotPlayable("its journal is too long".to_owned()));
        }
        let range = position..journal.size.0.min(position + STEP.0);
        if range.is_empty() { Ok(None) } else { self.read_index(journal, range).await.map(Some) }
    }

    pub(super) async fn replay(&self, journal: &StripedObject) -> Result<VideoIndex> {
        let turn = (journal.size > STEP).then(|| self.shared.titles.long_replay.lock());
        let _turn = OptionFuture::from(turn).await;
        let mut replay = Replay::default();
        let mut position = 0;
        while let Some(bytes) = self.read_journal(journal, position).await? {
            position += bytes.len() as u64;
            replay = self.workers().run(move || replay.push(&bytes).map(|()| replay)).await??;
        }
        self.workers().run(move || replay.index()).await?
    }

    /// What the journal does not cover plays at the mean rate: the last moments before a crash, or everything.
    pub(super) async fn recorded_timetable(&self, file: &StoredFile) -> Result<Arc<Timetable>> {
        let data = file.data.clone();
        let mean = file.media.as_ref().map_or(BitRate(1), |media| media.rates.mean);
        let (journal, index) = match (file.journal(), self.index(file).await) {
            (None, _) | (_, Err(Error::NotPlayable(_))) => {
                return Timetable::constant(mean, data.size, data.block_size).map(Arc::new);
            }
            (Some(journal), index) => (journal, index?),
        };
        let key = (journal.id, journal.size, data.size, data.block_size, mean);
        let make = move || {
            let covered = index.runs().map(|run| run.offset + run.size.0).max().unwrap_or(0);
            let end = index.duration();
            let rest = (data.block_size.count(ByteSize(covered))..data.block_count()).map(|block| {
                let offset = data.span(BlockNo(block)).start;
                let due = (end + mean.time_for(ByteSize(offset - covered))).min(Timetable::MAX_DURATION);
                TimedBytes { offset, size: ByteSize(1), due }
            });
            Timetable::from_runs(index.runs().chain(rest), data.size, data.block_size)
        };
        self.shared.titles.recorded_timetables.get(key, async { self.workers().run(make).await? }).await
    }
}
