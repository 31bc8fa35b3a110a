//! What a node has, and what moving data costs it. The schedulers and admission price work by the same model.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize, CycleLength, DiskNo};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::order::DiskOrder;
use crate::DiskProfile;

/// What a node, running or planned, has for streams beside its disks and its cache.
#[derive(Clone, Copy, Debug)]
pub struct NodeResources {
    /// The cluster's cycle length.
    pub cycle: CycleLength,
    /// The raw speed of its link, unless only the CPU limits it.
    pub link: Option<BitRate>,
    /// What moving data costs its CPU.
    pub cpu: CpuProfile,
    /// How many cores it may count on.
    pub cores: f64,
    /// The shares of each cycle that streams may not reserve.
    pub reserves: Reserves,
    /// The memory for the viewers of its gateway.
    pub gateway_buffer: ByteSize,
    /// The order of each disk's reads.
    pub order: DiskOrder,
}

/// What admission needs to know of a node whose disks are all alike.
#[derive(Clone, Debug)]
pub struct NodeModel {
    /// All that it has beside its disks.
    pub resources: NodeResources,
    /// The number of its disks.
    pub disks: u16,
    /// How fast each disk is.
    pub disk: DiskProfile,
    /// The size of each of a disk's two K-buffers.
    pub k_buffer: ByteSize,
}

impl NodeModel {
    /// The memory that a disk's blocks take when its buffer is reserved to this `share`.
    pub fn memory_at(&self, share: f64) -> ByteSize {
        let order = self.resources.order;
        ByteSize((order.cycle_buffer(self.k_buffer).0 as f64 * share) as u64 * order.cycles_held())
    }
}

/// The processor time that moving data takes on a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CpuProfile {
    /// To read a gigabyte from disk.
    pub read_per_gb: Duration,
    /// To send a gigabyte over QUIC.
    pub send_per_gb: Duration,
    /// To receive a gigabyte over QUIC.
    pub receive_per_gb: Duration,
    /// To check a gigabyte and send it over HTTP.
    pub http_per_gb: Duration,
    /// For each block, whatever its size.
    pub per_block: Duration,
}

impl Default for CpuProfile {
    fn default() -> Self {
        Self {
            read_per_gb: Duration::from_millis(150),
            send_per_gb: Duration::from_millis(1500),
            receive_per_gb: Duration::from_millis(1500),
            http_per_gb: Duration::from_millis(800),
            per_block: Duration::from_micros(100),
        }
    }
}

/// The shares of each cycle that streams may not reserve.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reserves {
    /// Of every resource, for the change from one cycle to the next.
    pub boundary: f64,
    /// Of a disk, as the floor for work with no deadline.
    pub disk: f64,
    /// Of the CPU, for control messages, admission and the catalog.
    pub cpu: f64,
    /// Of the link, as the floor for work with no deadline.
    pub network: f64,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl Default for Reserves {
    fn default() -> Self {
        Self { boundary: 0.02, disk: 0.05, cpu: 0.13, network: 0.03, _may_grow: () }
    }
}

/// What admission knows of one disk.
#[derive(Clone, Debug)]
pub(crate) struct DiskCosts {
    /// The first of the node's disks on the same physical device, whose time they share.
    pub(crate) device: DiskNo,
    pub(crate) profile: DiskProfile,
    pub(crate) k_buffer: ByteSize,
    /// The share of the device that is this node's.
    pub(crate) share: f64,
}

impl DiskCosts {
    /// The costs of a disk of `profile`, with two buffers of `k_buffer`, that reads in `order`.
    pub(crate) fn new(
        device: DiskNo,
        profile: &DiskProfile,
        k_buffer: ByteSize,
        share: f64,
        order: DiskOrder,
    ) -> Self {
        Self { device, profile: order.price(profile), k_buffer: order.cycle_buffer(k_buffer), share }
    }
}

/// The model that is in force. Calibration may replace it, which each actor notices at the end of a cycle.
pub(crate) type CurrentModel = watch::Receiver<Arc<CostModel>>;

/// A node's budgets, and the cost of each activity.
#[derive(Clone, Debug)]
pub(crate) struct CostModel {
    pub(crate) cycle: CycleLength,
    /// The raw speed of the link, unless only the CPU limits it.
    pub(crate) link: Option<BitRate>,
    pub(crate) cpu: CpuProfile,
    pub(crate) cores: f64,
    pub(crate) reserves: Reserves,
    pub(crate) gateway_buffer: ByteSize,
    /// The memory for shared reads. With none, every stream reads for itself.
    pub(crate) cache: ByteSize,
    pub(crate) disks: BTreeMap<DiskNo, DiskCosts>,
}

impl CostModel {
    /// The share of a link's raw speed that is left for blocks by Ethernet, IP, QUIC and acknowledgements.
    const LINK_EFFICIENCY: f64 = 0.91;

    pub(crate) fn new(resources: NodeResources, cache: ByteSize, disks: BTreeMap<DiskNo, DiskCosts>) -> Self {
        let NodeResources { cycle, link, cpu, cores, reserves, gateway_buffer, .. } = resources;
        Self { cycle, link, cpu, cores, reserves, gateway_buffer, cache, disks }
    }

    /// How long the link takes to carry `size`.
    pub(crate) fn link_time(&self, size: ByteSize) -> Duration {
        self.link.map_or(Duration::ZERO, |raw| {
            BitRate((raw.0 as f64 * Self::LINK_EFFICIENCY) as u64).time_for(size)
        })
    }

    /// The processor time to send a block over QUIC.
    pub(crate) fn send_cpu(&self, size: ByteSize) -> Duration {
        self.cpu.per_block + for_size(self.cpu.send_per_gb, size)
    }

    /// The processor time to pass a block on over HTTP.
    pub(crate) fn relay_cpu(&self, size: ByteSize) -> Duration {
        self.cpu.per_block + for_size(self.cpu.http_per_gb, size)
    }
}

pub(crate) fn for_size(per_gb: Duration, size: ByteSize) -> Duration {
    per_gb.mul_f64(size.0 as f64 / 1e9)
}
