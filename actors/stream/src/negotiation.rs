//! Two-phase admission of one stream across its nodes.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cadmus_client::Client;
use cadmus_protocol::messages::admission::{
    Abort, AddDisk, AdmissionController, Attempt, Commit, Hold, MoveStart, Prepare, ReleaseFor,
};
use cadmus_protocol::messages::stream::{Admit, ClientPart, Rejoin, RejoinServer, Rejoined};
use cadmus_protocol::{
    ActorRef, BitRate, BlockNo, ClusterMap, Cycle, DiskState, Error, Health, Message, NodeId, Pacing, Peer,
    Refusal, Resource, Result, Route, ServerId, Speed, StartSet, StoredFile, StreamId, StreamPlan,
    StripedObject, Timetable, Timing,
};
use cadmus_runtime::Address;
use futures_util::future::join_all;

use crate::StartLimit;
use crate::limiter::{PlanningLimiter, Room};
use crate::read_plan::{ReadPlan, candidates, opening_cycle};

/// How long a node may take to answer when the stream can do without it.
const BRIEFLY: Duration = Duration::from_millis(600);
/// How long a node may take to answer when the stream needs it.
const PATIENTLY: Duration = Duration::from_millis(2500);
/// How often a refusal is tried again because others were being admitted at the same moment.
const CONTENDED_RETRIES: u32 = 4;
/// How far in the future a stream may be wanted.
const MAX_NOTICE: Duration = Duration::from_secs(600);

/// One stream, as its agent knows it.
pub(crate) struct Negotiator {
    pub(crate) client: Client,
    pub(crate) stream: StreamId,
    pub(crate) title: StoredFile,
    pub(crate) sink: ActorRef<ClientPart>,
    pub(crate) pacing: Pacing,
    pub(crate) limiter: Rc<PlanningLimiter>,
    pub(crate) start_limit: StartLimit,
    /// Whether this agent has had the stream's first attempt, and has committed none.
    pub(crate) is_new: Cell<bool>,
}

/// When a title's blocks are due. The timetable of a constant rate is worked out with the plan, under its limits.
enum TimetableSource {
    Constant(BitRate),
    Stored(Arc<Timetable>),
}

/// One pass over the nodes.
struct Round<'a> {
    plan: &'a ReadPlan,
    attempt: Attempt,
    absent: &'a BTreeSet<ServerId>,
    opening: Cycle,
    speed: Speed,
    patience: Duration,
}

impl Negotiator {
    /// Phase one. Returns the plan and the nodes that hold a prepared reservation for it.
    pub(crate) async fn prepare(&self, request: Admit) -> Result<(StreamPlan, Vec<NodeId>)> {
        let (plan, _room) = self.plan(&request.route).await?;
        let object = request.route.object(&self.title)?;
        let map = self.client.map();
        let mut absent = unserved(object, &map);
        // The map may be out of date, so servers that the title cannot do without are asked all the same.
        if !is_readable(object, &absent) {
            absent.clear();
        }
        if request.attempt <= Attempt(1) {
            self.is_new.set(true);
        }
        let mut retries = 0;
        loop {
            let now = self.client.runtime().clock().now();
            let origin = request.origin.map_or(now, |origin| origin.clamp(now, now + MAX_NOTICE));
            let patience =
                if absent.is_empty() && self.pacing.backup_delay() > 0 { BRIEFLY } else { PATIENTLY };
            let round = Round {
                plan: &plan,
                attempt: request.attempt,
                absent: &absent,
                opening: opening_cycle(self.pacing, now),
                speed: request.route.speed(&self.title),
                patience,
            };
            let nodes = self.nodes(&absent);
            let starts = candidates(plan.pacing, origin, round.opening);
            // A viewer who seeks or resumes is waiting, which counts for more than an even spread. It has been promised
            // the title, so a late start is better for it than a refusal.
            let starts = match self.is_new.get() {
                true => self.start_limit.apply(starts, plan.pacing, origin),
                false => starts.urgent(),
            };
            let (node, error) = match self.agree(&round, &nodes, starts).await {
                Ok(start) => {
                    let opening = round.opening;
                    let ReadPlan { pacing, from, displayed, read, .. } = plan;
                    let absent = absent.into_iter().collect();
                    return Ok((StreamPlan { pacing, start, opening, from, displayed, read, absent }, nodes));
                }
                Err(failure) => failure,
            };
            let others: Vec<NodeId> = nodes.into_iter().filter(|other| *other != node).collect();
            self.tell(
                &others,
                Abort { client: self.sink.peer, stream: self.stream, attempt: request.attempt },
            )
            .await;
            match self.servers_to_omit(&error, node, &absent, &map) {
                Some(lost) => absent.extend(lost),
                None if matches!(
                    error,
                    Error::Refused(Refusal { contended: true, .. }) | Error::UnknownStream(_)
                ) && retries < CONTENDED_RETRIES =>
                {
                    retries += 1;
                    let spread = 5_000 << retries;
                    tokio::time::sleep(Duration::from_micros(self.client.runtime().random() % spread)).await;
                }
                None if matches!(error, Error::Refused(Refusal { retry_after: None, .. })) => {
                    return Err(plan.badly_interleaved().unwrap_or(error));
                }
                None => return Err(error),
            }
            if !is_readable(object, &absent) {
                let servers: Vec<String> = absent.iter().map(ServerId::to_string).collect();
                return Err(Error::Unavailable(format!(
                    "some blocks have no copy outside {} ({error})",
                    servers.join(" and ")
                )));
            }
        }
    }

