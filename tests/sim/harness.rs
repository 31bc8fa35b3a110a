//! Starts real nodes on simulated machines, with their volumes in a temporary folder.
//!
//! Nodes are numbered from 1, and a test's own code runs outside every machine. `CADMUS_LOG=debug` shows more logs.

#[path = "../common/content.rs"]
mod content;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use cadmus::config::{DiskSettings, Hardware, NodeConfig};
use cadmus::node::NodeError;
use cadmus::protocol::messages::storage::Urgency;
use cadmus::protocol::{BitRate, ByteSize, DiskNo, NodeId, Role};
use cadmus::runtime::sim::{self, Machine, World};
use cadmus::runtime::{Authority, Runtime, RuntimeConfig};
use cadmus::{Client, Entry, Node, ObjectPath, PlayOptions, PlayReport, PutOptions};
use cadmus_storage::{CpuProfile, DiskModel, Volume};
pub use content::{assert_same, content};
use tokio::time::{sleep, timeout};
use tracing_subscriber::EnvFilter;

/// The virtual time for which the harness waits for anything.
const PATIENCE: Duration = Duration::from_secs(120);
const PORT: u16 = 7400;

/// Parses a path.
pub fn path(text: &str) -> ObjectPath {
    text.parse().unwrap()
}

/// The seeds of a long run: those that `CADMUS_SEEDS` names, such as `100..200`, or else the `usual` ones.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("CADMUS_SEEDS") else { return usual };
    let (first, end) = range.split_once("..").expect("CADMUS_SEEDS is a range, such as 100..200");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Polls, on virtual time, until `probe` gives a value.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match probe().await {
                Some(value) => return value,
                None => sleep(Duration::from_millis(50)).await,
            }
        }
    };
    timeout(PATIENCE, poll).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Describes a cluster. Each node has one emulated `hdd` of 1 GiB, the default CPU profile and no limit on its
/// link, and the name servers are those that `cadmus init` would pick.
pub struct Builder {
    nodes: u32,
    disks: u16,
    adjustments: Vec<Adjustment>,
}

type Adjustment = Box<dyn Fn(&mut NodeConfig)>;

impl Builder {
    /// Gives each node `count` disks.
    pub fn disks(self, count: u16) -> Self {
        Self { disks: count, ..self }
    }

    /// Sets the model of every disk.
    pub fn emulate(self, model: DiskModel) -> Self {
        self.configure(move |config| config.disks.iter_mut().for_each(|disk| disk.emulate = Some(model)))
    }

    /// Sets the cycle length, such as `250ms`.
    pub fn cycle(self, length: &str) -> Self {
        let length = length.parse().unwrap();
        self.configure(move |config| config.cycle = length)
    }

    /// Sets the speed of every node's link.
    pub fn link(self, rate: BitRate) -> Self {
        self.configure(move |config| config.link_rate = Some(rate))
    }

    /// Changes each node's config, after earlier changes. Its machine's link is shaped to its `link_rate`.
    pub fn configure(mut self, adjust: impl Fn(&mut NodeConfig) + 'static) -> Self {
        self.adjustments.push(Box::new(adjust));
        self
    }

    /// Starts the cluster in a new world, waits until every node is ready, and runs `scenario`.
    pub fn run<T>(self, seed: u64, scenario: impl AsyncFnOnce(&Cluster) -> T) -> T {
        let _ = tracing_subscriber::fmt()
            .with_env_filter(
                EnvFilter::try_from_env("CADMUS_LOG").unwrap_or_else(|_| EnvFilter::new("warn,openraft=off")),
            )
            .with_test_writer()
            .try_init();
        // Syncs take real time and no virtual time, so a folder in memory is only faster.
        let in_memory = Path::new("/dev/shm");
        let has_room =
            rustix::fs::statvfs(in_memory).is_ok_and(|space| space.f_bavail * space.f_frsize > 4 << 30);
        let folder = if has_room { tempfile::tempdir_in(in_memory) } else { tempfile::tempdir() }.unwrap();
        let root = folder.path().to_owned();
        sim::run(seed, async |world| {
            let cluster = Cluster::new(world, root, self);
            cluster.start_all().await;
            scenario(&cluster).await
        })
    }
}

/// The nodes of one simulation.
pub struct Cluster {
    /// The network, for loss, delay and the digest.
    pub world: World,
    authority: Authority,
    root: PathBuf,
    configs: RefCell<BTreeMap<u32, NodeConfig>>,
    running: RefCell<BTreeMap<u32, Node>>,
    clients: Cell<u32>,
}

impl Cluster {
    /// Begins to describe a cluster of `nodes`.
    pub fn of(nodes: u32) -> Builder {
        Builder { nodes, disks: 1, adjustments: Vec::new() }
    }

