//! A node's budget for each resource in a cycle, and how much of it a stream's blocks take.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::admission::Relay;
use cadmus_protocol::{BlockNo, ByteSize, DiskNo, FailureDomain, Pacing, Read, ReadTable, Resource};

use super::demand::{Amount, Demand, add_at, mean, size_amount, time_amount};
use crate::schedule::{CostModel, for_size};

/// Where the blocks of a piece lie.
pub(super) trait Extents: Send + Sync {
    /// The offset and length of `block`.
    fn extent(&self, block: BlockNo) -> Option<(u64, ByteSize)>;
}

/// What one disk does for a stream.
#[derive(Clone)]
pub(super) struct DiskWorkload {
    pub(super) disk: DiskNo,
    pub(super) table: Arc<ReadTable>,
    pub(super) extents: Arc<dyn Extents>,
    /// The disk was added during play, so it reads for this stream alone even if the other disks use a feed.
    pub(super) is_added: bool,
}

/// What a node does for a stream. It is kept in place of the far larger [`Demand`], which follows from it.
#[derive(Clone)]
pub(super) struct Workload {
    pub(super) pacing: Pacing,
    pub(super) disks: Vec<DiskWorkload>,
    /// Whether the blocks leave the node over QUIC.
    pub(super) remote: bool,
    pub(super) relay: Option<Relay>,
}

/// Which of a workload's activities a reservation is for. Streams that share reads divide them up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Activities {
    pub(super) primaries: bool,
    /// Keeping the primaries in memory for other streams.
    pub(super) cached: bool,
    pub(super) backups: bool,
    /// Sending the blocks, and all that a gateway does.
    pub(super) sends: bool,
}

impl Activities {
    pub(super) const WHOLE: Self = Self { primaries: true, backups: true, ..Self::SENDS };
    pub(super) const SENDS: Self = Self { primaries: false, cached: false, backups: false, sends: true };
}

impl CostModel {
    /// Every resource, with what streams may reserve of it in one cycle.
    pub(super) fn budgets(&self) -> BTreeMap<Resource, Amount> {
        let cycle_less = |reserve: f64, scale: f64| {
            self.cycle.get().mul_f64((1.0 - self.reserves.boundary - reserve).max(0.0) * scale)
        };
        let mut budgets = BTreeMap::from([
            (Resource::Cpu, time_amount(cycle_less(self.reserves.cpu, self.cores))),
            (Resource::GatewayBuffer, size_amount(self.gateway_buffer)),
            (Resource::Cache, size_amount(self.cache)),
        ]);
        if self.link.is_some() {
            let link = time_amount(cycle_less(self.reserves.network, 1.0));
            budgets.extend([(Resource::Network, link), (Resource::NetworkIn, link)]);
        }
        for (number, disk) in &self.disks {
            // Each request pays for its own access; the sweep's travel is paid once in a cycle.
            let time = cycle_less(self.reserves.disk, disk.share).saturating_sub(disk.profile.stroke);
            budgets.entry(Resource::Disk(disk.device)).or_insert(time_amount(time));
            budgets.insert(Resource::Buffer(*number), size_amount(disk.k_buffer));
        }
        budgets
    }

    /// For how many cycles a shared block is kept: enough for viewers who start 12 s apart, and their openings.
    pub(super) fn retention(&self) -> u64 {
        self.cycle.to_cover(Duration::from_secs(12) + Pacing::MARGIN) + 8
    }

    /// What `workload` takes in each cycle. The error is a disk that is unknown or lacks a block.
    pub(super) fn demand(&self, workload: &Workload) -> Result<Demand, DiskNo> {
        self.demand_for(workload, Activities::WHOLE)
    }

    /// What a `part` of `workload` takes in each cycle.
    pub(super) fn demand_for(&self, workload: &Workload, part: Activities) -> Result<Demand, DiskNo> {
        let mut demand = Demand::default();
        for disk in &workload.disks {
            let part = if disk.is_added { Activities::WHOLE } else { part };
            let backups = disk.table.backups.iter().map(|(domain, reads)| (Some(*domain), reads));
            for (lost, reads) in backups.chain([(None, &disk.table.primary)]) {
                self.add_reads(&mut demand, workload, part, disk, lost, reads).ok_or(disk.disk)?;
            }
            if part.cached {
                let cache = demand.of(Resource::Cache);
                cache.constant = cache.constant.saturating_add(size_amount(self.most_kept(disk)));
            }
        }
        if let Some(relay) = workload.relay.as_ref().filter(|_| part.sends) {
            self.add_relay(&mut demand, workload, relay);
        }
        demand.0.retain(|_, load| load.len() > 0 || load.constant > 0);
        Ok(demand)
    }