    /// Finds a start cycle that suits every node, and leaves it held on each.
    ///
    /// All agents ask the nodes in the same order, so of two that want the last slot one is turned away at the
    /// first node that they share, before it can block the other anywhere else.
    async fn agree(
        &self,
        round: &Round<'_>,
        nodes: &[NodeId],
        mut starts: StartSet,
    ) -> Result<Cycle, (NodeId, Error)> {
        let mut held = Vec::new();
        for &node in nodes {
            starts = self.prepare_on(node, round, starts).await.map_err(|error| (node, error))?;
            held.push((node, starts.choice()));
        }
        let start = starts.choice().unwrap_or(round.opening);
        for (node, _) in held.into_iter().filter(|(_, cycle)| *cycle != Some(start)) {
            let request = MoveStart { stream: self.stream, attempt: round.attempt, start };
            self.controller(node, round.patience).send(request).await.map_err(|error| match error {
                Error::Refused(refusal) => (node, Error::Refused(Refusal { contended: true, ..refusal })),
                other => (node, other),
            })?;
        }
        Ok(start)
    }

    async fn prepare_on(&self, node: NodeId, round: &Round<'_>, candidates: StartSet) -> Result<StartSet> {
        let is_gateway = self.gateway() == Some(node);
        let request = Prepare {
            stream: self.stream,
            attempt: round.attempt,
            sink: self.sink,
            object: round.plan.object,
            pacing: round.plan.pacing,
            tables: round.plan.tables_of(node, round.absent),
            relay: is_gateway.then(|| round.plan.relay()),
            candidates,
            opening: round.opening,
            speed: round.speed,
        };
        self.controller(node, if is_gateway { PATIENTLY } else { round.patience }).send(request).await
    }

    /// The servers that `error` from `node` shows to be of no use to this stream, if it is that kind of error.
    fn servers_to_omit(
        &self,
        error: &Error,
        node: NodeId,
        absent: &BTreeSet<ServerId>,
        map: &ClusterMap,
    ) -> Option<Vec<ServerId>> {
        let is_slow = |number| {
            map.node(node).is_some_and(|node| {
                node.disks.iter().any(|disk| disk.number == number && disk.state == DiskState::Slow)
            })
        };
        let lost = match error {
            Error::MissingPiece { server, .. } | Error::Disk { server, .. } => vec![*server],
            Error::Refused(Refusal { resource: Resource::Disk(disk), .. })
                if is_slow(*disk) && absent.is_empty() && self.pacing.backup_delay() > 0 =>
            {
                vec![ServerId { node, disk: *disk }]
            }
            _ if (error.is_transport() || matches!(error, Error::Unavailable(_)))
                && self.gateway() != Some(node) =>
            {
                self.title
                    .data
                    .layout
                    .servers()
                    .iter()
                    .copied()
                    .filter(|server| server.node == node)
                    .collect()
            }
            _ => return None,
        };
        let is_news =
            |server: &ServerId| !absent.contains(server) && self.title.data.layout.servers().contains(server);
        lost.iter().any(is_news).then_some(lost)
    }

