//! What a gateway's threads ask of its directory and of the other gateways.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use actix::{Addr, Recipient};
use cadmus_client::Client;
use cadmus_protocol::messages::gateway::{Announce, AnonymousViewer, FindIdle, Room, ViewingDirectory};
use cadmus_protocol::messages::takeover::Vacate;
use cadmus_protocol::{ActorId, ActorRef, NodeId, Result, ViewingId};
use cadmus_runtime::{Place, Registration};
use futures_util::future::join_all;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::actor::{DirectoryActor, DirectoryParts, Moved, Request};
use super::directory::Holder;
use super::gateways::Gateways;
use crate::config::GatewayConfig;

/// How long a viewer waits for the other gateways to hear of it, so that its next request can go to any of them.
const LISTING: Duration = Duration::from_millis(100);
/// How long an adoption waits for a node to give up the old reservation.
const VACATING: Duration = Duration::from_millis(300);
/// A gateway that does not say in this time whether a viewer has left it is taken for dead.
const ANSWER: Duration = Duration::from_secs(1);
/// The difference in load, in tenths of a share, for which it is worth sending a playing viewer on.
const WIDE_GAP: u8 = 3;

/// The viewings at other gateways of players who look alike.
pub(crate) struct Survey {
    pub(crate) alike: Vec<Holder>,
    /// Those of them whose viewer has left its gateway.
    pub(crate) deserted: Vec<Holder>,
}

pub(crate) struct Peers {
    client: Client,
    node: NodeId,
    actor: Addr<DirectoryActor>,
    gateways: watch::Receiver<Arc<Gateways>>,
    turn: AtomicU64,
    is_leaving: AtomicBool,
    _registration: Registration,
}

impl Peers {
    /// `moved` is told of each viewing that another gateway takes from this one.
    pub(crate) fn start(
        client: &Client,
        node: NodeId,
        config: &GatewayConfig,
        moved: Recipient<Moved>,
    ) -> Result<Self> {
        let url = config.url.clone();
        let own = Gateways { urls: url.iter().map(|url| (node, url.clone())).collect(), running: Vec::new() };
        let (publisher, gateways) = watch::channel(own.into());
        let takeover_reserve = config.takeover_reserve;
        let parts = DirectoryParts {
            client: client.clone(),
            node,
            url,
            takeover_reserve,
            moved,
            gateways: publisher,
        };
        let runtime = client.runtime();
        let actor = runtime.start_actor(Place::Control, |context| DirectoryActor::new(parts, context));
        let exposure = runtime.expose::<ViewingDirectory, _>(ActorId::SOLE, &actor).takes::<Announce>();
        let _registration = exposure.register().inspect_err(|_| actor.do_send(Request::Stop))?;
        let turn = AtomicU64::default();
        Ok(Self {
            client: client.clone(),
            node,
            actor,
            gateways,
            turn,
            is_leaving: false.into(),
            _registration,
        })
    }

    /// The gateways as they are known from moment to moment.
    pub(crate) fn watch(&self) -> watch::Receiver<Arc<Gateways>> {
        self.gateways.clone()
    }

    /// The addresses of the other gateways, in the order in which the next viewer should try them.
    pub(crate) fn others(&self) -> Vec<String> {
        self.gateways.borrow().others(self.turn.fetch_add(1, Ordering::Relaxed)).map(str::to_owned).collect()
    }

    /// The address of the gateway to which the next viewer should be sent, and how much room that has.
    pub(crate) fn roomiest(&self) -> Option<(String, Room)> {
        let gateways = self.gateways.borrow();
        gateways.roomiest(self.turn.fetch_add(1, Ordering::Relaxed)).map(|(url, room)| (url.to_owned(), room))
    }

    /// Lets the others know that this gateway has no room.
    pub(crate) fn note_refusal(&self) {
        self.actor.do_send(Request::Refused);
    }

    /// The address of a gateway that has much less of its share of viewers than this one. `choice` picks among equals.
    pub(crate) async fn much_emptier(&self, choice: u64) -> Option<String> {
        let own = self.ask(Request::Tenths).await;
        let gateways = self.gateways.borrow();
        let (url, Room::Open(tenths)) = gateways.roomiest(choice)? else { return None };
        (own >= tenths.saturating_add(WIDE_GAP)).then(|| url.to_owned())
    }

    /// Has this gateway take viewers that it would rather have sent on. Returns whether one that it refused may now fit.
    pub(crate) async fn lift_limit(&self) -> bool {
        self.ask(Request::LiftLimit).await
    }

