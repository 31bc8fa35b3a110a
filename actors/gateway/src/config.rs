//! How a gateway is set up, and why it may not start.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::network::Network;
use crate::shared_links::SharedLink;

/// How long a response with no reservation waits for its turn on the link.
pub(crate) const LINK_WAIT: Duration = Duration::from_secs(30);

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
    /// The proxies whose forwarded addresses are believed.
    pub trusted_proxies: Vec<Network>,
    /// The scheme, host and port at which viewers reach it. Without them, other gateways send nobody here.
    pub url: Option<String>,
    /// How much of the room for its share of another gateway's viewers it keeps, from 0 to 1.
    pub takeover_reserve: f64,
    /// The links beyond it that viewers share.
    pub links: Vec<SharedLink>,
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
    /// Its address could not stand in a header or a playlist.
    #[error("`{}` is not a scheme and a host, like https://video.example:8443", .0.escape_debug())]
    BadUrl(String),
    /// Its actors could not be exposed, as when the node has a gateway already.
    #[error("cannot start the gateway: {0}")]
    Actors(cadmus_protocol::Error),
    /// The certificate or its key is not usable.
    #[error("cannot use the HTTPS certificate: {0}")]
    Certificate(String),
    /// The listener could not be set up.
    #[error("cannot listen for HTTP: {0}")]
    Listen(#[from] io::Error),
}
