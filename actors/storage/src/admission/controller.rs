//! The actor that keeps a node's ledger and tells its storage servers what to play.
//!
//! It runs apart from the cycle's thread, so that admitting a long title never holds up a cycle.

mod returning;
mod steady;
mod takeover;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, Addr, Context, Handler, ResponseActFuture, WrapFuture};
use cadmus_protocol::messages::admission::{
    self, Abort, AddDisk, Commit, GetBudgets, GetUsage, Hold, MoveStart, NodeUsage, Prepare, Release,
    ReleaseFor, RenewLeases, ReportLate,
};
use cadmus_protocol::messages::recording::{ReserveGatewayRead, ReserveRate};
use cadmus_protocol::messages::takeover::{Standby, Vacate};
use cadmus_protocol::{
    ActorId, BlockNo, ByteSize, ClusterTime, CycleLength, DiskNo, DiskState, Error, NodeId, Peer, Resource,
    Result, ServerId, StartSet, StreamId,
};
use cadmus_runtime::{Call, CycleClock, Phase, Place, Runtime, Tick};

use super::cost::{DiskWorkload, Extents, Workload};
use super::cpu_monitor::CpuMonitor;
use super::demand::{amount_time, size_amount, time_amount};
use super::ledger::{AdmissionLedger, ReservationRequest};
use crate::meters::{DiskReading, Meters};
use crate::schedule::{CostModel, CurrentModel};
use crate::server::{Assignment, Directive, StorageServer};
use crate::{Piece, Volume};

/// How many cycles a usage report covers.
const REPORTED_CYCLES: u64 = 60;

/// A disk of this node.
#[derive(Clone)]
pub(crate) struct LocalDisk {
    pub(crate) volume: Volume,
    pub(crate) server: Addr<StorageServer>,
}

/// What a controller is started with, and restarted with after a panic.
#[derive(Clone)]
pub(crate) struct ControllerParts {
    pub(crate) runtime: Runtime,
    pub(crate) node: NodeId,
    pub(crate) model: CurrentModel,
    pub(crate) disks: BTreeMap<DiskNo, LocalDisk>,
    pub(crate) meters: Meters,
    pub(crate) pause_timeout: Duration,
    pub(crate) overbook: f64,
}

pub(crate) struct AdmissionController {
    parts: ControllerParts,
    ledger: AdmissionLedger<BTreeMap<DiskNo, Assignment>>,
    cpu: CpuMonitor,
}

impl Extents for Piece {
    fn extent(&self, block: BlockNo) -> Option<(u64, ByteSize)> {
        self.locate(block).map(|location| (location.offset, location.size))
    }
}

impl AdmissionController {
    pub(crate) fn start(parts: ControllerParts, clock: &CycleClock) -> Result<()> {
        let runtime = parts.runtime.clone();
        let controller = runtime.supervise(Place::Control, move |_| {
            let mut controller = Self {
                ledger: AdmissionLedger::new(parts.node, parts.model.borrow().clone()),
                parts: parts.clone(),
                cpu: CpuMonitor::new(parts.runtime.host().clone(), parts.meters.clone()),
            };
            controller.follow_measurements();
            controller.direct_all(&Directive::Reset);
            controller
        });
        clock.subscribe(controller.clone().recipient());
        let exposure =
            runtime.expose::<admission::AdmissionController, _>(ActorId::SOLE, &controller).capacity(8192);
        let phases = exposure.takes::<Prepare>().takes::<MoveStart>().takes::<Commit>().takes::<Abort>();
        phases
            .takes::<AddDisk>()
            .takes::<ReserveRate>()
            .takes::<ReserveGatewayRead>()
            .takes::<Vacate>()
            .takes::<Standby>()
            .takes::<Hold>()
            .takes::<Release>()
            .takes::<ReleaseFor>()
            .takes::<RenewLeases>()
            .takes::<ReportLate>()
            .takes::<GetUsage>()
            .takes::<GetBudgets>()
            .register()?
            .keep();
        Ok(())
    }

    fn now(&self) -> ClusterTime {
        self.parts.runtime.clock().now()
    }

    /// The disks that a request names, if the node and those disks can take it.
    fn disks_for(&self, request: &Prepare) -> Result<Vec<Volume>> {
        self.check_fit(request.pacing.cycle)?;
        request.tables.iter().map(|(number, _)| self.working_disk(*number)).collect()
    }

    fn check_fit(&self, cycle: CycleLength) -> Result<()> {
        let ControllerParts { runtime, node, meters, .. } = &self.parts;
        let model = self.ledger.model();
        if meters.is_retiring() || !runtime.clock().is_synchronised() {
            return Err(Error::Unavailable(format!("{node} is starting or shutting down")));
        }
        if cycle != model.cycle {
            return Err(Error::Unavailable(format!("{node} runs cycles of {}, not {cycle}", model.cycle)));
        }
        Ok(())
    }

