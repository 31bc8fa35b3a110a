//! The leases of drafts.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::messages::files::DraftId;

/// When each draft was last heard of, on a clock that stands still while this server is frozen.
///
/// Only the leader keeps these, and a new one starts them all afresh.
#[derive(Default)]
pub(super) struct Leases(BTreeMap<DraftId, Duration>);

impl Leases {
    pub(super) fn renew(&mut self, draft: DraftId, now: Duration) {
        self.0.insert(draft, now);
    }

    /// Those of the open `drafts` whose lease has run out.
    pub(super) fn lapsed(
        &mut self,
        drafts: impl Iterator<Item = (DraftId, Duration)>,
        now: Duration,
    ) -> Vec<DraftId> {
        let before = std::mem::take(&mut self.0);
        let mut lapsed = Vec::new();
        for (draft, lease) in drafts {
            let heard = before.get(&draft).copied().unwrap_or(now);
            self.0.insert(draft, heard);
            lapsed.extend((now - heard >= lease).then_some(draft));
        }
        lapsed
    }
}
