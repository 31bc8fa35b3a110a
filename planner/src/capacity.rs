//! Fills a planned cluster with streams, and sums up what that took.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cadmus_protocol::messages::admission::ResourceUsage;
use cadmus_protocol::{BlockSize, ByteSize, Error, Layout, NodeId, Resource, Result, StreamId};
use cadmus_storage::planning::response_time;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cluster::{PlannedCluster, StreamRequest};
use crate::library::{self, PlacedTitle};
use crate::limits::Scale;
use crate::{Plan, Viewers};

/// The cycles over which use is measured, counted from the requests: every stream has begun and none has ended.
const STEADY: std::ops::Range<u64> = 12..24;
/// How often scattered viewers are refused a title before it counts as full, since each asks for another part.
const SCATTERED_TRIES: u32 = 4;

/// What a cluster carries when it is full.
#[derive(Clone, Debug)]
pub struct Capacity {
    /// The streams that were admitted before every title had been refused.
    pub streams: u32,
    /// The streams that were admitted before any title was refused.
    pub before_refusal: u32,
    /// The kind of resource that most refusals named: `disk`, `buffer`, `cpu` or `network`.
    pub bottleneck: &'static str,
    /// The use of each kind of resource, and with gateways of `gateway_buffer` and `network_in`.
    pub uses: BTreeMap<&'static str, Utilization>,
    /// The striping unit of the first title.
    pub block_size: BlockSize,
    /// The layout of the first title.
    pub layout: Layout,
    /// The most that one node holds for the streams that it reads or passes on, the fault reserve included.
    pub node_memory: ByteSize,
    /// The most that one viewer's client holds.
    pub client_buffer: ByteSize,
    /// For each stream, the wait from its request until play may begin, shortest first. It is zero for a stream
    /// that starts as soon as its first blocks are read.
    pub waits: Vec<Duration>,
    /// The mean time in which a disk answers a request that is no stream's.
    pub response: Duration,
    /// The most nodes that one admission asked.
    pub nodes_asked: usize,
}

/// The mean use of one kind of resource, in shares of what admission may give out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Utilization {
    /// What streams have reserved.
    pub reserved: f64,
    /// What is kept for a failure.
    pub fault_reserve: f64,
}

impl Capacity {
    /// The wait that this `share` of the streams do not exceed.
    pub fn wait(&self, share: f64) -> Duration {
        let rank = (self.waits.len() as f64 * share).ceil() as usize;
        self.waits.get(rank.saturating_sub(1)).copied().unwrap_or_default()
    }
}

/// Totals over all the requests for streams.
#[derive(Default)]
struct AdmissionTotals {
    waits: Vec<Duration>,
    refusals: BTreeMap<&'static str, u32>,
    before_refusal: Option<usize>,
    blocks: u64,
    reads_in_a_cycle: f64,
    client_buffer: ByteSize,
    nodes_asked: usize,
}

impl Plan {
    /// Asks for streams of each title in turn until all have been refused.
    pub fn capacity(&self) -> Result<Capacity> {
        self.check_size()?;
        self.work_out(Scale::WHOLE)
    }

    pub(crate) fn work_out(&self, scale: Scale) -> Result<Capacity> {
        if self.disks() == 0 {
            return Err(Error::invalid("a cluster needs a node with a disk"));
        }
        let mut cluster = PlannedCluster::new(self);
        let mut random = SmallRng::seed_from_u64(1);
        let titles = library::import(self)?;
        let mut tally = self.fill(&mut cluster, &titles, &mut random, scale)?;
        tally.waits.sort();

        let present = self.node.resources.cycle.cycle_at(cluster.now);
        let steady = present + STEADY.start..present + STEADY.end;
        let usage: Vec<_> = cluster.nodes.values().map(|node| node.usage(steady.clone())).collect();
        let memory = |node: &Vec<ResourceUsage>| {
            let held = |usage: &ResourceUsage| match usage.resource {
                Resource::Buffer(_) => self.node.memory_at(peak(usage)),
                Resource::GatewayBuffer => {
                    ByteSize((self.node.resources.gateway_buffer.0 as f64 * peak(usage)) as u64)
                }
                _ => ByteSize(0),
            };
            node.iter().map(held).sum::<ByteSize>()
        };
        let first = &titles[0].object;
        let reads_of_a_disk = tally.reads_in_a_cycle / f64::from(self.disks());
        Ok(Capacity {
            streams: tally.waits.len() as u32,
            before_refusal: tally.before_refusal.unwrap_or_default() as u32,
            bottleneck: tally
                .refusals
                .iter()
                .max_by_key(|(_, count)| **count)
                .map_or("disk", |(kind, _)| kind),
            uses: uses(usage.iter().flatten(), self.relayed),
            block_size: first.block_size,
            layout: first.layout.clone(),
            node_memory: usage.iter().map(memory).max().unwrap_or_default(),
            client_buffer: tally.client_buffer,
            response: response_time(&self.node, reads_of_a_disk, first.block_size.size()),
            waits: tally.waits,
            nodes_asked: tally.nodes_asked,
        })
    }