    fn working_disk(&self, number: DiskNo) -> Result<Volume> {
        let ControllerParts { node, disks, meters, .. } = &self.parts;
        match disks.get(&number) {
            Some(disk) if meters.disk(number).state != DiskState::Failed => Ok(disk.volume.clone()),
            _ => Err(Error::Disk {
                server: ServerId { node: *node, disk: number },
                cause: "it does not answer".to_owned(),
            }),
        }
    }

    fn prepare(&mut self, request: Prepare, pieces: Vec<Arc<Piece>>) -> Result<StartSet> {
        let Prepare { stream, attempt, sink, object, pacing, tables, relay, candidates, opening, speed } =
            request;
        let mut disks = Vec::new();
        let mut assignments = BTreeMap::new();
        for ((disk, table), piece) in tables.into_iter().zip(pieces) {
            let table = Arc::new(table);
            disks.push(DiskWorkload { disk, table: table.clone(), extents: piece.clone(), is_added: false });
            assignments.insert(disk, Assignment { stream, attempt, sink, pacing, piece, table });
        }
        let workload = Workload { pacing, disks, remote: sink.peer != self.parts.runtime.peer(), relay };
        let request = ReservationRequest {
            stream,
            attempt,
            client: sink.peer,
            workload,
            candidates,
            opening,
            speed,
            on_commit: assignments,
        };
        let outcome =
            self.ledger.prepare(request, self.now(), |server| Error::MissingPiece { server, object });
        if let Err(Error::Refused(refusal)) = &outcome {
            tracing::debug!(%stream, "{refusal}");
            self.parts.meters.refused.add(1);
        }
        outcome
    }

    fn publish_cpu_reserved(&self) {
        self.parts.meters.cpu_reserved.send_replace(self.ledger.reserved_soon(Resource::Cpu, self.now()));
    }

    fn direct_all(&self, directive: &Directive) {
        self.parts.disks.values().for_each(|disk| disk.server.do_send(directive.clone()));
    }

    fn end_feeds(&mut self) {
        self.ledger
            .take_ended_feeds()
            .into_iter()
            .for_each(|feed| self.direct_all(&Directive::EndFeed(feed)));
    }

    /// Fails if the stream is another client's.
    fn check_owner(&self, stream: StreamId, client: Peer) -> Result<()> {
        let is_anothers = self.ledger.client_of(stream).is_some_and(|owner| owner != client);
        if is_anothers { Err(Error::UnknownStream(stream)) } else { Ok(()) }
    }

    fn release(&mut self, stream: StreamId, client: Peer) -> Result<()> {
        self.check_owner(stream, client)?;
        self.ledger.release(stream);
        self.direct_all(&Directive::Close(stream));
        self.end_feeds();
        Ok(())
    }

    /// Takes up a new calibration, and lets a disk or a processor that has slowed down admit that much less.
    fn follow_measurements(&mut self) {
        let ControllerParts { model, meters, overbook, .. } = &self.parts;
        let model = model.borrow().clone();
        if !Arc::ptr_eq(&model, self.ledger.model()) {
            self.ledger.reprice(model.clone());
        }
        self.ledger.scale_budgets(|resource| match resource {
            Resource::Disk(device) => {
                overbook / on_device(&model, meters, device).map(|disk| disk.slowdown).fold(1.0, f64::max)
            }
            Resource::Cpu => overbook / self.cpu.pace.slowdown(),
            _ => *overbook,
        });
    }
}

fn on_device(model: &CostModel, meters: &Meters, device: DiskNo) -> impl Iterator<Item = DiskReading> {
    model.disks.iter().filter(move |(_, disk)| disk.device == device).map(|(number, _)| meters.disk(*number))
}

impl Actor for AdmissionController {
    type Context = Context<Self>;
}

impl Handler<Tick> for AdmissionController {
    type Result = ();

    fn handle(&mut self, tick: Tick, _: &mut Context<Self>) {
        if tick.phase != Phase::Close {
            return;
        }
        let reserved = amount_time(self.ledger.reserved_in(Resource::Cpu, tick.cycle));
        self.cpu.close_cycle(reserved, self.ledger.model());
        for stream in self.ledger.expire(self.now()) {
            tracing::debug!(%stream, "its lease has ended");
            self.direct_all(&Directive::Close(stream));
        }
        self.end_feeds();
        self.follow_measurements();
        self.publish_cpu_reserved();
    }
}

impl Handler<Call<Prepare>> for AdmissionController {
    type Result = ResponseActFuture<Self, Result<StartSet>>;

