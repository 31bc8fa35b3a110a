//! The news that a replica can no longer be believed.

use std::fmt::Display;
use std::sync::Arc;

use tokio::sync::watch;

/// Holds the first cause that anyone reports: the store, for its file, or the audit, for the state.
#[derive(Clone, Default)]
pub(crate) struct Damage(Arc<watch::Sender<Option<String>>>);

impl Damage {
    pub(crate) fn report(&self, cause: impl Display) {
        self.0.send_modify(|first| *first = first.take().or_else(|| Some(cause.to_string())));
    }

    pub(crate) fn cause(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    /// Waits for a report.
    pub(crate) async fn reported(&self) -> String {
        let mut reports = self.0.subscribe();
        let cause = reports.wait_for(Option::is_some).await;
        cause.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }
}
