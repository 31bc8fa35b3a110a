//! One response's way across the shared links that its viewer is behind.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use bytes::Bytes;
use cadmus_protocol::{BitRate, ByteSize, Result, ViewingId};
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, Sleep, sleep_until};

use super::budget::{LinkNo, Share, SharedLinks};

/// A body of up to this many bytes, such as a playlist, is paid for and does not wait.
const SMALL: u64 = 4 << 10;

/// Clones are of the same response. For a viewer who is behind no link it does nothing.
#[derive(Clone, Default)]
pub(crate) struct Passage(Option<Arc<Crossing>>);

struct Crossing {
    shared: Arc<SharedLinks>,
    links: Vec<LinkNo>,
    /// With none, the response has only the slack.
    share: watch::Sender<Option<Arc<Share>>>,
}

/// Where a viewing keeps its share from one request to the next.
#[derive(Default)]
pub(crate) struct HeldShare(OnceCell<Arc<Share>>);

impl Passage {
    pub(crate) fn new(shared: &Arc<SharedLinks>, viewer: Option<IpAddr>) -> Self {
        let links = Some(shared.leading_to(viewer)).filter(|links| !links.is_empty());
        Self(links.map(|links| Crossing { shared: shared.clone(), links, share: Default::default() }.into()))
    }

    /// Sends the response under the share of `viewing`. If `held` has none, one is claimed for a title of `rate`.
    pub(crate) async fn reserve(
        &self,
        held: &HeldShare,
        viewing: ViewingId,
        rate: impl Future<Output = Result<BitRate>>,
    ) -> Result<()> {
        let Some(crossing) = &self.0 else { return Ok(()) };
        let claim = async || crossing.shared.claim(&crossing.links, viewing, rate.await?).await.map(Arc::new);
        crossing.share.send_replace(Some(held.0.get_or_try_init(claim).await?.clone()));
        Ok(())
    }

    /// Holds the body of `response` to the pace of its share and of what is spare.
    pub(crate) fn pace(&self, response: HttpResponse) -> HttpResponse {
        let Some(crossing) = self.0.clone() else { return response };
        response.map_body(|_, body| {
            let timer = Box::pin(sleep_until(Instant::now()));
            PacedBody { size: body.size(), body, crossing, rest: Bytes::new(), piece: None, timer }.boxed()
        })
    }
}

struct PacedBody {
    body: BoxBody,
    size: BodySize,
    crossing: Arc<Crossing>,
    /// What `body` has given, and has no turn yet.
    rest: Bytes,
    /// What goes when `timer` ends.
    piece: Option<Bytes>,
    timer: Pin<Box<Sleep>>,
}

impl MessageBody for PacedBody {
    type Error = Box<dyn std::error::Error>;

    fn size(&self) -> BodySize {
        self.size
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let this = &mut *self;
        if this.piece.is_none() {
            while this.rest.is_empty() {
                match ready!(Pin::new(&mut this.body).poll_next(task)) {
                    Some(Ok(bytes)) => this.rest = bytes,
                    end => return Poll::Ready(end),
                }
            }
            let Crossing { shared, links, share } = &*this.crossing;
            let (time, size) =
                shared.take_turn(links, share.borrow().as_deref(), ByteSize(this.rest.len() as u64));
            let piece = this.rest.split_to(size.0 as usize);
            if time <= Instant::now() || matches!(this.size, BodySize::Sized(..=SMALL)) {
                return Poll::Ready(Some(Ok(piece)));
            }
            this.piece = Some(piece);
            this.timer.as_mut().reset(time);
        }
        ready!(this.timer.as_mut().poll(task));
        Poll::Ready(this.piece.take().map(Ok))
    }
}
