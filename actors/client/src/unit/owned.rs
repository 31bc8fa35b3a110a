//! An actor that lives as long as its handle.

use actix::{Actor, ActorContext, ActorFutureExt, Addr, AsyncContext, Context};
use cadmus_runtime::{Place, Runtime};
use tokio::sync::oneshot;

/// Dropping it stops the actor, which cancels every request that the actor has in flight.
pub(crate) struct Owned<A: Actor> {
    pub(crate) address: Addr<A>,
    _alive: oneshot::Sender<()>,
}

impl<A: Actor<Context = Context<A>> + Send> Owned<A> {
    pub(crate) fn start(runtime: &Runtime, actor: A) -> Self {
        let (alive, dropped) = oneshot::channel();
        let address = runtime.start_actor(Place::Data, move |context| {
            context.spawn(actix::fut::wrap_future::<_, A>(dropped).map(|_, _, context| context.stop()));
            actor
        });
        Self { address, _alive: alive }
    }
}
