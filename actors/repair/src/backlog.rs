//! What one repair worker has left to do, and when each file that failed is retried.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::ByteSize;
use cadmus_protocol::messages::repair::FileId;
use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_mins(10);

#[derive(Default)]
pub(crate) struct Backlog {
    /// What is still to be written for each file that waits.
    pending: BTreeMap<FileId, ByteSize>,
    retries: BTreeMap<FileId, Retry>,
}

struct Retry {
    cause: String,
    pause: Duration,
    until: Instant,
}

impl Backlog {
    /// Replaces the pending files with those of a new survey.
    pub(crate) fn replace(&mut self, pending: BTreeMap<FileId, ByteSize>) {
        self.retries.retain(|file, _| pending.contains_key(file));
        self.pending = pending;
    }

    pub(crate) fn is_due(&self, file: FileId, now: Instant) -> bool {
        self.retries.get(&file).is_none_or(|retry| retry.until <= now)
    }

    pub(crate) fn is_any_due(&self, now: Instant) -> bool {
        self.pending.keys().any(|file| self.is_due(*file, now))
    }

    /// Makes every failed file due at once. Called when the servers have changed, since a retry may then succeed.
    pub(crate) fn reset_retries(&mut self) {
        self.retries.clear();
    }

    pub(crate) fn advance(&mut self, file: FileId, written: ByteSize) {
        self.pending.entry(file).and_modify(|left| left.0 = left.0.saturating_sub(written.0));
    }

    pub(crate) fn finish(&mut self, file: FileId) {
        self.pending.remove(&file);
        self.retries.remove(&file);
    }

    pub(crate) fn retry_later(&mut self, file: FileId, cause: String, now: Instant) {
        let pause = self.retries.get(&file).map_or(FIRST_PAUSE, |retry| LONGEST_PAUSE.min(2 * retry.pause));
        self.retries.insert(file, Retry { cause, pause, until: now + pause });
    }

    pub(crate) fn files(&self) -> u64 {
        self.pending.len() as u64
    }

    pub(crate) fn size(&self) -> ByteSize {
        self.pending.values().copied().sum()
    }

    pub(crate) fn obstacle(&self) -> Option<String> {
        self.retries.values().next().map(|retry| retry.cause.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_keeps_failing_waits_twice_as_long_each_time_until_the_servers_change() {
        let mut backlog = Backlog::default();
        let file = FileId(7);
        let now = Instant::now();
        backlog.replace([(file, ByteSize(10))].into());
        for seconds in [2, 4, 8] {
            backlog.retry_later(file, "no room".to_owned(), now);
            assert!(!backlog.is_any_due(now + Duration::from_secs(seconds - 1)));
            assert!(backlog.is_any_due(now + Duration::from_secs(seconds)));
        }
        assert_eq!(backlog.obstacle().as_deref(), Some("no room"));
        backlog.reset_retries();
        assert!(backlog.is_due(file, now));
    }
}