    fn new(world: World, root: PathBuf, builder: Builder) -> Self {
        let authority = Authority::generate().unwrap();
        let (configs, running, clients) = Default::default();
        let cluster = Self { world, authority, root, configs, running, clients };
        for node in 1..=builder.nodes {
            let mut config = cluster.default_config(node, &builder);
            builder.adjustments.iter().for_each(|adjust| adjust(&mut config));
            cluster.machine(node).set_link(config.link_rate);
            cluster.configs.borrow_mut().insert(node, config);
        }
        cluster
    }

    fn default_config(&self, node: u32, builder: &Builder) -> NodeConfig {
        let id = NodeId(node);
        let folder = self.root.join(format!("node-{node}"));
        let hardware = Hardware::default();
        let disk = |number: DiskNo| DiskSettings {
            // A real disk's speed and free space would differ from run to run.
            emulate: Some(DiskModel::Hdd),
            capacity: Some(ByteSize::mib(1024)),
            ..DiskSettings::new(number, folder.join(number.to_string()), builder.disks.into(), &hardware)
        };
        let others = (1..=builder.nodes).filter(|other| *other != node);
        let founders = NodeConfig::founders(builder.nodes);
        let credentials = self.authority.issue_node(id).unwrap();
        NodeConfig {
            nodes: others.map(|other| (NodeId(other), address(other).into())).collect(),
            names: founders.contains(&id),
            name_servers: founders,
            cpu: CpuProfile::default().into(),
            // Tests fill a disk with many viewers of a few titles.
            cache: ByteSize(0),
            disks: (1..=builder.disks).map(DiskNo).map(disk).collect(),
            ..NodeConfig::new(id, credentials, address(node), folder.join("state"), &hardware)
        }
    }

    /// The number of every node, running or not.
    pub fn nodes(&self) -> Vec<u32> {
        self.configs.borrow().keys().copied().collect()
    }

    /// The machine of `node`, for its clock and its link.
    pub fn machine(&self, node: u32) -> Machine {
        self.world.machine(address(node).ip())
    }

    /// The authority that issues the cluster's certificates.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// What `node` is started with.
    pub fn config(&self, node: u32) -> NodeConfig {
        self.configs.borrow()[&node].clone()
    }

    /// Changes what `node` is started with from now on.
    pub fn reconfigure(&self, node: u32, adjust: impl FnOnce(&mut NodeConfig)) {
        adjust(self.configs.borrow_mut().get_mut(&node).unwrap());
    }

    /// Looks at a running node.
    pub fn with_node<T>(&self, node: u32, look: impl FnOnce(&Node) -> T) -> T {
        look(self.running.borrow().get(&node).unwrap_or_else(|| panic!("node {node} is not running")))
    }

    /// A running node's volume on `disk`, counted from 1, for its faults. Drop it before the node restarts.
    pub fn volume(&self, node: u32, disk: usize) -> Volume {
        self.with_node(node, |node| node.volumes()[disk - 1].clone())
    }

    /// Waits until a running node is ready.
    pub async fn ready(&self, node: u32) {
        let readiness = || self.with_node(node, Node::readiness);
        let poll = async {
            while readiness().is_err() {
                sleep(Duration::from_millis(50)).await;
            }
        };
        assert!(timeout(PATIENCE, poll).await.is_ok(), "node {node} is not ready: {:?}", readiness());
    }

    /// Starts a node that is not running, and does not wait until it is ready.
    pub async fn try_start(&self, node: u32) -> Result<(), NodeError> {
        let config = self.configs.borrow()[&node].clone();
        let machine = self.machine(node);
        let host = machine.host();
        let started = machine.run(|| Node::start(config, host)).await?;
        self.running.borrow_mut().insert(node, started);
        self.reconfigure(node, |config| config.adopt_empty_disks = false);
        Ok(())
    }

    /// Starts the nodes that are not running, and waits until they are ready.
    pub async fn start_all(&self) {
        let stopped: Vec<u32> =
            self.nodes().into_iter().filter(|node| !self.running.borrow().contains_key(node)).collect();
        for &node in &stopped {
            self.try_start(node).await.unwrap();
        }
        for node in stopped {
            self.ready(node).await;
        }
    }

    /// Starts a node, after killing it if it is running, and waits until it is ready.
    pub async fn restart(&self, node: u32) {
        self.kill(node);
        self.try_start(node).await.unwrap();
        self.ready(node).await;
    }

    /// Ends a node as SIGKILL would.
    pub fn kill(&self, node: u32) {
        self.machine(node).kill();
        self.running.borrow_mut().remove(&node);
    }

    /// Ends a node as SIGTERM would, and waits for that.
    pub async fn terminate(&self, node: u32) {
        let running = self.running.borrow_mut().remove(&node).unwrap();
        self.machine(node).run(|| running.stop()).await;
        self.kill(node);
    }

    /// Stops a node as SIGSTOP would.
    pub fn freeze(&self, node: u32) {
        self.machine(node).freeze();
    }

