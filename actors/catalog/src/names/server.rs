//! The name server's actor.

use std::rc::Rc;

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, ResponseFuture, WrapFuture};
use cadmus_protocol::messages::directory::{List, Lookup, Search, Summarise};
use cadmus_protocol::messages::files::KeepDraft;
use cadmus_protocol::messages::names::{
    GetClusterMap, GetClusterVersion, Heartbeat, NameServer, RaiseClusterVersion,
};
use cadmus_protocol::messages::repair::{FindOwner, FindStrays, GetEdits, ListRecords, ListRevoked};
use cadmus_protocol::{ActorId, Error, Message, Peer, Result, message};
use cadmus_runtime::{Call, Caller, Place, Runtime};
use openraft::raft::AppendEntriesResponse;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::audit::GetDigest;
use super::replica::RaftHandle;
use super::{
    Ask, CheckForgettable, GetCandidates, Query, Replica, Routed, audit, collector, election, leader_tasks,
};
use crate::CatalogConfig;
use crate::raft::network::{AppendEntries, InstallSnapshot, Join, PreVote, RequestVote, TakeOver};
use crate::raft::{Voter, stopped};
use crate::state::{Outcome, Proposal};

/// Asks the leader to commit a transaction.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Submit(pub(crate) Proposal);
message!(910: Submit => NameServer, Routed<Outcome>, NODES);

/// Large, since requests that wait for a majority must not crowd out the messages that would give one.
const CAPACITY: usize = 16_384;

/// Stops standing for election and, if this server leads, has another take over.
pub(super) struct HandOver;

impl actix::Message for HandOver {
    type Result = ();
}

/// `current` gives a blank Raft whenever one has proved damaged.
pub(super) fn start(
    runtime: &Runtime,
    config: CatalogConfig,
    current: watch::Receiver<RaftHandle>,
) -> Result<Addr<NameActor>> {
    let own = runtime.clone();
    let actor = runtime.supervise(Place::Control, move |_| {
        let mut current = current.clone();
        let replica = Rc::new(Replica::new(own.clone(), &config, current.borrow_and_update().clone()));
        NameActor { config: config.clone(), current, replica }
    });
    runtime
        .expose(ActorId::SOLE, &actor)
        .capacity(CAPACITY)
        .takes::<Heartbeat>()
        .takes::<GetClusterMap>()
        .takes::<GetClusterVersion>()
        .takes::<RaiseClusterVersion>()
        .takes::<AppendEntries>()
        .takes::<RequestVote>()
        .takes::<InstallSnapshot>()
        .takes::<PreVote>()
        .takes::<Join>()
        .takes::<TakeOver>()
        .takes::<GetDigest>()
        .takes::<Submit>()
        .takes::<Ask<Lookup>>()
        .takes::<Ask<List>>()
        .takes::<Ask<Search>>()
        .takes::<Ask<Summarise>>()
        .takes::<Ask<KeepDraft>>()
        .takes::<Ask<GetCandidates>>()
        .takes::<Ask<CheckForgettable>>()
        .takes::<Ask<ListRecords>>()
        .takes::<Ask<FindOwner>>()
        .takes::<Ask<FindStrays>>()
        .takes::<Ask<GetEdits>>()
        .takes::<Ask<ListRevoked>>()
        .register()?
        .keep();
    Ok(actor)
}

pub(super) struct NameActor {
    config: CatalogConfig,
    current: watch::Receiver<RaftHandle>,
    replica: Rc<Replica>,
}

impl Actor for NameActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.start_duties(context);
    }
}

impl NameActor {
    /// Does the endless duties of this replica, and then those of each that takes its place.
    fn start_duties(&self, context: &mut Context<Self>) {
        let mut current = self.current.clone();
        let replica = self.replica.clone();
        let until_replaced = async move {
            tokio::select! {
                biased;
                Ok(()) = current.changed() => {}
                () = election::watch(&replica) => {}
                () = election::seek_leader(&replica) => {}
                () = leader_tasks::run(&replica) => {}
                () = collector::run(&replica) => {}
                () = audit::run(&replica) => {}
            }
        };
        context.spawn(until_replaced.into_actor(self).map(|(), actor, context| {
            let handle = actor.current.borrow_and_update().clone();
            let blank = Replica::new(actor.replica.runtime.clone(), &actor.config, handle);
            blank.liveness.swap(&actor.replica.liveness);
            actor.replica = Rc::new(blank);
            actor.start_duties(context);
        }));
    }
}

