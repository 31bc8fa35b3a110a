//! `GET /media/<path>?start=&speed=&scan&control=`: a stream that a decoder can read, from a time and at a speed.
//!
//! `POST /media/<path>?control=NAME&do=CONTROL`: a play control for the stream that was opened under that name.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{ACCEPT_RANGES, CONTENT_SECURITY_POLICY};
use bytes::Bytes;
use cadmus_client::{Motion, PlayerOptions, Velocity};
use cadmus_protocol::{Error, ObjectPath, Result, TimeSpan};
use futures_util::stream;

use super::media::{file_of, unreadable};
use super::representation::{PLAYER_PAGE, starts_in};
use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::http::target::Query;
use crate::viewing::ControlError;

const LONGEST_NAME: usize = 64;

/// Whether a request wants this, and not the stored bytes.
pub(super) fn are_given(query: &Query) -> bool {
    ["start", "speed", "scan", "control"].iter().any(|name| query.text(name).is_some())
}

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    let client = &exchange.state.client;
    let query = &exchange.query;
    let start = query.get::<TimeSpan>("start")?;
    let motion = motion(query)?;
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
    let options = PlayerOptions { start, motion, ..PlayerOptions::default() };
    let (wait, output) =
        exchange.state.viewings.play(&entry, name(query)?, options, &exchange.passage).await?;
    Ok(response.insert_header(starts_in(wait)).streaming(output))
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

/// The name that a request gives its stream, if it gives one.
fn name(query: &Query) -> Outcome<Option<&str>> {
    match query.text("control") {
        Some(name) if !(1..=LONGEST_NAME).contains(&name.len()) => {
            Err(Failure::bad_request(format!("bad `control`: a name has 1 to {LONGEST_NAME} bytes")))
        }
        name => Ok(name),
    }
}

pub(super) async fn post(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    let Exchange { state, query, .. } = exchange;
    state.policy.read_file(exchange.headers(), path, query, state.client.runtime().wall_time())?;
    let incomplete = || Failure::bad_request("a control is sent as `?control=NAME&do=pause`");
    let (name, command) = name(query)?.zip(query.get("do")?).ok_or_else(incomplete)?;
    Ok(HttpResponse::Ok().json(state.viewings.control(path, name, command).await?))
}

impl From<ControlError> for Failure {
    fn from(error: ControlError) -> Self {
        match error {
            ControlError::NameTaken | ControlError::Unread => Self::new(StatusCode::CONFLICT, error),
            ControlError::NoStream => Self::new(StatusCode::NOT_FOUND, error),
            ControlError::QueueFull => Self::unavailable(error),
            ControlError::Failed(error) => error.into(),
        }
    }
}
