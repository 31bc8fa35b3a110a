//! Carries out a stream's requests: mostly through its agent, which is replaced when it has gone.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use cadmus_protocol::messages::admission::Release;
use cadmus_protocol::messages::stream::{Admit, Close, OpenStream, StreamAgent};
use cadmus_protocol::{ActorRef, Error, Message, NodeId, Peer, Result, StreamId, StreamPlan};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::state::{Answer, Request};
use super::title::{Lookup, Title};
use crate::Client;

/// How long a node is waited for when the stream can go on without its answer.
const BRIEFLY: Duration = Duration::from_millis(500);
/// How long the catalog has to say where a title is. The reader's commands wait meanwhile.
const LOOK_UP: Duration = Duration::from_secs(1);
/// How long a factory has to answer before another is tried.
const OPENING: Duration = Duration::from_secs(1);
/// How long an agent has to answer. It may have to read a timetable and wait for a node that is silent.
const ANSWER: Duration = Duration::from_secs(10);
/// How many agents one request is tried on.
const TRIES: usize = 3;

pub(super) struct AgentLink {
    client: Client,
    stream: StreamId,
    pub(super) title: Title,
    agent: Cell<Option<ActorRef<StreamAgent>>>,
}

impl AgentLink {
    pub(super) fn new(client: Client, stream: StreamId, title: Title) -> Self {
        Self { client, stream, title, agent: Cell::new(None) }
    }

    /// The nodes that may hold a reservation: those of the striping group, and a gateway's own.
    pub(super) fn nodes(&self) -> BTreeSet<NodeId> {
        self.title.file.data.layout.nodes().into_iter().chain(self.client.gateway()).collect()
    }

    pub(super) async fn carry_out(&self, request: Request) -> Answer {
        match request {
            Request::Admit(admit) => Answer::Admitted(admit.clone(), self.admit(admit).await),
            Request::Start(start) => Answer::Started(self.ask(start).await),
            Request::Hold(pause) => {
                // Without an agent the servers go on sending, and the buffer drops what it has no room for.
                let _ = self.ask(pause).await;
                Answer::Held
            }
            Request::Rejoin(rejoin) => Answer::Rejoined(rejoin.node, self.ask(rejoin).await),
            Request::RejoinServer(rejoin) => Answer::ServerRejoined(rejoin.server, self.ask(rejoin).await),
            Request::Release { on_nodes, dismiss } => {
                if on_nodes {
                    self.release().await;
                }
                if dismiss {
                    self.dismiss().await;
                }
                Answer::Released
            }
            Request::LookUp => {
                Answer::LookedUp(match timeout(LOOK_UP, self.title.look_up(&self.client)).await {
                    Ok(Lookup::Moved(file)) if file.data.id != self.title.file.data.id => Some(file),
                    _ => None,
                })
            }
        }
    }

    /// Servers push over connections that the client has made, so those are made while the agent works.
    async fn admit(&self, request: Admit) -> Result<StreamPlan> {
        let runtime = self.client.runtime();
        if self.agent.get().is_none() {
            for node in self.nodes().into_iter().filter(|node| self.is_up(Peer::Node(*node))) {
                let runtime = runtime.clone();
                actix_rt::spawn(async move { drop(runtime.connect(node).await) });
            }
        }
        let plan = self.ask(request).await?;
        let servers = self.title.file.data.layout.servers().iter();
        let present = servers.filter(|server| !plan.absent.contains(server));
        let nodes = BTreeSet::from_iter(present.map(|server| server.node));
        // What a node cannot push is missed, and comes from its backup.
        let _ = timeout(BRIEFLY, join_all(nodes.into_iter().map(|node| runtime.connect(node)))).await;
        Ok(plan)
    }

    /// Goes straight to the nodes, so that it does not depend on the agent. One that misses it lets the lease run out.
    async fn release(&self) {
        let controller = |node| self.client.runtime().address(ActorRef::on(node)).within(BRIEFLY);
        join_all(self.nodes().into_iter().map(|node| controller(node).send(Release { stream: self.stream })))
            .await;
    }

    /// Sends `message` to the stream's agent, or to a new one if that has stopped or its node is lost.
    async fn ask<M: Message<To = StreamAgent> + Clone>(&self, message: M) -> Result<M::Reply> {
        let mut tries = 1;
        loop {
            let agent = match self.agent.get().filter(|agent| self.is_up(agent.peer)) {
                Some(agent) => agent,
                None => self.open().await?,
            };
            self.agent.set(Some(agent));
            let answer = tokio::select! {
                biased;
                answer = self.client.runtime().address(agent).within(ANSWER).send(message.clone()) => answer,
                () = self.until_lost(agent.peer) => Err(Error::Unreachable { peer: agent.peer, cause: "it is down".to_owned() }),
            };
            match answer {
                Err(error) if error.is_transport() && tries < TRIES => {}
                // The agent's own node may be the one that is cut off, and then another agent can do better.
                Err(Error::Unavailable(_)) if tries < TRIES => {
                    if let Peer::Node(node) = agent.peer {
                        self.client.suspect(node);
                    }
                }
                answer => return answer,
            }
            self.agent.set(None);
            tries += 1;
        }
    }

    /// Tells the agent, if there is one, that the stream has ended. One that does not hear of it stops when idle.
    async fn dismiss(&self) {
        if let Some(agent) = self.agent.take().filter(|agent| self.is_up(agent.peer)) {
            let _ = self.client.runtime().address(agent).within(OPENING).send(Close).await;
        }
    }

    async fn open(&self) -> Result<ActorRef<StreamAgent>> {
        let mut failure = Error::Unavailable("no node runs a stream control factory".to_owned());
        let request =
            OpenStream { stream: self.stream, title: self.title.file.clone(), relayed: self.client.relayed };
        let candidates = self.client.candidates(|services| services.streams);
        for (tried, node) in candidates.iter().enumerate() {
            let patience = if tried + 1 == candidates.len() { ANSWER / 2 } else { OPENING };
            let factory = self.client.runtime().address(ActorRef::on(*node)).within(patience);
            match factory.send(request.clone()).await {
                Err(error) if error.is_transport() || matches!(error, Error::Unavailable(_)) => {
                    self.client.suspect(*node);
                    failure = error;
                }
                answer => return answer,
            }
        }
        Err(failure)
    }

    fn is_up(&self, peer: Peer) -> bool {
        peer == self.client.runtime().peer()
            || matches!(peer, Peer::Node(node) if self.client.map().is_up(node))
    }

    async fn until_lost(&self, peer: Peer) {
        loop {
            tokio::time::sleep(OPENING).await;
            if !self.is_up(peer) {
                return;
            }
        }
    }
}
