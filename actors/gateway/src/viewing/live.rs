//! Requests on the viewing of a recording, whose playlists grow.

use std::sync::Arc;

use bytes::Bytes;
use cadmus_client::LiveTitle;
use cadmus_media::Recipe;
use cadmus_media::hls::Presentation;
use cadmus_protocol::{Entry, Error, ObjectId, ObjectPath, Result, StoredFile};
use futures_util::{Stream, stream};
use tokio::time::Instant;

use super::registry::{Key, SharedRecording, Viewing, Viewings};
use super::table::RequestEnd;

/// The segments that a recording has so far, with the file that holds them.
pub(crate) struct LiveSegments {
    pub(crate) presentation: Arc<Presentation>,
    pub(crate) file: StoredFile,
    recording: SharedRecording,
}

impl Viewings {
    /// The recording of `object` at `path`, if anyone is watching it.
    pub(crate) fn find_recording(&self, path: &ObjectPath, object: ObjectId) -> Option<SharedRecording> {
        self.recordings.find(&(path.clone(), object))
    }

    /// The recording at `entry`, whose data is `object`.
    pub(crate) fn open_recording(&self, entry: Entry, object: ObjectId) -> Result<SharedRecording> {
        match self.find_recording(&entry.path, object) {
            Some(recording) => Ok(recording),
            None => Ok(self
                .recordings
                .add((entry.path.clone(), object), LiveTitle::new(&self.client, entry)?.into())),
        }
    }

    /// Fills `recipe` under the reservation of the viewer with the id `session`, who is admitted first if need be.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        segments: &LiveSegments,
        session: u64,
        recipe: Recipe,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let key = Key::Live(segments.file.data.id, session);
        let (id, source) = {
            let mut table = self.table();
            match table.share(key.clone(), Instant::now()) {
                Some((id, Viewing::Live { source, .. })) => (id, source),
                _ => {
                    let source = Arc::default();
                    let viewing =
                        Viewing::Live { source: Arc::clone(&source), _recording: segments.recording.clone() };
                    (table.open(key, viewing, Instant::now()), source)
                }
            }
        };
        // A viewer who is refused is forgotten, unless another request of theirs is still trying.
        let mut hold = self.hold(id, RequestEnd::Finished);
        let source = source.get_or_try_init(|| self.client.follow(&segments.file)).await?;
        hold.end = RequestEnd::Live(segments.presentation.longest_segment());
        Ok(stream::try_unfold((source.read(&segments.file.data, recipe), hold), async |(mut read, hold)| {
            hold.heard(Instant::now());
            Ok(read.next().await?.map(|bytes| (bytes, (read, hold))))
        }))
    }
}

impl LiveSegments {
    /// Those of `recording`, once it has one.
    pub(crate) async fn of(recording: SharedRecording) -> Result<Self> {
        let mut title = recording.lock().await;
        title.refresh().await?;
        loop {
            match title.presentation().await? {
                Some(presentation) => {
                    return Ok(Self {
                        presentation,
                        file: title.file().clone(),
                        recording: recording.clone(),
                    });
                }
                None if title.file().is_growing() => title.await_growth().await?,
                None => return Err(Error::NotPlayable("the recording has no whole segment".to_owned())),
            }
        }
    }
}
