//! The actor that gives out turns on one physical device, and the queue through which a server asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, AsyncContext, Context, Handler};
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, ByteSize, ClusterTime, CycleLength, DiskNo, Error, Peer, Result};
use cadmus_runtime::{Clock, CycleClock, Phase, Place, Runtime, Tick};
use tokio::sync::oneshot;

use super::cost_model::CurrentModel;
use super::slowdown::SlowdownTracker;
use super::timeline::{DeviceJob, Limits, Timeline};
use crate::meters::Meters;
use crate::{DiskOrder, DiskProfile, Piece, Volume};

/// A solid-state disk gets up to this many times its queue depth in requests, so that its threads can work in batches.
const BATCHED_DEPTH: usize = 8;
/// The most work that is queued in batches, which bounds how long an urgent read waits behind them.
const BATCHED_TIME: Duration = Duration::from_millis(8);
/// The longest read that is batched. A longer one gets its own thread, or too few would be in flight.
const BRIEF: Duration = Duration::from_micros(750);

/// A disk that seeks has a queue of two.
fn is_solid_state(profile: &DiskProfile) -> bool {
    profile.queue_depth > 2
}

/// One volume's queue for its device. All reads and writes of a running node go through it.
#[derive(Clone)]
pub(crate) struct DiskQueue {
    scheduler: Addr<DiskScheduler>,
    volume: Volume,
    model: CurrentModel,
}

impl DiskQueue {
    /// What a change to the tables is expected to cost, in writes of this size.
    const TABLE_WRITES: (u32, ByteSize) = (4, ByteSize::kib(16));

    pub(crate) fn new(scheduler: Addr<DiskScheduler>, volume: Volume, model: CurrentModel) -> Self {
        Self { scheduler, volume, model }
    }

    fn with_profile<T>(&self, read: impl FnOnce(&DiskProfile) -> T) -> T {
        read(&self.model.borrow().disks[&self.volume.server().disk].profile)
    }

    pub(crate) fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Waits for a turn to read `block`.
    pub(crate) async fn turn_to_read(
        &self,
        piece: &Piece,
        block: BlockNo,
        claim: Claim,
        user: Peer,
    ) -> Result<DiskTurn> {
        let missing = Error::MissingPiece { server: self.volume.server(), object: piece.object() };
        let location = piece.locate(block).ok_or(missing)?;
        let cost = self.with_profile(|profile| profile.read_time(location.offset, location.size));
        self.turn(claim, cost, location.offset, user).await
    }

    /// Reads `block` in `turn`. The time that it takes counts towards the disk's slowdown.
    pub(crate) async fn read(&self, mut turn: DiskTurn, piece: &Arc<Piece>, block: BlockNo) -> Result<Block> {
        let outcome = match turn.may_batch && self.with_profile(is_solid_state) {
            true => self.volume.read_among_many(piece, block).await,
            false => self.volume.read(piece, block).await,
        };
        turn.read_failed = Some(outcome.is_err());
        outcome
    }

    /// Waits for slack in which to write `size` at about `offset`.
    pub(crate) async fn turn_to_write(&self, offset: u64, size: ByteSize, user: Peer) -> Result<DiskTurn> {
        self.claim_write(offset, size, Claim::Slack(Urgency::Bulk), user).await
    }

    /// Waits for a turn to write `size` at about `offset`.
    pub(crate) async fn claim_write(
        &self,
        offset: u64,
        size: ByteSize,
        claim: Claim,
        user: Peer,
    ) -> Result<DiskTurn> {
        self.turn(claim, self.with_profile(|profile| profile.write_time(offset, size)), offset, user).await
    }

    /// Waits for slack in which to change the volume's tables.
    pub(crate) async fn turn_for_tables(&self, user: Peer) -> Result<DiskTurn> {
        self.claim_tables(Claim::Slack(Urgency::Bulk), user).await
    }

    /// Waits for a turn to change the volume's tables.
    pub(crate) async fn claim_tables(&self, claim: Claim, user: Peer) -> Result<DiskTurn> {
        self.turn(claim, self.with_profile(Self::table_time), 0, user).await
    }

