//! `PUT` and `DELETE /media/<path>`.

use std::io;
use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_NONE_MATCH, LOCATION};
use actix_web::{HttpResponse, web};
use bytes::Bytes;
use cadmus_client::report::EntryReport;
use cadmus_client::{Imported, PutOptions, SpoolError};
use cadmus_protocol::{BitRate, ByteSize, Copies, Entry, Error, ObjectPath};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::io::AsyncRead;
use tokio::time::{Instant, timeout_at};
use tokio_util::io::StreamReader;

use crate::exchange::Exchange;
use crate::http::conditions::Validators;
use crate::http::failure::{Failure, Outcome};
use crate::http::header;
use crate::http::target::{Query, ends_in_slash};
use crate::link::media_address;
use crate::state::{State, UNPACED};

/// How long an upload may stand still, or lag behind [`SLOWEST`].
const PATIENCE: Duration = Duration::from_secs(30);
const SLOWEST: BitRate = BitRate(32_000);

#[derive(Serialize)]
struct Stored {
    #[serde(flatten)]
    entry: EntryReport,
    warnings: Vec<String>,
}

pub(super) async fn put(exchange: &Exchange, path: &ObjectPath, payload: &mut web::Payload) -> Outcome {
    let state = &exchange.state;
    let headers = exchange.headers();
    check_write(exchange)?;
    let copies = copies(&exchange.query)?;
    let must_be_new = header(headers, IF_NONE_MATCH) == Some("*");
    let replace = exchange.query.get("replace")?.unwrap_or(true) && !must_be_new;
    let options = PutOptions { rate: exchange.query.get("rate")?, copies, replace, ..PutOptions::default() };
    let before = current(exchange, path).await?;
    if before.as_ref().is_some_and(|entry| entry.file.is_none()) {
        return Err(Error::IsADirectory(path.clone()).into());
    } else if before.is_some() && !replace {
        return Err(Error::AlreadyExists(path.clone()).into());
    }
    let _permit = state
        .uploads
        .try_acquire()
        .map_err(|_| Failure::unavailable("this gateway has too many uploads running"))?;

    let mut fault = None;
    let chunks = stream::try_unfold(Incoming::new(exchange, path, payload)?, Incoming::next).fuse().map_err(
        |failure| {
            fault = Some(failure);
            io::Error::from(io::ErrorKind::ConnectionAborted)
        },
    );
    let body = StreamReader::new(Box::pin(chunks));
    let imported = import(state, body, announced_size(exchange), path, options).await;
    let imported = imported.map_err(|error| match error {
        ImportError::Cluster(Error::AlreadyExists(_)) if must_be_new => Failure::precondition(),
        ImportError::Cluster(error) => fault.unwrap_or_else(|| error.into()),
        ImportError::Spool(failure) => failure,
    })?;
    let mut response = if before.is_some() { HttpResponse::Ok() } else { HttpResponse::Created() };
    response.insert_header((LOCATION, media_address(path)));
    if let Some(validators) = validators(&imported.entry) {
        response.insert_header((ETAG, validators.tag));
    }
    Ok(response.json(Stored { entry: EntryReport::from(&imported.entry), warnings: imported.warnings }))
}

enum ImportError {
    Cluster(Error),
    Spool(Failure),
}

/// Imports `body`. With no declared rate it is first kept in the spool, since it has to be indexed.
async fn import(
    state: &State,
    body: impl AsyncRead + Unpin,
    announced: ByteSize,
    path: &ObjectPath,
    options: PutOptions,
) -> Result<Imported, ImportError> {
    if options.rate.is_some() {
        return state.client.put_reader(body, path, options).await.map_err(ImportError::Cluster);
    }
    let full = || {
        let reason = "the gateway has no room to keep the upload until it is indexed; use `cadmus put`";
        Failure::new(StatusCode::INSUFFICIENT_STORAGE, reason)
    };
    let folder = &state.spool_dir;
    let free = rustix::fs::statvfs(folder)
        .ok()
        .filter(|space| space.f_blocks > 0)
        .map(|space| ByteSize(space.f_bavail.saturating_mul(space.f_frsize)));
    if let Some(free) = free.filter(|free| *free < announced) {
        return Err(ImportError::Spool(full().because(format!("{} has {free} free", folder.display()))));
    }
    let spooled = state.client.spool(body, folder).await.map_err(|error| match &error {
        SpoolError::Write { cause, .. }
            if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge) =>
        {
            ImportError::Spool(full().because(error))
        }
        _ => ImportError::Cluster(error.into_error()),
    })?;
    state.client.put_file(&spooled, path, options).await.map_err(ImportError::Cluster)
}

