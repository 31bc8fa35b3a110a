//! Sending a viewer on to another gateway, when this one is full or is stopping.

use actix_web::HttpResponse;
use actix_web::http::header::{CACHE_CONTROL, LOCATION};
use cadmus_protocol::messages::gateway::Room;
use cadmus_protocol::{ObjectPath, Resource, UnixTime};

use crate::access::Grant;
use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::link::LINK_LIFE;
use crate::viewing::Viewer;

/// The parameter that marks a request as one that has been sent on.
const MARK: &str = "redirected";

/// Gives the `answer`, which plays `path`, unless another gateway should. Only a request that `may_start` a viewing is
/// sent on for want of room, since a player takes the address of its segments from its playlist.
pub(super) async fn or_elsewhere(
    exchange: &Exchange,
    path: &ObjectPath,
    may_start: bool,
    answer: impl AsyncFn() -> Outcome,
) -> Outcome {
    let peers = &exchange.state.viewings.peers;
    // A proxy tries the next gateway itself, and its viewers may not reach any.
    let is_proxied = exchange.is_proxied();
    if peers.is_leaving() {
        let (url, _) = peers
            .roomiest()
            .filter(|_| !is_proxied)
            .ok_or_else(|| Failure::unavailable("this gateway is stopping; use another"))?;
        return Ok(redirect(exchange, path, &url));
    }
    let lacks_room = |outcome: &Outcome| {
        let scarce = outcome.as_ref().err().and_then(|failure| failure.scarce);
        scarce.is_some_and(|(node, resource)| node == exchange.state.node && is_spent_on_relaying(resource))
    };
    let mut outcome = answer().await;
    if !lacks_room(&outcome) {
        return outcome;
    }
    match peers.roomiest().filter(|_| may_start && exchange.query.text(MARK).is_none()) {
        Some((_, Room::Open(_))) if is_proxied => {}
        Some((url, Room::Open(_))) => outcome = Ok(redirect(exchange, path, &url)),
        _ if peers.lift_limit().await => {
            outcome = answer().await;
            if !lacks_room(&outcome) {
                return outcome;
            }
        }
        _ => {}
    }
    peers.note_refusal();
    outcome
}

/// The answer to an HLS viewer who comes from another gateway, if a third has many fewer viewers than this one.
///
/// A gateway that has been restarted is empty. Without this, each further failure would pile more viewers on the rest.
pub(super) async fn pass_on_if_crowded(
    exchange: &Exchange,
    path: &ObjectPath,
    viewer: Viewer,
) -> Option<Outcome> {
    let viewings = &exchange.state.viewings;
    if exchange.query.text(MARK).is_some() || !viewings.is_elsewhere(viewer).await {
        return None;
    }
    // By its id, so that its picture and its sound go to the same one.
    let url = viewings.peers.much_emptier(viewer.session?).await?;
    Some(match exchange.is_proxied() {
        true => Err(Failure::unavailable("another gateway has more room for this viewer")),
        false => Ok(redirect(exchange, path, &url)),
    })
}

/// Whether a viewer needs much less of a node's `resource` when it uses the gateway of another.
fn is_spent_on_relaying(resource: Resource) -> bool {
    matches!(resource, Resource::Cpu | Resource::GatewayBuffer | Resource::Network | Resource::NetworkIn)
}

fn redirect(exchange: &Exchange, path: &ObjectPath, url: &str) -> HttpResponse {
    let Exchange { state, request, query, .. } = exchange;
    let mut parameters =
        Vec::from_iter(Some(request.query_string().to_owned()).filter(|given| !given.is_empty()));
    parameters.extend(query.text(MARK).is_none().then(|| format!("{MARK}=1")));
    // Browsers and curl do not take `Authorization` along to another host.
    if exchange.grant == Some(Grant::Token) && query.text("expires").is_none() {
        let expires = UnixTime(state.client.runtime().wall_time().0 + LINK_LIFE.as_secs());
        parameters.push(state.policy.link_query(path, expires));
    }
    HttpResponse::TemporaryRedirect()
        .insert_header((LOCATION, format!("{url}{}?{}", request.path(), parameters.join("&"))))
        .insert_header((CACHE_CONTROL, "no-store"))
        .finish()
}