    fn fill(
        &self,
        cluster: &mut PlannedCluster,
        titles: &[PlacedTitle],
        random: &mut SmallRng,
        scale: Scale,
    ) -> Result<AdmissionTotals> {
        let varies = self.viewers == Viewers::Scattered || self.relayed;
        let tries = if varies { SCATTERED_TRIES } else { 1 };
        let mut wanted: VecDeque<_> = titles.iter().map(|title| (title, tries)).collect();
        let mut tally = AdmissionTotals::default();
        let mut asked = 0;
        while let Some((title, tries)) = wanted.pop_front() {
            asked += 1;
            let gateway = self.relayed.then_some(NodeId(1 + asked % self.nodes));
            let mut nodes = title.object.layout.nodes();
            nodes.extend(gateway);
            tally.nodes_asked = tally.nodes_asked.max(nodes.len());
            let itinerary = &title.itinerary(self, random)?;
            let nodes = nodes.into_iter().collect();
            let stream = StreamId(asked.into());
            let starts = itinerary.starts(cluster.now, self.start_limit);
            let request = StreamRequest { stream, itinerary, places: &title.places, nodes, gateway, starts };
            match cluster.admit(&request) {
                Ok(start) => {
                    let relay = itinerary.relay();
                    let blocks: u32 = relay.read.iter().sum();
                    tally.waits.push(itinerary.pacing().earliest_origin(start).since(cluster.now));
                    tally.blocks += u64::from(blocks);
                    tally.reads_in_a_cycle += f64::from(blocks) / relay.read.len().max(1) as f64;
                    tally.client_buffer = tally.client_buffer.max(relay.buffer);
                    wanted.push_back((title, tries));
                }
                Err(Error::Refused(refusal)) => {
                    *tally.refusals.entry(refusal.resource.kind()).or_default() += 1;
                    tally.before_refusal.get_or_insert(tally.waits.len());
                    wanted.extend((tries > 1).then_some((title, tries - 1)));
                }
                Err(error) => return Err(error),
            }
            scale.check(tally.waits.len(), tally.blocks)?;
        }
        Ok(tally)
    }
}

fn peak(usage: &ResourceUsage) -> f64 {
    usage
        .reserved
        .iter()
        .zip(&usage.fault_reserve)
        .map(|(own, spare)| f64::from(own + spare))
        .fold(0.0, f64::max)
}

/// The mean over the cycles, disks and nodes.
fn uses<'a>(
    usages: impl Iterator<Item = &'a ResourceUsage>,
    relayed: bool,
) -> BTreeMap<&'static str, Utilization> {
    let mut by_kind = BTreeMap::<_, Vec<_>>::new();
    for usage in usages {
        let kind = match usage.resource {
            Resource::NetworkIn | Resource::GatewayBuffer if !relayed => continue,
            Resource::NetworkIn => "network_in",
            Resource::GatewayBuffer => "gateway_buffer",
            other => other.kind(),
        };
        by_kind.entry(kind).or_default().extend(usage.reserved.iter().zip(&usage.fault_reserve));
    }
    let mean = |(kind, shares): (_, Vec<(&f32, &f32)>)| {
        let part = |share: &f32| f64::from(*share) / shares.len() as f64;
        let reserved = shares.iter().map(|(own, _)| part(own)).sum();
        (kind, Utilization { reserved, fault_reserve: shares.iter().map(|(_, spare)| part(spare)).sum() })
    };
    by_kind.into_iter().map(mean).collect()
}