    /// Phase two. Returns the nodes that did not commit, whose blocks the client gets elsewhere.
    pub(crate) async fn commit(&self, attempt: Attempt, nodes: &[NodeId]) -> Result<Vec<NodeId>> {
        let outcomes = self.tell(nodes, Commit { stream: self.stream, attempt }).await;
        let failures: Vec<(NodeId, Error)> =
            nodes.iter().zip(outcomes).filter_map(|(node, outcome)| Some((*node, outcome.err()?))).collect();
        let committed =
            |node: NodeId| nodes.contains(&node) && failures.iter().all(|(failed, _)| *failed != node);
        let without =
            self.title.data.layout.servers().iter().copied().filter(|server| !committed(server.node));
        let is_carried =
            is_readable(&self.title.data, &without.collect()) && self.gateway().is_none_or(committed);
        match failures.first() {
            Some((_, error)) if !is_carried => {
                self.release().await;
                Err(error.clone())
            }
            _ => {
                self.is_new.set(false);
                Ok(failures.into_iter().map(|(node, _)| node).collect())
            }
        }
    }

    /// Reserves what is left of a playing stream on one node.
    pub(crate) async fn rejoin(&self, request: Rejoin) -> Result<Rejoined> {
        let Rejoin { attempt, route, start, node } = request;
        let (mut plan, _room) = self.plan(&route).await?;
        let (opening, from_slot) = self.skip_the_past(&mut plan, start)?;
        let map = self.client.map();
        let speed = route.speed(&self.title);
        let mut absent = BTreeSet::new();
        loop {
            let round = Round { plan: &plan, attempt, absent: &absent, opening, speed, patience: BRIEFLY };
            let Err(error) = self.prepare_on(node, &round, StartSet::consecutive(start, 1)).await else {
                break;
            };
            absent.extend(self.servers_to_omit(&error, node, &absent, &map).ok_or(error.clone())?);
            if !self.nodes(&absent).contains(&node) {
                return Err(error);
            }
        }
        self.controller(node, PATIENTLY).send(Commit { stream: self.stream, attempt }).await?;
        Ok(Rejoined { from_slot, absent: absent.into_iter().collect() })
    }

    /// Reserves what is left of a playing stream on one server, beside what its node has reserved already.
    pub(crate) async fn rejoin_server(&self, request: RejoinServer) -> Result<Option<u32>> {
        let RejoinServer { attempt, route, start, server } = request;
        let (mut plan, _room) = self.plan(&route).await?;
        let (opening, from_slot) = self.skip_the_past(&mut plan, start)?;
        let mut tables = plan.tables_of(server.node, &BTreeSet::new()).into_iter();
        let (disk, table) = tables
            .find(|(disk, _)| *disk == server.disk)
            .ok_or_else(|| Error::Invalid(format!("{server} holds no part of the title")))?;
        let stream = self.stream;
        let sink = self.sink;
        let ReadPlan { object, pacing, .. } = plan;
        let request = AddDisk { stream, attempt, sink, object, pacing, disk, table, start, opening };
        // A disk that still hangs is not reported as an error, since the client would then try another agent.
        Ok(self.controller(server.node, BRIEFLY).send(request).await.is_ok().then_some(from_slot))
    }

    /// Leaves out what it is too late to reserve of a stream that began in `start`. Returns the first cycle and slot left.
    fn skip_the_past(&self, plan: &mut ReadPlan, start: Cycle) -> Result<(Cycle, u32)> {
        let now = self.client.runtime().clock().now();
        if start > self.pacing.cycle.cycle_at(now + 2 * MAX_NOTICE) {
            return Err(Error::invalid("that start cycle is too far in the future"));
        }
        let opening = opening_cycle(self.pacing, now);
        let from_slot = u32::try_from(opening.since(start)).unwrap_or(u32::MAX);
        plan.skip_to(from_slot);
        Ok((opening, from_slot))
    }

