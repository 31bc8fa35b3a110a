//! The routes, and who may use each.

mod api;
mod controls;
mod hls;
mod live;
mod media;
mod page;
mod parameters;
mod proxied;
mod queue;
mod record;
mod redirect;
mod representation;
mod route;
mod upload;

use actix_web::http::header::ALLOW;
use actix_web::http::{Method, StatusCode};
use actix_web::{HttpResponse, web};
use cadmus_media::hls::MASTER;

use self::redirect::or_elsewhere;
pub(crate) use self::route::Route;
use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::metrics::Metrics;

impl Route {
    pub(crate) async fn answer(self, exchange: &mut Exchange, payload: &mut web::Payload) -> Outcome {
        let methods = match self {
            Self::Queue(None) => "POST, OPTIONS",
            Self::Queue(Some(_)) => "POST, DELETE, OPTIONS",
            Self::Media(_) => "GET, HEAD, PUT, POST, DELETE, OPTIONS",
            Self::Record(_) => "PUT, POST, OPTIONS",
            _ => "GET, HEAD, OPTIONS",
        };
        parameters::check(exchange.request.method(), &self, &exchange.query)?;
        match (exchange.request.method().clone(), self) {
            (Method::POST, Self::Queue(ticket)) => queue::wait(exchange, ticket).await,
            (Method::DELETE, Self::Queue(Some(ticket))) => queue::leave(exchange, ticket),
            (Method::GET | Method::HEAD, route) => route.read(exchange, methods).await,
            (Method::PUT, Self::Media(path)) => upload::put(exchange, &path, payload).await,
            (Method::POST, Self::Media(path)) => controls::post(exchange, &path).await,
            (Method::PUT | Method::POST, Self::Record(path)) => record::take(exchange, path, payload).await,
            (Method::DELETE, Self::Media(path)) => upload::delete(exchange, &path).await,
            (Method::OPTIONS, _) => Ok(HttpResponse::NoContent().insert_header((ALLOW, methods)).finish()),
            _ => Err(not_allowed(methods)),
        }
    }

    async fn read(self, exchange: &mut Exchange, methods: &'static str) -> Outcome {
        let policy = &exchange.state.policy;
        let headers = exchange.headers();
        let now = exchange.state.client.runtime().wall_time();
        exchange.grant = match &self {
            Self::Health
            | Self::Page(_)
            | Self::Api(api::Call::Access)
            | Self::Record(_)
            | Self::Queue(_) => None,
            Self::Metrics | Self::Api(_) => Some(policy.read(headers)?),
            Self::Hls(path, name) if name != MASTER => {
                Some(policy.read_in_session(headers, path, &exchange.query, now)?)
            }
            Self::Media(path) | Self::Hls(path, _) => {
                Some(policy.read_file(headers, path, &exchange.query, now)?)
            }
        };
        let is_paced = matches!(self, Self::Media(_) | Self::Hls(..));
        let response = match self {
            Self::Health => health(exchange),
            Self::Metrics => metrics(exchange).await,
            Self::Page(asset) => asset.answer(&exchange.state).await,
            Self::Api(call) => call.answer(exchange).await,
            // Its controls will come to this gateway.
            Self::Media(path) if controls::are_given(&exchange.query) => {
                or_elsewhere(exchange, &path, false, async || controls::get(exchange, &path).await).await
            }
            Self::Media(path) => {
                or_elsewhere(exchange, &path, true, async || media::get(exchange, &path).await).await
            }
            Self::Hls(path, name) => {
                let answer = async || hls::get(exchange, &path, &name).await;
                or_elsewhere(exchange, &path, name.ends_with(".m3u8"), answer).await
            }
            Self::Record(_) | Self::Queue(_) => Err(not_allowed(methods)),
        }?;
        Ok(if is_paced { exchange.passage.pace(response) } else { response })
    }
}

fn not_allowed(methods: &'static str) -> Failure {
    Failure::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes only {methods}"))
        .with(ALLOW, methods)
}

fn health(exchange: &Exchange) -> Outcome {
    (exchange.state.ready)().map_err(Failure::unavailable)?;
    Ok(HttpResponse::Ok().content_type("text/plain; charset=utf-8").body("ok\n"))
}

async fn metrics(exchange: &Exchange) -> Outcome {
    let state = &exchange.state;
    let status = state.status().await.ok();
    let rendered = state.metrics.render(state.node, state.viewings.count(), status.as_deref());
    let rendered = rendered.map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    state.pace_small(rendered.len() as u64).await?;
    Ok(HttpResponse::Ok().content_type(Metrics::CONTENT_TYPE).body(rendered))
}
