//! Runs a disk's timeline on virtual time, to estimate its response time for requests that belong to no stream.

use std::time::Duration;

use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{BlockSize, ByteSize, ClientId, ClusterTime, Cycle, Peer};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::cost_model::NodeModel;
use super::timeline::{DeviceJob, Limits, Timeline};

const CYCLES: u64 = 200;
const MEAN_INTERVAL: Duration = Duration::from_secs(1);
/// The number of positions on the disk.
const TRACKS: u64 = 1 << 20;

/// The mean time in which a disk of `node` answers a prompt read of an index block, while streams read
/// `reads` blocks of `size` in the mean cycle. One such request comes each second, at random.
///
/// Blocks lie anywhere on the disk. Each takes the worst access time and its share of a stroke.
pub fn response_time(node: &NodeModel, reads: f64, size: ByteSize) -> Duration {
    let resources = &node.resources;
    let disk = &node.disk;
    let priced = resources.order.price(&node.disk);
    let cycle = resources.cycle;
    let limits = Limits::new(cycle, resources.reserves.boundary, resources.reserves.disk, disk.stroke);
    let mut timeline = Timeline::new(limits, resources.order.rules());
    let mut random = SmallRng::seed_from_u64(1);
    let job = |claim, size, position, asked: Option<ClusterTime>| DeviceJob {
        claim,
        cost: priced.read_time(0, size),
        position,
        user: Peer::Client(ClientId(0)),
        work: (disk.read_time(0, size), asked),
    };
    let mut now = ClusterTime(0);
    let mut arrival = ClusterTime(0);
    let mut head = 0;
    let mut waited = Duration::ZERO;
    let mut answered = 0;
    for present in (0..CYCLES).map(Cycle) {
        let reads_before = |cycle: Cycle| (cycle.0 as f64 * reads) as u64;
        for _ in reads_before(present)..reads_before(present + 1) {
            timeline.submit(job(Claim::Reserved(present + 1), size, random.random_range(0..TRACKS), None));
        }
        while now < cycle.end_of(present) {
            while arrival <= now {
                let claim = Claim::Slack(Urgency::Prompt);
                let position = random.random_range(0..TRACKS);
                timeline.submit(job(claim, BlockSize::INDEX.size(), position, Some(arrival)));
                arrival = arrival + MEAN_INTERVAL.mul_f64(-(1.0 - random.random::<f64>()).ln());
            }
            let Some(DeviceJob { position, work: (time, asked), .. }) = timeline.poll(now, now, 1.0) else {
                now = arrival.min(cycle.end_of(present));
                continue;
            };
            now = now + time + disk.stroke.mul_f64(position.abs_diff(head) as f64 / TRACKS as f64);
            head = position;
            if let Some(asked) = asked {
                (waited, answered) = (waited + now.since(asked), answered + 1);
            }
        }
        timeline.close(present, |_| true);
    }
    waited.checked_div(answered).unwrap_or(cycle.times(CYCLES))
}
