//! `/api/queue`: a place among those who wait for room.

use actix_web::HttpResponse;
use cadmus_protocol::messages::cluster_admission::{AwaitTurn, QueueTicket};
use serde_json::json;

use crate::exchange::Exchange;
use crate::http::failure::Outcome;

/// Keeps the place of `ticket`, or with none takes the last.
pub(super) async fn wait(exchange: &Exchange, ticket: Option<QueueTicket>) -> Outcome {
    let state = &exchange.state;
    state.policy.read(exchange.headers())?;
    let ticket = ticket.unwrap_or_else(|| state.client.queue_ticket());
    let address = exchange.peer();
    let place = state
        .client
        .await_turn(AwaitTurn { ticket, address, links: state.viewings.links.names_for(address) })
        .await?;
    Ok(HttpResponse::Ok().json(json!({ "ticket": ticket.to_string(), "place": place })))
}

pub(super) fn leave(exchange: &Exchange, ticket: QueueTicket) -> Outcome {
    exchange.state.policy.read(exchange.headers())?;
    exchange.state.client.leave_queue(ticket);
    Ok(HttpResponse::NoContent().finish())
}
