//! Requests on the viewing of a stored title.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::{Error, Refusal, Resource, Result};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::actor::{Attach, Fetch, StoredTitle, StoredViewing};
use super::registry::{Hold, Key, Viewing, Viewings};
use super::table::{RequestEnd, Viewer, ViewingId, ViewingTable};
use super::window::Role;

/// The wait suggested when the memory for windows is used up.
const WINDOW_RETRY: Duration = Duration::from_secs(10);

impl Viewings {
    /// Whether the viewer has a request running on a viewing.
    pub(crate) fn is_busy(&self, viewer: Viewer) -> bool {
        self.table().is_busy(Key::Stored(viewer))
    }

    /// Notes a small range, and tells whether it is a step of a player that walks through the title.
    pub(crate) fn is_walking(&self, viewer: Viewer, range: &Range<u64>) -> bool {
        self.table().is_walking(Key::Stored(viewer), range, Instant::now())
    }

    /// Gives a request a viewing to itself: an idle one of the same viewer, or else a new one.
    ///
    /// A player that seeks drops one request and makes another, and the two may be noticed in either order. So
    /// while the viewer has a request running, this waits up to `patience` for it to end.
    pub(crate) async fn take(
        self: &Arc<Self>,
        viewer: Viewer,
        title: StoredTitle,
        span: Range<u64>,
        patience: Duration,
    ) -> Result<StoredRequest> {
        let deadline = Instant::now() + patience;
        let request = loop {
            let mut request_ended = pin!(self.request_ended.notified());
            request_ended.as_mut().enable();
            {
                let mut table = self.table();
                let idle = table.take_over(Key::Stored(viewer), span.start, Instant::now());
                if idle.is_some() || !table.is_busy(Key::Stored(viewer)) || Instant::now() >= deadline {
                    break self.join_or_open(&mut table, idle, viewer, title)?;
                }
            }
            let _ = timeout_at(deadline, request_ended).await;
        };
        request.attach(span, Role::Leader).await
    }

    /// Puts a request on the viewing that `viewer` names, which is admitted first if need be.
    pub(crate) async fn share(
        self: &Arc<Self>,
        viewer: Viewer,
        title: StoredTitle,
        span: Range<u64>,
        role: Role,
    ) -> Result<StoredRequest> {
        let request = {
            let mut table = self.table();
            let found = table.share(Key::Stored(viewer), Instant::now());
            self.join_or_open(&mut table, found, viewer, title)?
        };
        request.attach(span, role).await
    }

    fn join_or_open(
        self: &Arc<Self>,
        table: &mut ViewingTable<Key, Viewing>,
        found: Option<(ViewingId<Key>, Viewing)>,
        viewer: Viewer,
        title: StoredTitle,
    ) -> Result<StoredRequest> {
        let request = |hold, viewing| StoredRequest { hold, viewing, role: Role::Follower, is_first: false };
        if let Some((id, Viewing::Stored(viewing))) = found {
            return Ok(request(self.hold(id, RequestEnd::Dropped), viewing));
        }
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
        let viewing = StoredViewing::start(self.client.clone(), title, memory);
        let id = table.open(Key::Stored(viewer), Viewing::Stored(viewing.clone()), Instant::now());
        Ok(request(self.hold(id, RequestEnd::Finished), viewing))
    }
}

/// One request on the viewing of a stored title.
pub(crate) struct StoredRequest {
    hold: Hold,
    viewing: StoredViewing,
    role: Role,
    is_first: bool,
}

impl StoredRequest {
    /// Whether this is the first request to read since the stream was admitted or sought.
    pub(crate) fn is_first(&self) -> bool {
        self.is_first
    }

    /// The bytes from `offset` to the end of their block, or nothing if the stream is elsewhere.
    pub(crate) async fn fetch(&mut self, offset: u64) -> Result<Option<Bytes>> {
        self.hold.position = offset;
        self.hold.heard(Instant::now());
        let (reply, answer) = oneshot::channel();
        self.viewing.actor.do_send(Fetch { offset, role: self.role, reply });
        answer.await.map_err(|_| ended())?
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

    async fn attach(mut self, span: Range<u64>, role: Role) -> Result<Self> {
        self.role = role;
        self.hold.position = span.start;
        let (reply, answer) = oneshot::channel();
        self.viewing.actor.do_send(Attach { span, role, reply });
        self.is_first = answer.await.map_err(|_| ended())??;
        self.hold.end = RequestEnd::Dropped;
        Ok(self)
    }
}

fn ended() -> Error {
    Error::Unavailable("the viewing has ended".to_owned())
}
