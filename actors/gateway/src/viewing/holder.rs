//! The actor through which other gateways reach this one's viewings, and the hand-over of them all.

use std::collections::BTreeSet;
use std::sync::Weak;
use std::time::Duration;

use actix::{Actor, Context, Handler};
use cadmus_protocol::messages::gateway::FindIdle;
use cadmus_protocol::{Result, ViewingId};
use cadmus_runtime::Call;
use tokio::time::{Instant, sleep};

use super::listing::Exit;
use super::registry::{Key, SharedTable, Viewings};
use crate::peers::Moved;

/// How long a gateway that is stopping waits for its viewers to move.
const HAND_OVER: Duration = Duration::from_secs(5);
const HAND_OVER_POLL: Duration = Duration::from_millis(50);

pub(super) struct HolderActor(pub(super) Weak<SharedTable>);

impl Actor for HolderActor {
    type Context = Context<Self>;
}

impl Handler<Moved> for HolderActor {
    type Result = ();

    fn handle(&mut self, Moved(id): Moved, _: &mut Context<Self>) {
        if let Some(table) = self.0.upgrade() {
            give_up(&table, |listed| listed == id);
        }
    }
}

impl Handler<Call<FindIdle>> for HolderActor {
    type Result = Result<Option<ViewingId>>;

    fn handle(&mut self, call: Call<FindIdle>, _: &mut Context<Self>) -> Self::Result {
        let FindIdle { viewer, offset } = call.message;
        let idle =
            self.0.upgrade().and_then(|table| table.lock().find_idle(Key::Stored(viewer.into()), offset));
        Ok(idle.and_then(|viewing| viewing.id()))
    }
}

fn give_up(table: &SharedTable, has_moved: impl Fn(ViewingId) -> bool) {
    let moved = table.lock().remove(|viewing| viewing.id().is_some_and(&has_moved));
    moved.into_iter().for_each(|viewing| viewing.end(Exit::Moved));
}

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
