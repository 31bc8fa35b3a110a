//! A gateway with no socket and no thread, which runs on a simulated node.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use actix_web::body::MessageBody;
use actix_web::test::TestRequest;
use actix_web::{FromRequest, web};
use bytes::Bytes;
use cadmus_client::Client;
use cadmus_protocol::Peer;

use crate::config::{GatewayConfig, GatewayError};
use crate::dispatch::{Logged, respond};
use crate::state::State;

/// As many connections as it would take with a listener.
const CONNECTIONS: usize = 1024;

/// The routes and viewings of a gateway. They end when its last clone and response are dropped.
#[derive(Clone)]
pub struct SimulatedGateway(Arc<State>);

/// A response whose body is made as it is read. Dropping it hangs up.
pub struct SimulatedResponse {
    /// Its status code.
    pub status: u16,
    /// Its headers, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    body: Logged,
}

impl SimulatedGateway {
    /// Starts one beside the caller, which must be on the node of `client`. It is open as on a loopback listener.
    pub fn start(client: &Client, config: GatewayConfig) -> Result<Self, GatewayError> {
        let Peer::Node(node) = client.runtime().peer() else { return Err(GatewayError::NotOnANode) };
        State::start(client, node, config, true, CONNECTIONS).map(Self)
    }

    /// Does what a node that is stopping has its gateway do.
    pub async fn hand_over(&self) {
        self.0.viewings.hand_over().await;
    }

    /// Answers a request that has no body.
    ///
    /// # Panics
    /// If the method, the target or a header is malformed.
    pub async fn request(
        &self,
        from: SocketAddr,
        method: &str,
        target: &str,
        headers: &[(&str, String)],
    ) -> SimulatedResponse {
        let request = TestRequest::with_uri(target).method(method.parse().expect("a method")).peer_addr(from);
        let request = headers.iter().cloned().fold(request, TestRequest::insert_header);
        let (request, mut payload) = request.insert_header(("Host", "localhost")).to_http_parts();
        let payload = web::Payload::from_request(&request, &mut payload).await.expect("it cannot fail");
        let response = respond(self.0.clone().into(), request, payload).await;
        let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
        let headers = response
            .headers()
            .iter()
            .map(|(name, value)| (name.to_string(), text(value.as_bytes())))
            .collect();
        SimulatedResponse { status: response.status().as_u16(), headers, body: response.into_body() }
    }
}

impl SimulatedResponse {
    /// The next bytes of the body, or why it broke off, or nothing at its end.
    pub async fn next(&mut self) -> Option<Result<Bytes, String>> {
        let next = poll_fn(|task| Pin::new(&mut self.body).poll_next(task)).await?;
        Some(next.map_err(|error| error.to_string()))
    }
}
