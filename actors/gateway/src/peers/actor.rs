//! The actor that keeps a gateway's directory, announces its viewings and sets its node's takeover reserve.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, Recipient, WrapFuture};
use cadmus_client::Client;
use cadmus_protocol::messages::gateway::{Announce, AnonymousViewer, Room};
use cadmus_protocol::messages::takeover::Standby;
use cadmus_protocol::{ActorRef, NodeId, NodeInfo, NodeState, Peer, Result, ViewingId};
use cadmus_runtime::Call;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::directory::{Directory, Holder};
use super::gateways::Gateways;
use super::outbox::Outbox;

const BEAT: Duration = Duration::from_millis(500);
/// How long another gateway has to answer an announcement.
const ANSWER: Duration = Duration::from_secs(1);
/// How long after it has refused a viewer a gateway counts as full.
const FULL_FOR: Duration = Duration::from_secs(2);
/// How long it takes all viewers that fit, after one has come that it could not send on.
const UNLIMITED_FOR: Duration = Duration::from_secs(2);
/// Gateways with up to this many tenths of their share count as equally empty.
const EMPTY: u8 = 5;

/// Another gateway has taken this viewing.
pub(crate) struct Moved(pub(crate) ViewingId);

impl actix::Message for Moved {
    type Result = ();
}

/// What the gateway asks of its directory.
pub(super) enum Request {
    /// The reply comes when the other gateways have heard of it.
    List(ViewingId, Option<AnonymousViewer>, oneshot::Sender<()>),
    Unlist(ViewingId),
    Holder(ViewingId, oneshot::Sender<Option<Holder>>),
    LookAlikes(AnonymousViewer, oneshot::Sender<Vec<Holder>>),
    /// The reply is how many tenths this gateway has of its share of viewers.
    Tenths(oneshot::Sender<u8>),
    /// A viewer has been refused for want of room on this node.
    Refused,
    /// A viewer that was refused cannot be sent on. The reply is whether a limit may have been the cause. It is gone by then.
    LiftLimit(oneshot::Sender<bool>),
    /// The reply is the viewings that are to be handed over, or nothing if no other gateway could take them.
    Leave(oneshot::Sender<Option<Vec<ViewingId>>>),
    /// The reply is how many viewings no other gateway has taken yet.
    Remaining(oneshot::Sender<usize>),
    Stop,
}

impl actix::Message for Request {
    type Result = ();
}

pub(super) struct DirectoryParts {
    pub(super) client: Client,
    pub(super) node: NodeId,
    pub(super) url: Option<String>,
    pub(super) takeover_reserve: f64,
    pub(super) moved: Recipient<Moved>,
    pub(super) gateways: watch::Sender<Arc<Gateways>>,
}

/// Announcements, each by its receiver and its sequence number.
type Awaited = Vec<(NodeId, u64)>;

pub(super) struct DirectoryActor {
    parts: DirectoryParts,
    incarnation: u64,
    directory: Directory,
    outboxes: BTreeMap<NodeId, Outbox>,
    /// The replies to listings, each with the announcements that it waits for.
    unheard: Vec<(Awaited, oneshot::Sender<()>)>,
    room: Room,
    /// How many tenths it has of its share of viewers.
    tenths: u8,
    full_until: Instant,
    unlimited_until: Instant,
    /// Until when a refusal may be one that a limit caused.
    limited_until: Instant,
}

impl DirectoryActor {
    pub(super) fn new(parts: DirectoryParts, context: &mut Context<Self>) -> Self {
        context.run_interval(BEAT, Self::beat);
        Self {
            incarnation: parts.client.runtime().random(),
            directory: Directory::new(parts.node, parts.url.clone()),
            parts,
            outboxes: BTreeMap::new(),
            unheard: Vec::new(),
            room: Room::Open(EMPTY),
            tenths: EMPTY,
            full_until: Instant::now(),
            unlimited_until: Instant::now(),
            limited_until: Instant::now(),
        }
    }

    fn beat(&mut self, context: &mut Context<Self>) {
        let map = self.parts.client.map();
        let own = self.parts.node;
        // A simulated gateway is started beside its node, which therefore does not announce it.
        let is_simulated = self.parts.client.runtime().host().is_simulated();
        let is_peer = |node: &&NodeInfo| node.id != own && (node.services.gateway || is_simulated);
        self.outboxes.retain(|node, _| map.node(*node).is_some());
        for node in map.nodes.iter().filter(is_peer) {
            self.outboxes.entry(node.id).or_default().beat();
        }
        self.directory.expire(Instant::now(), |node| node == own || map.node(node).is_some());
        if !self.outboxes.is_empty() {
            self.set_standby(context);
        }
        self.advance(context);
    }

    /// Tells the node what to keep free, and learns how much of its share of viewers this gateway has.
    fn set_standby(&mut self, context: &mut Context<Self>) {
        self.set_standby_then(context, |_| ());
    }

    /// A gateway takes newcomers until it is a tenth of its share ahead of the emptiest other.
    fn set_standby_then(&mut self, context: &mut Context<Self>, then: impl FnOnce(u8) + 'static) {
        let now = Instant::now();
        let gateways = self.directory.gateways(now);
        let mut standby = Standby::among(1 + self.directory.count(), self.parts.takeover_reserve);
        let tenth = self.fair_share(standby.reserve, 1 + gateways.running.len()) / 10.0;
        standby.limit = gateways
            .least_tenths()
            .filter(|_| now >= self.unlimited_until)
            .map(|least| (f64::from(least) + 1.0) * tenth);
        if standby.limit.is_some() {
            self.limited_until = now + 2 * BEAT;
        }
        let asked = self.parts.client.runtime().address(ActorRef::on(self.parts.node)).send(standby);
        context.spawn(asked.into_actor(self).map(move |relayed, actor, context| {
            actor.tenths = relayed.map_or(actor.tenths, |relayed| EMPTY.max((relayed / tenth) as u8));
            then(actor.tenths);
            actor.advance(context);
        }));
    }

