//! Viewings: admission for players that pull, pause, reconnect and seek.
//!
//! A viewing holds one reservation, and any number of requests come and go on it. The [`Roster`] decides which
//! viewing a request belongs to, and each viewing's window decides how its stream serves the request.

mod actor;
mod roster;
mod window;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use actix::{Actor, Addr};
use actix_web::HttpRequest;
use bytes::Bytes;
use cadmus_client::Client;
use cadmus_protocol::{Entry, Error, NodeId, Refusal, Resource, Result};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout_at};

use self::actor::{Cue, End, Fetch, Viewing};
pub(crate) use self::roster::{Parting, SILENCE, Viewer};
use self::roster::{Roster, Ticket};
pub(crate) use self::window::Role;
use crate::http::header;

/// The memory of all windows together.
const WINDOW_BUDGET: usize = 2 << 30;
/// The wait suggested when that is used up.
const WINDOW_RETRY: Duration = Duration::from_secs(10);

/// What a viewing plays.
pub(crate) struct Programme {
    pub(crate) entry: Arc<Entry>,
    /// The stream is freed when it gets to this offset.
    pub(crate) end: u64,
    /// How many recent bytes the viewing keeps.
    pub(crate) window: u64,
    /// Anything that should live as long as the viewing does.
    pub(crate) _keeps: Option<Arc<dyn Send + Sync>>,
}

impl Programme {
    fn block_size(&self) -> u64 {
        self.entry.file.as_ref().map_or(0, |file| file.data.block_size.size().0)
    }
}

/// What a viewing's actor and its requests have in common.
struct Shared {
    programme: Programme,
    /// Bytes that have had their turn on the link and have not been sent.
    credit: AtomicU64,
    _memory: OwnedSemaphorePermit,
}

impl Shared {
    fn earn(&self, size: u64) {
        let most = self.programme.window + self.programme.block_size();
        self.credit.update(Ordering::Relaxed, Ordering::Relaxed, |credit| most.min(credit + size));
    }
}

#[derive(Clone)]
struct Handle {
    actor: Addr<Viewing>,
    shared: Arc<Shared>,
}

impl Viewer {
    pub(crate) fn of(request: &HttpRequest, title: u64, session: Option<u64>) -> Self {
        let mut player = DefaultHasher::new();
        ["user-agent", "x-forwarded-for"].map(|name| header(request.headers(), name)).hash(&mut player);
        Self { address: request.peer_addr().map(|peer| peer.ip()), player: player.finish(), title, session }
    }
}

/// The viewings of a gateway, shared by its threads.
pub(crate) struct Viewings {
    client: Client,
    node: NodeId,
    roster: Mutex<Roster<Handle>>,
    parted: Notify,
    memory: Arc<Semaphore>,
}

impl Viewings {
    pub(crate) fn new(client: Client, node: NodeId) -> Self {
        let memory = Arc::new(Semaphore::new(WINDOW_BUDGET.min(Semaphore::MAX_PERMITS)));
        Self { client, node, roster: Mutex::new(Roster::new()), parted: Notify::new(), memory }
    }

    pub(crate) fn count(&self) -> usize {
        self.roster().len()
    }

    /// Whether the viewer has a request running on a viewing.
    pub(crate) fn is_busy(&self, viewer: Viewer) -> bool {
        self.roster().is_busy(viewer)
    }

    /// Notes a small range, and tells whether it is a step of a player that walks through the title.
    pub(crate) fn is_walking(&self, viewer: Viewer, range: &Range<u64>) -> bool {
        self.roster().is_walking(viewer, range, Instant::now())
    }

    /// Gives a request a viewing to itself: an idle one of the same viewer, or else a new one.
    ///
    /// A player that seeks drops one request and makes another, and the two may be noticed in either order. So
    /// while the viewer has a request running, this waits up to `patience` for it to end.
    pub(crate) async fn take(
        self: &Arc<Self>,
        viewer: Viewer,
        programme: Programme,
        span: Range<u64>,
        patience: Duration,
    ) -> Result<Lease> {
        let deadline = Instant::now() + patience;
        let lease = loop {
            let mut parted = pin!(self.parted.notified());
            parted.as_mut().enable();
            let (idle, busy) = {
                let mut roster = self.roster();
                (roster.take_over(viewer, span.start, Instant::now()), roster.is_busy(viewer))
            };
            if let Some(seat) = idle {
                break self.lease(seat, Parting::Dropped);
            } else if !busy || Instant::now() >= deadline {
                break self.open(&mut self.roster(), viewer, programme)?;
            }
            let _ = timeout_at(deadline, parted).await;
        };
        lease.cue(span, Role::Leader).await
    }

