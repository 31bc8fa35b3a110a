//! Timetables and video indexes, read from a title's index object and kept for the next viewer.

use std::ops::Range;
use std::sync::Arc;

use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ByteSize, Error, Result, StoredFile, StripedObject, Timetable, Timing};

use crate::Client;
use crate::client::Indexed;
use crate::stream::source::UnreservedSource;

/// Stands in place of the video index's version if a key-frame companion follows that. The length of the index comes
/// next, in eight bytes, and then the index.
const WITH_COMPANION: u8 = 0xff;

/// What goes before a video index of `size` that has a companion after it.
pub(crate) fn companion_mark(size: ByteSize) -> Vec<u8> {
    [&[WITH_COMPANION][..], &size.0.to_le_bytes()].concat()
}

impl Client {
    /// When each block of a title is due.
    pub async fn timetable(&self, file: &StoredFile) -> Result<Arc<Timetable>> {
        let data = &file.data;
        let (index, size) = match timing(file)? {
            Timing::Constant(rate) => {
                return Timetable::constant(*rate, data.size, data.block_size).map(Arc::new);
            }
            Timing::Growing { .. } | Timing::Indexed { timetable_size: ByteSize(0), .. } => {
                return self.recorded_timetable(file).await;
            }
            Timing::Indexed { index, timetable_size } => (index, timetable_size.0.min(index.size.0)),
        };
        let load = async { Timetable::decode(&self.read_index(index, 0..size).await?) };
        let timetable = self.shared.titles.timetables.get((index.id, 0, size), load).await?;
        if timetable.block_count() != data.block_count() {
            return Err(Error::NotPlayable("its timetable does not match its blocks".to_owned()));
        }
        Ok(timetable)
    }

    /// The tracks and samples of a title. One that was stored with a declared rate has none.
    pub async fn index(&self, file: &StoredFile) -> Result<Arc<VideoIndex>> {
        Ok(self.indexed(file).await?.video.clone())
    }

    /// Where a title's key-frame companion starts in its index object, if it has one.
    pub(crate) async fn companion(&self, file: &StoredFile) -> Result<Option<u64>> {
        Ok(self.indexed(file).await?.companion)
    }

    async fn indexed(&self, file: &StoredFile) -> Result<Arc<Indexed>> {
        if let Some(journal) = file.journal() {
            let load = async { Ok(Indexed { video: self.replay(journal).await?.into(), companion: None }) };
            return self.shared.titles.indexes.get((journal.id, 0, journal.size.0), load).await;
        }
        let Timing::Indexed { index, timetable_size } = timing(file)? else {
            return Err(Error::NotPlayable(
                "it was stored with a declared rate, and has no index".to_owned(),
            ));
        };
        let start = timetable_size.0.min(index.size.0);
        let end = index.size.0;
        let load = async {
            let (stored, companion) = self.read_video_index(index, start).await?;
            let video = self.workers().run(move || VideoIndex::decode(&stored)).await??;
            Ok(Indexed { video: Arc::new(video), companion })
        };
        self.shared.titles.indexes.get((index.id, start, end), load).await
    }

    /// The stored video index at `start`, and where a companion after it starts.
    async fn read_video_index(&self, index: &StripedObject, start: u64) -> Result<(Vec<u8>, Option<u64>)> {
        let mark = companion_mark(ByteSize(0)).len();
        let head_end = index.span(index.block_size.block_at(start + mark as u64)).end.max(start);
        let mut stored = self.read_index(index, start..head_end).await?;
        let length = stored.strip_prefix(&[WITH_COMPANION]).and_then(<[u8]>::first_chunk);
        let companion = length.map(|length| {
            (start + mark as u64).saturating_add(u64::from_le_bytes(*length)).min(index.size.0)
        });
        let end = companion.unwrap_or(index.size.0);
        if head_end < end {
            stored.extend(self.read_index(index, head_end..end).await?);
        }
        stored.truncate((end - start) as usize);
        stored.drain(..companion.map_or(0, |_| mark));
        Ok((stored, companion))
    }

    pub(super) async fn read_index(&self, index: &StripedObject, range: Range<u64>) -> Result<Vec<u8>> {
        let mut source = UnreservedSource::start(self, index.clone(), range, Urgency::Prompt);
        let mut bytes = Vec::new();
        let unreadable = |error| Error::Unavailable(format!("cannot read the title's index: {error}"));
        while let Some(chunk) = source.next().await.map_err(unreadable)? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }
}

fn timing(file: &StoredFile) -> Result<&Timing> {
    let plain = || Error::NotPlayable("it is a plain file, with no index and no declared rate".to_owned());
    file.media.as_ref().map(|media| &media.timing).ok_or_else(plain)
}