    /// How long a change to the tables is expected to take.
    pub(crate) fn table_time(profile: &DiskProfile) -> Duration {
        let (writes, size) = Self::TABLE_WRITES;
        profile.write_time(0, size) * writes
    }

    /// Waits for slack in which to measure the disk for `time`.
    pub(crate) async fn turn_to_measure(&self, time: Duration) -> Result<DiskTurn> {
        self.turn(Claim::Slack(Urgency::Bulk), time, 0, Peer::Node(self.volume.server().node)).await
    }

    async fn turn(&self, claim: Claim, cost: Duration, offset: u64, user: Peer) -> Result<DiskTurn> {
        let server = self.volume.server();
        let (grant, granted) = oneshot::channel();
        // Volumes that share a device are swept one after the other.
        let position = u64::from(server.disk.0) << 48 | offset;
        self.scheduler.do_send(SubmitJob(DeviceJob {
            claim,
            cost,
            position,
            user,
            work: DiskWaiter { disk: server.disk, grant },
        }));
        granted.await.map_err(|_| Error::Unavailable(format!("{server} had no time for it in its cycle")))
    }
}

/// The use of a device, until it is dropped.
pub(crate) struct DiskTurn {
    scheduler: Addr<DiskScheduler>,
    id: u64,
    /// Whether its read may be batched: it is short, and no viewer is waiting for it.
    may_batch: bool,
    /// How the read in this turn ended, if there was one.
    read_failed: Option<bool>,
}

impl Drop for DiskTurn {
    fn drop(&mut self) {
        self.scheduler.do_send(Finished { id: self.id, read_failed: self.read_failed });
    }
}

struct DiskWaiter {
    disk: DiskNo,
    grant: oneshot::Sender<DiskTurn>,
}

struct Running {
    disk: DiskNo,
    cost: Duration,
    since: ClusterTime,
}

#[derive(Default)]
struct DiskStats {
    tracker: SlowdownTracker,
    busy: Duration,
}

/// Runs one device's timeline, and measures how well the device keeps to it.
pub(crate) struct DiskScheduler {
    clock: Clock,
    cycle: CycleLength,
    meters: Meters,
    timeline: Timeline<DiskWaiter>,
    model: CurrentModel,
    /// The disk whose profile stands for the device.
    device: DiskNo,
    depth: usize,
    batched_depth: usize,
    running: BTreeMap<u64, Running>,
    next_id: u64,
    last_finish: ClusterTime,
    stats: BTreeMap<DiskNo, DiskStats>,
    slowdown: f64,
}

impl DiskScheduler {
    pub(crate) fn start(
        runtime: &Runtime,
        cycles: &CycleClock,
        model: &CurrentModel,
        device: DiskNo,
        order: DiskOrder,
        meters: &Meters,
    ) -> Addr<Self> {
        let clock = runtime.clock().clone();
        let cycle = cycles.length();
        let meters = meters.clone();
        let model = model.clone();
        let reserves = model.borrow().reserves;
        let limits = Limits::new(cycle, reserves.boundary, reserves.disk, Duration::ZERO);
        let scheduler = runtime.supervise(Place::Cycle, move |_| {
            let mut scheduler = Self {
                clock: clock.clone(),
                cycle,
                meters: meters.clone(),
                timeline: Timeline::new(limits, order.rules()),
                model: model.clone(),
                device,
                depth: 1,
                batched_depth: 1,
                running: BTreeMap::new(),
                next_id: 0,
                last_finish: ClusterTime::default(),
                stats: BTreeMap::new(),
                slowdown: 1.0,
            };
            scheduler.follow_profile();
            scheduler
        });
        cycles.subscribe(scheduler.clone().recipient());
        scheduler
    }

    fn follow_profile(&mut self) {
        let model = self.model.borrow();
        let profile = &model.disks[&self.device].profile;
        self.depth = profile.queue_depth.max(1);
        self.batched_depth = if is_solid_state(profile) { self.depth * BATCHED_DEPTH } else { self.depth };
        self.timeline.set_detour(profile.stroke);
    }

