//! A stream's way to its agent, which it replaces when that has gone.

use std::time::Duration;

use cadmus_protocol::messages::stream::{Close, OpenStream, StreamAgent};
use cadmus_protocol::{ActorRef, Error, Message, Peer, Result};

use crate::Client;

/// How long a factory has to answer before another is tried.
const OPENING: Duration = Duration::from_secs(1);
/// How long an agent has to answer. It may have to read a timetable and wait for a node that is silent.
const ANSWER: Duration = Duration::from_secs(10);
/// How many agents one request is tried on.
const TRIES: usize = 3;

pub(super) struct AgentLink {
    client: Client,
    request: OpenStream,
    agent: Option<ActorRef<StreamAgent>>,
}

impl AgentLink {
    pub(super) fn new(client: Client, request: OpenStream) -> Self {
        Self { client, request, agent: None }
    }

    /// Sends `message` to the stream's agent, or to a new one if that has stopped or its node is lost.
    pub(super) async fn ask<M: Message<To = StreamAgent> + Clone>(&mut self, message: M) -> Result<M::Reply> {
        let mut tries = 1;
        loop {
            let agent = match self.agent.filter(|agent| self.is_up(agent.peer)) {
                Some(agent) => agent,
                None => self.open().await?,
            };
            self.agent = Some(agent);
            let answer = tokio::select! {
                biased;
                answer = self.client.runtime().address(agent).within(ANSWER).send(message.clone()) => answer,
                () = self.until_lost(agent.peer) => Err(Error::Unreachable { peer: agent.peer, cause: "it is down".to_owned() }),
            };
            match answer {
                Err(error) if error.is_transport() && tries < TRIES => {
                    (self.agent, tries) = (None, tries + 1)
                }
                // What is out of the agent's reach may be in another's: its node may be the one that is cut off.
                Err(Error::Unavailable(_)) if tries < TRIES => {
                    if let Peer::Node(node) = agent.peer {
                        self.client.suspect(node);
                    }
                    (self.agent, tries) = (None, tries + 1);
                }
                answer => return answer,
            }
        }
    }

    /// Tells the agent, if there is one, that the stream has ended. One that does not hear of it stops when idle.
    pub(super) async fn dismiss(&mut self) {
        if let Some(agent) = self.agent.take().filter(|agent| self.is_up(agent.peer)) {
            let _ = self.client.runtime().address(agent).within(OPENING).send(Close).await;
        }
    }

    async fn open(&self) -> Result<ActorRef<StreamAgent>> {
        let mut failure = Error::Unavailable("no node runs a stream control factory".to_owned());
        let candidates = self.client.candidates(|services| services.streams);
        for (tried, node) in candidates.iter().enumerate() {
            let patience = if tried + 1 == candidates.len() { ANSWER / 2 } else { OPENING };
            match self
                .client
                .runtime()
                .address(ActorRef::on(*node))
                .within(patience)
                .send(self.request.clone())
                .await
            {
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
