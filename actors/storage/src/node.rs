//! Starts and connects the actors of a node's storage side.

use std::collections::BTreeMap;
use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{ByteSize, CycleLength, DiskInfo, DiskNo, Error, Pacing, Peer, Result};
use cadmus_runtime::{CycleClock, Runtime};
use tokio::sync::watch;

use crate::admission::{AdmissionController, ControllerParts, LocalDisk};
use crate::meters::{Meters, NodeMeters};
use crate::schedule::{CostModel, DiskCosts, DiskQueue, DiskScheduler, LinkScheduler};
use crate::server::{ServerParts, StorageServer};
use crate::{CpuProfile, DiskOrder, DiskProfile, NodeResources, Volume};

/// What a node has to give to streams.
#[derive(Clone)]
pub struct StorageConfig {
    /// All that it has beside its disks and its cache.
    pub resources: NodeResources,
    /// The memory in which blocks are kept so that one read serves several viewers. Zero turns sharing off.
    pub cache: ByteSize,
    /// How long a paused stream holds its mean rate.
    pub pause_timeout: Duration,
    /// Multiplies every budget. Above 1 the node admits more than it can carry, which tests use to make blocks late.
    pub overbook: f64,
    /// The number of slots over which a cycle's sends are spread.
    pub send_slots: NonZeroU8,
    /// The disks.
    pub disks: Vec<DiskConfig>,
}

/// One disk of a node.
#[derive(Clone)]
pub struct DiskConfig {
    /// The volume on it.
    pub volume: Volume,
    /// How fast it is.
    pub profile: DiskProfile,
    /// The size of each of its storage server's two K-buffers.
    pub k_buffer: ByteSize,
    /// The share of the device that this node may reserve: 1 unless other nodes use it too.
    pub share: f64,
}

/// A node's admission controller, link scheduler and storage servers, running.
#[derive(Clone)]
pub struct StorageNode {
    queues: BTreeMap<DiskNo, DiskQueue>,
    model: watch::Sender<Arc<CostModel>>,
    disk_order: DiskOrder,
    meters: Meters,
    cycle: CycleLength,
}

impl StorageNode {
    /// Starts the actors. A node without disks needs them too, for its gateway's link and memory.
    pub fn start(runtime: &Runtime, clock: &CycleClock, config: StorageConfig) -> Result<Self> {
        let Peer::Node(node) = runtime.peer() else {
            return Err(Error::invalid("storage runs only under a node's certificate"));
        };
        let (publisher, model) = watch::channel(Arc::new(cost_model(&config)));
        let meters = NodeMeters::new(model.borrow().disks.keys().copied());
        let mut queues = BTreeMap::new();
        config.resources.link.inspect(|link| runtime.set_link_rate(*link));
        let link = LinkScheduler::start(runtime, clock, &model, config.send_slots, &meters)?;
        let mut schedulers = BTreeMap::new();
        let mut disks = BTreeMap::new();
        for DiskConfig { volume, .. } in &config.disks {
            let number = volume.server().disk;
            let device = model.borrow().disks[&number].device;
            let scheduler = schedulers.entry(device).or_insert_with(|| {
                DiskScheduler::start(runtime, clock, &model, device, config.resources.order, &meters)
            });
            let disk = DiskQueue::new(scheduler.clone(), volume.clone(), model.clone());
            queues.insert(number, disk.clone());
            let parts =
                ServerParts { runtime: runtime.clone(), disk, link: link.clone(), meters: meters.clone() };
            disks.insert(
                number,
                LocalDisk { volume: volume.clone(), server: StorageServer::start(parts, clock)? },
            );
        }
        let StorageConfig { pause_timeout, overbook, resources, .. } = config;
        let parts = ControllerParts {
            runtime: runtime.clone(),
            node,
            model,
            disks,
            meters: meters.clone(),
            pause_timeout,
            overbook,
        };
        AdmissionController::start(parts, clock)?;
        Ok(Self { queues, model: publisher, disk_order: resources.order, meters, cycle: resources.cycle })
    }

    /// Prices all work by `cpu` from the next cycle on, that of streams which are playing included.
    pub fn set_cpu_profile(&self, cpu: CpuProfile) {
        self.model.send_modify(|model| Arc::make_mut(model).cpu = cpu);
    }

    /// The same for a disk's profile. A disk that the node does not have is passed over.
    pub fn set_disk_profile(&self, disk: DiskNo, profile: &DiskProfile) {
        self.model.send_modify(|model| {
            let costs = Arc::make_mut(model).disks.entry(disk);
            costs.and_modify(|costs| costs.profile = self.disk_order.price(profile));
        });
    }

    /// Counts on `cores` from the next cycle on.
    pub fn set_cores(&self, cores: f64) {
        self.model.send_modify(|model| Arc::make_mut(model).cores = cores);
    }

    /// The share of the processor's budget that streams have reserved for the next few cycles.
    pub fn cpu_reserved(&self) -> f64 {
        *self.meters.cpu_reserved.borrow()
    }

    /// Measures a disk quickly in the time that streams leave. The result is neither stored nor used.
    pub async fn measure_disk(&self, disk: DiskNo) -> Result<DiskProfile> {
        let queue =
            self.queues.get(&disk).ok_or_else(|| Error::Invalid(format!("the node has no {disk}")))?;
        queue.volume().measure_in_turns(|time| queue.turn_to_measure(time)).await
    }

    /// The disks as they are now, for the node's heartbeat.
    pub fn disks(&self) -> Vec<DiskInfo> {
        let report = |volume: &Volume| {
            let number = volume.server().disk;
            let space = volume.space();
            let state = self.meters.disk(number).state;
            DiskInfo { number, volume: Some(volume.id()), state, used: space.used, free: space.free }
        };
        self.queues.values().map(DiskQueue::volume).map(report).collect()
    }

    /// Admits and reads no more, and returns once what has been read is sent, or after five seconds at most.
    pub async fn hand_over(&self) {
        self.meters.retire();
        let drained = async {
            while self.meters.disks.values().any(|disk| disk.buffered.get() > 0) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        // Clients get whatever is left from its backup.
        let _ =
            tokio::time::timeout((self.cycle.times(2) + Pacing::MARGIN).min(Duration::from_secs(5)), drained)
                .await;
    }
}

fn cost_model(config: &StorageConfig) -> CostModel {
    let costs = |disk: &DiskConfig| {
        let shares_device = |other: &&DiskConfig| {
            disk.volume.device().is_some() && other.volume.device() == disk.volume.device()
        };
        let device = config.disks.iter().find(shares_device).unwrap_or(disk).volume.server().disk;
        let costs = DiskCosts::new(device, &disk.profile, disk.k_buffer, disk.share, config.resources.order);
        (disk.volume.server().disk, costs)
    };
    CostModel::new(config.resources, config.cache, config.disks.iter().map(costs).collect())
}
