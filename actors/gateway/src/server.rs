//! Starting and stopping a gateway.

use std::fmt;
use std::net::TcpListener;
use std::sync::Arc;

use actix_web::dev::ServerHandle;
use cadmus_client::Client;
use cadmus_protocol::{ObjectPath, Peer, UnixTime};
use tokio::sync::watch;

use crate::access::Policy;
use crate::config::{GatewayConfig, GatewayError};
use crate::link::SignedLink;
use crate::listener;
use crate::state::State;
use crate::tls::Certificate;
use crate::viewing::Viewings;

/// A running gateway.
pub struct Gateway {
    server: ServerHandle,
    is_stopping: watch::Sender<bool>,
    policy: Arc<Policy>,
    viewings: Arc<Viewings>,
    certificate: Option<Arc<Certificate>>,
}

impl Gateway {
    /// Serves HTTP on `listener`, on threads of its own. It must be called inside an actix system.
    pub fn start(client: Client, listener: TcpListener, config: GatewayConfig) -> Result<Self, GatewayError> {
        let Peer::Node(node) = client.runtime().peer() else { return Err(GatewayError::NotOnANode) };
        if config.token.trim().is_empty() {
            return Err(GatewayError::EmptyToken);
        }
        let certificate = config.tls.as_ref().map(|(chain, key)| Certificate::new(chain, key)).transpose()?;
        let tls = certificate.clone().map(Certificate::server_config).transpose()?;
        let loopback = listener.local_addr()?.ip().to_canonical().is_loopback();
        let connections = listener::most_connections();
        let state = State::start(&client, node, config, loopback, connections)?;
        let is_stopping = state.is_stopping.clone();
        let policy = state.policy.clone();
        let viewings = state.viewings.clone();
        let running = listener::serve(listener, tls, state, connections)?;
        let server = running.handle();
        actix_web::rt::spawn(async {
            if let Err(error) = running.await {
                tracing::error!(%error, "the gateway has stopped");
            }
        });
        Ok(Self { server, is_stopping, policy, viewings, certificate })
    }

    /// Takes a new token, which revokes the old one and the links that it signed. Viewers who are playing go on.
    pub fn replace_token(&self, token: &str) -> Result<(), GatewayError> {
        if token.trim().is_empty() {
            return Err(GatewayError::EmptyToken);
        }
        self.policy.replace_token(token);
        Ok(())
    }

    /// Shows new connections another certificate chain. It and its key are in PEM.
    pub fn replace_certificate(&self, chain: &str, key: &str) -> Result<(), GatewayError> {
        let plain = || GatewayError::Certificate("the gateway was started without one".to_owned());
        self.certificate.as_ref().ok_or_else(plain)?.replace(chain, key)
    }

    /// Signs a link to `path` with the token that it has now.
    pub fn signed_link(&self, path: &ObjectPath, expires: UnixTime) -> SignedLink {
        self.policy.signed_link(path, expires)
    }

    /// Takes no more of any recording's source, and returns when what has arrived is stored.
    pub async fn end_recordings(&self) {
        self.is_stopping.send_replace(true);
        self.is_stopping.closed().await;
    }

    /// Sends its viewers to the other gateways, if there are any, and waits up to 5 s for them to get there.
    pub async fn hand_over(&self) {
        self.viewings.hand_over().await;
    }

    /// Closes the listener and every connection, and frees the reservations of all viewings.
    pub async fn stop(self) {
        self.server.stop(false).await;
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
