//! The HTTP gateway: stored bytes and HLS for ordinary players, uploads, the web page and metrics.
//!
//! Browsers, VLC and ffmpeg pull, probe, stop reading and reconnect, so admission attaches to a *viewing* and not
//! to a request. Probes and container headers are read in the slack. A long read of a title is an admitted
//! stream, or is refused with 503 before any of it is sent.

mod access;
mod body;
mod config;
mod dispatch;
mod exchange;
mod http;
mod link;
mod link_sessions;
mod listener;
mod metrics;
mod network;
mod peers;
mod proxies;
mod routes;
mod server;
mod shared_links;
mod shares;
#[cfg(feature = "sim")]
pub mod sim;
mod socket;
mod state;
mod tls;
mod viewing;

pub use config::{GatewayConfig, GatewayError};
pub use link::{SignedLink, media_address, signed_link};
pub use network::{Network, NetworkError};
pub use peers::is_origin;
pub use server::Gateway;
pub use shared_links::SharedLink;
pub use tls::check_tls;
