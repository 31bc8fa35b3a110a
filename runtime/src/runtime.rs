//! The handle through which a process takes part in a cluster.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use actix::dev::channel::{AddressReceiver, channel};
use actix::{Actor, Addr, Context};
use cadmus_protocol::{
    ActorId, BitRate, Capabilities, ClientId, Component, NodeId, Peer, Result, Role, UnixTime,
};

use crate::executor::{Executor, Executors};
use crate::host::Threading;
use crate::registry::Registry;
use crate::transport::{Transport, capabilities};
use crate::{Clock, Exposure, Host, Place, RuntimeConfig, StartError, Workers, clock, supervisor};

/// actix's own default. It slows only those who wait on a plain `Addr`.
const MAILBOX: usize = 16;
/// How long a shutdown waits for a thread that is busy.
const STOP_WAIT: Duration = Duration::from_secs(2);

/// The actors, connections and clock of one node or client. It runs until [`shutdown`](Self::shutdown).
#[derive(Clone)]
pub struct Runtime(Arc<Shared>);

struct Shared {
    peer: Peer,
    role: Role,
    host: Host,
    clock: Clock,
    executors: Executors,
    registry: Arc<Registry>,
    transport: Arc<Transport>,
}

impl Runtime {
    /// Opens the socket and starts to seek the cluster time. It must be called inside an actix system or a
    /// `LocalSet`, and does not wait for any other node.
    pub async fn start(config: RuntimeConfig, host: Host) -> Result<Self, StartError> {
        let executors = match host.threading {
            Threading::Dedicated => Executors::threads().map_err(StartError::setup)?,
            Threading::Shared => Executors::here(),
        };
        let role = config.credentials.role();
        let instance = host.platform.random();
        let peer = config.credentials.node().map_or(Peer::Client(ClientId(instance)), Peer::Node);
        let network = executors.network.clone();
        let registry = Arc::new(Registry::new(peer, network.clone()));
        let clock = Clock::new(Arc::clone(&host.platform));
        clock::serve(&registry, clock.clone());
        capabilities::serve(&registry, config.capabilities);
        let transport = Transport::start(config, instance, &host, network, Arc::clone(&registry)).await?;
        let runtime = Self(Arc::new(Shared { peer, role, host, clock, executors, registry, transport }));
        clock::follow(&runtime);
        Ok(runtime)
    }

    /// This process, as others address it.
    pub fn peer(&self) -> Peer {
        self.0.peer
    }

    /// The role in its certificate.
    pub fn role(&self) -> Role {
        self.0.role
    }

    /// The address on which it listens, if it was given one.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.0.transport.listening()
    }

    /// The cluster time.
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// The machine that it runs on.
    pub fn host(&self) -> &Host {
        &self.0.host
    }

    /// A random number, which in a simulation follows from the seed.
    pub fn random(&self) -> u64 {
        self.0.host.platform.random()
    }

    /// This machine's wall clock.
    pub fn wall_time(&self) -> UnixTime {
        UnixTime(self.0.host.platform.wall().as_secs())
    }

    /// A pool for blocking work, which in a simulation runs it inline.
    pub fn workers(&self, name: &str, threads: usize) -> Workers {
        if self.0.host.platform.is_simulated() { Workers::inline() } else { Workers::threads(name, threads) }
    }

    /// Notes where `node` listens.
    pub fn learn(&self, node: NodeId, address: SocketAddr) {
        self.0.transport.learn(node, address);
    }

    /// The nodes whose addresses are known, in order.
    pub fn known_nodes(&self) -> Vec<NodeId> {
        self.0.transport.known_nodes()
    }

    /// Makes sure of a connection to `node`, over which it can also send to this process.
    ///
    /// It fails within 2 s, and within a quarter of a second if the node was already known to be out of reach.
    pub async fn connect(&self, node: NodeId) -> Result<()> {
        if self.peer() != Peer::Node(node) {
            self.0.transport.link(Peer::Node(node)).await?;
        }
        Ok(())
    }

    /// What `peer` understands. A handler asks before it replies with anything that an older release cannot decode.
    ///
    /// The answer is kept for as long as the connection lasts. The caller sets any deadline.
    pub async fn capabilities(&self, peer: Peer) -> Result<Capabilities> {
        self.0.transport.capabilities(peer).await
    }

    /// Closes the connections of these certificates and refuses them from now on, as well as any revoked before.
    pub fn revoke(&self, serials: BTreeSet<u64>) {
        self.0.transport.revoke(serials);
    }

    /// Tells the runtime how fast this node's link is, so that the replies to one client take only a small part of it.
    pub fn set_link_rate(&self, link: BitRate) {
        self.0.transport.set_link_rate(link);
    }

    /// Runs the future that `task` makes in `place`.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        place: Place,
        task: impl FnOnce() -> F + Send + 'static,
    ) {
        self.0.executors.spawn(place, task);
    }

    /// Runs the actor that `make` gives in `place`, until it stops or panics.
    pub fn start_actor<A: Actor<Context = Context<A>>>(
        &self,
        place: Place,
        make: impl FnOnce(&mut Context<A>) -> A + Send + 'static,
    ) -> Addr<A> {
        self.with_mailbox(place, |mailbox| {
            let mut context = Context::with_receiver(mailbox);
            let actor = make(&mut context);
            context.into_future(actor)
        })
    }

    /// Runs an actor in `place`, and makes it anew at the same address whenever it stops or panics.
    ///
    /// Messages in the mailbox wait for the new one. The pause before it grows from 10 ms to 2 s while it keeps
    /// failing. Dropping its addresses does not stop it, but it is not made again once none is left.
    pub fn supervise<A: Actor<Context = Context<A>>>(
        &self,
        place: Place,
        make: impl FnMut(&mut Context<A>) -> A + Send + 'static,
    ) -> Addr<A> {
        self.with_mailbox(place, |mailbox| supervisor::supervise(mailbox, make))
    }

    fn with_mailbox<A: Actor, F: Future<Output = ()> + 'static>(
        &self,
        place: Place,
        run: impl FnOnce(AddressReceiver<A>) -> F + Send + 'static,
    ) -> Addr<A> {
        let (sender, mailbox) = channel(MAILBOX);
        self.spawn(place, || run(mailbox));
        Addr::new(sender)
    }

    /// Begins to expose `actor` to the cluster as the `C` with this id.
    pub fn expose<C: Component, A: Actor>(&self, id: ActorId, actor: &Addr<A>) -> Exposure<C, A> {
        Exposure::new(Arc::clone(&self.0.registry), id, actor.clone())
    }

    /// Tells every peer that this process is leaving, frees the port, and drops all actors and tasks.
    pub async fn shutdown(&self) {
        self.0.transport.close().await;
        self.0.registry.clear();
        if tokio::time::timeout(STOP_WAIT, self.0.executors.stop()).await.is_err() {
            tracing::warn!("a thread is still busy after shutdown");
        }
    }

    pub(crate) fn network(&self) -> &Executor {
        &self.0.executors.network
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.0.registry
    }

    pub(crate) fn transport(&self) -> &Arc<Transport> {
        &self.0.transport
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Runtime").field(&self.0.peer).finish()
    }
}
