//! Progress bars on standard error.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cadmus_protocol::ByteSize;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// A progress bar that shows only at a terminal and once a transfer has proved long. Dropping it clears it.
pub(super) struct Meter(ProgressBar);

impl Meter {
    const DELAY: Duration = Duration::from_millis(500);

    pub(super) fn new(total: Option<ByteSize>) -> Self {
        let template = match total {
            Some(_) => {
                "{wide_bar} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left"
            }
            None => "{spinner} {binary_bytes}, {binary_bytes_per_sec}",
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::with_draw_target(total.map(|total| total.0), ProgressDrawTarget::hidden());
        Self(bar.with_style(style).with_finish(ProgressFinish::AndClear))
    }

    /// A progress callback for one transfer. Several transfers add up on the same bar.
    pub(super) fn follow(&self) -> cadmus::Progress {
        let bar = self.0.downgrade();
        let before = AtomicU64::new(0);
        let at_terminal = io::stderr().is_terminal();
        Arc::new(move |moved| {
            let Some(bar) = bar.upgrade().filter(|_| at_terminal) else { return };
            if bar.is_hidden() && bar.elapsed() >= Self::DELAY {
                bar.set_draw_target(ProgressDrawTarget::stderr());
            }
            bar.inc(moved.0.saturating_sub(before.swap(moved.0, Ordering::Relaxed)));
        })
    }

    /// Takes `size`, which will not be moved after all, off the total.
    pub(super) fn leave_out(&self, size: ByteSize) {
        self.0.dec_length(size.0);
    }

    /// Hides the bar while `write` prints.
    pub(super) fn aside<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.suspend(write)
    }
}