    fn handle(&mut self, call: Call<Prepare>, _: &mut Context<Self>) -> Self::Result {
        let volumes = self.disks_for(&call.message);
        let object = call.message.object;
        let pieces = async move {
            let mut pieces = Vec::new();
            for volume in volumes? {
                pieces.push(volume.piece(object).await?);
            }
            Ok(pieces)
        };
        Box::pin(pieces.into_actor(self).map(move |pieces: Result<_>, controller, _| {
            if call.ticket().is_abandoned() {
                return Err(Error::UnknownStream(call.message.stream));
            }
            controller.prepare(call.message, pieces?)
        }))
    }
}

impl Handler<Call<MoveStart>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<MoveStart>, _: &mut Context<Self>) -> Result<()> {
        let MoveStart { stream, attempt, start } = call.message;
        self.ledger.move_start(stream, attempt, start, self.now())
    }
}

impl Handler<Call<Commit>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Commit>, _: &mut Context<Self>) -> Result<()> {
        let Commit { stream, attempt } = call.message;
        let (mut assignments, at) = self.ledger.commit(stream, attempt, self.now())?;
        for (number, disk) in &self.parts.disks {
            disk.server.do_send(match assignments.remove(number) {
                Some(assignment) => Directive::Play {
                    assignment,
                    start: at.start,
                    opening: at.opening,
                    feed: self.ledger.feed_of(stream),
                },
                None => Directive::Close(stream),
            });
        }
        self.end_feeds();
        self.parts.meters.admitted.add(1);
        self.publish_cpu_reserved();
        Ok(())
    }
}

impl Handler<Call<Abort>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Abort>, _: &mut Context<Self>) -> Result<()> {
        self.check_owner(call.message.stream, call.message.client)?;
        self.ledger.abort(call.message.stream, call.message.attempt);
        Ok(())
    }
}

impl Handler<Call<Hold>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Hold>, _: &mut Context<Self>) -> Result<()> {
        let Hold { client, stream, attempt } = call.message;
        self.check_owner(stream, client)?;
        if self.ledger.hold(stream, attempt, self.now(), self.parts.pause_timeout) {
            self.direct_all(&Directive::Suspend(stream));
            self.end_feeds();
        }
        Ok(())
    }
}

impl Handler<Call<Release>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Release>, _: &mut Context<Self>) -> Result<()> {
        self.release(call.message.stream, call.from.peer)
    }
}

impl Handler<Call<ReleaseFor>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReleaseFor>, _: &mut Context<Self>) -> Result<()> {
        self.release(call.message.stream, call.message.client)
    }
}

impl Handler<Call<RenewLeases>> for AdmissionController {
    type Result = Result<Vec<StreamId>>;

    fn handle(&mut self, call: Call<RenewLeases>, _: &mut Context<Self>) -> Self::Result {
        let now = self.now();
        let mut unknown = Vec::new();
        let mut needs = BTreeMap::new();
        for lease in call.message.leases {
            if !self.ledger.renew(lease, call.from.peer, now) {
                unknown.push(lease.stream);
            } else if self.ledger.attempt_of(lease.stream) == Some(lease.attempt) {
                needs.insert(lease.stream, lease.needs);
            }
        }
        if !needs.is_empty() {
            self.direct_all(&Directive::Skip(needs.into_iter().collect()));
        }
        Ok(unknown)
    }
}

impl Handler<Call<ReportLate>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReportLate>, _: &mut Context<Self>) -> Result<()> {
        self.parts.meters.late_blocks.add(u64::from(call.message.blocks));
        Ok(())
    }
}

impl Handler<Call<GetUsage>> for AdmissionController {
    type Result = Result<NodeUsage>;

    fn handle(&mut self, _: Call<GetUsage>, _: &mut Context<Self>) -> Self::Result {
        let model = self.ledger.model();
        let meters = &self.parts.meters;
        let first = model.cycle.cycle_at(self.now()) + 1;
        let resources = self.ledger.usage(first, REPORTED_CYCLES, |resource| match resource {
            Resource::Disk(device) => {
                Some(time_amount(on_device(model, meters, device).map(|disk| disk.busy.0).sum()))
            }
            Resource::Buffer(disk) => Some(size_amount(ByteSize(meters.disks[&disk].buffer_peak.get()))),
            Resource::Cpu => Some(time_amount(self.cpu.busy.0)),
            Resource::Network => Some(time_amount(meters.link_busy.borrow().0)),
            _ => None,
        });
        Ok(NodeUsage {
            streams: self.ledger.streams(),
            cycles: first..first + REPORTED_CYCLES,
            resources,
            counters: meters.counters(),
        })
    }
}

impl Handler<Call<GetBudgets>> for AdmissionController {
    type Result = Result<Vec<(Resource, f32)>>;

    fn handle(&mut self, _: Call<GetBudgets>, _: &mut Context<Self>) -> Self::Result {
        Ok(self.ledger.budget_scales())
    }
}
