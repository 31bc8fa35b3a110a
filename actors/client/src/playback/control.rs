//! The steps by which a stream is admitted, paused, resumed, mended and ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use cadmus_protocol::messages::admission::{Attempt, Release};
use cadmus_protocol::messages::stream::{
    Admit, ClientPart, Deliver, OpenStream, Pause, Rejoin, RejoinServer, Start,
};
use cadmus_protocol::{
    ActorRef, ClusterTime, Error, NodeId, Peer, Result, Route, ServerId, StoredFile, StreamId,
};
use cadmus_runtime::{Place, Registration};
use futures_util::future::join_all;

use super::agent::AgentLink;
use super::course::Course;
use super::gathering::Gathering;
use super::leases::{Keep, Leased};
use super::part::{Follow, Notice, SinkPart, With};
use super::unit::PlaybackUnit;
use super::way::Way;
use crate::Client;
use crate::client::closed;
use crate::owned::Owned;

/// How long a node is waited for when the stream can go on without its answer.
const BRIEFLY: Duration = Duration::from_millis(500);
/// How long after a refusal a resume or a rejoin is tried again.
const RETRY: Duration = Duration::from_millis(1500);
/// The same for a single server, which may take hours to be refilled.
const SERVER_RETRY: Duration = Duration::from_secs(4);

pub(super) struct Control {
    client: Client,
    stream: StreamId,
    title: StoredFile,
    read_ahead: bool,
    unit: Addr<PlaybackUnit>,
    notice: Arc<Notice>,
    agent: AgentLink,
    part: Option<(Owned<SinkPart>, Registration)>,
    attempts: u32,
    /// The admission that the part follows.
    current: Attempt,
    /// Its route, or before the start the route that is wanted.
    route: Route,
    /// Whether the nodes are sending it.
    playing: bool,
    rejoined_at: BTreeMap<NodeId, ClusterTime>,
    server_tried_at: BTreeMap<ServerId, ClusterTime>,
}

impl Control {
    pub(super) fn new(
        client: Client,
        title: StoredFile,
        route: Route,
        read_ahead: bool,
        unit: Addr<PlaybackUnit>,
        notice: Arc<Notice>,
    ) -> Self {
        let stream = StreamId(client.runtime().random());
        let agent = AgentLink::new(
            client.clone(),
            OpenStream { stream, title: title.clone(), relayed: client.relayed },
        );
        Self {
            client,
            stream,
            title,
            read_ahead,
            unit,
            notice,
            agent,
            part: None,
            attempts: 0,
            current: Attempt(0),
            route,
            playing: false,
            rejoined_at: BTreeMap::new(),
            server_tried_at: BTreeMap::new(),
        }
    }

    /// Admits and starts the stream. Returns its client part.
    pub(super) async fn open(&mut self) -> Result<Addr<SinkPart>> {
        let mut tries = 1;
        loop {
            match self.try_open().await {
                // The commit came too late, or a node that the stream needs dropped out between the phases.
                Err(Error::UnknownStream(_)) if tries < 3 => tries += 1,
                outcome => return outcome,
            }
        }
    }

    async fn try_open(&mut self) -> Result<Addr<SinkPart>> {
        let runtime = self.client.runtime().clone();
        let (way, offset) = Way::of(self.route.clone(), &self.title)?;
        // Servers push over the connections that the client has made, so those are made while the agent works.
        let map = self.client.map();
        for node in self.nodes().into_iter().filter(|node| map.is_up(*node)) {
            let runtime = runtime.clone();
            actix_rt::spawn(async move { drop(runtime.connect(node).await) });
        }
        let course = self.admit(self.route.clone(), None).await?;
        let attempt = course.attempt;
        let gathering = Gathering::new(way, course, offset, self.read_ahead).on_beat_of(self.stream);
        let part = SinkPart::new(
            self.client.clone(),
            self.stream,
            gathering,
            self.unit.clone().recipient(),
            self.notice.clone(),
        );
        self.part = None;
        let part = Owned::start_in(&runtime, Place::Here, part);
        let registration = runtime
            .expose::<ClientPart, _>(self.stream.into(), &part.address)
            .takes::<Deliver>()
            .register()?;
        let address = part.address.clone();
        self.part = Some((part, registration));
        self.start(attempt).await.map(|()| address)
    }

    /// Moves the stream to `offset` on `way`. If that is refused, it goes on as it was.
    pub(super) async fn steer(&mut self, way: Way, offset: u64) -> Result<()> {
        let wanted = way.clone();
        let is_on_its_way = move |gathering: &mut Gathering, _| {
            let present = gathering.way();
            present.has_steps_of(&wanted) && present.speed() == wanted.speed() && gathering.reaches(offset)
        };
        if self.playing && self.with(is_on_its_way).await? {
            return Ok(());
        }
        let course = self.admit(way.route_from(offset), None).await?;
        self.follow(course, Some((way, offset))).await
    }

    pub(super) async fn pause(&mut self) -> Result<()> {
        self.with(|gathering, now| gathering.pause(now)).await?;
        self.hold().await;
        Ok(())
    }

    /// Stops the blocks of a stream whose part has paused.
    pub(super) async fn hold(&mut self) {
        if std::mem::take(&mut self.playing) {
            // Without an agent the servers go on sending, and the part drops what it has no room for.
            let _ = self.agent.ask(Pause { attempt: self.current }).await;
        }
    }

    /// Resumes the stream as its part asked, unless the reader has paused it meanwhile.
    pub(super) async fn resume_if_wanted(&mut self) -> Result<()> {
        if self.with(|gathering, _| gathering.is_resuming()).await? { self.resume().await } else { Ok(()) }
    }