    /// Lists a viewing as this gateway's at once. The future waits, briefly, until the others have heard.
    pub(crate) fn list(
        &self,
        id: ViewingId,
        viewer: Option<AnonymousViewer>,
    ) -> impl Future<Output = ()> + use<> {
        let (reply, heard) = oneshot::channel();
        self.actor.do_send(Request::List(id, viewer, reply));
        async move { drop(timeout(LISTING, heard).await) }
    }

    pub(crate) fn unlist(&self, id: ViewingId) {
        self.actor.do_send(Request::Unlist(id));
    }

    /// The other gateway that has the viewing `id`.
    pub(crate) async fn holder(&self, id: ViewingId) -> Option<Holder> {
        self.ask(|reply| Request::Holder(id, reply)).await
    }

    /// What the other gateways have for players who look like `viewer`. Only one that `resumes` past the start of its
    /// title can have left any of those viewings.
    pub(crate) async fn survey(&self, viewer: AnonymousViewer, resumes: Option<u64>) -> Survey {
        let look_alikes = || self.ask(|reply| Request::LookAlikes(viewer, reply));
        let alike = look_alikes().await;
        let Some(offset) = resumes.filter(|offset| *offset > 0 && !alike.is_empty()) else {
            return Survey { alike, deserted: Vec::new() };
        };
        let left = self.deserted(&alike, FindIdle { viewer, offset }).await;
        let left = BTreeSet::from_iter(left.iter().map(|holder| (holder.node, holder.viewing.id)));
        // Others may have adopted some while the answers were awaited.
        let alike = look_alikes().await;
        let deserted = alike.iter().filter(|holder| left.contains(&(holder.node, holder.viewing.id)));
        Survey { deserted: deserted.copied().collect(), alike }
    }

    /// Those of `alike` whose viewer has left its gateway: all at one that has died, or else one that is idle at each.
    async fn deserted(&self, alike: &[Holder], request: FindIdle) -> Vec<Holder> {
        let lost = Vec::from_iter(alike.iter().copied().filter(|holder| holder.is_lost));
        if !lost.is_empty() {
            return lost;
        }
        let nodes = BTreeSet::from_iter(alike.iter().map(|holder| holder.node));
        let ask = |node: &NodeId| {
            self.client.runtime().address(ActorRef::on(*node)).within(ANSWER).send(request.clone())
        };
        let answers = Vec::from_iter(nodes.iter().zip(join_all(nodes.iter().map(ask)).await));
        let is_silent =
            |holder: &Holder| answers.iter().any(|(node, answer)| **node == holder.node && answer.is_err());
        let is_idle =
            |holder: &Holder| answers.iter().any(|(_, answer)| *answer == Ok(Some(holder.viewing.id)));
        let any_silent = alike.iter().any(is_silent);
        alike
            .iter()
            .copied()
            .filter(|holder| if any_silent { is_silent(holder) } else { is_idle(holder) })
            .collect()
    }

    /// Has this node and `nodes` end what `gateway` has reserved for `viewings`, and keep the room for them.
    pub(crate) async fn vacate(&self, gateway: NodeId, viewings: Vec<ViewingId>, nodes: &BTreeSet<NodeId>) {
        let request = Vacate { gateway, viewings };
        let map = self.client.map();
        let tell = |node| {
            let told =
                self.client.runtime().address(ActorRef::on(node)).within(VACATING).send(request.clone());
            let told = actix::spawn(told);
            // The old gateway's node may well be dead, so it is not waited for.
            (node == self.node || node != gateway).then_some(told)
        };
        let others = nodes.iter().copied().filter(|node| *node != self.node && map.is_up(*node));
        // On a node that does not hear of it, the old reservation ends when its gateway hears, or with its lease.
        join_all(others.chain([self.node]).filter_map(tell)).await;
    }

    /// Asks the others to take this gateway's viewings, and returns them. With no other, it returns nothing.
    pub(crate) async fn leave(&self) -> Option<Vec<ViewingId>> {
        let viewings = self.ask(Request::Leave).await;
        self.is_leaving.store(viewings.is_some(), Ordering::Relaxed);
        viewings
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::Relaxed)
    }

    /// How many viewings are still listed as this gateway's, while there is another that could take them.
    pub(crate) async fn remaining(&self) -> usize {
        self.ask(Request::Remaining).await
    }

    /// The actor stops only with the node, and then there is nothing to find.
    async fn ask<T: Default>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Request) -> T {
        let (reply, answer) = oneshot::channel();
        self.actor.do_send(request(reply));
        answer.await.unwrap_or_default()
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        self.actor.do_send(Request::Stop);
    }
}
