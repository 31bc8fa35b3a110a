//! Raft's messages between name servers. Each names the store that it is meant for.

use std::time::Duration;

use cadmus_protocol::messages::names::NameServer;
use cadmus_protocol::{ActorRef, Capabilities, Message, message};
use cadmus_runtime::Runtime;
use openraft::error::{InstallSnapshotError, NetworkError, RPCError, RaftError, RemoteError};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory};
use serde::{Deserialize, Serialize};

use super::election::VoterStatus;
use super::executor::PATIENCE;
use super::{Types, Voter, version_of};

/// The last part of a snapshot is answered only once the whole is installed.
pub(super) const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(30);
/// openraft tries again at once after a failure, so a failure takes at least this long.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize)]
pub(crate) struct AppendEntries(pub(crate) Voter, pub(crate) AppendEntriesRequest<Types>);
message!(900: AppendEntries => NameServer, AppendEntriesResponse<Voter>, NODES {
    fn needs(&self) -> Capabilities {
        version_of(&self.1.entries).needs()
    }
});

#[derive(Serialize, Deserialize)]
pub(crate) struct RequestVote(pub(crate) Voter, pub(crate) VoteRequest<Voter>);
message!(901: RequestVote => NameServer, VoteResponse<Voter>, NODES);

#[derive(Serialize, Deserialize)]
pub(crate) struct InstallSnapshot(pub(crate) Voter, pub(crate) InstallSnapshotRequest<Types>);
message!(902: InstallSnapshot => NameServer, Result<InstallSnapshotResponse<Voter>, RaftError<Voter, InstallSnapshotError>>, NODES);

/// Asks a name server where it stands. It changes nothing.
#[derive(Serialize, Deserialize)]
pub(crate) struct PreVote;
message!(903: PreVote => NameServer, VoterStatus, NODES);

/// Asks the leader to bring the sender a step nearer to being a voter.
#[derive(Serialize, Deserialize)]
pub(crate) struct Join(pub(crate) Voter);
message!(904: Join => NameServer, (), NODES);

/// Tells a voter that the leader is leaving and that it should stand at once.
#[derive(Serialize, Deserialize)]
pub(crate) struct TakeOver;
message!(905: TakeOver => NameServer, (), NODES);

pub(super) struct Network(pub(super) Runtime);

pub(super) struct RaftPeer {
    runtime: Runtime,
    to: Voter,
}

type Sent<T, E = RaftError<Voter>> = Result<T, RPCError<Voter, EmptyNode, E>>;

impl RaftNetworkFactory<Types> for Network {
    type Network = RaftPeer;

    async fn new_client(&mut self, to: Voter, _: &EmptyNode) -> RaftPeer {
        RaftPeer { runtime: self.0.clone(), to }
    }
}

impl RaftPeer {
    async fn send<M: Message<To = NameServer>>(
        &self,
        message: M,
        within: Duration,
    ) -> Result<M::Reply, NetworkError> {
        let retry = tokio::time::sleep(RETRY_PAUSE);
        match self.runtime.address(ActorRef::on(self.to.node())).within(within).send(message).await {
            Ok(reply) => Ok(reply),
            Err(error) => {
                retry.await;
                Err(NetworkError::new(&error))
            }
        }
    }
}

impl RaftNetwork<Types> for RaftPeer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<Voter>> {
        Ok(self.send(AppendEntries(self.to, request), PATIENCE).await?)
    }

    async fn vote(&mut self, request: VoteRequest<Voter>, _: RPCOption) -> Sent<VoteResponse<Voter>> {
        Ok(self.send(RequestVote(self.to, request), PATIENCE).await?)
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<Voter>, RaftError<Voter, InstallSnapshotError>> {
        let within = if request.done { SNAPSHOT_PATIENCE } else { 2 * PATIENCE };
        let reply = self.send(InstallSnapshot(self.to, request), within).await?;
        reply.map_err(|error| RemoteError::new(self.to, error).into())
    }
}
