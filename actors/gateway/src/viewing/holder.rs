//! The actor through which other gateways reach this one's viewings.

use std::sync::Weak;

use actix::{Actor, Context, Handler};
use cadmus_protocol::messages::gateway::FindIdle;
use cadmus_protocol::{Result, ViewingId};
use cadmus_runtime::Call;

use super::kinds::{Key, SharedTable};
use super::listing::Exit;
use crate::peers::Moved;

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

pub(super) fn give_up(table: &SharedTable, has_moved: impl Fn(ViewingId) -> bool) {
    let moved = table.lock().remove(|viewing| viewing.id().is_some_and(&has_moved));
    moved.into_iter().for_each(|viewing| viewing.end(Exit::Moved));
}
