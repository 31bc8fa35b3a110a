//! Whose turn it is on a node's link.
//!
//! A turn is the time that the link needs for a block. Giving them out no faster than that keeps the queues of QUIC,
//! the kernel and the network short, so that the order chosen here is the order on the wire.

use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::{ByteSize, ClusterTime, Cycle, Peer};
use tokio::sync::oneshot;

use super::cost_model::{CostModel, for_size};
use super::slots::{SlotAssigner, SlotOrder};
use super::timeline::{DeviceJob, Limits, Timeline};

/// How far ahead of the link turns are given, and how much lateness of a timer is made up. Timers count milliseconds.
const TOLERANCE: Duration = Duration::from_millis(3);
/// Where the CPU is scarcer than the link, turns are given this much further ahead, so that one wake-up serves several.
const BURST: Duration = Duration::from_millis(8);

/// Turns in the slack are spaced this much wider than the link needs, so that a queue that has built up drains.
const SLACK_SPACING: f64 = 1.1;

struct LinkWaiter {
    grant: oneshot::Sender<()>,
    /// The part of the cost that is the link's and not the CPU's.
    on_the_wire: Duration,
    /// The processor time that the block takes on this node, from the disk or another node to the wire.
    cpu: Duration,
}

pub(super) struct LinkTurns {
    node: Peer,
    model: Arc<CostModel>,
    timeline: Timeline<LinkWaiter>,
    assigner: SlotAssigner,
    /// When the turns that have been given end.
    free_at: ClusterTime,
    /// Until this time streams are assumed to be playing, and sends are also paced by their CPU cost.
    guarded_until: ClusterTime,
    busy: Duration,
    cpu_priced: Duration,
}

impl LinkTurns {
    pub(super) fn new(node: Peer, model: Arc<CostModel>, slots: NonZeroU8) -> Self {
        let limits =
            Limits::new(model.cycle, model.reserves.boundary, model.reserves.network, Duration::ZERO);
        Self {
            node,
            model,
            timeline: Timeline::new(limits, Box::new(SlotOrder(slots))),
            assigner: SlotAssigner::new(slots, node),
            free_at: ClusterTime::default(),
            guarded_until: ClusterTime::default(),
            busy: Duration::ZERO,
            cpu_priced: Duration::ZERO,
        }
    }

    /// Prices the requests that come from now on by `model`.
    pub(super) fn set_model(&mut self, model: Arc<CostModel>) {
        self.model = model;
    }

    /// How far ahead turns are given.
    fn lead(&self) -> Duration {
        let link_is_scarcer = self.model.link_time(ByteSize::mib(1)) > self.model.send_cpu(ByteSize::mib(1));
        if link_is_scarcer { TOLERANCE } else { TOLERANCE + BURST }
    }

    /// Queues a request. The receiver completes at its turn, or fails if its cycle passes first.
    pub(super) fn submit(&mut self, request: AwaitLink, now: ClusterTime) -> oneshot::Receiver<()> {
        let AwaitLink { size, claim, user } = request;
        let (grant, granted) = oneshot::channel();
        let is_slack = matches!(claim, Claim::Slack(_));
        if !is_slack {
            self.guarded_until = now + self.model.cycle.times(3);
        }
        // While streams play, a send also waits for the CPU that it takes, in case that is scarcer than the link.
        let cpu = if user == self.node { self.model.relay_cpu(size) } else { self.model.send_cpu(size) };
        // Whether a relayed block came from another node is not known here. The ledger knows it of reserved ones.
        let may_be_received = is_slack && user == self.node;
        let to_fetch =
            if may_be_received { self.model.cpu.receive_per_gb } else { self.model.cpu.read_per_gb };
        let guard =
            if now < self.guarded_until { cpu.div_f64(self.model.cores.max(0.01)) } else { Duration::ZERO };
        let on_the_wire = self.model.link_time(size);
        let paced = if is_slack { on_the_wire.mul_f64(SLACK_SPACING) } else { on_the_wire };
        self.timeline.submit(DeviceJob {
            claim,
            cost: paced.max(guard),
            position: if let Claim::Reserved(cycle) = claim { self.assigner.assign(cycle, user) } else { 0 },
            user,
            work: LinkWaiter { grant, on_the_wire, cpu: cpu + for_size(to_fetch, size) },
        });
        granted
    }

    /// Grants the turns that are due. Returns when to call again, or `None` if only a new request or cycle can change
    /// anything.
    pub(super) fn dispatch(&mut self, now: ClusterTime) -> Option<ClusterTime> {
        // The upper bound matters only when the clock has been stepped back.
        self.free_at = self.free_at.clamp(now - TOLERANCE, now + Duration::from_secs(60));
        let horizon = now + self.lead();
        while self.free_at <= horizon {
            let Some(DeviceJob { cost, work, .. }) = self.timeline.poll(now, self.free_at, 1.0) else {
                return self.timeline.held_until(now, self.free_at);
            };
            if work.grant.send(()).is_ok() {
                self.free_at = self.free_at + cost;
                self.busy += work.on_the_wire;
                self.cpu_priced += work.cpu;
            }
        }
        Some(self.free_at - TOLERANCE)
    }

    /// What the processor's profile gives for the blocks that have had a turn since this was last asked.
    pub(super) fn take_cpu_priced(&mut self) -> Duration {
        std::mem::take(&mut self.cpu_priced)
    }

    /// Closes `cycle`. Returns whether it was overloaded, and for how long the link was busy.
    pub(super) fn close(&mut self, cycle: Cycle) -> (bool, Duration) {
        self.assigner.close(cycle);
        (self.timeline.close(cycle, |job| !job.work.grant.is_closed()), std::mem::take(&mut self.busy))
    }
}
