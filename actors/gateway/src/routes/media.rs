//! `GET /media/<path>`: the stored bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::USER_AGENT;
use cadmus_media::Part;
use cadmus_protocol::{BlockSize, Entry, Error, ObjectPath, Result, StoredFile, Timetable};
use futures_util::TryFutureExt;

use super::representation::{self, Answer, Head};
use crate::body::{Body, length};
use crate::exchange::Exchange;
use crate::http::conditions::Validators;
use crate::http::failure::{Failure, Outcome};
use crate::http::header;
use crate::socket::fit_to_blocks;
use crate::viewing::{RequestEnd, StoredTitle, Viewer, digest};

/// A read of up to this many bytes is a probe.
const PROBE: u64 = 256 << 10;
/// The largest container header that is read without admission.
const HEADER: u64 = 32 << 20;
/// A viewing keeps this many blocks, for a player that reconnects a little behind what was sent.
const WINDOW_BLOCKS: u64 = 2;
/// How long a seek waits to hear that the player has dropped its earlier request.
const SEEK_RACE: Duration = Duration::from_millis(100);
/// These players drop their earlier request only when they have the head of the answer to the new one.
const OVERLAPPING_PLAYERS: [&str; 4] = ["Lavf", "VLC", "libmpv", "mpv"];
/// How long they are given to do so.
const SEEK_OVERLAP: Duration = Duration::from_secs(1);

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    let state = &exchange.state;
    let entry = Arc::new(state.client.stat(path).await.map_err(unreadable)?);
    let file = file_of(&entry)?;
    let validators = Validators::new(file.revision, entry.modified);
    let whole = 0..file.data.size.0;
    let (head, parts) =
        match representation::select(exchange, &validators, &file.content_type, vec![Part::Stored(whole)])? {
            Answer::Done(response) => return Ok(response),
            Answer::Send(head, parts) => (head, parts),
        };
    let is_long = length(&parts) > PROBE;
    let is_download = match parts.as_slice() {
        [Part::Stored(range)] if file.media.is_some() => {
            let viewer = viewer_of(exchange, file.revision);
            let plays =
                is_long && takes_time(&*state.client.timetable(file).await?, file.data.block_size, range);
            if plays || state.viewings.is_walking(viewer, range) {
                return Ok(watch(exchange, head, &entry, file, viewer, range.clone()).await?);
            }
            false
        }
        _ => is_long,
    };
    let body = Body::new(state, &entry, parts);
    let body = if is_download { body.in_bulk()? } else { body.probing(exchange.peer())? };
    Ok(head.with(body.primed().await?.into_stream()))
}

/// Who asks for the title that has the revision `title`, as far as the request tells.
pub(super) fn viewer_of(exchange: &Exchange, title: u64) -> Viewer {
    // The word of a proxy that is not trusted gives nobody an address, but it still tells its viewers apart.
    let forwarded = header(exchange.headers(), "x-forwarded-for").filter(|_| !exchange.is_proxied());
    let player =
        [header(exchange.headers(), USER_AGENT), forwarded].map(Option::unwrap_or_default).join("\n");
    Viewer {
        address: exchange.peer().map(|peer| peer.to_canonical()),
        player: digest(&player),
        title,
        session: None,
    }
}

/// The file of an entry that is to be read.
pub(super) fn file_of(entry: &Entry) -> Outcome<&StoredFile> {
    entry.file.as_ref().ok_or_else(|| unreadable(Error::IsADirectory(entry.path.clone())))
}

/// To a reader, a path that names no file is not found, whatever else is there.
pub(super) fn unreadable(error: Error) -> Failure {
    match error {
        Error::IsADirectory(_) | Error::NotADirectory(_) => Failure::new(StatusCode::NOT_FOUND, error),
        error => error.into(),
    }
}

/// Puts the request on a viewing, if the title can be played from there.
async fn watch(
    exchange: &Exchange,
    head: Head,
    entry: &Arc<Entry>,
    StoredFile { data, .. }: &StoredFile,
    viewer: Viewer,
    range: Range<u64>,
) -> Result<HttpResponse> {
    let viewings = exchange.state.viewings.clone();
    let window = WINDOW_BLOCKS * data.block_size.size().0;
    let title = StoredTitle { entry: entry.clone(), end: data.size.0, window, _keeps: None };
    let when_sent = if range.end == data.size.0 { RequestEnd::Finished } else { RequestEnd::Served };
    let body = Body::new(&exchange.state, entry, vec![Part::Stored(range.clone())]);

    let player = header(exchange.headers(), USER_AGENT).unwrap_or_default();
    let overlaps = range.start > 0
        && OVERLAPPING_PLAYERS.iter().any(|name| player.starts_with(name))
        && viewings.is_busy(viewer).await;
    let patience = match range.start {
        0 => Duration::ZERO,
        _ if overlaps => SEEK_OVERLAP,
        _ => SEEK_RACE,
    };
    let is_long = range.end - range.start > PROBE;
    let passage = exchange.passage.clone();
    let admitted = async move {
        let body = match viewings.take(viewer, title, range, patience, &passage).await {
            // No schedule can carry it, as when its tracks lie one after the other. Its bytes can still be had.
            Err(Error::NotPlayable(_)) if is_long => body.in_bulk()?.primed().await?,
            Err(Error::NotPlayable(_)) => body.probing(viewer.address)?.primed().await?,
            request => body.on_viewing(request?, when_sent),
        };
        Ok::<_, Error>(body)
    };
    // The head goes out before admission, since the player is about to give up the reservation that it has.
    let response = match overlaps {
        true => head.with(admitted.map_ok(Body::into_stream).try_flatten_stream()),
        false => head.with_start_of(admitted.await?),
    };
    fit_to_blocks(&exchange.request, data.block_size);
    Ok(response)
}

/// Whether there is anything in `range` to pace. A container's header or index falls due all at once, as does
/// whatever shares a block with its start.
fn takes_time(timetable: &Timetable, block_size: BlockSize, range: &Range<u64>) -> bool {
    let first = block_size.block_at(range.start);
    let last = block_size.block_at(range.end - 1);
    range.end - range.start > HEADER || timetable.due(last) > timetable.due(first.next())
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{ByteSize, TimedBytes};

    use super::*;

    #[test]
    fn a_header_at_either_end_takes_no_time_and_the_samples_between_do() {
        const BLOCK: u64 = 64 << 10;
        let block_size = ByteSize(BLOCK).try_into().unwrap();
        let samples = 10 * BLOCK + 7..70 * BLOCK + 7;
        let size = 90 * BLOCK;
        let runs = (0..60).map(|second| TimedBytes {
            offset: samples.start + second * BLOCK,
            size: ByteSize(BLOCK),
            due: Duration::from_secs(second),
        });
        let timetable = Timetable::from_runs(runs, ByteSize(size), block_size).unwrap();
        assert!(!takes_time(&timetable, block_size, &(0..samples.start)));
        assert!(!takes_time(&timetable, block_size, &(samples.end..size)));
        assert!(takes_time(&timetable, block_size, &(0..size)));
        assert!(takes_time(&timetable, block_size, &(60 * BLOCK..size)));
    }
}
