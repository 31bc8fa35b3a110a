//! A connection to a known peer, and the greeting that makes it one.
//!
//! After TLS the dialler opens a stream on which each end sends its wire version (`u32`) and a number that it
//! drew when it started (`u64`). A client's number is its id. A node's tells that it has restarted.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use cadmus_protocol::codec::WIRE_VERSION;
use cadmus_protocol::{Capabilities, ClientId, Peer, Traffic};
use quinn::{Connection, ConnectionError, RecvStream, SendStream, TransportErrorCode, VarInt};
use rustls::AlertDescription;
use rustls::pki_types::CertificateDer;
use tokio::io::AsyncReadExt;
use tokio::time::Instant;

use crate::Caller;
use crate::identity::Identity;

/// Why a connection is closed. The reason beside it is a line for people.
#[derive(Clone, Copy, Debug)]
pub(super) enum CloseCode {
    Leaving = 0,
    Replaced = 1,
    Refused = 2,
    Malformed = 3,
}

impl From<CloseCode> for VarInt {
    fn from(code: CloseCode) -> Self {
        Self::from_u32(code as u32)
    }
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(super) connection: Connection,
    pub(super) remote: Caller,
    pub(super) serial: u64,
    pub(super) instance: u64,
    pub(super) made: Instant,
    pub(super) capabilities: OnceLock<Capabilities>,
    frames: AtomicU32,
}

impl Link {
    /// Reads the other end's greeting. The error is also fit to be sent to that end.
    pub(super) async fn greeted(connection: &Connection, input: &mut RecvStream) -> Result<Self, String> {
        let broken = |_| cause_of_loss(connection).unwrap_or_else(|| "the greeting is cut short".into());
        let version = input.read_u32_le().await.map_err(broken)?;
        if version != WIRE_VERSION {
            return Err(format!("wire versions {version} and {WIRE_VERSION} differ: run the same release"));
        }
        let instance = input.read_u64_le().await.map_err(broken)?;
        let chain = connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
        let certificate = chain.as_ref().and_then(|chain| chain.first()).ok_or("no certificate was shown")?;
        let Identity { role, node, serial } = Identity::of(certificate).map_err(|error| error.to_string())?;
        let remote = Caller { peer: node.map_or(Peer::Client(ClientId(instance)), Peer::Node), role };
        Ok(Self {
            connection: connection.clone(),
            remote,
            serial,
            instance,
            made: Instant::now(),
            capabilities: OnceLock::new(),
            frames: AtomicU32::new(0),
        })
    }

    /// The priority of the next frame: by its traffic, and then oldest first.
    ///
    /// At equal priorities quinn either interleaves blocks, so that all of them finish last, or will not
    /// interrupt one even for a control message. When the count wraps, a few frames go out of turn.
    pub(super) fn priority(&self, traffic: Traffic) -> i32 {
        const TURNS: u32 = 1 << 29;
        let turn = self.frames.fetch_add(1, Ordering::Relaxed) % TURNS;
        (traffic as u32 * TURNS) as i32 - turn as i32
    }

    pub(super) fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    pub(super) fn close(&self, code: CloseCode, reason: &str) {
        self.connection.close(code.into(), reason.as_bytes());
    }

    /// Closes the connection of a peer that has broken the wire format.
    pub(crate) fn reject(&self, error: &impl Display) {
        if self.is_open() {
            tracing::warn!(peer = %self.remote.peer, %error, "closing a connection");
            self.close(CloseCode::Malformed, &error.to_string());
        }
    }
}

/// A failure to write shows when the connection is next read.
pub(super) async fn greet(mut output: SendStream, instance: u64) {
    let _ = output.write_all(&[&WIRE_VERSION.to_le_bytes()[..], &instance.to_le_bytes()].concat()).await;
}

pub(super) fn cause_of_loss(connection: &Connection) -> Option<String> {
    connection.close_reason().as_ref().map(explain)
}

/// Words that follow "cannot reach node-1: ".
pub(super) fn explain(error: &ConnectionError) -> String {
    let is = |code, alert: AlertDescription| code == TransportErrorCode::crypto(alert.into());
    match error {
        ConnectionError::TransportError(error) if is(error.code, AlertDescription::UnknownCA) => {
            "its certificate belongs to another cluster".into()
        }
        ConnectionError::TransportError(error) if is(error.code, AlertDescription::BadCertificate) => {
            "another node answers at its address".into()
        }
        ConnectionError::ConnectionClosed(close) if is(close.error_code, AlertDescription::UnknownCA) => {
            "it takes our certificate for one of another cluster".into()
        }
        ConnectionError::ConnectionClosed(close)
            if close.error_code == TransportErrorCode::CONNECTION_REFUSED =>
        {
            "it has too many connections waiting".into()
        }
        ConnectionError::ApplicationClosed(close) if !close.reason.is_empty() => {
            String::from_utf8_lossy(&close.reason).replace(char::is_control, " ")
        }
        ConnectionError::TimedOut => "it has stopped answering".into(),
        ConnectionError::Reset => "it has restarted or dropped the connection".into(),
        ConnectionError::LocallyClosed => "the connection was closed at this end".into(),
        other => other.to_string(),
    }
}
