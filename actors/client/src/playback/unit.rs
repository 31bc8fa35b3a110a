//! The playback unit: the actor that joins a stream's client part to its reader and takes its controls in turn.

use actix::{Actor, ActorContext, ActorFutureExt, Addr, AtomicResponse, Context, Handler, WrapFuture};
use cadmus_protocol::Result;
use tokio::sync::oneshot;

use super::control::Control;
use super::leases::Lapsed;
use super::part::{SinkPart, Wish};
use super::way::Way;
use crate::client::{Errand, closed};

pub(super) struct PlaybackUnit {
    /// Lent to the step that is running, during which the mailbox waits.
    control: Option<Control>,
    _errand: Errand,
}

impl PlaybackUnit {
    pub(super) fn new(control: Control, errand: Errand) -> Self {
        Self { control: Some(control), _errand: errand }
    }

    fn step<T: 'static>(
        &mut self,
        step: impl AsyncFnOnce(&mut Control) -> Result<T> + 'static,
    ) -> AtomicResponse<Self, Result<T>> {
        self.step_then(step, |_| ())
    }

    fn step_then<T: 'static>(
        &mut self,
        step: impl AsyncFnOnce(&mut Control) -> Result<T> + 'static,
        then: fn(&mut Context<Self>),
    ) -> AtomicResponse<Self, Result<T>> {
        let mut control = self.control.take();
        let outcome = async move {
            let outcome = match &mut control {
                Some(control) => step(control).await,
                None => Err(closed()),
            };
            (control, outcome)
        };
        AtomicResponse::new(Box::pin(outcome.into_actor(self).map(
            move |(control, outcome), unit, context| {
                unit.control = control;
                then(context);
                outcome
            },
        )))
    }

    /// Runs a step that nobody waits for. Whatever makes it fail comes up again, and it is tried again then.
    fn background(
        &mut self,
        step: impl AsyncFnOnce(&mut Control) -> Result<()> + 'static,
        context: &mut Context<Self>,
    ) {
        let logged = async move |control: &mut Control| {
            step(control).await.inspect_err(|error| tracing::debug!("{error}"))
        };
        actix::dev::MessageResponse::<Self, Order>::handle(self.step(logged), context, None);
    }
}

impl Actor for PlaybackUnit {
    type Context = Context<Self>;
}

/// Admits and starts the stream.
pub(super) struct Open;

impl actix::Message for Open {
    type Result = Result<Addr<SinkPart>>;
}

impl Handler<Open> for PlaybackUnit {
    type Result = AtomicResponse<Self, Result<Addr<SinkPart>>>;

    fn handle(&mut self, _: Open, _: &mut Context<Self>) -> Self::Result {
        self.step(Control::open)
    }
}

/// What the reader asks for.
pub(super) enum Order {
    Pause,
    Resume,
    /// The reader has stopped, or reached the end.
    Release,
    Close,
}

impl actix::Message for Order {
    type Result = Result<()>;
}

impl Handler<Order> for PlaybackUnit {
    type Result = AtomicResponse<Self, Result<()>>;

    fn handle(&mut self, order: Order, _: &mut Context<Self>) -> Self::Result {
        match order {
            Order::Pause => self.step(Control::pause),
            Order::Resume => self.step(Control::resume),
            Order::Release => self.step(async |control| {
                control.release().await;
                Ok(())
            }),
            Order::Close => {
                let close = async |control: &mut Control| {
                    control.close().await;
                    Ok(())
                };
                self.step_then(close, ActorContext::stop)
            }
        }
    }
}

/// Moves the stream to an offset on a way. It is carried out whether or not anyone waits for the reply.
pub(super) struct Steer {
    pub(super) way: Way,
    pub(super) offset: u64,
    pub(super) reply: oneshot::Sender<Result<()>>,
}

impl actix::Message for Steer {
    type Result = ();
}

impl Handler<Steer> for PlaybackUnit {
    type Result = ();

    fn handle(&mut self, Steer { way, offset, reply }: Steer, context: &mut Context<Self>) {
        let steer = async move |control: &mut Control| {
            let _ = reply.send(control.steer(way, offset).await);
            Ok(())
        };
        self.background(steer, context);
    }
}

impl Handler<Wish> for PlaybackUnit {
    type Result = ();

    fn handle(&mut self, wish: Wish, context: &mut Context<Self>) {
        let grant = async move |control: &mut Control| match wish {
            Wish::Pause(attempt) if control.is_current(attempt) => {
                control.hold().await;
                Ok(())
            }
            Wish::Resume(attempt) if control.is_current(attempt) => control.resume_if_wanted().await,
            Wish::Pause(_) | Wish::Resume(_) => Ok(()),
        };
        self.background(grant, context);
    }
}

impl Handler<Lapsed> for PlaybackUnit {
    type Result = ();

    fn handle(&mut self, Lapsed { node, attempt }: Lapsed, context: &mut Context<Self>) {
        self.background(
            async move |control| {
                if control.is_current(attempt) { control.rejoin(node).await } else { Ok(()) }
            },
            context,
        );
    }
}
