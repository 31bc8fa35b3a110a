//! `PUT` and `POST /record/<path>`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::header::{IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE, LOCATION};
use actix_web::{HttpResponse, web};
use bytes::Bytes;
use cadmus_client::report::RecordedReport;
use cadmus_client::{Client, Interrupted, RecordOptions, Recorded, Recording, SourceRate};
use cadmus_protocol::{Error, ObjectPath, TimeSpan};
use futures_util::{StreamExt, stream};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::timeout;
use tokio_util::io::StreamReader;

use super::upload::{check_write, copies, current};
use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::http::target::Query;
use crate::link::media_address;

/// A source that sends nothing for this long is taken to have gone.
const SILENCE: Duration = Duration::from_secs(60);
const BUFFER: usize = Recording::RELAY_BUFFER.0 as usize;

pub(super) async fn take(exchange: &Exchange, path: ObjectPath, payload: &mut web::Payload) -> Outcome {
    check_write(exchange)?;
    let options = options(&exchange.query, &path)?;
    if [IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE].iter().any(|name| exchange.headers().contains_key(name))
    {
        current(exchange, &path).await?;
    }
    let is_stopping = exchange.state.is_stopping.subscribe();
    let recorded = record(&exchange.state.client, &path, options, payload, is_stopping).await?;
    // Often nobody is left to read the answer.
    recorded.warnings.iter().for_each(|warning| tracing::warn!("recording {:?}: {warning}", path.as_str()));
    let location = (LOCATION, media_address(&recorded.entry.path));
    Ok(HttpResponse::Created().insert_header(location).json(RecordedReport::from(&recorded)))
}

fn options(query: &Query, path: &ObjectPath) -> Outcome<RecordOptions> {
    let rate = match (query.get("peak_rate")?, query.get("rate")?) {
        (Some(peak), None) => SourceRate::Peak(peak),
        (None, Some(rate)) => SourceRate::Constant(rate),
        _ => {
            return Err(Failure::bad_request(
                "give either `peak_rate` or `rate`, such as `?peak_rate=8Mbit`",
            ));
        }
    };
    let path = path.clone();
    Ok(RecordOptions {
        duration: query.get::<TimeSpan>("duration")?.map(|duration| duration.0),
        copies: copies(query)?,
        replace: query.get("replace")?.unwrap_or(false),
        observer: Some(Arc::new(move |event| tracing::warn!("recording {:?}: {event}", path.as_str()))),
        ..RecordOptions::new(rate)
    })
}

async fn record(
    client: &Client,
    path: &ObjectPath,
    options: RecordOptions,
    payload: &mut web::Payload,
    is_stopping: watch::Receiver<bool>,
) -> Outcome<Recorded> {
    // The channel is bounded by `room`.
    let room = Semaphore::new(BUFFER);
    let (chunks, mut arrivals) = mpsc::unbounded_channel();
    let source =
        stream::poll_fn(|context| arrivals.poll_recv(context)).inspect(|chunk: &io::Result<Bytes>| {
            room.add_permits(chunk.as_ref().map_or(0, |chunk| weight(chunk) as usize))
        });
    let store = async {
        let recording = client.record(path, options).await?;
        let taken = recording.take_from(StreamReader::new(source), std::future::pending()).await;
        Ok(taken.map_err(|interrupted| match interrupted.cause {
            Error::Io(_) if *is_stopping.borrow() => {
                Interrupted { cause: Error::Unavailable("the gateway is stopping".to_owned()), ..interrupted }
            }
            _ => interrupted,
        })?)
    };
    let receive = async {
        let mut is_stopping = is_stopping.clone();
        let fault = tokio::select! {
            biased;
            _ = is_stopping.wait_for(|is_stopping| *is_stopping) => Some("it was cut off".to_owned()),
            fault = receive(payload, &chunks, &room) => fault,
        };
        fault.into_iter().for_each(|fault| drop(chunks.send(Err(io::Error::other(fault)))));
        drop(chunks);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        never = receive => never,
        outcome = store => outcome,
    }
}

/// Reads the body, pausing only when the buffer is full and then until it is empty. Says why if it did not end.
///
/// If the sender hangs up while the body is not being read, the HTTP server drops what it has buffered. The fewer
/// the pauses, the less likely that is; a source that keeps to its rate meets none.
async fn receive(
    payload: &mut web::Payload,
    chunks: &mpsc::UnboundedSender<io::Result<Bytes>>,
    room: &Semaphore,
) -> Option<String> {
    loop {
        match timeout(SILENCE, payload.next()).await {
            Ok(None) => return None,
            Ok(Some(Ok(chunk))) => {
                if room.available_permits() < weight(&chunk) as usize {
                    drop(room.acquire_many(BUFFER as u32).await);
                }
                room.forget_permits(weight(&chunk) as usize);
                drop(chunks.send(Ok(chunk)));
            }
            Ok(Some(Err(_))) => return Some("the request broke off".to_owned()),
            Err(_) => return Some(format!("nothing came for {}", TimeSpan(SILENCE))),
        }
    }
}

/// What a chunk counts as. Even the smallest takes some memory.
fn weight(chunk: &Bytes) -> u32 {
    (chunk.len() + 64).min(BUFFER) as u32
}

impl From<Interrupted> for Failure {
    fn from(interrupted: Interrupted) -> Self {
        let mut failure = match &interrupted.cause {
            Error::Io(_) => Self::bad_request(""),
            cause => cause.clone().into(),
        };
        failure.reason = interrupted.to_string();
        failure
    }
}
