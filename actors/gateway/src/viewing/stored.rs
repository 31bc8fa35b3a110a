//! Requests on the viewing of a stored title.

use std::collections::BTreeSet;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::{Error, Refusal, Resource, Result, ViewingId};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::actor::{Attach, Attached, Fetch, StoredTitle, StoredViewing};
use super::kinds::{Key, Viewing};
use super::listing::{Listing, Whereabouts};
use super::registry::{Hold, Viewings};
use super::table::{RequestEnd, RowId, ViewingTable};
use super::viewer::Viewer;
use super::window::Role;
use crate::peers::Holder;
use crate::shared_links::{HeldShare, Passage, title_rate};

/// The wait suggested when the memory for windows is used up.
const WINDOW_RETRY: Duration = Duration::from_secs(10);
/// How often a request that waits for a viewing to come free asks the other gateways again.
const SURVEY_PAUSE: Duration = Duration::from_millis(50);
/// How many viewings a request tries to adopt, if other gateways get them first.
const ADOPTIONS: usize = 4;

impl Viewings {
    /// Whether the viewer has a request running on a viewing here, or may have one at another gateway.
    pub(crate) async fn is_busy(&self, viewer: Viewer) -> bool {
        let is_busy_here = self.table().is_busy(Key::Stored(viewer));
        is_busy_here
            || self.peers.survey(viewer.anonymous(), None).await.alike.iter().any(|holder| !holder.is_lost)
    }

    /// Whether another gateway has the viewing that `viewer` names.
    pub(crate) async fn is_elsewhere(&self, viewer: Viewer) -> bool {
        self.locate(&Key::Stored(viewer), viewer).await.previous.is_some()
    }

    /// Notes a small range, and tells whether it is a step of a player that walks through the title.
    pub(crate) fn is_walking(&self, viewer: Viewer, range: &Range<u64>) -> bool {
        self.table().is_walking(Key::Stored(viewer), range, Instant::now())
    }

