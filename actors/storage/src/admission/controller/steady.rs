//! Admits recordings and their followers.

use actix::{Context, Handler};
use cadmus_protocol::messages::recording::ReserveRate;
use cadmus_protocol::{Error, Result};
use cadmus_runtime::Call;

use super::{AdmissionController, ControllerParts};
use crate::server::Terms;

impl Handler<Call<ReserveRate>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReserveRate>, _: &mut Context<Self>) -> Result<()> {
        let request = call.message;
        let client = call.from.peer;
        let now = self.now();
        let ControllerParts { runtime, node, disks, meters, .. } = &self.parts;
        let model = self.ledger.model();
        if meters.lock().retiring || !runtime.clock().is_synchronised() || request.cycle != model.cycle {
            return Err(Error::Unavailable(format!(
                "{node} is starting, is shutting down or does not run cycles of {}",
                request.cycle
            )));
        }
        let outcome = self.ledger.reserve_steady(request.clone(), client, now);
        let counters = &mut meters.lock().counters;
        counters.refused += u64::from(matches!(outcome, Err(Error::Refused(_))));
        if outcome? {
            counters.admitted += 1;
            let ReserveRate { stream, flow, object, block_size, cycle, .. } = request;
            for (disk, blocks) in
                request.disks.iter().filter_map(|(at, blocks)| Some((disks.get(at)?, *blocks)))
            {
                disk.server.do_send(Terms { stream, client, flow, object, block_size, cycle, blocks });
            }
        }
        Ok(())
    }
}
