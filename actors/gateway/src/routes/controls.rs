//! `GET /media/<path>?start=&speed=&scan&control=`: a stream that a decoder can read, from a time and at a speed.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{ACCEPT_RANGES, CONTENT_SECURITY_POLICY};
use bytes::Bytes;
use cadmus_client::report::PlayerReport;
use cadmus_client::{Motion, PlayCommand, Player, PlayerOptions, PlayerState, Velocity};
use cadmus_protocol::{Error, ObjectPath, Result, TimeSpan};
use futures_util::stream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::media::{file_of, unreadable};
use super::remote::{Order, Remote};
use super::representation::PLAYER_PAGE;
use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::http::target::Query;
use crate::viewing::SILENCE;

/// How long a stream that has been paused or stopped waits for its next control.
const LONGEST_REST: Duration = Duration::from_secs(3600);

/// Whether a request wants this, and not the stored bytes.
pub(super) fn are_given(query: &Query) -> bool {
    ["start", "speed", "scan", "control"].iter().any(|name| query.text(name).is_some())
}

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    let (client, query) = (&exchange.state.client, &exchange.query);
    let (start, motion) = (query.get::<TimeSpan>("start")?, motion(query)?);
    let entry = client.stat(path).await.map_err(unreadable)?;
    let file = file_of(&entry)?;
    let plain = || Error::NotPlayable(format!("{path} is a plain file"));
    let media = file.media.as_ref().ok_or_else(plain)?;

    let mut response = HttpResponse::Ok();
    response.content_type(file.content_type.as_str()).insert_header((ACCEPT_RANGES, "none"));
    if file.content_type.starts_with("video/") || file.content_type.starts_with("audio/") {
        response.insert_header((CONTENT_SECURITY_POLICY, PLAYER_PAGE));
    }
    if exchange.is_head() {
        return Ok(response.streaming(stream::empty::<Result<Bytes>>()));
    }
    let start = start.map_or(motion.outset(media.duration), |start| start.0);
    let remote = Remote::claim(exchange, path)?;
    let player =
        client.player_of(&entry, PlayerOptions { start, motion, ..PlayerOptions::default() }).await?;
    let (body, mut outputs) = mpsc::channel(1);
    actix_web::rt::spawn(pump(player, remote, body));
    Ok(response.streaming(stream::poll_fn(move |context| outputs.poll_recv(context))))
}

fn motion(query: &Query) -> Outcome<Motion> {
    let scan = match query.text("scan") {
        None | Some("0" | "false") => false,
        Some("" | "1" | "true") => true,
        Some(_) => return Err(Failure::bad_request("bad `scan`: write it alone, or as 1 or 0")),
    };
    match query.get::<Velocity>("speed")? {
        Some(velocity) => Ok(Motion::new(velocity, scan)?),
        None if scan => Err(Failure::bad_request("`scan` needs a `speed`")),
        None => Ok(Motion::default()),
    }
}

/// Feeds a body until the stream ends or its viewer has gone. It is a task of its own because a body that is not
/// read is not polled, and so could not give up its reservation.
async fn pump(mut player: Player, mut remote: Option<Remote>, body: mpsc::Sender<Result<Bytes>>) {
    let (mut unsent, mut heard) = (None, Instant::now());
    let failure = loop {
        let (state, is_backed_up) = (player.state(), unsent.is_some());
        let (patience, fault) = match state {
            _ if is_backed_up => (SILENCE, "the viewer stopped reading"),
            PlayerState::Ended => break None,
            _ => (LONGEST_REST, "no control came for an hour"),
        };
        let order = async { remote.as_mut()?.orders.recv().await };
        tokio::select! {
            biased;
            () = body.closed() => break None,
            Ok(room) = body.reserve(), if is_backed_up => room.send(Ok(unsent.take().unwrap_or_default())),
            Some(order) = order => obey(&mut player, order, &mut unsent).await,
            output = player.next(), if !is_backed_up && state == PlayerState::Playing => match output {
                Ok(output) => unsent = output.map(|output| output.data),
                Err(error) => break Some(error),
            },
            () = sleep_until(heard + patience) => break Some(Error::Unavailable(fault.to_owned())),
        }
        heard = Instant::now();
    };
    drop(remote);
    player.close().await;
    // The response must not end as if it were whole. The wait ends with the connection.
    if let Some(error) = failure {
        let _ = body.send(Err(error)).await;
    }
}

async fn obey(player: &mut Player, (command, reply): Order, unsent: &mut Option<Bytes>) {
    let outcome = if command == PlayCommand::Step && unsent.is_some() {
        Err(Failure::new(StatusCode::CONFLICT, "the viewer has yet to read what came before"))
    } else {
        player.obey(command).await.map_err(Failure::from)
    };
    let report = outcome.map(|output| {
        *unsent = unsent.take().or(output.map(|output| output.data));
        PlayerReport::from(&*player)
    });
    drop(reply.send(report));
}
