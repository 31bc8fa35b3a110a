//! Viewings with play controls. Each is one response, and other requests send it controls by name.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_client::report::PlayerReport;
use cadmus_client::{Client, PlayCommand, Player, PlayerOptions, PlayerState};
use cadmus_protocol::{BitRate, Entry, Error, ObjectPath, Result, Speed, ViewingId};
use futures_util::{Stream, stream};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::kinds::{Control, Key, Viewing};
use super::registry::{Hold, Viewings};
use super::table::{RequestEnd, SILENCE};
use crate::shared_links::{HeldShare, Passage, title_rate};

/// How long a stream that has been paused or stopped waits for its next control.
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// How many controls may wait for one stream.
const QUEUE: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ControlError {
    #[error("another stream of this title has that `control`")]
    NameTaken,
    #[error("no stream of this title has that `control`")]
    NoStream,
    #[error("too many controls wait for this stream")]
    QueueFull,
    #[error("the viewer has yet to read what came before")]
    Unread,
    #[error(transparent)]
    Failed(#[from] Error),
}

impl Viewings {
    /// Admits a player of `entry` and gives the wait for its start and its output. It takes controls under any `name`.
    pub(crate) async fn play(
        self: &Arc<Self>,
        entry: &Entry,
        name: Option<&str>,
        options: PlayerOptions,
        passage: &Passage,
    ) -> Result<(Duration, impl Stream<Item = Result<Bytes>> + use<>), ControlError> {
        let key = key(&entry.path, name);
        let (sender, controls) = mpsc::channel(QUEUE);
        let hold = {
            let mut table = self.table();
            if name.is_some() && table.is_busy(key.clone()) {
                return Err(ControlError::NameTaken);
            }
            self.hold(table.open(key, Viewing::Controlled(sender), Instant::now()), RequestEnd::Finished)
        };
        let id = ViewingId::from_digest(self.client.runtime().random());
        let mut share = ControlledShare {
            client: self.client.clone(),
            entry: entry.clone(),
            passage: passage.clone(),
            id,
            speed: None,
        };
        share.fit(options.motion.decoder_speed()).await?;
        let player = self.client.player_of(entry, options).await?;
        let starts_in = player.starts_in();
        let (body, mut outputs) = mpsc::channel(1);
        actix::spawn(pump(player, share, hold, controls, body));
        Ok((starts_in, stream::poll_fn(move |context| outputs.poll_recv(context))))
    }

    /// Has the stream of `path` that takes controls under `name` carry out `command`.
    pub(crate) async fn control(
        &self,
        path: &ObjectPath,
        name: &str,
        command: PlayCommand,
    ) -> Result<PlayerReport, ControlError> {
        let Some(Viewing::Controlled(controls)) = self.table().find(key(path, Some(name))) else {
            return Err(ControlError::NoStream);
        };
        let (reply, answer) = oneshot::channel();
        controls.try_send((command, reply)).map_err(|error| match error {
            TrySendError::Full(_) => ControlError::QueueFull,
            TrySendError::Closed(_) => ControlError::NoStream,
        })?;
        Ok(answer.await.map_err(|_| ControlError::NoStream)?.ok_or(ControlError::Unread)??)
    }
}

/// A controlled stream's share of the links that its viewer is behind, which follows its speed.
struct ControlledShare {
    client: Client,
    entry: Entry,
    passage: Passage,
    id: ViewingId,
    speed: Option<Speed>,
}

impl ControlledShare {
    async fn fit(&mut self, speed: Speed) -> Result<()> {
        let rate = async {
            let normal = title_rate(&self.client, self.entry.file.as_ref()).await?;
            Ok(BitRate(normal.0 * u64::from(u32::from(speed)) / u64::from(u32::from(Speed::NORMAL))))
        };
        if self.speed != Some(speed) {
            self.passage.reserve(&HeldShare::default(), self.id, rate).await?;
        }
        self.speed = Some(speed);
        Ok(())
    }
}

fn key(path: &ObjectPath, name: Option<&str>) -> Key {
    Key::Controlled(Arc::new((path.clone(), name.map(str::to_owned))))
}

/// Feeds a body until the stream ends or its viewer has gone. It is a task of its own because a body that is not
/// read is not polled, and so could not give up its reservation.
async fn pump(
    mut player: Player,
    mut share: ControlledShare,
    hold: Hold,
    mut controls: mpsc::Receiver<Control>,
    body: mpsc::Sender<Result<Bytes>>,
) {
    let mut unsent = None;
    let mut heard = Instant::now();
    let failure = loop {
        let state = player.state();
        let is_backed_up = unsent.is_some();
        let (patience, fault) = match state {
            _ if is_backed_up => (SILENCE, "the viewer stopped reading"),
            PlayerState::Ended => break None,
            _ => (LONGEST_REST, "no control came for an hour"),
        };
        // It times itself out, so the table is to wait for longer.
        hold.heard(heard + patience);
        tokio::select! {
            biased;
            () = body.closed() => break None,
            Ok(room) = body.reserve(), if is_backed_up => room.send(Ok(unsent.take().unwrap_or_default())),
            Some(control) = controls.recv() => apply(&mut player, &mut share, control, &mut unsent).await,
            output = player.next(), if !is_backed_up && state == PlayerState::Playing => match output {
                Ok(output) => unsent = output.map(|output| output.data),
                Err(error) => break Some(error),
            },
            () = sleep_until(heard + patience) => break Some(Error::Unavailable(fault.to_owned())),
        }
        heard = Instant::now();
    };
    drop((hold, share, controls));
    player.close().await;
    // The response must not end as if it were whole. The wait ends with the connection.
    if let Some(error) = failure {
        let _ = body.send(Err(error)).await;
    }
}

async fn apply(
    player: &mut Player,
    share: &mut ControlledShare,
    (command, reply): Control,
    unsent: &mut Option<Bytes>,
) {
    if command == PlayCommand::Step && unsent.is_some() {
        return drop(reply.send(None));
    }
    if let PlayCommand::Move(motion) = command
        && let Err(error) = share.fit(motion.decoder_speed().max(player.motion().decoder_speed())).await
    {
        return drop(reply.send(Some(Err(error))));
    }
    let report = player.obey(command).await.map(|output| {
        *unsent = unsent.take().or(output.map(|output| output.data));
        PlayerReport::from(&*player)
    });
    drop(reply.send(Some(report)));
    // If it cannot shrink, the larger share stays.
    let _ = share.fit(player.motion().decoder_speed()).await;
}
