//! The catalog's servers on simulated machines, with storage servers that only note what they erase.

mod agreement;
mod damage;
mod files;
mod golden;
mod members;
mod turmoil;
mod upgrade;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use actix::{Actor, Context, Handler};
use cadmus_protocol::messages::directory::{List, MakeDirectory, RequestId};
use cadmus_protocol::messages::files::Draft;
use cadmus_protocol::messages::storage::ErasePiece;
use cadmus_protocol::*;
use cadmus_runtime::sim::{self, Machine, World};
use cadmus_runtime::{Authority, Call, Place, Runtime, RuntimeConfig};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use crate::{Catalog, CatalogConfig, Membership, lock};

fn address(node: u32) -> SocketAddr {
    SocketAddr::from(([10, 0, 0, node as u8], 7400))
}

/// The report of a node with one disk.
pub(crate) fn report(node: u32) -> NodeInfo {
    let used = ByteSize(0);
    let free = ByteSize::mib(1000);
    NodeInfo {
        id: NodeId(node),
        name: format!("node-{node}"),
        address: address(node),
        state: NodeState::Up,
        services: Services { files: true, ..Services::default() },
        disks: vec![DiskInfo {
            number: DiskNo(1),
            volume: Some(VolumeId(1)),
            state: DiskState::Ok,
            used,
            free,
        }],
    }
}

pub(crate) fn path(text: &str) -> ObjectPath {
    text.parse().unwrap()
}

/// A plain file of a hundred blocks in the draft's data object.
pub(crate) fn plain_file(draft: &Draft) -> StoredFile {
    let data = StripedObject { size: ByteSize(100 * draft.data.block_size.size().0), ..draft.data.clone() };
    StoredFile { data, content_type: "text/plain".to_owned(), media: None, revision: 1 }
}

/// A title in both of the draft's objects.
pub(crate) fn title(draft: &Draft) -> StoredFile {
    let index = StripedObject { size: ByteSize(100), ..draft.index.clone() };
    let rates = RateProfile { mean: BitRate::mbit(1), peak: BitRate::mbit(2) };
    let timing = Timing::Indexed { index, timetable_size: ByteSize(10) };
    StoredFile {
        media: Some(Media { duration: Duration::from_secs(60), rates, timing }),
        ..plain_file(draft)
    }
}

#[derive(Default)]
struct Pieces {
    in_use: BTreeSet<ObjectId>,
    erased: Vec<(ObjectId, u32)>,
}

struct Disk(u32, Arc<Mutex<Pieces>>);

impl Actor for Disk {
    type Context = Context<Self>;
}

impl Handler<Call<ErasePiece>> for Disk {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ErasePiece>, _: &mut Context<Self>) -> Result<()> {
        let mut pieces = lock(&self.1);
        let object = call.message.object;
        if pieces.in_use.contains(&object) {
            return Err(Error::InUse(object));
        }
        pieces.erased.push((object, self.0));
        Ok(())
    }
}

#[derive(Clone)]
struct Node {
    runtime: Runtime,
    catalog: Catalog,
    membership: Membership,
}

/// What a node starts with.
#[derive(Clone)]
struct Setup {
    report: NodeInfo,
    cycle: CycleLength,
    capabilities: Capabilities,
}

struct Cluster {
    world: World,
    authority: Authority,
    dir: TempDir,
    voters: u32,
    size: u32,
    nodes: RefCell<BTreeMap<u32, Node>>,
    pieces: Arc<Mutex<Pieces>>,
}

/// Runs `scenario` on `size` nodes, the first `voters` of which are name servers, once all are ready.
fn simulate<T>(seed: u64, voters: u32, size: u32, scenario: impl AsyncFnOnce(&Cluster) -> T) -> T {
    sim::run(seed, async |world| {
        let authority = Authority::generate().unwrap();
        let dir = TempDir::new().unwrap();
        let cluster = Cluster {
            world,
            authority,
            dir,
            voters,
            size,
            nodes: RefCell::default(),
            pieces: Arc::default(),
        };
        for node in 1..=size {
            cluster.start(node).await;
        }
        let is_ready =
            |node| cluster.node(node).catalog.is_ready() && cluster.map(node).nodes.len() == size as usize;
        until("the start", 2.0, || {
            (1..=size).all(|node| is_ready(node) && cluster.map(node).leader.is_some())
        })
        .await;
        scenario(&cluster).await
    })
}

