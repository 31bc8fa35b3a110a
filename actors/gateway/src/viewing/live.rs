//! Requests on the viewing of a recording, whose playlists grow.
//!
//! A viewer reserves only its sends, and has a share in the gateway's one read of the live edge. For a segment that
//! is further back it is admitted again, to a read of its own.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use cadmus_client::{LiveEdge, LiveRead, LiveSends, LiveSource, LiveTitle};
use cadmus_media::Recipe;
use cadmus_protocol::{Entry, Error, ObjectId, ObjectPath, Result, StoredFile};
use futures_util::{Stream, stream};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::listing::Listing;
use super::recording::{LiveSegments, Recording};
use super::registry::{Hold, Key, Viewing, Viewings};
use super::table::RequestEnd;
use super::viewer::digest;

/// What an admitted viewer of a recording holds.
pub(super) struct LiveViewer {
    sends: LiveSends,
    edge: Arc<LiveEdge>,
    /// Its own read, while it is too far back for the shared one.
    own: Mutex<Option<LiveSource>>,
}

/// Why a request on a live viewing is not served.
pub(crate) enum LiveError {
    /// The viewer is not admitted.
    Viewer(Error),
    /// It is admitted, but gets no read of its own.
    SeekBack(Error),
}

impl Viewings {
    /// The recording of `object` at `path`, if anyone is watching it.
    pub(crate) fn find_recording(&self, path: &ObjectPath, object: ObjectId) -> Option<Arc<Recording>> {
        self.recordings.find(&(path.clone(), object))
    }

    /// The recording at `entry`, whose data is `object`.
    pub(crate) fn open_recording(&self, entry: Entry, object: ObjectId) -> Result<Arc<Recording>> {
        let key = (entry.path.clone(), object);
        let title = LiveTitle::new(&self.client, entry)?;
        Ok(self.recordings.find_or_add(key, || Recording::start(&self.client, title)))
    }

    /// Fills `recipe` under the reservation of the viewer with the id `session`, who is admitted first if need be.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        segments: LiveSegments,
        session: u64,
        recipe: Recipe,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>, LiveError> {
        let LiveSegments { presentation, file, recording } = segments;
        let longest_segment = presentation.longest_segment();
        let edge = presentation.edge();
        drop(presentation);

        let key = Key::Live(file.data.id, session);
        let whereabouts = self.locate(&key, digest(&format!("{} {session}", file.data.id.0))).await;
        let (id, viewer, listing) = {
            let mut table = self.table();
            match table.share(key.clone(), Instant::now()) {
                Some((id, Viewing::Live { viewer, listing, .. })) => (id, viewer, listing),
                _ => {
                    let viewer = Arc::default();
                    let listing = Listing::new(&self.peers, whereabouts);
                    let viewing = Viewing::Live {
                        listing: listing.clone(),
                        viewer: Arc::clone(&viewer),
                        _recording: recording.clone(),
                    };
                    (table.open(key, viewing, Instant::now()), viewer, listing)
                }
            }
        };
        // A viewer who is refused is forgotten, unless another request of theirs is still trying.
        let mut hold = self.hold(id, listing.when_refused());
        let admit = async || {
            let sends = self.client.for_viewing(listing.id()).reserve_sends(&file).await?;
            let edge = recording.edge(&file, longest_segment).await?;
            Ok(Arc::new(LiveViewer { sends, edge, own: Mutex::default() }))
        };
        let viewer = listing
            .admit(BTreeSet::new, viewer.get_or_try_init(admit))
            .await
            .map_err(LiveError::Viewer)?
            .clone();
        hold.end = RequestEnd::Live(longest_segment);
        let read = self.read_for(&viewer, &file, edge, recipe).await.map_err(LiveError::SeekBack)?;
        let body = LiveBody { read, unsent: Bytes::new(), viewer, hold };
        Ok(stream::try_unfold(body, async |mut body| Ok(body.next().await?.map(|bytes| (bytes, body)))))
    }

    async fn read_for(
        &self,
        viewer: &LiveViewer,
        file: &StoredFile,
        edge: u64,
        recipe: Recipe,
    ) -> Result<LiveRead> {
        let span = recipe.span();
        if span.is_empty() {
            return Ok(LiveRead::of_literals(recipe, file.data.block_size));
        }
        let behind = edge.saturating_sub(span.start);
        let reach = viewer.edge.reach().0;
        if behind <= reach {
            // One who is only just within reach keeps its own read, since it could be refused another a moment later.
            if let Some(mut own) = viewer.own.try_lock().ok().filter(|_| behind <= reach / 2) {
                *own = None;
            }
            return Ok(viewer.edge.read(&file.data, edge, recipe));
        }
        let mut own = viewer.own.lock().await;
        let source = match &mut *own {
            Some(source) => source,
            none => none.insert(self.client.follow(file).await?),
        };
        Ok(source.read(&file.data, recipe))
    }
}

/// A response that is sent within its viewer's reservation.
struct LiveBody {
    read: LiveRead,
    /// What has been read and has yet to have its turn on the link.
    unsent: Bytes,
    viewer: Arc<LiveViewer>,
    hold: Hold,
}

impl LiveBody {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.hold.heard(Instant::now());
        if self.unsent.is_empty() {
            let Some(bytes) = self.read.next().await? else { return Ok(None) };
            self.unsent = bytes;
        }
        let allowed = self.viewer.sends.await_turn(self.unsent.len()).await?;
        Ok(Some(self.unsent.split_to(allowed)))
    }
}
