//! SIGINT and SIGTERM, which every command takes alike, and SIGHUP, which a node takes.

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Once SIGHUP is caught, it no longer ends the process. Those that come while nobody waits count as one.
pub(super) fn catch_hangups() -> Result<Signal> {
    signal(SignalKind::hangup()).context("cannot catch signals")
}

/// Once these are caught, neither ends the process by itself, even after this is dropped.
pub(super) struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    pub(super) fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self { interrupt: catch(SignalKind::interrupt())?, terminate: catch(SignalKind::terminate())? })
    }

    /// Ignores both signals, so that a short command never leaves only some of its files written.
    pub(super) fn ignore() -> Result<()> {
        Self::catch().map(drop)
    }

    /// Waits for either, and gives its number.
    pub(super) async fn next(&mut self) -> i32 {
        tokio::select! {
            biased;
            _ = self.interrupt.recv() => SignalKind::interrupt().as_raw_value(),
            _ = self.terminate.recv() => SignalKind::terminate().as_raw_value(),
        }
    }
}