    /// Pauses the stream. A node that does not hear of it goes on sending, and the client drops the blocks.
    pub(crate) async fn hold(&self, attempt: Attempt) {
        self.tell(
            &self.nodes(&unserved(&self.title.data, &self.client.map())),
            Hold { client: self.sink.peer, stream: self.stream, attempt },
        )
        .await;
    }

    /// Frees the stream. A node that does not hear of it lets the lease run out.
    pub(crate) async fn release(&self) {
        self.tell(&self.nodes(&BTreeSet::new()), ReleaseFor { client: self.sink.peer, stream: self.stream })
            .await;
    }

    async fn plan(&self, route: &Route) -> Result<(ReadPlan, Room<'_>)> {
        let object = route.object(&self.title)?.clone();
        let pacing = self.pacing;
        match route.clone() {
            Route::Onward { offset, .. } if offset > object.size.0 => {
                Err(Error::invalid("the route starts past its end"))
            }
            Route::Onward { offset, speed } => {
                let _replay = self.limiter.room_to_replay(&self.title).await;
                let timing = match self.title.media.as_ref().map(|media| &media.timing) {
                    Some(Timing::Constant(rate)) => TimetableSource::Constant(*rate),
                    _ => TimetableSource::Stored(self.client.timetable(&self.title).await?),
                };
                let length = match &timing {
                    TimetableSource::Constant(rate) => {
                        rate.time_for(object.size).min(Timetable::MAX_DURATION)
                    }
                    TimetableSource::Stored(timetable) => timetable.due(BlockNo(u32::MAX)),
                };
                let entries = pacing.cycle.whole_in(speed.stretch(length)).max(object.block_count().into());
                let plan = move || {
                    let timetable = match timing {
                        TimetableSource::Constant(rate) => {
                            Timetable::constant(rate, object.size, object.block_size)?.into()
                        }
                        TimetableSource::Stored(timetable) => timetable,
                    };
                    let from = object.block_size.block_at(offset);
                    let pacing = Pacing { mid_block: offset > object.span(from).start, ..pacing };
                    ReadPlan::onward(&object, &timetable, from, speed, pacing)
                };
                self.limiter.run(entries, plan).await
            }
            Route::Listed { list, from } => {
                let span = Duration::from_millis(list.stops.last().map_or(0, |stop| stop.due_millis.into()));
                let plan = move || ReadPlan::listed(&object, &list, from, pacing);
                self.limiter.run(pacing.cycle.whole_in(span), plan).await
            }
        }
    }

    /// The nodes that take part, in order of id. A title's data and its index lie on the same servers.
    fn nodes(&self, absent: &BTreeSet<ServerId>) -> Vec<NodeId> {
        let present = self.title.data.layout.servers().iter().filter(|server| !absent.contains(server));
        present.map(|server| server.node).chain(self.gateway()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn gateway(&self) -> Option<NodeId> {
        match self.sink.peer {
            Peer::Node(node) if self.pacing.relayed => Some(node),
            _ => None,
        }
    }

    async fn tell<M: Message<To = AdmissionController, Reply = ()> + Clone>(
        &self,
        nodes: &[NodeId],
        message: M,
    ) -> Vec<Result<()>> {
        join_all(nodes.iter().map(|node| self.controller(*node, PATIENTLY / 2).send(message.clone()))).await
    }

    fn controller(&self, node: NodeId, patience: Duration) -> Address<AdmissionController> {
        self.client.runtime().address(ActorRef::on(node)).within(patience)
    }
}

fn unserved(object: &StripedObject, map: &ClusterMap) -> BTreeSet<ServerId> {
    object.layout.servers().iter().copied().filter(|server| !map.serves(*server)).collect()
}

/// Whether every block has a copy on a server that takes part. Pieces that were missing may have been repaired.
fn is_readable(object: &StripedObject, absent: &BTreeSet<ServerId>) -> bool {
    let whole = StripedObject { missing: Vec::new(), ..object.clone() };
    whole.health(|server| !absent.contains(&server)) != Health::Unavailable
}