    /// The share of the node's link that its viewers would have in a full cluster, if all `gateways` had as many.
    ///
    /// The rest is the `reserve`, and what its disks send to all viewers. A gateway that took more would keep its
    /// disks from serving the others, and so fill the cluster with a fraction of its viewers.
    fn fair_share(&self, reserve: f64, gateways: usize) -> f64 {
        let map = self.parts.client.map();
        let stores = |node: &&NodeInfo| node.state == NodeState::Up && !node.disks.is_empty();
        let sent_by_disks = match map.node(self.parts.node).filter(stores) {
            Some(_) => gateways as f64 / map.nodes.iter().filter(stores).count() as f64,
            None => 0.0,
        };
        1.0 / (1.0 + reserve + sent_by_disks)
    }

    /// Publishes and sends whatever has changed.
    fn advance(&mut self, context: &mut Context<Self>) {
        let now = Instant::now();
        let gateways = self.directory.gateways(now);
        if gateways != **self.parts.gateways.borrow() {
            self.parts.gateways.send_replace(gateways.into());
            self.set_standby(context);
        }
        let room = match self.room {
            Room::Leaving => Room::Leaving,
            _ if now < self.full_until => Room::Full,
            _ => Room::Open(self.tenths),
        };
        if std::mem::replace(&mut self.room, room) != room {
            self.outboxes.values_mut().for_each(Outbox::beat);
        }
        let is_past = |(node, sequence): &(NodeId, u64)| {
            self.outboxes.get(node).is_none_or(|outbox| outbox.is_past(*sequence))
        };
        for (_, reply) in self.unheard.extract_if(.., |(awaited, _)| awaited.iter().all(is_past)) {
            let _ = reply.send(());
        }
        self.announce(context);
    }

    fn announce(&mut self, context: &mut Context<Self>) {
        let blank = Announce {
            incarnation: self.incarnation,
            sequence: 0,
            url: self.parts.url.clone(),
            room: self.room,
            is_whole: false,
            listed: Vec::new(),
            ended: Vec::new(),
        };
        let own = &self.directory.own;
        let due =
            self.outboxes.iter_mut().filter_map(|(node, outbox)| Some((*node, outbox.take(&blank, own)?)));
        for (node, announce) in Vec::from_iter(due) {
            let sent = self.parts.client.runtime().address(ActorRef::on(node)).within(ANSWER).send(announce);
            context.spawn(sent.into_actor(self).map(move |answer, actor, context| {
                actor.outboxes.entry(node).and_modify(|outbox| outbox.answered(answer.ok()));
                actor.advance(context);
            }));
        }
    }

    fn note(&mut self, id: ViewingId) {
        self.outboxes.values_mut().for_each(|outbox| outbox.note(id));
    }
}

impl Actor for DirectoryActor {
    type Context = Context<Self>;
}

impl Handler<Request> for DirectoryActor {
    type Result = ();

    fn handle(&mut self, request: Request, context: &mut Context<Self>) {
        let now = Instant::now();
        match request {
            Request::List(id, viewer, reply) => {
                self.directory.list(id, viewer, self.parts.client.runtime().clock().now());
                self.note(id);
                let awaited =
                    self.outboxes.iter().filter_map(|(node, outbox)| Some((*node, outbox.awaited()?)));
                self.unheard.push((awaited.collect(), reply));
                if !self.outboxes.is_empty() {
                    self.set_standby(context);
                }
            }
            // While it leaves, its viewings stay listed, so that others still adopt them when it has gone.
            Request::Unlist(id) => {
                if self.room != Room::Leaving && self.directory.own.remove(&id).is_some() {
                    self.note(id);
                }
            }
            Request::Holder(id, reply) => {
                return reply.send(self.directory.holder(id, now)).unwrap_or_default();
            }
            Request::LookAlikes(viewer, reply) => {
                return drop(reply.send(self.directory.look_alikes(viewer, now)));
            }
            Request::Tenths(reply) => return reply.send(self.tenths).unwrap_or_default(),
            Request::Refused => self.full_until = now + FULL_FOR,
            Request::LiftLimit(reply) => {
                self.unlimited_until = now + UNLIMITED_FOR;
                let had_limit = now < self.limited_until;
                self.set_standby_then(context, move |tenths| {
                    reply.send(had_limit && tenths > EMPTY).unwrap_or_default()
                });
            }
            Request::Leave(reply) => {
                self.room = Room::Leaving;
                self.outboxes.values_mut().for_each(Outbox::beat);
                let viewings = || self.directory.own.keys().copied().collect();
                let _ = reply.send(self.directory.has_successor(now).then(viewings));
            }
            Request::Remaining(reply) => {
                let _ =
                    reply.send(if self.directory.has_successor(now) { self.directory.own.len() } else { 0 });
            }
            Request::Stop => return context.stop(),
        }
        self.advance(context);
    }
}

impl Handler<Call<Announce>> for DirectoryActor {
    type Result = Result<bool>;

    fn handle(&mut self, call: Call<Announce>, context: &mut Context<Self>) -> Result<bool> {
        let Peer::Node(node) = call.from.peer else { return Ok(false) };
        let count = self.directory.count();
        let Some(taken) = self.directory.hear(self.parts.node, node, call.message, Instant::now()) else {
            return Ok(false);
        };
        for id in taken {
            self.parts.moved.do_send(Moved(id));
            self.note(id);
        }
        if self.directory.count() != count {
            self.set_standby(context);
        }
        self.advance(context);
        Ok(true)
    }
}