    /// The most that a feed holds at once: its retained blocks, and those that its latest members have yet to send.
    fn most_kept(&self, disk: &DiskWorkload) -> ByteSize {
        let reads = &disk.table.primary;
        let cycles = self.retention() as u32 + 3;
        let within = |(first, read): (usize, &Read)| {
            reads[first..].partition_point(|later| later.slot < read.slot + cycles)
        };
        let block =
            reads.first().and_then(|read| disk.extents.extent(read.block)).map_or(0, |(_, size)| size.0);
        ByteSize(block * reads.iter().enumerate().map(within).max().unwrap_or(0) as u64)
    }

    fn add_reads(
        &self,
        demand: &mut Demand,
        workload: &Workload,
        part: Activities,
        disk: &DiskWorkload,
        lost: Option<FailureDomain>,
        reads: &[Read],
    ) -> Option<()> {
        let costs = self.disks.get(&disk.disk)?;
        let delay = lost.map_or(0, |_| workload.pacing.backup_delay() as usize);
        let is_read = if lost.is_some() { part.backups } else { part.primaries };
        let is_sent = part.sends && workload.remote;
        let resources =
            [Resource::Disk(costs.device), Resource::Buffer(disk.disk), Resource::Cpu, Resource::Network];
        let lost = lost.filter(|domain| !disk.table.absent.contains(domain));
        let [mut time, mut buffer, mut cpu, mut network] =
            resources.map(|resource| std::mem::take(demand.of(resource).column(lost)));
        let mut by_size = (ByteSize(0), [0; 4]);
        for read in reads {
            let (offset, size) = disk.extents.extent(read.block)?;
            if by_size.0 != size {
                let times = [for_size(self.cpu.read_per_gb, size), self.send_cpu(size), self.link_time(size)]
                    .map(time_amount);
                by_size = (size, [size_amount(size), times[0], times[1], times[2]]);
            }
            let cycle = read.slot as usize + delay;
            let [space, read_cpu, send_cpu, send_time] = by_size.1;
            if is_read {
                add_at(&mut time, cycle, time_amount(costs.profile.read_time(offset, size)));
                add_at(&mut buffer, cycle, space);
                add_at(&mut cpu, cycle, read_cpu);
            }
            if is_sent {
                add_at(&mut cpu, cycle + 1, send_cpu);
                add_at(&mut network, cycle + 1, send_time);
            }
        }
        for (resource, column) in resources.into_iter().zip([time, buffer, cpu, network]) {
            *demand.of(resource).column(lost) = column;
        }
        Some(())
    }

    fn add_relay(&self, demand: &mut Demand, workload: &Workload, relay: &Relay) {
        let size = relay.block_size.size();
        let mut add = |resource, delay: u64, each: Duration, counts: &[u32]| {
            let each = time_amount(each);
            let amounts = Vec::from_iter(counts.iter().map(|count| each.saturating_mul(*count)));
            let load = demand.of(resource);
            load.relayed = load.relayed.saturating_add(mean(&amounts));
            for (slot, amount) in amounts.into_iter().enumerate() {
                add_at(&mut load.normal, slot + delay as usize, amount);
            }
        };
        add(Resource::Cpu, workload.pacing.relay_delay(), self.relay_cpu(size), &relay.read);
        add(Resource::Network, workload.pacing.relay_delay(), self.link_time(size), &relay.read);

        let mut incoming = relay.read.clone();
        for read in workload.disks.iter().flat_map(|disk| &disk.table.primary) {
            if let Some(count) = incoming.get_mut(read.slot as usize) {
                *count = count.saturating_sub(1);
            }
        }
        add(Resource::Cpu, 1, for_size(self.cpu.receive_per_gb, size), &incoming);
        add(Resource::NetworkIn, 1, self.link_time(size), &incoming);
        let buffer = demand.of(Resource::GatewayBuffer);
        buffer.constant = size_amount(relay.buffer);
        buffer.relayed = buffer.constant;
    }
}