async fn until(what: &str, seconds: f64, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed().as_secs_f64() < seconds, "{what} takes more than {seconds} s");
        sleep(Duration::from_millis(10)).await;
    }
}

async fn pass(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

impl Cluster {
    fn machine(&self, node: u32) -> Machine {
        self.world.machine(address(node).ip())
    }

    fn folder(&self, node: u32) -> PathBuf {
        self.dir.path().join(node.to_string())
    }

    fn node(&self, node: u32) -> Node {
        self.nodes.borrow()[&node].clone()
    }

    fn map(&self, node: u32) -> Arc<ClusterMap> {
        self.node(node).membership.map().borrow().clone()
    }

    /// The leader, as the last node has it.
    fn leader(&self) -> u32 {
        self.map(self.size).leader.unwrap().0
    }

    async fn start(&self, node: u32) {
        self.start_with(node, |_| {}).await;
    }

    async fn start_with(&self, node: u32, adjust: impl FnOnce(&mut Setup)) {
        self.try_start_with(node, adjust).await.unwrap();
    }

    async fn try_start_with(&self, node: u32, adjust: impl FnOnce(&mut Setup)) -> Result<()> {
        let mut setup =
            Setup { report: report(node), cycle: CycleLength::default(), capabilities: Capabilities::OWN };
        setup.report.services.names = node <= self.voters;
        adjust(&mut setup);
        let Setup { report, cycle, capabilities } = setup;
        let voters: Vec<NodeId> = (1..=self.voters).map(NodeId).collect();
        let mut runtime = RuntimeConfig::new(
            self.authority.issue_node(NodeId(node)).unwrap(),
            Some(address(node)),
            voters.iter().map(|voter| (*voter, address(voter.0))).collect(),
        );
        runtime.capabilities = capabilities;
        let dir = self.folder(node);
        let config =
            CatalogConfig { dir, voters: voters.clone(), cycle, names: report.services.names, files: true };
        let host = self.machine(node).host();
        let disk = Disk(node, self.pieces.clone());
        let start = async move || {
            let runtime = Runtime::start(runtime, host).await.unwrap();
            let disk = runtime.start_actor(Place::Cycle, |_| disk);
            runtime.expose(ActorId(1), &disk).takes::<ErasePiece>().register().unwrap().keep();
            let catalog = Catalog::start(&runtime, config).await?;
            let membership = Membership::start(&runtime, voters, cycle, move || report.clone());
            Ok::<_, Error>(Node { runtime, catalog, membership })
        };
        let started = self.machine(node).run(start).await?;
        self.nodes.borrow_mut().insert(node, started);
        Ok(())
    }

    fn kill(&self, node: u32) {
        self.machine(node).kill();
    }

    fn wipe(&self, node: u32) {
        self.kill(node);
        std::fs::remove_dir_all(self.folder(node)).unwrap();
    }

    /// Sends `message` to the server on `node` from that node itself.
    async fn send<M: Message>(&self, node: u32, message: M) -> Result<M::Reply> {
        let address = self.node(node).runtime.address(ActorRef::on(NodeId(node)));
        self.machine(node).run(move || address.send(message)).await
    }

    async fn mkdir(&self, node: u32, name: &str) -> Result<()> {
        self.send(node, MakeDirectory { request: RequestId(self.world.random()), path: path(name) }).await
    }

    /// The names in the top directory.
    async fn names(&self, node: u32) -> Result<Vec<String>> {
        let list = List { path: ObjectPath::root(), after: None };
        let page = self.send(node, list).await?;
        Ok(page.entries.iter().map(|entry| entry.path.name().unwrap().to_owned()).collect())
    }
}