    /// Lets a frozen node go on.
    pub fn thaw(&self, node: u32) {
        self.machine(node).thaw();
    }

    /// Cuts the nodes of `side` off from the other nodes. Clients still reach both sides.
    pub fn partition(&self, side: &[u32]) {
        for other in self.nodes().into_iter().filter(|node| !side.contains(node)) {
            side.iter()
                .for_each(|node| self.world.partition(&[&self.machine(*node)], &[&self.machine(other)]));
        }
    }

    /// Cuts a node off from the other nodes and from the clients that there are.
    pub fn isolate(&self, node: u32) {
        self.world.isolate(&self.machine(node));
    }

    /// Ends every partition.
    pub fn heal(&self) {
        self.world.heal();
    }

    /// Kills a node and empties its `disk`, counted from 1. Its next start adopts that as a replacement.
    pub fn wipe_disk(&self, node: u32, disk: usize) {
        self.kill(node);
        self.reconfigure(node, |config| {
            fs::remove_dir_all(&config.disks[disk - 1].path).unwrap();
            config.adopt_empty_disks = true;
        });
    }

    /// Kills a node and removes its state folder, with its copy of the catalog.
    pub fn wipe_state(&self, node: u32) {
        self.kill(node);
        fs::remove_dir_all(&self.configs.borrow()[&node].state).unwrap();
    }

    /// An administrator on a new machine.
    pub async fn client(&self) -> Visitor {
        self.client_as(Role::Admin).await
    }

    /// A client with `role` on a new machine.
    pub async fn client_as(&self, role: Role) -> Visitor {
        let number = self.clients.replace(self.clients.get() + 1);
        let machine = self.world.machine(Ipv4Addr::from(u32::from(Ipv4Addr::new(10, 1, 0, 1)) + number));
        let credentials = self.authority.issue_client("test", role).unwrap();
        let nodes = self.nodes().into_iter().map(|node| (NodeId(node), address(node))).collect();
        let host = machine.host();
        let join = async move || {
            let runtime = Runtime::start(RuntimeConfig::new(credentials, None, nodes), host).await.unwrap();
            let client = Client::attach(&runtime);
            client.ready().await.unwrap();
            client
        };
        Visitor { client: machine.run(join).await, machine }
    }
}

fn address(node: u32) -> SocketAddr {
    (Ipv4Addr::from(u32::from(Ipv4Addr::new(10, 0, 0, 0)) + node), PORT).into()
}

/// A client on a machine of its own. It dereferences to the [`Client`].
#[derive(Clone)]
pub struct Visitor {
    /// Its machine, to kill it, freeze it, shape its link or set its clock.
    pub machine: Machine,
    client: Client,
}

impl Visitor {
    /// Imports `bytes` with the default options.
    pub async fn put(&self, name: &str, bytes: &[u8]) -> Entry {
        self.put_with(name, bytes, PutOptions::default()).await
    }

    /// Imports `bytes` with `options`.
    pub async fn put_with(&self, name: &str, bytes: &[u8], options: PutOptions) -> Entry {
        self.put_bytes(Bytes::copy_from_slice(bytes), &path(name), options).await.unwrap().entry
    }

    /// Imports a constant-rate title whose bytes follow from the world's seed, and returns them.
    pub async fn put_title(&self, name: &str, rate: BitRate, length: Duration) -> Vec<u8> {
        let bytes = content(self.runtime().random(), rate.size_in(length).0 as usize);
        self.put_with(name, &bytes, PutOptions { rate: Some(rate), ..PutOptions::default() }).await;
        bytes
    }

    /// Reads a whole file with no deadline.
    pub async fn get(&self, name: &str) -> cadmus::Result<Vec<u8>> {
        let entry = self.stat(&path(name)).await?;
        let size = entry.file.as_ref().map_or(0, |file| file.data.size.0);
        let mut download = self.read(&entry, 0..size, Urgency::Bulk)?;
        let mut bytes = Vec::new();
        while let Some(part) = download.next().await? {
            bytes.extend_from_slice(&part);
        }
        Ok(bytes)
    }

    /// Plays a title from its start to its end, and returns its bytes and the report.
    pub async fn watch(&self, name: &str) -> cadmus::Result<(Vec<u8>, PlayReport)> {
        let mut playback = self.play(&path(name), PlayOptions::default()).await?;
        let mut bytes = Vec::new();
        while let Some(part) = playback.next().await? {
            bytes.extend_from_slice(&part);
        }
        let report = playback.report();
        playback.close().await;
        Ok((bytes, report))
    }

    /// The node that leads the catalog, once this client has heard of one that is up.
    pub async fn leader(&self) -> u32 {
        wait_for("a leader", async || self.map().leader.filter(|leader| self.map().is_up(*leader))).await.0
    }
}

impl Deref for Visitor {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