impl Handler<HandOver> for NameActor {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: HandOver, _: &mut Context<Self>) -> Self::Result {
        let replica = self.replica.clone();
        Box::pin(async move { replica.hand_over().await })
    }
}

trait Request: Message<To = NameServer> {
    fn serve(self, replica: &Replica, from: Caller) -> impl Future<Output = Result<Self::Reply>>;
}

impl<M: Request> Handler<Call<M>> for NameActor {
    type Result = ResponseFuture<Result<M::Reply>>;

    fn handle(&mut self, call: Call<M>, _: &mut Context<Self>) -> Self::Result {
        let replica = self.replica.clone();
        call.answer(async move |request, from| request.serve(&replica, from).await)
    }
}

impl Request for Heartbeat {
    async fn serve(self, replica: &Replica, from: Caller) -> Result<Self::Reply> {
        if from.peer != Peer::Node(self.node.id) {
            return Err(Error::Invalid(format!("{} cannot report for {}", from.peer, self.node.id)));
        }
        let node = self.node.id;
        let address = self.node.address;
        replica.hear(self)?;
        replica.runtime.learn(node, address);
        Ok(replica.map())
    }
}

impl Request for GetClusterMap {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        Ok(replica.map())
    }
}

impl Request for Submit {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        Ok(replica.write(self.0).await)
    }
}

impl Request for GetClusterVersion {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        Ok(replica.view(|state, _| state.version()))
    }
}

impl Request for RaiseClusterVersion {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<()> {
        replica.require_version(self.to).await
    }
}

impl<Q: Query> Request for Ask<Q> {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        Ok(replica.read(Q::MAY_BE_STALE, self.0.answer(replica)).await)
    }
}

/// Refuses what was meant for a store that this node no longer has.
fn check_addressee(replica: &Replica, to: Voter) -> Result<()> {
    if to != replica.voter {
        return Err(Error::Unavailable(format!("{} has lost the log of the voter {to}", replica.node())));
    }
    Ok(())
}

impl Request for AppendEntries {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        check_addressee(replica, self.0)?;
        let leader = self.1.vote.leader_id.node_id.node();
        let reply = replica.raft.append_entries(self.1).await.map_err(stopped)?;
        if !matches!(reply, AppendEntriesResponse::HigherVote(_)) {
            replica.follow(leader);
        }
        Ok(reply)
    }
}

impl Request for RequestVote {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        check_addressee(replica, self.0)?;
        let reply = replica.raft.vote(self.1).await.map_err(stopped)?;
        if reply.vote_granted {
            replica.contact.borrow_mut().voted = Some(Instant::now());
        }
        Ok(reply)
    }
}

impl Request for InstallSnapshot {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        check_addressee(replica, self.0)?;
        Ok(replica.raft.install_snapshot(self.1).await)
    }
}

impl Request for PreVote {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        replica.raft.metrics().borrow().running_state.clone().map_err(stopped)?;
        Ok(replica.status())
    }
}

impl Request for GetDigest {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<Self::Reply> {
        check_addressee(replica, self.to)?;
        let _ = timeout(audit::CATCH_UP_TIME, replica.applied.reach(Some(self.index))).await;
        Ok(replica.applied.borrow().digest_after(self.index))
    }
}

impl Request for Join {
    async fn serve(self, replica: &Replica, from: Caller) -> Result<()> {
        if from.peer != Peer::Node(self.0.node()) {
            return Err(Error::Invalid(format!("{} cannot join as {}", from.peer, self.0.node())));
        }
        leader_tasks::admit(replica, self.0).await
    }
}

impl Request for TakeOver {
    async fn serve(self, replica: &Replica, _: Caller) -> Result<()> {
        if replica.contact.borrow().retiring {
            return Err(Error::Unavailable(format!("{} is shutting down too", replica.node())));
        }
        replica.raft.trigger().elect().await.map_err(stopped)
    }
}
