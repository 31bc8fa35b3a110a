//! Requests on the viewing of a recording, whose playlists grow.
//!
//! A viewer reserves only its sends, and has a share in the gateway's one read of the live edge. For a segment that
//! is further back it is admitted again, to a read of its own.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cadmus_client::{Client, LiveRead, LiveTitle};
use cadmus_media::Recipe;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ByteSize, Entry, Error, ObjectId, ObjectPath, Result};
use futures_util::{Stream, stream};
use tokio::time::Instant;

use super::kinds::{Key, Viewing};
use super::listing::Listing;
use super::live_viewer::LiveViewer;
use super::recording::{LiveSegments, Recording, reach};
use super::registry::{Hold, Viewings};
use super::table::RequestEnd;
use super::viewer::Viewer;
use crate::config::LINK_WAIT;
use crate::shared_links::{Passage, title_rate};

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

    /// Fills `recipe` under the reservation of `viewer`, who is admitted first if need be.
    ///
    /// Only a segment adopts a viewer from another gateway, so a reload does not end the reservation of one being sent.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        segments: LiveSegments,
        viewer: Viewer,
        recipe: Recipe,
        passage: &Passage,
    ) -> Result<impl Stream<Item = Result<Bytes>> + use<>, LiveError> {
        let LiveSegments { presentation, file, recording } = segments;
        let longest_segment = presentation.longest_segment();
        let edge = presentation.edge();
        drop(presentation);

        let key = Key::Live(viewer);
        let whereabouts = self.locate(&key, viewer).await;
        let is_visitor = whereabouts.previous.is_some();
        if is_visitor && recipe.span().is_empty() {
            self.visited.keep(&file, recording, None);
            let read = LiveRead::of_literals(recipe, file.data.block_size);
            return Ok(LiveBody::new(self, read, Weak::new(), None).into_stream());
        }
        let (id, admitted, listing) = {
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
            let client = self.client.for_viewing(listing.id());
            let sends = client.reserve_sends(&file).await?;
            let edge = recording.edge(&file, longest_segment).await?;
            Ok(Arc::new(LiveViewer::new(client, sends, edge)))
        };
        // Only one who is far back has a read of its own at the old gateway, whose room it needs here.
        let nodes = || {
            let is_far_back = edge.saturating_sub(recipe.span().start) > reach(&file, longest_segment).0;
            if is_far_back { file.data.layout.nodes().into_iter().collect() } else { BTreeSet::new() }
        };
        let rate = title_rate(&self.client, Some(&file));
        let viewer = listing
            .admit(passage, rate, nodes, admitted.get_or_try_init(admit))
            .await
            .map_err(LiveError::Viewer)?;
        hold.end = RequestEnd::Live(longest_segment);
        if is_visitor {
            self.visited.keep(&file, recording.clone(), Some(viewer.edge.clone()));
        }
        let read = viewer.read(&file, edge, recipe).await.map_err(LiveError::SeekBack)?;
        Ok(LiveBody::new(self, read, Arc::downgrade(viewer), Some(hold)).into_stream())
    }
}

/// A response that is sent within its viewer's reservation, or in the slack while another gateway has the viewer.
struct LiveBody {
    client: Client,
    read: LiveRead,
    /// What has been read and has yet to have its turn on the link.
    unsent: Bytes,
    viewer: Weak<LiveViewer>,
    hold: Option<Hold>,
}

impl LiveBody {
    fn new(viewings: &Viewings, read: LiveRead, viewer: Weak<LiveViewer>, hold: Option<Hold>) -> Self {
        Self { client: viewings.client.clone(), read, unsent: Bytes::new(), viewer, hold }
    }

    fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        stream::try_unfold(self, async |mut body| Ok(body.next().await?.map(|bytes| (bytes, body))))
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(hold) = &self.hold {
            hold.heard(Instant::now());
        }
        if self.unsent.is_empty() {
            let Some(bytes) = self.read.next().await? else { return Ok(None) };
            self.unsent = bytes;
        }
        let mut allowed = self.unsent.len();
        match self.viewer.upgrade() {
            Some(viewer) => allowed = viewer.sends.await_turn(allowed).await?,
            None => {
                self.client
                    .await_link(ByteSize(allowed as u64), Claim::Slack(Urgency::Prompt), LINK_WAIT)
                    .await?
            }
        }
        Ok(Some(self.unsent.split_to(allowed)))
    }
}
