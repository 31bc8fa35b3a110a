//! How a file or directory server reaches the catalog's leader.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use actix::{Actor, Context, Handler, ResponseFuture};
use cadmus_protocol::messages::names::NameServer;
use cadmus_protocol::{ActorRef, Error, Message, NodeId, Result};
use cadmus_runtime::{Call, Runtime};
use tokio::time::{Instant, sleep};

use crate::lock;
use crate::names::{Ask, Query, Routed, Submit};
use crate::state::{Command, FromOutcome, Proposal};

/// Outlasts an election, and ends before the client's own deadline.
const DEADLINE: Duration = Duration::from_millis(4200);
/// How long one name server is waited for. Trying again is always safe.
const ATTEMPT: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(40);

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) runtime: Runtime,
    /// This node's own name server comes first.
    servers: Arc<[NodeId]>,
    leader: Arc<Mutex<Option<NodeId>>>,
}

impl Link {
    pub(crate) fn new(runtime: Runtime, own: Option<NodeId>, voters: &[NodeId]) -> Self {
        let servers = own.into_iter().chain(voters.iter().copied().filter(|voter| Some(*voter) != own));
        Self { runtime, servers: servers.collect(), leader: Arc::default() }
    }

    pub(crate) async fn submit<T: FromOutcome>(&self, command: Command) -> Result<T> {
        let proposal = Proposal { now: self.runtime.wall_time(), random: self.runtime.random(), command };
        T::from_outcome(self.route(Submit(proposal)).await?)
    }

    pub(crate) async fn ask<Q: Query>(&self, query: Q) -> Result<Q::Answer> {
        self.route(Ask(query)).await
    }

    async fn route<T, M: Message<To = NameServer, Reply = Routed<T>> + Clone>(
        &self,
        message: M,
    ) -> Result<T> {
        let deadline = Instant::now() + DEADLINE;
        let mut guides = self.servers.iter().copied().cycle().peekable();
        let mut leader = *lock(&self.leader);
        let mut failure = "no name server answers, so the catalog is out of reach";
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
            && let Some(target) = leader.or(guides.peek().copied())
        {
            let address = self.runtime.address(ActorRef::on(target)).within(left.min(ATTEMPT));
            // A guide is kept for as long as it expects a leader.
            let (next, is_lost) = match address.send(message.clone()).await {
                Ok(Routed::Here(answer)) => {
                    *lock(&self.leader) = Some(target);
                    return answer;
                }
                Ok(Routed::Elsewhere(next)) => {
                    failure =
                        "the catalog has no leader: a majority of the name servers must be up and in touch";
                    (next, false)
                }
                Ok(Routed::NoMajority) => {
                    failure = "the catalog has no majority: more than half of the name servers must be up and in touch";
                    (None, true)
                }
                Err(error) if error.is_transport() => (None, true),
                Err(error) => return Err(error),
            };
            if is_lost && leader.is_none() {
                guides.next();
            }
            if next.is_none() || leader.is_some() {
                sleep(PAUSE).await;
            }
            leader = next;
            *lock(&self.leader) = next;
        }
        Err(Error::Unavailable(failure.to_owned()))
    }
}

/// A request that is carried out with nothing but a [`Link`].
pub(crate) trait Errand: Message {
    fn run(self, link: Link) -> impl Future<Output = Result<Self::Reply>>;
}

/// The actor behind a file server and behind a directory server.
pub(crate) struct Clerk(pub(crate) Link);

impl Actor for Clerk {
    type Context = Context<Self>;
}

impl<M: Errand> Handler<Call<M>> for Clerk {
    type Result = ResponseFuture<Result<M::Reply>>;

    fn handle(&mut self, call: Call<M>, _: &mut Context<Self>) -> Self::Result {
        call.answer(|errand, _| errand.run(self.0.clone()))
    }
}

/// Starts a supervised [`Clerk`] as the node's one server of a kind, with what it does for each message.
macro_rules! clerk {
    ($($message:ty: |$errand:pat_param, $link:ident| $work:expr,)*) => {
        $(impl $crate::link::Errand for $message {
            async fn run(self, $link: $crate::link::Link) -> cadmus_protocol::Result<Self::Reply> {
                let $errand = self;
                $work.await
            }
        })*

        pub(crate) fn start(link: &$crate::link::Link) -> cadmus_protocol::Result<()> {
            let own = link.clone();
            let actor = link.runtime.supervise(cadmus_runtime::Place::Control, move |_| $crate::link::Clerk(own.clone()));
            link.runtime.expose(cadmus_protocol::ActorId::SOLE, &actor)$(.takes::<$message>())*.register()?.keep();
            Ok(())
        }
    };
}
pub(crate) use clerk;
