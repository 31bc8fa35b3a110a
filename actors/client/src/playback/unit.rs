//! The playback unit: the actor that joins a stream's client part to its reader and takes its controls in turn.

use actix::{Actor, ActorContext, ActorFutureExt, Addr, AtomicResponse, Context, Handler, WrapFuture};
use cadmus_protocol::{Result, ServerId};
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
        actix::dev::MessageResponse::<Self, Obey>::handle(self.step(logged), context, None);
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
    /// Move to an offset on a way.
    Steer(Way, u64),
    Pause,
    Resume,
    /// The reader has stopped, or reached the end.
    Release,
    Close,
}

/// An order, which is carried out whether or not anyone still waits for the reply.
pub(super) struct Obey {
    pub(super) order: Order,
    pub(super) reply: oneshot::Sender<Result<()>>,
}

impl actix::Message for Obey {
    type Result = Result<()>;
}

impl Handler<Obey> for PlaybackUnit {
    type Result = AtomicResponse<Self, Result<()>>;

    fn handle(&mut self, Obey { order, reply }: Obey, _: &mut Context<Self>) -> Self::Result {
        let then =
            if matches!(order, Order::Close) { ActorContext::stop } else { |_: &mut Context<Self>| () };
        let obey = async move |control: &mut Control| {
            let mut outcome = Ok(());
            match order {
                Order::Steer(way, offset) => outcome = control.steer(way, offset).await,
                Order::Pause => outcome = control.pause().await,
                Order::Resume => outcome = control.resume().await,
                Order::Release => control.release().await,
                Order::Close => control.close().await,
            }
            let _ = reply.send(outcome);
            Ok(())
        };
        self.step_then(obey, then)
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

    fn handle(&mut self, Lapsed { node, disk, attempt }: Lapsed, context: &mut Context<Self>) {
        self.background(
            async move |control| match disk {
                _ if !control.is_current(attempt) => Ok(()),
                Some(disk) => control.rejoin_server(ServerId { node, disk }).await,
                None => control.rejoin(node).await,
            },
            context,
        );
    }
}