    /// Gives a request a viewing to itself: an idle one of the same viewer at any gateway, or else a new one.
    ///
    /// A player that seeks drops one request and makes another, and the two may be noticed in either order. So
    /// while the viewer has a request running, this waits up to `patience` for it to end.
    pub(crate) async fn take(
        self: &Arc<Self>,
        viewer: Viewer,
        title: StoredTitle,
        span: Range<u64>,
        patience: Duration,
        passage: &Passage,
    ) -> Result<StoredRequest> {
        let deadline = Instant::now() + patience;
        let mut tries = 1..ADOPTIONS;
        loop {
            let request = self.claim(viewer, &title, span.start, deadline).await?;
            let listing = request.listing.clone();
            match request.attach(span.clone(), Role::Leader, &title, passage).await {
                // Viewers who look alike have come to two gateways at once, and both chose this viewing.
                Err(_) if listing.has_moved() && !self.peers.is_leaving() && tries.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    async fn claim(
        self: &Arc<Self>,
        viewer: Viewer,
        title: &StoredTitle,
        offset: u64,
        deadline: Instant,
    ) -> Result<StoredRequest> {
        let key = || Key::Stored(viewer);
        loop {
            let mut request_ended = pin!(self.request_ended.notified());
            request_ended.as_mut().enable();
            let is_idle_here = self.table().find_idle(key(), offset).is_some();
            let elsewhere = self.peers.survey(viewer.anonymous(), (!is_idle_here).then_some(offset)).await;
            {
                let mut table = self.table();
                if let Some(request) = self.join(table.take_over(key(), offset, Instant::now())) {
                    return Ok(request);
                }
                let here = BTreeSet::from_iter(table.all_of(key()).filter_map(Viewing::id));
                let deserted =
                    Vec::from_iter(elsewhere.deserted.iter().filter(|old| !here.contains(&old.viewing.id)));
                let may_come_free = table.is_busy(key()) || !elsewhere.alike.is_empty();
                if !deserted.is_empty() || !may_come_free || Instant::now() >= deadline {
                    let choice = self.client.runtime().random() as usize % deserted.len().max(1);
                    let (id, previous) = match deserted.get(choice) {
                        Some(old) => (old.viewing.id, Some(old.node)),
                        None => (self.new_id(viewer, &here, &elsewhere.alike), None),
                    };
                    let whereabouts = Whereabouts { id, viewer: Some(viewer.anonymous()), previous };
                    return self.open(&mut table, viewer, title, whereabouts);
                }
            }
            let _ = timeout_at(deadline.min(Instant::now() + SURVEY_PAUSE), request_ended).await;
        }
    }

    /// The first of this gateway's ids for `viewer` that is not in use. A gateway that has restarted gives the same
    /// ones again, so that viewers who come back to it get the room that the other nodes have kept.
    fn new_id(&self, viewer: Viewer, here: &BTreeSet<ViewingId>, elsewhere: &[Holder]) -> ViewingId {
        let elsewhere = BTreeSet::from_iter(elsewhere.iter().map(|holder| holder.viewing.id));
        let mut id = ViewingId::from_digest(viewer.digest(&self.node.to_string()));
        while here.contains(&id) || elsewhere.contains(&id) {
            id = ViewingId::from_digest(id.0 + 1);
        }
        id
    }

    /// Puts a request on the viewing that `viewer` names, which is admitted or adopted first if need be.
    ///
    /// A follower leaves the viewing at the gateway that has it, and gets nothing.
    pub(crate) async fn share(
        self: &Arc<Self>,
        viewer: Viewer,
        title: StoredTitle,
        span: Range<u64>,
        role: Role,
        passage: &Passage,
    ) -> Result<Option<StoredRequest>> {
        let key = Key::Stored(viewer);
        let whereabouts = self.locate(&key, viewer).await;
        let request = {
            let mut table = self.table();
            match self.join(table.share(key, Instant::now())) {
                None if role == Role::Follower && whereabouts.previous.is_some() => None,
                None => Some(self.open(&mut table, viewer, &title, whereabouts)?),
                joined => joined,
            }
        };
        let Some(request) = request else {
            // What it is sent from here still crosses the links under the viewing's share.
            let rate = title_rate(&self.client, title.entry.file.as_ref());
            return passage.reserve(&HeldShare::default(), whereabouts.id, rate).await.map(|()| None);
        };
        let listing = request.listing.clone();
        match request.attach(span, role, &title, passage).await {
            Err(_) if listing.has_moved() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn join(self: &Arc<Self>, found: Option<(RowId<Key>, Viewing)>) -> Option<StoredRequest> {
        let (row, Viewing::Stored(viewing, listing)) = found? else { return None };
        let end = if listing.is_arriving() { listing.when_refused() } else { RequestEnd::Dropped };
        Some(StoredRequest::new(self.hold(row, end), viewing, listing))
    }

    fn open(
        self: &Arc<Self>,
        table: &mut ViewingTable<Key, Viewing>,
        viewer: Viewer,
        title: &StoredTitle,
        whereabouts: Whereabouts,
    ) -> Result<StoredRequest> {
        let size = u32::try_from(title.window).unwrap_or(u32::MAX);
        let memory = self.window_memory.clone().try_acquire_many_owned(size).map_err(|_| {
            let resource = Resource::GatewayBuffer;
            Error::Refused(Refusal {
                node: self.node,
                resource,
                retry_after: Some(WINDOW_RETRY),
                contended: false,
            })
        })?;
        let listing = Listing::new(&self.peers, whereabouts);
        let viewing = StoredViewing::start(self.client.for_viewing(listing.id()), title.clone(), memory);
        let row = table.open(
            Key::Stored(viewer),
            Viewing::Stored(viewing.clone(), listing.clone()),
            Instant::now(),
        );
        Ok(StoredRequest::new(self.hold(row, listing.when_refused()), viewing, listing))
    }
}

/// One request on the viewing of a stored title.
pub(crate) struct StoredRequest {
    hold: Hold,
    viewing: StoredViewing,
    listing: Arc<Listing>,
    /// Whether its player is playing already, from another gateway.
    is_adoption: bool,
    role: Role,
    attached: Attached,
}

impl StoredRequest {
    fn new(hold: Hold, viewing: StoredViewing, listing: Arc<Listing>) -> Self {
        Self {
            hold,
            viewing,
            is_adoption: listing.is_arriving(),
            listing,
            role: Role::Follower,
            attached: Attached::default(),
        }
    }

    /// Whether this is the first request to read since the player began or sought.
    pub(crate) fn is_first(&self) -> bool {
        self.attached.is_first && !self.is_adoption
    }

    /// How long it was, when the request joined the viewing, until the stream gives its first bytes.
    pub(crate) fn starts_in(&self) -> Duration {
        self.attached.starts_in
    }

    /// The bytes from `offset` to the end of their block, or nothing if the stream is elsewhere.
    pub(crate) async fn fetch(&mut self, offset: u64) -> Result<Option<Bytes>> {
        self.hold.position = offset;
        self.hold.heard(Instant::now());
        let (reply, answer) = oneshot::channel();
        self.viewing.actor.do_send(Fetch { offset, role: self.role, reply });
        match answer.await.unwrap_or_else(|_| Err(ended())) {
            // A segment is finished from the slack. The rest of a title is for the gateway that has its viewing now.
            Err(_) if self.listing.has_moved() && self.listing.is_named() => Ok(None),
            outcome => outcome,
        }
    }

    /// Notes that `size` bytes are being sent, and returns how many of them the stream has not paced. Those are
    /// bytes that a player reads a second time, and the boxes that packaging adds.
    pub(crate) fn spend(&self, size: u64) -> u64 {
        size.saturating_sub(self.viewing.credit.update(Relaxed, Relaxed, |left| left.saturating_sub(size)))
    }

    /// The request has all that it asked for, which ends at `position`.
    pub(crate) fn finish(mut self, position: u64, end: RequestEnd) {
        self.hold.position = position;
        self.hold.end = end;
    }

    async fn attach(
        mut self,
        span: Range<u64>,
        role: Role,
        title: &StoredTitle,
        passage: &Passage,
    ) -> Result<Self> {
        self.role = role;
        self.hold.position = span.start;
        let admission = async {
            let (reply, answer) = oneshot::channel();
            self.viewing.actor.do_send(Attach { span, role, reply });
            answer.await.map_err(|_| ended())?
        };
        let nodes = || title.entry.file.iter().flat_map(|file| file.data.layout.nodes()).collect();
        let rate = title_rate(&self.hold.viewings.client, title.entry.file.as_ref());
        self.attached = self.listing.admit(passage, rate, nodes, admission).await?;
        self.hold.end = RequestEnd::Dropped;
        Ok(self)
    }
}

fn ended() -> Error {
    Error::Unavailable("the viewing has ended".to_owned())
}
