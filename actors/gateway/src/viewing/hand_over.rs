//! How a gateway that is stopping passes its viewings to the others.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::holder::give_up;
use super::registry::Viewings;

/// How long a gateway that is stopping waits for its viewers to move.
const HAND_OVER: Duration = Duration::from_secs(5);
const HAND_OVER_POLL: Duration = Duration::from_millis(50);

impl Viewings {
    /// Ends the viewings that other gateways can adopt, has every node keep their room, and waits for them to move.
    pub(crate) async fn hand_over(&self) {
        let deadline = Instant::now() + HAND_OVER;
        let Some(viewings) = self.peers.leave().await else { return };
        self.links.hand_over();
        let nodes = BTreeSet::from_iter(self.client.map().nodes.iter().map(|node| node.id));
        self.peers.vacate(self.node, viewings, &nodes).await;
        give_up(&self.table, |_| true);
        while self.peers.remaining().await > 0 && Instant::now() < deadline {
            sleep(HAND_OVER_POLL).await;
        }
    }
}