    /// Puts a request on the viewing that `viewer` names, which is admitted first if need be.
    pub(crate) async fn share(
        self: &Arc<Self>,
        viewer: Viewer,
        programme: Programme,
        span: Range<u64>,
        role: Role,
    ) -> Result<Lease> {
        let lease = {
            let mut roster = self.roster();
            match roster.share(viewer, Instant::now()) {
                Some(seat) => self.lease(seat, Parting::Dropped),
                None => self.open(&mut roster, viewer, programme)?,
            }
        };
        lease.cue(span, role).await
    }

    /// Ends the viewings that are over at `now`.
    pub(crate) fn expire(&self, now: Instant) {
        self.roster().expire(now).iter().for_each(|handle| handle.actor.do_send(End));
    }

    /// The actor runs on the thread of the first request, which most often is the only one.
    fn open(
        self: &Arc<Self>,
        roster: &mut Roster<Handle>,
        viewer: Viewer,
        programme: Programme,
    ) -> Result<Lease> {
        let size = u32::try_from(programme.window).unwrap_or(u32::MAX);
        let _memory = self.memory.clone().try_acquire_many_owned(size).map_err(|_| {
            let (resource, retry_after) = (Resource::GatewayBuffer, Some(WINDOW_RETRY));
            Error::Refused(Refusal { node: self.node, resource, retry_after, contended: false })
        })?;
        let shared = Arc::new(Shared { programme, credit: AtomicU64::new(0), _memory });
        let handle = Handle { actor: Viewing::new(self.client.clone(), shared.clone()).start(), shared };
        let ticket = roster.open(viewer, handle.clone(), Instant::now());
        Ok(self.lease((ticket, handle), Parting::Finished))
    }

    fn lease(self: &Arc<Self>, (ticket, handle): (Ticket, Handle), parting: Parting) -> Lease {
        Lease {
            viewings: self.clone(),
            ticket,
            handle,
            role: Role::Follower,
            is_first: false,
            position: 0,
            parting,
        }
    }

    fn roster(&self) -> MutexGuard<'_, Roster<Handle>> {
        self.roster.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One request's hold on a viewing.
pub(crate) struct Lease {
    viewings: Arc<Viewings>,
    ticket: Ticket,
    handle: Handle,
    role: Role,
    is_first: bool,
    position: u64,
    /// What it means if the lease is dropped now.
    parting: Parting,
}

impl Lease {
    /// Whether this is the first request to read since the stream was admitted or sought.
    pub(crate) fn is_first(&self) -> bool {
        self.is_first
    }

    /// The bytes from `offset` to the end of their block, or nothing if the stream is elsewhere.
    pub(crate) async fn fetch(&mut self, offset: u64) -> Result<Option<Bytes>> {
        self.position = offset;
        self.viewings.roster().heard(self.ticket, Instant::now());
        let (reply, answer) = oneshot::channel();
        self.handle.actor.do_send(Fetch { offset, role: self.role, reply });
        answer.await.map_err(|_| ended())?
    }

    /// Notes that `size` bytes are being sent, and returns how many of them the stream has not paced. Those are
    /// bytes that a player reads a second time, and the boxes that packaging adds.
    pub(crate) fn spend(&self, size: u64) -> u64 {
        let credit = &self.handle.shared.credit;
        size.saturating_sub(
            credit.update(Ordering::Relaxed, Ordering::Relaxed, |left| left.saturating_sub(size)),
        )
    }

    /// The request has all that it asked for, which ends at `position`.
    pub(crate) fn part(mut self, position: u64, parting: Parting) {
        (self.position, self.parting) = (position, parting);
    }

    async fn cue(mut self, span: Range<u64>, role: Role) -> Result<Self> {
        (self.role, self.position) = (role, span.start);
        let (reply, answer) = oneshot::channel();
        self.handle.actor.do_send(Cue { span, role, reply });
        self.is_first = answer.await.map_err(|_| ended())??;
        self.parting = Parting::Dropped;
        Ok(self)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let over = self.viewings.roster().leave(self.ticket, self.position, self.parting, Instant::now());
        if let Some(handle) = over {
            handle.actor.do_send(End);
        }
        self.viewings.parted.notify_waiters();
    }
}

fn ended() -> Error {
    Error::Unavailable("the viewing has ended".to_owned())
}
