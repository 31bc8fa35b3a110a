//! How a file or directory server reaches the catalog's leader.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Context, Handler, ResponseFuture};
use cadmus_protocol::messages::names::NameServer;
use cadmus_protocol::{ActorRef, Error, Message, NodeId, Result};
use cadmus_runtime::{Call, Runtime};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::names::{Ask, Query, Routed, Submit};
use crate::raft::election::VoterStatus;
use crate::raft::network::PreVote;
use crate::state::{Command, FromOutcome, Proposal};

/// Outlasts an election, and ends before the client's own deadline.
const DEADLINE: Duration = Duration::from_millis(4200);
/// How long one name server is waited for. Trying again is always safe.
const ATTEMPT: Duration = Duration::from_millis(1500);
/// How long the other name servers are waited for once one has answered.
const STRAGGLE: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(20);

const NO_ANSWER: &str = "no name server answers, so the catalog is out of reach";
const NO_LEADER: &str = "the catalog has no leader: a majority of the name servers must be up and in touch";

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) runtime: Runtime,
    servers: Arc<[NodeId]>,
    /// Where the last request found the leader.
    leader: watch::Sender<Option<NodeId>>,
}

impl Link {
    pub(crate) fn new(runtime: Runtime, own: Option<NodeId>, voters: &[NodeId]) -> Self {
        let servers = own.into_iter().chain(voters.iter().copied().filter(|voter| Some(*voter) != own));
        Self { runtime, servers: servers.collect(), leader: watch::Sender::default() }
    }

    pub(crate) async fn submit<T: FromOutcome>(&self, command: Command) -> Result<T> {
        T::from_outcome(self.route(Submit(Proposal::new(&self.runtime, command))).await?)
    }

    pub(crate) async fn ask<Q: Query>(&self, query: Q) -> Result<Q::Answer> {
        self.route(Ask(query)).await
    }

    async fn route<T, M: Message<To = NameServer, Reply = Routed<T>> + Clone>(
        &self,
        message: M,
    ) -> Result<T> {
        let mut failure = Error::Unavailable(NO_ANSWER.to_owned());
        let attempts = async {
            let mut next = *self.leader.borrow();
            loop {
                let target = match next.take() {
                    Some(leader) => leader,
                    None => self.locate(&mut failure).await,
                };
                match self.runtime.address(ActorRef::on(target)).within(ATTEMPT).send(message.clone()).await {
                    Ok(Routed::Here(answer)) => {
                        self.leader.send_replace(Some(target));
                        return answer;
                    }
                    Ok(Routed::Elsewhere(leader)) => {
                        failure = Error::Unavailable(NO_LEADER.to_owned());
                        next = leader;
                    }
                    Err(error) if !error.is_transport() => return Err(error),
                    Err(_) => {}
                }
                self.leader.send_replace(next);
                sleep(PAUSE).await;
            }
        };
        let outcome = timeout(DEADLINE, attempts).await;
        outcome.unwrap_or(Err(failure))
    }

    /// Waits for a name server that leads or, failing that, the one with the longest log of those that answer.
    ///
    /// One that has stopped leaves its reason in `failure`.
    async fn locate(&self, failure: &mut Error) -> NodeId {
        loop {
            let ask =
                |server: &NodeId| self.runtime.address(ActorRef::on(*server)).within(ATTEMPT).send(PreVote);
            let mut asked: FuturesUnordered<_> = self.servers.iter().map(ask).collect();
            let mut best = None;
            let mut deadline = Instant::now() + ATTEMPT;
            while let Ok(Some(answer)) = timeout_at(deadline, asked.next()).await {
                let VoterStatus { voter, leader, last_log, .. } = match answer {
                    Ok(status) => status,
                    Err(error) if error.is_transport() => continue,
                    Err(error) => {
                        *failure = error;
                        continue;
                    }
                };
                if leader == Some(voter.node()) {
                    return voter.node();
                }
                best = best.max(Some((last_log, voter.node())));
                deadline = deadline.min(Instant::now() + STRAGGLE);
            }
            match best {
                Some((_, server)) => return server,
                None => sleep(PAUSE).await,
            }
        }
    }
}

/// A request that is carried out with nothing but a [`Link`].
pub(crate) trait CatalogRequest: Message {
    fn run(self, link: Link) -> impl Future<Output = Result<Self::Reply>>;
}

/// The actor behind a file server and behind a directory server.
pub(crate) struct CatalogFrontend(pub(crate) Link);

impl Actor for CatalogFrontend {
    type Context = Context<Self>;
}

impl<M: CatalogRequest> Handler<Call<M>> for CatalogFrontend {
    type Result = ResponseFuture<Result<M::Reply>>;

    fn handle(&mut self, call: Call<M>, _: &mut Context<Self>) -> Self::Result {
        call.answer(|request, _| request.run(self.0.clone()))
    }
}

/// Starts a supervised [`CatalogFrontend`] as the node's one server of a kind, with what it does for each message.
macro_rules! frontend {
    ($($message:ty: |$request:pat_param, $link:ident| $work:expr,)*) => {
        $(impl $crate::link::CatalogRequest for $message {
            async fn run(self, $link: $crate::link::Link) -> cadmus_protocol::Result<Self::Reply> {
                let $request = self;
                $work.await
            }
        })*

        pub(crate) fn start(link: &$crate::link::Link) -> cadmus_protocol::Result<()> {
            let own = link.clone();
            let actor = link.runtime.supervise(cadmus_runtime::Place::Control, move |_| $crate::link::CatalogFrontend(own.clone()));
            link.runtime.expose(cadmus_protocol::ActorId::SOLE, &actor)$(.takes::<$message>())*.register()?.keep();
            Ok(())
        }
    };
}
pub(crate) use frontend;