    pub(super) async fn resume(&mut self) -> Result<()> {
        let rest = |gathering: &mut Gathering, now| {
            let ((from, origin), way) = (gathering.resume_point(now), gathering.way());
            (from.0 < way.step_count()).then(|| (way.route_from(way.start_of(from)), origin))
        };
        let Some((route, origin)) = self.with(rest).await?.filter(|_| !self.playing) else { return Ok(()) };
        match self.admit(route, Some(origin)).await {
            Ok(course) => self.follow(course, None).await,
            Err(error) => self.try_later().await.and(Err(error)),
        }
    }

    /// Reserves the rest of the stream on a node that has no reservation for it.
    pub(super) async fn rejoin(&mut self, node: NodeId) -> Result<()> {
        let now = self.client.runtime().clock().now();
        if !self.playing || self.rejoined_at.get(&node).is_some_and(|last| now < *last + RETRY) {
            return Ok(());
        }
        let uncover = move |gathering: &mut Gathering, _| {
            gathering.set_cover(node, None, &[]);
            gathering.course().start
        };
        let start = self.with(uncover).await?;
        let rejoined =
            self.agent.ask(Rejoin { attempt: self.current, route: self.route.clone(), start, node }).await;
        self.rejoined_at.insert(node, self.client.runtime().clock().now());
        let rejoined = rejoined?;
        self.with(move |gathering, _| gathering.set_cover(node, Some(rejoined.from_slot), &rejoined.absent))
            .await
    }

    /// Reserves the rest of the stream on a server that was out when the rest of its node reserved it.
    pub(super) async fn rejoin_server(&mut self, server: ServerId) -> Result<()> {
        let now = self.client.runtime().clock().now();
        let is_due = self.server_tried_at.get(&server).is_none_or(|last| now >= *last + SERVER_RETRY);
        if !(self.playing && is_due && self.client.map().serves(server)) {
            return Ok(());
        }
        let start = self.with(|gathering, _| gathering.course().start).await?;
        let request = RejoinServer { attempt: self.current, route: self.route.clone(), start, server };
        let from_slot = self.agent.ask(request).await;
        self.server_tried_at.insert(server, self.client.runtime().clock().now());
        let Some(from_slot) = from_slot? else { return Ok(()) };
        self.with(move |gathering, _| gathering.take_back(server, from_slot)).await
    }

    /// Frees the reservation, straight on the nodes so that it does not depend on the agent. A seek admits it again.
    pub(super) async fn release(&mut self) {
        self.client.lease_keeper().do_send(Keep(self.stream, None));
        self.playing = false;
        if self.with(|gathering, now| gathering.pause(now)).await.is_ok() {
            let release = |node| {
                self.client
                    .runtime()
                    .address(ActorRef::on(node))
                    .within(BRIEFLY)
                    .send(Release { stream: self.stream })
            };
            // A node that does not hear of it lets the lease run out.
            join_all(self.nodes().into_iter().map(release)).await;
        }
    }

    pub(super) async fn close(&mut self) {
        self.release().await;
        self.part = None;
        self.agent.dismiss().await;
    }

    /// Whether a request that was made for `attempt` still applies.
    pub(super) fn is_current(&self, attempt: Attempt) -> bool {
        self.part.is_some() && attempt == self.current
    }

    async fn admit(&mut self, route: Route, origin: Option<ClusterTime>) -> Result<Course> {
        self.attempts += 1;
        let attempt = Attempt(self.attempts);
        let plan = self.agent.ask(Admit { attempt, route: route.clone(), origin }).await?;
        let runtime = self.client.runtime();
        let present = self.title.data.layout.servers().iter().filter(|server| !plan.absent.contains(server));
        let connections = present
            .map(|server| server.node)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(|node| runtime.connect(node));
        // What a node cannot push is missed, and comes from its backup.
        let _ = tokio::time::timeout(BRIEFLY, join_all(connections)).await;
        self.route = route;
        Ok(Course::new(attempt, plan, origin))
    }

    /// Has the part follow an admission, and commits it. A commit that fails leaves the stream to resume by itself.
    async fn follow(&mut self, course: Course, jump: Option<(Way, u64)>) -> Result<()> {
        let attempt = course.attempt;
        self.part()?.do_send(Follow { course, jump });
        match self.start(attempt).await {
            Ok(()) => Ok(()),
            Err(_) => self.try_later().await,
        }
    }

    async fn start(&mut self, attempt: Attempt) -> Result<()> {
        (self.current, self.playing) = (attempt, false);
        let dropped = self.agent.ask(Start { attempt }).await?;
        self.playing = true;
        let leased =
            Leased { nodes: self.nodes(), notice: self.notice.clone(), unit: self.unit.clone().recipient() };
        self.client.lease_keeper().do_send(Keep(self.stream, Some(leased)));
        self.with(move |gathering, now| gathering.started(&dropped, now)).await
    }

    async fn try_later(&self) -> Result<()> {
        self.with(|gathering, now| gathering.pause(now + RETRY)).await
    }

    async fn with<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Gathering, ClusterTime) -> T + Send + 'static,
    ) -> Result<T> {
        self.part()?.send(With(change)).await.map_err(|_| closed())
    }

    fn part(&self) -> Result<&Addr<SinkPart>> {
        self.part.as_ref().map(|(part, _)| &part.address).ok_or_else(closed)
    }

    /// The nodes that may hold a reservation: those of the striping group, and a gateway's own.
    fn nodes(&self) -> BTreeSet<NodeId> {
        let mut nodes = self.title.data.layout.nodes();
        if let (true, Peer::Node(own)) = (self.client.relayed, self.client.runtime().peer()) {
            nodes.insert(own);
        }
        nodes
    }
}
