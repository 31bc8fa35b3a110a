//! What a runtime takes from the machine that it runs on, so that a simulation can stand in for it.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use quinn::{AsyncUdpSocket, Runtime as _};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::time::Instant;

/// What is asked for each direction. The system may grant less.
const SOCKET_BUFFER: usize = 8 << 20;

/// The sockets, clocks, randomness and threads of a [`Runtime`](crate::Runtime).
#[derive(Clone, Debug)]
pub struct Host {
    pub(crate) platform: Arc<dyn Platform>,
    pub(crate) threading: Threading,
    /// Lowers the packet size that QUIC would otherwise seek.
    pub(crate) largest_datagram: u16,
}

impl Host {
    pub(crate) fn new(platform: Arc<dyn Platform>, threading: Threading) -> Self {
        Self { platform, threading, largest_datagram: u16::MAX }
    }

    /// Real sockets, a thread for the network, and a thread for each [`Place`](crate::Place). For nodes.
    pub fn real() -> Self {
        Self::new(Arc::new(System { origin: Instant::now() }), Threading::Dedicated)
    }

    /// Real sockets, with the network and every place on the calling actix thread. For clients.
    pub fn shared() -> Self {
        Self { threading: Threading::Shared, ..Self::real() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Threading {
    Dedicated,
    Shared,
}

pub(crate) trait Platform: Debug + Send + Sync {
    /// Called on the thread that will drive the socket.
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>>;
    /// The time since some fixed moment.
    fn monotonic(&self) -> Duration;
    /// The time since 1970, as far as the machine knows.
    fn wall(&self) -> Duration;
    fn random(&self) -> u64;
    /// Whether blocking work must stay on the caller's thread.
    fn is_simulated(&self) -> bool;
}

#[derive(Debug)]
struct System {
    origin: Instant,
}

impl Platform for System {
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // Linux clamps a size that is too large, and other systems refuse it.
        for size in [SOCKET_BUFFER, SOCKET_BUFFER / 4, SOCKET_BUFFER / 16] {
            if socket.set_recv_buffer_size(size).and_then(|()| socket.set_send_buffer_size(size)).is_ok() {
                break;
            }
        }
        socket.bind(&address.into())?;
        quinn::TokioRuntime.wrap_udp_socket(socket.into())
    }

    fn monotonic(&self) -> Duration {
        self.origin.elapsed()
    }

    fn wall(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn is_simulated(&self) -> bool {
        false
    }
}
