//! What the kernel may hold for a connection whose player is not reading.
//!
//! With too much, it would hide that a player has paused, and a seek would throw away what had been read for it. With
//! less than two blocks, each block is written in several goes, which takes a fifth more processor time.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use actix_web::HttpRequest;
use actix_web::http::Version;
use cadmus_protocol::BlockSize;
use socket2::SockRef;

use crate::viewing::SILENCE;

/// What it may hold unsent to begin with, and for a title with small blocks.
const UNSENT: u32 = 128 << 10;

/// The socket of the connection that a request came on.
pub(crate) struct Socket(RawFd);

impl Socket {
    pub(crate) fn of(connection: &impl AsRawFd) -> Self {
        Self(connection.as_raw_fd())
    }
}

/// Lets the connection of `request` take a title's blocks whole. It is for the handler of that request to call.
pub(crate) fn fit_to_blocks(request: &HttpRequest, block_size: BlockSize) {
    if let Some(Socket(socket)) = request.conn_data().filter(|_| request.version() <= Version::HTTP_11) {
        // SAFETY: under HTTP/1 the task that owns the socket is the one that polls the handler, so it is still open.
        let socket = unsafe { BorrowedFd::borrow_raw(*socket) };
        // A refusal leaves the limit that the connection has, which only costs time.
        let _ = limit_unsent(&SockRef::from(&socket), UNSENT.max(2 * block_size.get()));
    }
}

/// Sets the limits that connections inherit from their listener.
pub(crate) fn limit_connections(listener: &SockRef<'_>) -> io::Result<()> {
    limit_unsent(listener, UNSENT)?;
    #[cfg(target_os = "linux")]
    return listener.set_tcp_user_timeout(Some(SILENCE));
    #[cfg(not(target_os = "linux"))]
    return listener.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(SILENCE));
}

#[cfg(target_os = "linux")]
fn limit_unsent(socket: &SockRef<'_>, most: u32) -> io::Result<()> {
    socket.set_tcp_notsent_lowat(most)
}

/// The send buffer also holds what is in flight.
#[cfg(not(target_os = "linux"))]
fn limit_unsent(socket: &SockRef<'_>, most: u32) -> io::Result<()> {
    socket.set_send_buffer_size((most + 3 * UNSENT) as usize)
}
