//! Makes an actor anew, behind the same mailbox, whenever it stops or panics.
//!
//! An actix context owns its mailbox and closes it when dropped. So the mailbox stays here, and each instance of the
//! actor gets a context with an unused one, and a [`Pump`] that feeds it from the real one.

use std::any::type_name;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Poll};
use std::time::Duration;

use actix::dev::channel::AddressReceiver;
use actix::dev::{AsyncContextParts, ContextParts, EnvelopeProxy};
use actix::{Actor, ActorFuture, AsyncContext, Context};
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// An actor that has lived this long is no longer counted as failing.
const RECOVERED: Duration = Duration::from_secs(10);
/// Messages handled before timers and other actors get a turn.
const BATCH: usize = 128;

/// Runs the actors that `make` gives, one after another, until one ends with no address left.
pub(crate) async fn supervise<A: Actor<Context = Context<A>>>(
    mailbox: AddressReceiver<A>,
    mut make: impl FnMut(&mut Context<A>) -> A,
) {
    let mailbox = Rc::new(RefCell::new(mailbox));
    let mut pause = FIRST_PAUSE;
    loop {
        let started = Instant::now();
        if run_instance(&mailbox, &mut make).await.is_err() {
            tracing::error!(actor = type_name::<A>(), "an actor panicked and is made anew");
        }
        if !mailbox.borrow().connected() {
            return;
        }
        if started.elapsed() >= RECOVERED {
            pause = FIRST_PAUSE;
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

async fn run_instance<A: Actor<Context = Context<A>>>(
    mailbox: &Rc<RefCell<AddressReceiver<A>>>,
    make: &mut impl FnMut(&mut Context<A>) -> A,
) -> std::thread::Result<()> {
    let mut context = Context::new();
    *context.parts() = ContextParts::new(mailbox.borrow().sender_producer());
    let actor = catch_unwind(AssertUnwindSafe(|| make(&mut context)))?;
    context.spawn(Pump(Rc::clone(mailbox)));
    let mut instance = context.into_future(actor);
    let outcome = AssertUnwindSafe(&mut instance).catch_unwind().await;
    // Dropping runs the actor's `stopped`, which may trip over whatever the panic left behind.
    outcome.and(catch_unwind(AssertUnwindSafe(|| drop(instance))))
}

struct Pump<A: Actor>(Rc<RefCell<AddressReceiver<A>>>);

impl<A: Actor<Context = Context<A>>> ActorFuture<A> for Pump<A> {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        actor: &mut A,
        context: &mut Context<A>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        for _ in 0..BATCH {
            if context.waiting() {
                return Poll::Pending;
            }
            let next = self.0.borrow_mut().poll_next_unpin(task);
            let Poll::Ready(Some(mut envelope)) = next else { return Poll::Pending };
            envelope.handle(actor, context);
        }
        task.waker().wake_by_ref();
        Poll::Pending
    }
}
