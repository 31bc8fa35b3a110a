//! The lease on a file that is being written.

use cadmus_protocol::messages::files::{Abandon, DraftId, KeepDraft, Publish};
use cadmus_protocol::{Entry, Result, StoredFile};
use cadmus_runtime::Place;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::Client;

/// Keeps a draft alive, and abandons it when dropped unpublished.
///
/// It is created before the draft is requested, so that the draft is abandoned even if that request is cancelled.
pub struct DraftLease {
    /// The draft.
    pub id: DraftId,
    client: Client,
    published: oneshot::Sender<()>,
}

impl DraftLease {
    /// A lease on a draft with a fresh id.
    pub fn new(client: &Client) -> Self {
        let draft = DraftId(client.runtime().random());
        let (published, outcome) = oneshot::channel();
        let renewer = client.clone();
        let guard = client.shutdown_guard();
        client.runtime().spawn(Place::Data, move || async move {
            let published = tokio::select! {
                biased;
                outcome = outcome => outcome.is_ok(),
                () = renew(&renewer, draft) => false,
            };
            if !published && let Err(error) = renewer.ask_catalog(Abandon { draft }).await {
                tracing::debug!("a draft is left to expire: {error}");
            }
            drop(guard);
        });
        Self { id: draft, client: client.clone(), published }
    }

    /// Fails if the draft has ended, after which its file may be another writer's.
    ///
    /// Call this between opening and syncing the pieces of a published file. If another writer takes over after the
    /// call, it opens the same pieces, which makes this writer's sync fail.
    pub async fn confirm(&self) -> Result<()> {
        self.client.ask_catalog_for(DraftId::LEASE, KeepDraft { draft: self.id }).await
    }

    /// Publishes `file` under the draft's path. All its blocks must be durable.
    pub async fn publish(self, file: StoredFile) -> Result<Entry> {
        // Giving up would waste the whole transfer, so this waits out a longer outage than other requests do.
        let entry = self.client.ask_catalog_for(DraftId::LEASE, Publish { draft: self.id, file }).await?;
        let _ = self.published.send(());
        Ok(entry)
    }
}

/// Renews the draft for ever. If it expires anyway, publishing reports the error.
async fn renew(client: &Client, draft: DraftId) {
    loop {
        sleep(DraftId::LEASE / 4).await;
        if let Err(error) = client.ask_catalog(KeepDraft { draft }).await {
            tracing::debug!("a draft was not renewed: {error}");
        }
    }
}
