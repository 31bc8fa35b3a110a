//! What is known of a recording while it grows.

use std::sync::Arc;
use std::time::Duration;

use cadmus_media::hls::{LivePlan, Presentation};
use cadmus_protocol::{ByteSize, Entry, Error, ObjectPath, Result, StoredFile, StripedObject};
use tokio::sync::{OwnedRwLockReadGuard, RwLock};
use tokio::time::{Instant, sleep_until};

use crate::Client;

/// The catalog is asked at most this often, and twice a cycle at most.
const SHORTEST_POLL: Duration = Duration::from_millis(100);
/// The first this many bytes show whether a stream can be indexed.
pub(crate) const SNIFF_SIZE: ByteSize = ByteSize::kib(16);
/// The media type of bytes that have not been recognised.
pub(crate) const UNKNOWN_TYPE: &str = "application/octet-stream";
/// For how long a viewer at the live edge waits for a catalog or a journal that is out of reach.
const OUTAGE: Duration = Duration::from_secs(60);

/// A recording, kept up to date with the catalog and its journal.
pub struct LiveTitle {
    client: Client,
    path: ObjectPath,
    file: StoredFile,
    looked_up: Instant,
    next_poll: Instant,
    plan: SharedPlan,
    /// When the plan was last up to date with the journal, if it ever was.
    planned: Option<Instant>,
    /// The journal's size and whether the file was growing when the presentation was made.
    presented_at: (u64, bool),
}

/// The segments of a [`LiveTitle`], for others to read while it keeps them up to date.
///
/// They grow in place, since a copy for each change would cost in proportion to the recording's length.
#[derive(Clone, Default)]
pub struct SharedPlan(Arc<RwLock<LivePlan>>);

/// The segments of a recording. They cannot grow while this is held, so it is not for keeping across a wait.
pub type LivePresentation = OwnedRwLockReadGuard<LivePlan, Presentation>;

impl SharedPlan {
    /// The segments that are whole, or nothing while the first is being recorded.
    pub async fn presentation(&self) -> Option<LivePresentation> {
        OwnedRwLockReadGuard::try_map(self.0.clone().read_owned().await, LivePlan::presentation).ok()
    }
}

impl LiveTitle {
    /// The recording at `entry`, which may have ended.
    pub fn new(client: &Client, entry: Entry) -> Result<Self> {
        let file = entry.file.ok_or_else(|| Error::IsADirectory(entry.path.clone()))?;
        let client = client.clone();
        let now = Instant::now();
        Ok(Self {
            client,
            path: entry.path,
            file,
            looked_up: now,
            next_poll: now,
            plan: SharedPlan::default(),
            planned: None,
            presented_at: (0, true),
        })
    }

    /// The file as it was last seen.
    pub fn file(&self) -> &StoredFile {
        &self.file
    }

    /// A handle to its segments, which [`presentation`](Self::presentation) brings up to date.
    pub fn plan(&self) -> SharedPlan {
        self.plan.clone()
    }

    /// Looks the recording up again, unless that has just been done. A short outage of the catalog is no error.
    pub async fn refresh(&mut self) -> Result<()> {
        if !self.file.is_growing() || Instant::now() < self.next_poll {
            return Ok(());
        }
        let found = self.client.stat(&self.path).await;
        self.next_poll = Instant::now() + SHORTEST_POLL.max(self.client.map().cycle.get() / 2);
        match found.map(|entry| entry.file.filter(|file| file.data.id == self.file.data.id)) {
            Ok(Some(file)) => (self.file, self.looked_up) = (file, Instant::now()),
            Ok(None) => return Err(Error::NotFound(self.path.clone())),
            Err(Error::Unavailable(_)) if self.looked_up.elapsed() < OUTAGE => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Waits until the recording may have grown, and looks it up.
    pub async fn await_growth(&mut self) -> Result<()> {
        sleep_until(self.next_poll).await;
        self.refresh().await
    }

    /// The segments that are whole, or nothing while the first is being recorded.
    pub async fn presentation(&mut self) -> Result<Option<LivePresentation>> {
        let file = &self.file;
        let growing = self.file.is_growing();
        let may_be_indexed = file.content_type == UNKNOWN_TYPE && file.data.size < SNIFF_SIZE
            || ["/mp2t", "/mp4", "/quicktime"].iter().any(|kind| file.content_type.ends_with(kind));
        let unindexed =
            || Error::NotPlayable("only a recording of MPEG-TS or fragmented MP4 has segments".to_owned());
        let journal =
            file.journal().filter(|journal| journal.size.0 > 0 || may_be_indexed).ok_or_else(unindexed)?;
        let state = (journal.size.0, growing);
        if journal.size.0 > 0 && state != self.presented_at {
            match self.catch_up(journal, !growing).await {
                Ok(()) => self.presented_at = state,
                Err(Error::Unavailable(_))
                    if growing && self.planned.is_some_and(|at| at.elapsed() < OUTAGE) => {}
                Err(error) => return Err(error),
            }
        }
        if state == self.presented_at {
            self.planned = Some(Instant::now());
        }
        Ok(self.plan.presentation().await)
    }

    /// Reads on to the end of `journal`, and plans what that adds. It is safe to cancel.
    async fn catch_up(&self, journal: &StripedObject, ended: bool) -> Result<()> {
        let SharedPlan(shared) = &self.plan;
        loop {
            let position = shared.read().await.journal_size().0;
            let bytes = self.client.read_journal(journal, position).await?;
            let mut plan = shared.clone().write_owned().await;
            match bytes {
                Some(bytes) => self.client.workers().run(move || plan.push(&bytes)).await??,
                None => return self.client.workers().run(move || plan.update(ended).map(drop)).await?,
            }
        }
    }
}
