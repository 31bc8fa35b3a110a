//! Assembles the actors that a [`NodeConfig`] names into a running node.

mod activity;
mod calibration;
mod disks;
mod error;
mod peers;
mod quota;
mod readiness;
mod record;
mod reload;
mod salvage;
mod state;
mod warnings;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use cadmus_catalog::{Catalog, CatalogConfig, Membership};
use cadmus_client::Client;
use cadmus_gateway::{Gateway, GatewayConfig};
use cadmus_protocol::{NodeInfo, NodeState};
use cadmus_runtime::{CycleClock, Host, Runtime, RuntimeConfig};
pub use cadmus_storage::Salvage;
use cadmus_storage::{DiskConfig, StorageNode, Volume};
use cadmus_stream::StartLimit;
use tokio::time::timeout;

pub use calibration::{Calibration, calibrate};
pub use error::NodeError;
use readiness::Readiness;
pub use salvage::salvage;
use state::StateFolder;

use crate::config::{GatewaySettings, NodeConfig, SecretFiles};

/// The longest that storage servers may take to send what they have read.
const DRAIN: Duration = Duration::from_secs(6);
/// The longest that each other step of stopping may take.
const STOP_STEP: Duration = Duration::from_secs(3);

/// A running member of a cluster. It runs until [`Node::stop`] or the end of the process.
pub struct Node {
    runtime: Runtime,
    core: Core,
    gateway: Option<Gateway>,
    secret_files: SecretFiles,
    _state: Arc<StateFolder>,
}

impl Node {
    /// Starts the node inside an actix system or on a simulated machine. It does not wait for other nodes.
    pub async fn start(config: NodeConfig, host: Host) -> Result<Self, NodeError> {
        Self::start_with_condition(config, host, || Ok(())).await
    }

    /// Starts a node whose `/healthz` also needs `condition` to hold.
    pub async fn start_with_condition(
        config: NodeConfig,
        host: Host,
        condition: impl Fn() -> crate::Result<()> + Send + Sync + 'static,
    ) -> Result<Self, NodeError> {
        // Both ports are bound before anything is written, so that a port in use leaves nothing behind.
        let http = config
            .gateway
            .clone()
            .map(|settings| Ok::<_, NodeError>((bind(settings.listen)?, settings)))
            .transpose()?;
        let credentials = config.credentials.clone();
        let listen = Some(config.listen);
        let runtime =
            Runtime::start(RuntimeConfig::new(credentials, listen, peers::addresses(&config).await?), host)
                .await?;
        let assemble = async {
            peers::follow_names(&runtime, &config);
            let mut state = StateFolder::open(&config)?;
            let core = Core::start(&runtime, &config, &mut state).await?;
            let gateway = http.map(|(listener, settings)| {
                core.start_gateway(listener, settings, &config, &state, condition)
            });
            let gateway = gateway.transpose()?;
            let state = Arc::new(state);
            if !runtime.host().is_simulated() {
                warnings::log(&config, runtime.host(), &core.volumes);
                quota::follow(&runtime, &config, core.storage.clone());
                calibration::maintain(&core.client, &config, &state, &core.volumes, &core.storage)?;
            }
            let secret_files =
                config.gateway.as_ref().map(|settings| settings.secret_files.clone()).unwrap_or_default();
            Ok(Self { runtime: runtime.clone(), gateway, secret_files, core, _state: state })
        };
        let started = assemble.await;
        if started.is_err() {
            runtime.shutdown().await;
        }
        started
    }

    /// Its runtime, through which any actor can be reached.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// A client inside the node.
    pub fn client(&self) -> &Client {
        &self.core.client
    }

    /// Its volumes, in the order of its config, for tests to damage.
    #[doc(hidden)]
    pub fn volumes(&self) -> &[Volume] {
        &self.core.volumes
    }

    /// Whether it can store and play, or else what it is waiting for.
    pub fn readiness(&self) -> crate::Result<()> {
        self.core.readiness.check()
    }

    /// Waits until it can store and play, and logs what holds it up for long.
    pub async fn ready(&self) {
        self.core.readiness.wait().await;
    }

    /// Leaves the cluster, hands over its viewers, its streams and any lead of the catalog, and stops, all in bounded time.
    pub async fn stop(self) {
        let Core { membership, storage, catalog, readiness, .. } = &self.core;
        readiness.withdraw();
        if let Some(gateway) = &self.gateway {
            tokio::join!(
                biased;
                bounded("ending recordings", DRAIN, gateway.end_recordings()),
                bounded("handing over viewers", DRAIN, gateway.hand_over()),
            );
        }
        bounded("leaving the cluster", STOP_STEP, membership.leave()).await;
        tokio::join!(
            biased;
            bounded("handing over streams", DRAIN, storage.hand_over()),
            bounded("handing over the catalog", STOP_STEP, catalog.hand_over()),
        );
        if let Some(gateway) = self.gateway {
            bounded("stopping the gateway", STOP_STEP, gateway.stop()).await;
        }
        bounded("closing connections", STOP_STEP, self.runtime.shutdown()).await;
    }
}

