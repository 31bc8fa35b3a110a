//! Adds a disk that has come back to the streams that started without it.

use std::sync::Arc;
use std::time::Duration;

use actix::{ActorFutureExt, Context, Handler, ResponseActFuture, WrapFuture};
use cadmus_protocol::messages::admission::AddDisk;
use cadmus_protocol::{Error, Result};
use cadmus_runtime::Call;

use super::AdmissionController;
use crate::Piece;
use crate::admission::cost::DiskWorkload;
use crate::admission::demand::CyclePlacement;
use crate::server::{Assignment, Directive};

/// How long a disk has to load the extents of a piece.
const LOAD_TIME: Duration = Duration::from_secs(2);

impl AdmissionController {
    fn add_disk(&mut self, request: AddDisk, piece: Arc<Piece>) -> Result<()> {
        let AddDisk { stream, attempt, sink, object, pacing, disk, table, start, opening } = request;
        self.check_owner(stream, sink.peer)?;
        let table = Arc::new(table);
        let at = CyclePlacement { start, opening };
        let work = DiskWorkload { disk, table: table.clone(), extents: piece.clone(), is_added: true };
        let missing = |server| Error::MissingPiece { server, object };
        if self.ledger.add_disk(stream, attempt, work, at, self.now(), missing)?
            && let Some(disk) = self.parts.disks.get(&disk)
        {
            let assignment = Assignment { stream, attempt, sink, pacing, piece, table };
            disk.server.do_send(Directive::Play { assignment, start, opening, feed: None });
        }
        Ok(())
    }
}

impl Handler<Call<AddDisk>> for AdmissionController {
    type Result = ResponseActFuture<Self, Result<()>>;

    fn handle(&mut self, call: Call<AddDisk>, _: &mut Context<Self>) -> Self::Result {
        let AddDisk { pacing, disk, object, .. } = call.message;
        let volume = self.check_fit(pacing.cycle).and_then(|()| self.working_disk(disk));
        // Time out, because clients retry and abandoned requests would otherwise pile up on a hung disk.
        let piece = async move {
            tokio::time::timeout(LOAD_TIME, volume?.piece(object))
                .await
                .map_err(|_| Error::Unavailable(format!("{disk} does not answer")))?
        };
        Box::pin(piece.into_actor(self).map(|piece, controller, _| controller.add_disk(call.message, piece?)))
    }
}
