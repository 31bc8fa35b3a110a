//! How QUIC is set up.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use cadmus_protocol::Peer;
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Connection, ConnectionId, ConnectionIdGenerator, EndpointConfig, MtuDiscoveryConfig,
    ServerConfig, TransportConfig, VarInt,
};

use crate::{Credentials, Host, StartError};

/// quinn hands the kernel up to ten datagrams at once, and a batch of more than 64 KiB is silently lost.
const LARGEST_DATAGRAM: u16 = 6500;
/// What QUIC needs of every path.
const SMALLEST_DATAGRAM: u16 = 1200;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT_MS: u32 = 4000;
/// Sets the first retransmission timeouts. Most clusters are on one LAN, where the standard 333 ms is far too long.
const INITIAL_ROUND_TRIP: Duration = Duration::from_millis(20);
/// Lets a typical first block go in one round trip.
const INITIAL_WINDOW: u64 = 128 << 10;
/// Holds the largest block, so that no block waits for credit.
const STREAM_WINDOW: u32 = 4 << 20;

/// What one peer may have open and unread.
struct PeerLimits {
    streams: u32,
    window: u32,
}

const UNIDENTIFIED: PeerLimits = PeerLimits { streams: 1, window: 64 << 10 };
const CLIENT: PeerLimits = PeerLimits { streams: 1024, window: 32 << 20 };
const NODE: PeerLimits = PeerLimits { streams: 8192, window: 256 << 20 };

/// Priorities order only what quinn has accepted, so it accepts a lot. The bytes are shared and not copied.
const SEND_WINDOW: u64 = 256 << 20;

pub(super) fn endpoint(credentials: &Credentials, host: &Host) -> Result<EndpointConfig, StartError> {
    // With the same key after a restart, a node can tell its old peers at once that their connections are gone.
    let secret = hmac::Key::new(hmac::HMAC_SHA256, credentials.key_pem().as_bytes());
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&secret, b"stateless reset").as_ref());
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    let ids = RandomIds(host.clone());
    config
        .cid_generator(move || Box::new(ids.clone()))
        .min_reset_interval(Duration::ZERO)
        .max_udp_payload_size(host.largest_datagram.clamp(SMALLEST_DATAGRAM, LARGEST_DATAGRAM))
        .map_err(StartError::setup)?;
    if host.platform.is_simulated() {
        config.rng_seed(Some(std::array::from_fn(|_| host.platform.random() as u8)));
    }
    Ok(config)
}

/// quinn's own ids are signed with a key that a restart loses, and it ignores packets whose id fails the check.
#[derive(Clone)]
struct RandomIds(Host);

impl ConnectionIdGenerator for RandomIds {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&self.0.platform.random().to_le_bytes())
    }

    fn cid_len(&self) -> usize {
        size_of::<u64>()
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

pub(super) fn accepting(credentials: &Credentials) -> Result<ServerConfig, StartError> {
    let tls = credentials.keys().accepting().map_err(StartError::setup)?;
    let mut config =
        ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(StartError::setup)?));
    config.transport_config(transport()).max_incoming(4096).incoming_buffer_size_total(16 << 20);
    Ok(config)
}

pub(super) fn dialling(credentials: &Credentials) -> Result<ClientConfig, StartError> {
    let tls = credentials.keys().dialling().map_err(StartError::setup)?;
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(StartError::setup)?));
    config.transport_config(transport());
    Ok(config)
}

fn transport() -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    // A burst of loss can look like a black hole for large packets, so they are soon tried again.
    discovery.upper_bound(LARGEST_DATAGRAM).black_hole_cooldown(Duration::from_secs(5));
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_WINDOW);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(UNIDENTIFIED.streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .receive_window(UNIDENTIFIED.window.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .send_window(SEND_WINDOW)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .initial_rtt(INITIAL_ROUND_TRIP)
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion));
    Arc::new(config)
}

/// Widens a connection's limits once it is known who is at the other end.
pub(super) fn allow(connection: &Connection, peer: Peer) {
    let limits = match peer {
        Peer::Node(_) => NODE,
        Peer::Client(_) => CLIENT,
    };
    connection.set_max_concurrent_bi_streams(limits.streams.into());
    connection.set_receive_window(limits.window.into());
}
