//! The reservations of one viewer of a recording.

use std::sync::Arc;

use cadmus_client::{Client, LiveEdge, LiveRead, LiveSends, LiveSource};
use cadmus_media::Recipe;
use cadmus_protocol::{Result, StoredFile};
use tokio::sync::Mutex;

/// What an admitted viewer of a recording holds.
pub(super) struct LiveViewer {
    /// Its streams are those of this viewing.
    client: Client,
    pub(super) sends: LiveSends,
    pub(super) edge: Arc<LiveEdge>,
    /// Its own read, while it is too far back for the shared one.
    own: Mutex<Option<LiveSource>>,
}

impl LiveViewer {
    pub(super) fn new(client: Client, sends: LiveSends, edge: Arc<LiveEdge>) -> Self {
        Self { client, sends, edge, own: Mutex::default() }
    }

    pub(super) async fn read(&self, file: &StoredFile, edge: u64, recipe: Recipe) -> Result<LiveRead> {
        let span = recipe.span();
        if span.is_empty() {
            return Ok(LiveRead::of_literals(recipe, file.data.block_size));
        }
        let behind = edge.saturating_sub(span.start);
        let reach = self.edge.reach().0;
        if behind <= reach {
            // One who is only just within reach keeps its own read, since it could be refused another a moment later.
            if let Some(mut own) = self.own.try_lock().ok().filter(|_| behind <= reach / 2) {
                *own = None;
            }
            return Ok(self.edge.read(&file.data, edge, recipe));
        }
        let mut own = self.own.lock().await;
        let source = match &mut *own {
            Some(source) => source,
            none => none.insert(self.client.follow(file).await?),
        };
        Ok(source.read(&file.data, recipe))
    }
}
