//! What a runtime takes from the machine that it runs on, so that a simulation can stand in for it.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cadmus_protocol::ByteSize;
use quinn::{AsyncUdpSocket, Runtime as _};
use rustix::time::{ClockId, clock_gettime};
use socket2::{Domain, Protocol, Socket, Type};

use crate::CpuTimes;

/// What is asked for each direction. The system may grant less.
const SOCKET_BUFFER: usize = 8 << 20;
/// Two of the largest blocks. With less, packets are dropped whenever the network thread waits for a core.
const ENOUGH_BUFFER: usize = 4 << 20;

/// A clock that nobody can set, and that on Linux goes on while the machine is suspended.
#[cfg(target_os = "linux")]
const STEADY_CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const STEADY_CLOCK: ClockId = ClockId::Monotonic;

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
        Self::new(Arc::new(System), Threading::Dedicated)
    }

    /// Real sockets, with the network and every place on the calling actix thread. For clients.
    pub fn shared() -> Self {
        Self { threading: Threading::Shared, ..Self::real() }
    }

    /// Whether it is a simulated machine, to which the real one's load and limits mean nothing.
    pub fn is_simulated(&self) -> bool {
        self.platform.is_simulated()
    }

    /// What the machine has counted of this process's time on its processors.
    pub fn cpu_times(&self) -> CpuTimes {
        self.platform.cpu_times()
    }

    /// What to tell the operator if the system grants UDP sockets too little memory.
    pub fn socket_buffer_warning(&self) -> Option<String> {
        if self.is_simulated() {
            return None;
        }
        let socket = udp_socket(Domain::IPV4).ok()?;
        // Linux reports twice what it granted, to allow for its own bookkeeping.
        let scale = if cfg!(target_os = "linux") { 2 } else { 1 };
        let receive = socket.recv_buffer_size().ok()? / scale;
        let send = socket.send_buffer_size().ok()? / scale;
        (receive.min(send) < ENOUGH_BUFFER).then(|| {
            format!(
                "the system limits UDP buffers to {} for receiving and {} for sending, so packets may be lost \
                 under load; run `sysctl -w net.core.rmem_max={SOCKET_BUFFER} net.core.wmem_max={SOCKET_BUFFER}` \
                 on the host and start again",
                ByteSize(receive as u64),
                ByteSize(send as u64),
            )
        })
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
    fn cpu_times(&self) -> CpuTimes;
    /// Whether blocking work must stay on the caller's thread.
    fn is_simulated(&self) -> bool;
}

#[derive(Debug)]
struct System;

/// A socket with buffers as large as the system allows.
fn udp_socket(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
    // Linux clamps a size that is too large, and other systems refuse it.
    for size in [SOCKET_BUFFER, SOCKET_BUFFER / 4, SOCKET_BUFFER / 16] {
        if socket.set_recv_buffer_size(size).and_then(|()| socket.set_send_buffer_size(size)).is_ok() {
            break;
        }
    }
    Ok(socket)
}

impl Platform for System {
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        let socket = udp_socket(Domain::for_address(address))?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&address.into())?;
        quinn::TokioRuntime.wrap_udp_socket(socket.into())
    }

    fn monotonic(&self) -> Duration {
        Duration::try_from(clock_gettime(STEADY_CLOCK)).unwrap_or_default()
    }

    fn wall(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn cpu_times(&self) -> CpuTimes {
        CpuTimes::of_this_process()
    }

    fn is_simulated(&self) -> bool {
        false
    }
}
