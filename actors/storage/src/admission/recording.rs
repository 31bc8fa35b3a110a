//! What a recording, or a viewer who follows one, takes of a node in every cycle (section 6.3.3).

use std::time::Duration;

use cadmus_protocol::messages::recording::{Flow, ReserveRate, SteadyRelay};
use cadmus_protocol::{ByteSize, DiskNo, Resource};

use super::demand::{Amount, Demand, size_amount, time_amount};
use crate::schedule::{CostModel, DiskQueue, for_size};

/// The blocks' offsets are not known yet, so they are priced in the slowest zone.
const INNERMOST: u64 = u64::MAX;

impl CostModel {
    /// The constant terms of `request`, whose client is `remote` or this node. The error is an unknown disk.
    pub(super) fn steady_demand(&self, request: &ReserveRate, remote: bool) -> Result<Demand, DiskNo> {
        let mut demand = Demand::default();
        let size = request.block_size.size();
        let flow = request.flow;
        for &(disk, blocks) in &request.disks {
            let costs = self.disks.get(&disk).ok_or(disk)?;
            let blocks = blocks.max(1);
            let profile = &costs.profile;
            let device = Resource::Disk(costs.device);
            let (each, sync) = match flow {
                Flow::Record => (profile.write_time(INNERMOST, size), DiskQueue::table_time(profile)),
                Flow::Follow => (profile.read_time(INNERMOST, size), Duration::ZERO),
            };
            add(&mut demand, device, time_amount(each), blocks);
            // The work is done at the head of the cycle, outside the sweep.
            add(&mut demand, device, time_amount(sync + profile.stroke), 1);
            add(&mut demand, Resource::Buffer(disk), size_amount(size), blocks);
            add(&mut demand, Resource::Cpu, time_amount(for_size(self.cpu.read_per_gb, size)), blocks);
            if remote {
                self.add_transfers(&mut demand, flow == Flow::Follow, size, blocks);
            }
        }
        if let Some(SteadyRelay { http, blocks, buffer }) = request.relay {
            let link = if flow == Flow::Follow { Resource::Network } else { Resource::NetworkIn };
            add(&mut demand, link, time_amount(self.link_time(http)), 1);
            add(&mut demand, Resource::Cpu, time_amount(self.relay_cpu(http)), 1);
            add(&mut demand, Resource::GatewayBuffer, size_amount(buffer), 1);
            self.add_transfers(&mut demand, flow == Flow::Record, size, blocks);
            // A viewer of the gateway's shared read can move to another gateway. That read and a recording cannot.
            if flow == Flow::Follow && request.disks.is_empty() && blocks == 0 {
                demand.0.values_mut().for_each(|load| load.relayed = load.constant);
            }
        }
        Ok(demand)
    }

    fn add_transfers(&self, demand: &mut Demand, outwards: bool, size: ByteSize, blocks: u32) {
        let (link, cpu) = if outwards {
            (Resource::Network, self.send_cpu(size))
        } else {
            (Resource::NetworkIn, self.cpu.per_block + for_size(self.cpu.receive_per_gb, size))
        };
        add(demand, link, time_amount(self.link_time(size)), blocks);
        add(demand, Resource::Cpu, time_amount(cpu), blocks);
    }
}

fn add(demand: &mut Demand, resource: Resource, each: Amount, count: u32) {
    let load = demand.of(resource);
    load.constant = load.constant.saturating_add(each.saturating_mul(count));
}
