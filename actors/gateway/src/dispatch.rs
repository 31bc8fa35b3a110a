//! What happens to every request: the headers that keep other sites out, CORS, and the access log.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::error::ErrorInternalServerError;
use actix_web::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, CACHE_CONTROL, CONTENT_SECURITY_POLICY,
    CROSS_ORIGIN_RESOURCE_POLICY, HeaderMap, HeaderValue, ORIGIN, REFERRER_POLICY, VARY,
    X_CONTENT_TYPE_OPTIONS,
};
use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse, web};
use bytes::Bytes;
use tokio::time::Instant;

use crate::access::Grant;
use crate::exchange::Exchange;
use crate::http::X_ACCEL_BUFFERING;
use crate::http::failure::{Failure, Outcome};
use crate::routes::Route;
use crate::state::State;

/// The most bytes in a request's target and headers. The longest path, all escaped, takes 12 KiB.
const MAX_HEAD: usize = 32 << 10;
/// The most characters of a path that are logged.
const LOGGED_PATH: usize = 512;
/// Whatever a response is, it loads nothing, runs nothing and has no origin.
const INERT: &str = "sandbox; default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";

impl Exchange {
    fn route(&self) -> Outcome<Route> {
        let fields = self.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
        if self.request.path().len() + self.request.query_string().len() + fields.sum::<usize>() > MAX_HEAD {
            let reason = format!("the head of a request has at most {MAX_HEAD} bytes");
            return Err(Failure::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, reason));
        }
        Route::parse(self.request.path())
    }

    fn protect(&self, response: &mut HeaderMap) {
        let trusted = self.state.policy.trusts_site(self.headers());
        let is_signed = matches!(self.grant, Some(Grant::Link(_)));
        // Browsers say who is asking only to HTTPS and loopback addresses. Elsewhere this stops embedding.
        let embeddable = trusted || is_signed;
        let mut defaults = vec![
            (CONTENT_SECURITY_POLICY, INERT),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CROSS_ORIGIN_RESOURCE_POLICY, if embeddable { "cross-origin" } else { "same-origin" }),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "private, no-cache"),
            (VARY, "Origin"),
            (X_ACCEL_BUFFERING, "no"),
        ];
        if let Some(origin) = self.headers().get(ORIGIN).filter(|_| trusted) {
            response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            defaults.push((ACCESS_CONTROL_EXPOSE_HEADERS, "*"));
            if self.request.method() == Method::OPTIONS {
                defaults.extend([
                    (ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, POST, DELETE"),
                    (ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, *"),
                    (ACCESS_CONTROL_MAX_AGE, "600"),
                ]);
            }
        } else if is_signed {
            // Whoever has the link may read it, also after a redirect, from which a browser comes with no origin.
            defaults.extend([(ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (ACCESS_CONTROL_EXPOSE_HEADERS, "*")]);
        }
        for (name, value) in defaults {
            if !response.contains_key(&name) {
                response.insert(name, HeaderValue::from_static(value));
            }
        }
    }
}

pub(crate) async fn answer(
    state: web::Data<State>,
    request: HttpRequest,
    payload: web::Payload,
) -> actix_web::Result<HttpResponse<Logged>> {
    if !sends_a_body(request.method()) {
        return Ok(respond(state, request, payload).await);
    }
    // ffmpeg hangs up as soon as it has sent its last byte, which drops this handler. In a task of its own, what it
    // sent is still stored, or the failure logged.
    actix_web::rt::spawn(respond(state, request, payload)).await.map_err(ErrorInternalServerError)
}

fn sends_a_body(method: &Method) -> bool {
    matches!(*method, Method::PUT | Method::POST)
}

pub(crate) async fn respond(
    state: web::Data<State>,
    request: HttpRequest,
    mut payload: web::Payload,
) -> HttpResponse<Logged> {
    let began = Instant::now();
    let mut exchange = Exchange::new(state.into_inner(), request);
    let (route, outcome) = match exchange.route() {
        Ok(route) => (route.label(), route.answer(&mut exchange, &mut payload).await),
        Err(failure) => ("other", Err(failure)),
    };
    let fault = outcome.as_ref().err().map(Failure::logged);
    // A recording that has reached its `duration` is no failure, so its sender is left to finish.
    let is_recorded = route == "record" && outcome.is_ok();
    let mut response = outcome.unwrap_or_else(Failure::into_response);
    exchange.protect(response.headers_mut());
    let forwarded = exchange.peer().filter(|_| exchange.is_proxied());
    let Exchange { state, request, .. } = exchange;
    state.metrics.answered(route, response.status());
    response.map_body(|head, body| Logged {
        body,
        state,
        route,
        peer: request.peer_addr(),
        forwarded,
        method: request.method().clone(),
        // The query is left out, since it may hold a signature.
        path: request.path().chars().take(LOGGED_PATH).collect(),
        status: head.status,
        fault,
        sent: 0,
        began,
        _unread: (!is_recorded).then_some(payload),
    })
}

/// A body that counts its bytes, and writes its request's line of the access log when it ends or is dropped.
pub(crate) struct Logged {
    body: BoxBody,
    state: Arc<State>,
    route: &'static str,
    peer: Option<SocketAddr>,
    /// The viewer's address, if `peer` is a trusted proxy.
    forwarded: Option<IpAddr>,
    method: Method,
    path: String,
    status: StatusCode,
    fault: Option<String>,
    sent: u64,
    began: Instant,
    /// What is left of the request's body. If it is still held when the response ends, actix closes the connection.
    /// If it has been dropped, actix discards chunks for as long as they come, and the sender never finds out.
    _unread: Option<web::Payload>,
}

impl MessageBody for Logged {
    type Error = Box<dyn std::error::Error>;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let next = ready!(Pin::new(&mut self.body).poll_next(context));
        match &next {
            Some(Ok(bytes)) if self.method != Method::HEAD => {
                self.sent += bytes.len() as u64;
                self.state.metrics.sent(bytes.len() as u64);
            }
            Some(Err(error)) => self.fault = Some(error.to_string()),
            _ => {}
        }
        Poll::Ready(next)
    }
}

impl Drop for Logged {
    fn drop(&mut self) {
        let viewer: Option<&dyn Display> = match &self.forwarded {
            Some(address) => Some(address),
            None => self.peer.as_ref().map(|peer| peer as _),
        };
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    target: "cadmus_gateway::access",
                    peer = viewer.map(tracing::field::display),
                    proxy = self.forwarded.and(self.peer).map(tracing::field::display),
                    status = self.status.as_u16(),
                    bytes = self.sent,
                    ms = self.began.elapsed().as_millis(),
                    fault = self.fault.as_deref(),
                    "{} {}", self.method, self.path.escape_debug(),
                )
            };
        }
        match self.route {
            // Often the sender does not read the answer, so this is the only word of it.
            _ if sends_a_body(&self.method) && self.fault.is_some() => log!(warn),
            "media" | "hls" | "record" => log!(info),
            // An open page and a monitor ask every second, which would bury the rest.
            _ => log!(debug),
        }
    }
}
