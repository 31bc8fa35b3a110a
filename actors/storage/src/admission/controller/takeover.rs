//! Keeps room for viewers who change gateway.

use actix::{Context, Handler};
use cadmus_protocol::Result;
use cadmus_protocol::messages::takeover::{Standby, Vacate};
use cadmus_runtime::Call;

use super::AdmissionController;
use crate::server::Directive;

impl Handler<Call<Vacate>> for AdmissionController {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Vacate>, _: &mut Context<Self>) -> Result<()> {
        let Vacate { gateway, viewings } = call.message;
        for viewing in viewings {
            for stream in self.ledger.vacate(gateway, viewing, self.now()) {
                self.direct_all(&Directive::Close(stream));
            }
        }
        self.end_feeds();
        Ok(())
    }
}

impl Handler<Call<Standby>> for AdmissionController {
    type Result = Result<f64>;

    fn handle(&mut self, call: Call<Standby>, _: &mut Context<Self>) -> Result<f64> {
        Ok(self.ledger.set_standby(call.message))
    }
}