    fn dispatch(&mut self, context: &Context<Self>) {
        let now = self.clock.now();
        while self.running.len() < self.batched_depth {
            let backlog =
                self.running.values().map(|running| running.cost).sum::<Duration>().mul_f64(self.slowdown);
            if self.running.len() >= self.depth && backlog >= BATCHED_TIME {
                return;
            }
            let free_at = self.busy_since().unwrap_or(now) + backlog;
            let Some(DeviceJob { claim, cost, work: DiskWaiter { disk, grant }, .. }) =
                self.timeline.poll(now, free_at, self.slowdown)
            else {
                return;
            };
            if !grant.is_closed() {
                self.next_id += 1;
                self.running.insert(self.next_id, Running { disk, cost, since: now });
                let is_awaited = matches!(claim, Claim::Opening { .. } | Claim::Slack(Urgency::Prompt));
                let may_batch = cost.mul_f64(self.slowdown) <= BRIEF && !is_awaited;
                // A turn that is not taken is dropped, which ends it.
                let _ = grant.send(DiskTurn {
                    scheduler: context.address(),
                    id: self.next_id,
                    may_batch,
                    read_failed: None,
                });
            }
        }
    }

    /// When the device last finished a request, or started its oldest running one if that is later.
    fn busy_since(&self) -> Option<ClusterTime> {
        self.running.values().next().map(|oldest| oldest.since.max(self.last_finish))
    }

    fn publish(&mut self, overloaded: bool) {
        let now = self.clock.now();
        self.meters.overloaded_cycles.add(overloaded.into());
        for (disk, record) in &mut self.stats {
            let oldest = self.running.values().find(|running| running.disk == *disk);
            let mut reading = self.meters.disk(*disk);
            let state = record.tracker.state(
                oldest.map_or(Duration::ZERO, |running| now.since(running.since.max(self.last_finish))),
            );
            if state != std::mem::replace(&mut reading.state, state) {
                tracing::warn!("{disk} is now {state}");
            }
            reading.slowdown = record.tracker.slowdown();
            reading.busy.record(std::mem::take(&mut record.busy));
            self.meters.disks[disk].reading.send_replace(reading);
            record.tracker.age(self.cycle.get());
        }
        self.slowdown = self.stats.values().map(|record| record.tracker.slowdown()).fold(1.0, f64::max);
    }
}

impl Actor for DiskScheduler {
    type Context = Context<Self>;
}

struct SubmitJob(DeviceJob<DiskWaiter>);

impl actix::Message for SubmitJob {
    type Result = ();
}

impl Handler<SubmitJob> for DiskScheduler {
    type Result = ();

    fn handle(&mut self, SubmitJob(job): SubmitJob, context: &mut Context<Self>) {
        self.stats.entry(job.work.disk).or_default();
        self.timeline.submit(job);
        self.dispatch(context);
    }
}

struct Finished {
    id: u64,
    read_failed: Option<bool>,
}

impl actix::Message for Finished {
    type Result = ();
}

impl Handler<Finished> for DiskScheduler {
    type Result = ();

    fn handle(&mut self, finished: Finished, context: &mut Context<Self>) {
        let now = self.clock.now();
        // Charge only the time since the last request ended, so that overlapping requests are not counted twice.
        let took = self.busy_since().map_or(Duration::ZERO, |since| now.since(since));
        let Some(running) = self.running.remove(&finished.id) else { return };
        let record = self.stats.entry(running.disk).or_default();
        record.busy += took;
        if let Some(failed) = finished.read_failed {
            record.tracker.record(running.cost, took, failed);
        }
        self.last_finish = now;
        self.dispatch(context);
    }
}

impl Handler<Tick> for DiskScheduler {
    type Result = ();

    fn handle(&mut self, tick: Tick, context: &mut Context<Self>) {
        match tick.phase {
            Phase::Close => {
                let overloaded = self.timeline.close(tick.cycle, |job| !job.work.grant.is_closed());
                self.publish(overloaded);
                self.follow_profile();
            }
            Phase::Run => self.dispatch(context),
            Phase::Plan => {}
        }
    }
}
