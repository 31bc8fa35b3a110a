//! Admits recordings and their followers.

use actix::{Context, Handler};
use cadmus_protocol::messages::recording::{ReserveGatewayRead, ReserveRate};
use cadmus_protocol::{Error, Peer, Result};
use cadmus_runtime::Call;

use super::{AdmissionController, ControllerParts};
use crate::server::RateAssignment;

impl Handler<Call<ReserveRate>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReserveRate>, _: &mut Context<Self>) -> Result<()> {
        let is_new = self.reserve_rate(call.message, call.from.peer)?;
        self.parts.meters.admitted.add(u64::from(is_new));
        Ok(())
    }
}

impl Handler<Call<ReserveGatewayRead>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReserveGatewayRead>, _: &mut Context<Self>) -> Result<()> {
        let stream = call.message.0.stream;
        self.reserve_rate(call.message.0, call.from.peer)?;
        self.ledger.mark_gateway_read(stream);
        Ok(())
    }
}

impl AdmissionController {
    /// Returns false if the client has that reservation already.
    fn reserve_rate(&mut self, request: ReserveRate, client: Peer) -> Result<bool> {
        let now = self.now();
        let ControllerParts { runtime, node, disks, meters, .. } = &self.parts;
        let model = self.ledger.model();
        if meters.is_retiring() || !runtime.clock().is_synchronised() || request.cycle != model.cycle {
            return Err(Error::Unavailable(format!(
                "{node} is starting, is shutting down or does not run cycles of {}",
                request.cycle
            )));
        }
        let outcome = self.ledger.reserve_steady(request.clone(), client, now);
        meters.refused.add(matches!(outcome, Err(Error::Refused(_))).into());
        let is_new = outcome?;
        if is_new {
            let ReserveRate { stream, flow, object, block_size, cycle, .. } = request;
            for (disk, blocks) in
                request.disks.iter().filter_map(|(at, blocks)| Some((disks.get(at)?, *blocks)))
            {
                disk.server.do_send(RateAssignment {
                    stream,
                    client,
                    flow,
                    object,
                    block_size,
                    cycle,
                    blocks,
                });
            }
        }
        Ok(is_new)
    }
}