/// The request's `Content-Length`, or zero if it has none.
fn announced_size(exchange: &Exchange) -> ByteSize {
    ByteSize(header(exchange.headers(), CONTENT_LENGTH).and_then(|length| length.parse().ok()).unwrap_or(0))
}

pub(super) async fn delete(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    exchange.state.policy.write(exchange.headers())?;
    let is_file = current(exchange, path).await?.is_some_and(|entry| entry.file.is_some());
    if is_file && ends_in_slash(exchange.request.path()) {
        return Err(Error::NotADirectory(path.clone()).into());
    }
    exchange.state.client.remove(path, false).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Fails unless the request may write, and is for the whole of one file.
pub(super) fn check_write(exchange: &Exchange) -> Outcome<()> {
    exchange.state.policy.write(exchange.headers())?;
    if exchange.headers().contains_key(CONTENT_RANGE) {
        Err(Failure::bad_request("a file is uploaded whole, without `Content-Range`"))
    } else if ends_in_slash(exchange.request.path()) {
        Err(Failure::bad_request("the path ends in `/`; add the file's name, and its directories are made"))
    } else {
        Ok(())
    }
}

pub(super) fn copies(query: &Query) -> Outcome<Option<Copies>> {
    match query.text("copies") {
        None => Ok(None),
        Some("1") => Ok(Some(Copies::One)),
        Some("2") => Ok(Some(Copies::Two)),
        Some(_) => Err(Failure::bad_request("bad `copies`: it is 1 or 2")),
    }
}

/// What `path` holds, provided that it meets the request's preconditions.
pub(super) async fn current(exchange: &Exchange, path: &ObjectPath) -> Outcome<Option<Entry>> {
    let entry = match exchange.state.client.stat(path).await {
        Ok(entry) => Some(entry),
        Err(Error::NotFound(_)) => None,
        Err(error) => return Err(error.into()),
    };
    let allowed = Validators::allow_write(entry.as_ref().and_then(validators).as_ref(), exchange.headers());
    if allowed { Ok(entry) } else { Err(Failure::precondition()) }
}

fn validators(entry: &Entry) -> Option<Validators> {
    entry.file.as_ref().map(|file| Validators::new(file.revision, entry.modified))
}

/// The body of an upload, held to its limits.
struct Incoming<'a> {
    exchange: &'a Exchange,
    path: &'a ObjectPath,
    payload: &'a mut web::Payload,
    received: ByteSize,
    /// How much of that has had no turn on the link.
    unpaced: u64,
    room: ByteSize,
    /// How much longer it may keep the gateway waiting. Each byte earns a little back.
    patience: Duration,
}

impl<'a> Incoming<'a> {
    fn new(exchange: &'a Exchange, path: &'a ObjectPath, payload: &'a mut web::Payload) -> Outcome<Self> {
        let map = exchange.state.client.map();
        let room = map.nodes.iter().flat_map(|node| &node.disks).map(|disk| disk.free).sum();
        let incoming =
            Self { exchange, path, payload, received: ByteSize(0), unpaced: 0, room, patience: PATIENCE };
        incoming.fits(announced_size(exchange)).map(|()| incoming)
    }

    fn fits(&self, size: ByteSize) -> Outcome<()> {
        if size <= self.room {
            return Ok(());
        }
        let reason = format!("the file is larger than the {} that the cluster has free", self.room);
        Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, reason))
    }

    async fn next(mut self) -> Outcome<Option<(Bytes, Self)>> {
        let deadline = Instant::now() + self.patience;
        let stalled =
            |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the upload is too slow; nothing was stored");
        let Some(chunk) = timeout_at(deadline, self.payload.next()).await.map_err(stalled)? else {
            // An upload takes long enough for the file to have changed since the preconditions were checked.
            return current(self.exchange, self.path).await.map(|_| None);
        };
        let chunk = chunk.map_err(|_| Failure::bad_request("the upload broke off; nothing was stored"))?;
        let size = ByteSize(chunk.len() as u64);
        self.received += size;
        self.fits(self.received)?;
        self.patience =
            PATIENCE.min(deadline.saturating_duration_since(Instant::now()) + SLOWEST.time_for(size));
        self.unpaced += size.0;
        if self.unpaced >= UNPACED {
            self.exchange.state.pace_upload(std::mem::take(&mut self.unpaced)).await?;
        }
        Ok(Some((chunk, self)))
    }
}
