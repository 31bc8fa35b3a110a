//! Starting and stopping a gateway.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, io};

use actix_web::dev::ServerHandle;
use cadmus_client::Client;
use cadmus_protocol::{ObjectPath, Peer, UnixTime};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::access::Policy;
use crate::state::State;
use crate::tls::Certificate;
use crate::{SignedLink, listener};

const SWEEP: Duration = Duration::from_millis(200);
const IDLE_SWEEP: Duration = Duration::from_secs(1);

/// How a gateway is set up.
#[derive(Clone)]
pub struct GatewayConfig {
    /// The bearer token, which is also the key of signed links. White space around it does not count.
    pub token: String,
    /// A certificate chain and its key, in PEM, with which to speak HTTPS.
    pub tls: Option<(String, String)>,
    /// Whether reading needs no token even on a listener that is not loopback.
    pub public: bool,
    /// The origins of other sites that may use the library, or `*` for all.
    pub cors_origins: Vec<String>,
    /// The host names, beside addresses and `localhost`, under which it may be read without a token, or `*`.
    pub allowed_hosts: Vec<String>,
    /// The folder in which an upload is kept until it has been imported.
    pub spool_dir: PathBuf,
    /// Tells `/healthz` whether the node can store and play, and if not, why.
    pub ready: Arc<dyn Fn() -> cadmus_protocol::Result<()> + Send + Sync>,
}

/// Why a gateway could not start.
#[derive(Debug, thiserror::Error)]
pub enum GatewayError {
    /// Anyone could write with an empty token.
    #[error("the HTTP token is empty")]
    EmptyToken,
    /// Only a node has a link on which streams can be admitted.
    #[error("a gateway runs only on a node")]
    NotOnANode,
    /// The certificate or its key is not usable.
    #[error("cannot use the HTTPS certificate: {0}")]
    Certificate(String),
    /// The listener could not be set up.
    #[error("cannot listen for HTTP: {0}")]
    Listen(#[from] io::Error),
}

/// A running gateway.
pub struct Gateway {
    server: ServerHandle,
    is_stopping: watch::Sender<bool>,
    policy: Arc<Policy>,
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
        let state = Arc::new(State::new(&client, node, config, loopback, connections));
        actix_web::rt::spawn(sweep(Arc::downgrade(&state)));

        let is_stopping = state.is_stopping.clone();
        let policy = state.policy.clone();
        let running = listener::serve(listener, tls, state, connections)?;
        let server = running.handle();
        actix_web::rt::spawn(async {
            if let Err(error) = running.await {
                tracing::error!(%error, "the gateway has stopped");
            }
        });
        Ok(Self { server, is_stopping, policy, certificate })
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

async fn sweep(state: Weak<State>) {
    while let Some(state) = state.upgrade() {
        state.viewings.expire(Instant::now());
        state.audiences.expire(Instant::now());
        state.policy.link_sessions.expire(Instant::now());
        let pause = if state.viewings.count() == 0 { IDLE_SWEEP } else { SWEEP };
        drop(state);
        tokio::time::sleep(pause).await;
    }
}