/// Every component but the gateway.
struct Core {
    volumes: Vec<Volume>,
    storage: StorageNode,
    catalog: Catalog,
    membership: Membership,
    client: Client,
    readiness: Readiness,
}

impl Core {
    async fn start(
        runtime: &Runtime,
        config: &NodeConfig,
        state: &mut StateFolder,
    ) -> Result<Self, NodeError> {
        let volumes =
            disks::open(config, state, |name, threads| runtime.workers(name, threads), || runtime.random())
                .await?;
        let (cpu, profiles) = calibration::profiles(config, state, &volumes).await?;
        let mut disks = Vec::new();
        for ((settings, volume), profile) in config.disks.iter().zip(&volumes).zip(profiles) {
            disks.push(DiskConfig {
                volume: volume.clone(),
                profile,
                k_buffer: settings.buffer,
                share: settings.share,
            });
        }
        disks::remember(&volumes, state)?;
        let budgets = cadmus_storage::StorageConfig {
            resources: cadmus_storage::NodeResources {
                cycle: config.cycle,
                link: config.link_rate,
                cpu,
                cores: config.cores,
                reserves: config.reserves,
                gateway_buffer: config.gateway_buffer,
                order: config.disk_order,
            },
            cache: config.cache,
            pause_timeout: config.pause_timeout,
            overbook: config.overbook,
            send_slots: config.send_slots,
            disks,
        };
        let storage = StorageNode::start(runtime, &CycleClock::start(runtime, config.cycle), budgets)?;

        let catalog = CatalogConfig {
            dir: state.catalog(),
            voters: config.name_servers.clone(),
            cycle: config.cycle,
            names: config.names,
            files: config.files,
        };
        let catalog = Catalog::start(runtime, catalog).await?;
        let client = Client::attach(runtime);
        if config.names {
            cadmus_repair::start(&client, config.repair)?;
            cadmus_stream::start_cluster_admission(runtime)?;
        }
        if config.streams {
            cadmus_stream::start_factory(runtime, client.clone(), StartLimit(config.max_start_wait))?;
        }
        // The node announces itself last, when all that it announces is running.
        let membership = Membership::start(
            runtime,
            config.name_servers.clone(),
            config.cycle,
            report(config, storage.clone()),
        );
        let readiness = Readiness::start(config, client.clone(), catalog.clone(), membership.clone());
        Ok(Self { volumes, storage, catalog, membership, client, readiness })
    }

    fn start_gateway(
        &self,
        listener: TcpListener,
        settings: GatewaySettings,
        config: &NodeConfig,
        state: &StateFolder,
        condition: impl Fn() -> crate::Result<()> + Send + Sync + 'static,
    ) -> Result<Gateway, NodeError> {
        let GatewaySettings { token, tls, public, cors_origins, allowed_hosts, .. } = settings;
        let readiness = self.readiness.clone();
        let ready = Arc::new(move || readiness.check().and_then(|()| condition()));
        let config = GatewayConfig {
            token,
            tls,
            public,
            cors_origins,
            allowed_hosts,
            trusted_proxies: settings.trusted_proxies,
            url: settings.url,
            takeover_reserve: config.takeover_reserve,
            links: config.links.clone(),
            spool_dir: state.spool()?,
            ready,
        };
        Ok(Gateway::start(self.client.clone(), listener, config)?)
    }
}

/// What the node says of itself in each heartbeat.
fn report(config: &NodeConfig, storage: StorageNode) -> impl Fn() -> NodeInfo + Send + Sync + 'static {
    let id = config.id;
    let name = config.name.clone();
    let address = config.advertise;
    let services = config.services();
    move || NodeInfo {
        id,
        name: name.clone(),
        address,
        state: NodeState::Up,
        services,
        disks: storage.disks(),
    }
}

fn bind(address: SocketAddr) -> Result<TcpListener, NodeError> {
    TcpListener::bind(address).map_err(|cause| NodeError::Listen { address, cause })
}

async fn bounded(step: &str, limit: Duration, work: impl Future<Output = ()>) {
    if timeout(limit, work).await.is_err() {
        tracing::warn!("gave up {step}, which took too long");
    }
}
