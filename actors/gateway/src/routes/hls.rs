//! `GET /hls/<path>/<name>`: playlists and segments of stored titles and of recordings, packaged on request.
//!
//! A viewer who opens a recording while it grows follows it to its end, by the `live` in every URI.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::http::header::{CACHE_CONTROL, HeaderValue};
use bytes::Bytes;
use cadmus_media::hls::{Clip, HlsError, MASTER, Presentation, Resource, ResourceKind};
use cadmus_media::{Part, Recipe};
use cadmus_protocol::{Entry, Error, ObjectId, ObjectPath, TimeSpan, Timing, UnixTime};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use super::media::{file_of, unreadable, viewer_of};
use super::proxied::until_whole;
use super::redirect::pass_on_if_crowded;
use super::representation::{self, Answer};
use crate::body::{Body, length};
use crate::exchange::Exchange;
use crate::http::conditions::Validators;
use crate::http::failure::{Failure, Outcome};
use crate::http::target::encode_path;
use crate::http::{X_ACCEL_BUFFERING, header};
use crate::socket::fit_to_blocks;
use crate::state::State;
use crate::viewing::{LiveSegments, Packaged, RequestEnd, Role, Viewer};

/// How long a request waits for a recording's first segment.
const FIRST_SEGMENT: Duration = Duration::from_secs(25);
/// The most other gateways that a master playlist names.
const MAX_MIRRORS: usize = 3;
/// The players that use ffmpeg's HLS demuxer.
const FFMPEG_PLAYERS: [&str; 3] = ["Lavf", "libmpv", "mpv"];

/// What a request's playlists and segments are made from.
enum Title {
    Stored(Arc<Packaged>),
    Live(Box<LiveSegments>),
}

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath, name: &str) -> Outcome {
    let Exchange { state, query, .. } = exchange;
    let runtime = state.client.runtime();
    let is_master = name == MASTER;
    let time = |name| query.get::<TimeSpan>(name).map(|time| time.map(|time| time.0));
    let clip = Clip { start: time("start")?, end: time("end")? };
    let extent = super::live::extent(query)?;
    // A master playlist starts afresh, whatever ids its address has.
    let id = |name| u64::from_str_radix(query.text(name).filter(|_| !is_master)?, 16).ok();
    let title = find(state, path, name, id("live").map(ObjectId), id("r"), clip).await?;
    let (presentation, version_name, version) = match &title {
        Title::Stored(packaged) => (&packaged.presentation, "r", packaged.revision),
        Title::Live(live) => (&*live.presentation, "live", live.file.data.id.0),
    };
    let viewer = viewer_of(exchange, version);
    let session =
        id("v").unwrap_or_else(|| if is_master { runtime.random() } else { usual_session(viewer, clip) });
    let viewer = Viewer { session: Some(session), ..viewer };

    let ids = format!("v={session:016x}&{version_name}={version:016x}");
    let uri_query = uri_query(exchange, ids, clip, extent.window);
    let resource = match &title {
        _ if is_master => presentation.master(&uri_query, &mirrors(exchange, path)),
        Title::Stored(_) => presentation.resource(name, &uri_query)?,
        Title::Live(live) => live.resource(name, &uri_query, extent)?,
    };
    let Resource { kind, content_type, .. } = resource;
    let is_playlist = kind == ResourceKind::Playlist;
    // A player changes gateway with a playlist, and a proxy with a segment. ffmpeg would skip one that is refused.
    let may_move = match exchange.is_proxied() {
        true => kind == ResourceKind::Segment && !plays_with_ffmpeg(exchange),
        false => is_playlist && !is_master,
    };
    if may_move
        && matches!(title, Title::Stored(_))
        && let Some(answer) = pass_on_if_crowded(exchange, path, viewer).await
    {
        return answer;
    }
    let validators = match &title {
        Title::Stored(packaged) => {
            Validators::new(version ^ if is_playlist { session } else { 0 }, packaged.entry.modified)
        }
        // A live playlist changes more often than a date can tell. A segment never does.
        Title::Live(_) if is_playlist => Validators::new(runtime.random(), runtime.wall_time()),
        Title::Live(_) => Validators::new(version, UnixTime(0)),
    };
    let parts = match (&title, kind) {
        (Title::Stored(packaged), ResourceKind::Subtitles) => {
            vec![Part::Literal(subtitles(state, packaged, resource).await?)]
        }
        _ => resource.recipe.parts,
    };
    let size = length(&parts);
    let (mut head, recipe) = match representation::select(exchange, &validators, content_type, parts)? {
        Answer::Done(response) => return Ok(response),
        Answer::Send(head, parts) => (head, Recipe { parts }),
    };

    // A media element fetches the master playlist once to see what it is, and again to play it. Other players
    // probe it with a short range.
    let is_probe = is_master && (recipe.size().0 < size || is_for_media_element(exchange));
    let sent = recipe.size().0;
    let mut body = match title {
        _ if is_probe => stream::iter(recipe.assemble(0, &[]).map(|text| Ok(text.into()))).boxed_local(),
        Title::Live(live) => {
            state.viewings.follow(*live, viewer, recipe, &exchange.passage).await?.boxed_local()
        }
        Title::Stored(packaged) => {
            let body = stored_body(exchange, &packaged, viewer, kind, is_master, recipe).await?;
            head.tell_start_of(&body);
            body.into_stream().boxed_local()
        }
    };
    let is_withheld = !is_playlist && exchange.is_proxied() && plays_with_ffmpeg(exchange);
    if is_withheld {
        body = until_whole(body, sent, state.viewings.window_memory.clone()).await?;
    }
    let mut response = head.with(body);
    if is_withheld {
        // nginx then takes all of it at once, though the player reads it only after the segment before.
        response.headers_mut().insert(X_ACCEL_BUFFERING, HeaderValue::from_static("yes"));
    }
    if is_playlist {
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    Ok(response)
}

/// The viewing of a player that came by no master playlist. It is the same each time, since such a player reloads
/// its media playlist by the address that it was given, which has no id.
fn usual_session(viewer: Viewer, clip: Clip) -> u64 {
    let edges =
        [clip.start, clip.end].map(|time| time.map(|time| time.as_nanos().to_string()).unwrap_or_default());
    viewer.digest(&edges.join("-"))
}

/// The folders of the title at `path` at other gateways, for a player that turns to one when this gateway fails.
fn mirrors(exchange: &Exchange, path: &ObjectPath) -> Vec<String> {
    // ffmpeg reads from all variants when it opens a playlist, and never turns from one to another.
    if exchange.is_proxied() || plays_with_ffmpeg(exchange) {
        return Vec::new();
    }
    let others = exchange.state.viewings.peers.others().into_iter().take(MAX_MIRRORS);
    others.map(|url| format!("{url}/hls{}/", encode_path(path))).collect()
}

/// Puts a request on the viewing of `viewer`, unless it is for something that is read in the slack.
async fn stored_body(
    exchange: &Exchange,
    packaged: &Arc<Packaged>,
    viewer: Viewer,
    kind: ResourceKind,
    is_master: bool,
    recipe: Recipe,
) -> Outcome<Body> {
    let span = recipe.span();
    let segment_sent = RequestEnd::Segment(packaged.presentation.longest_segment());
    let body = Body::new(&exchange.state, &packaged.entry, recipe.parts);
    let join =
        |span, role| exchange.state.viewings.share(viewer, packaged.title(), span, role, &exchange.passage);
    let (request, end) = match kind {
        ResourceKind::Playlist => {
            let end = if is_master { RequestEnd::Master } else { RequestEnd::Served };
            (join(packaged.span.clone(), Role::Follower).await?, end)
        }
        ResourceKind::Segment if !span.is_empty() => (join(span.clone(), Role::Leader).await?, segment_sent),
        ResourceKind::AudioSegment if !span.is_empty() => {
            (join(span.clone(), Role::Follower).await?, segment_sent)
        }
        _ => (None, segment_sent),
    };
    let Some(request) = request else { return Ok(body.probing(exchange.peer())?.primed().await?) };
    if kind != ResourceKind::Segment {
        return Ok(body.on_viewing(request, end));
    }
    fit_to_blocks(&exchange.request, packaged.block_size);
    let run_up = packaged.run_up(&span).filter(|_| request.is_first());
    Ok(body.on_viewing(request, end).after_run_up(run_up))
}

/// The title that a playlist was made from, by the `live` object or the `revision` in its URIs. With neither, what
/// is at `path` now.
async fn find(
    state: &State,
    path: &ObjectPath,
    name: &str,
    live: Option<ObjectId>,
    revision: Option<u64>,
    clip: Clip,
) -> Outcome<Title> {
    let viewings = &state.viewings;
    let held = revision
        .filter(|_| live.is_none())
        .and_then(|at| viewings.presentations.find(&(path.clone(), at, clip)));
    if let Some(packaged) = held {
        return Ok(Title::Stored(packaged));
    }
    let recording = match live.and_then(|object| viewings.find_recording(path, object)) {
        Some(recording) => recording,
        None => {
            let entry = state.client.stat(path).await.map_err(unreadable)?;
            let file = file_of(&entry)?;
            let object = file.data.id;
            match live {
                Some(wanted) if wanted != object => return Err(Error::NotFound(path.clone()).into()),
                None if revision.is_some() || !file.is_growing() => {
                    return package(state, entry, revision, clip).await.map(Title::Stored);
                }
                _ => viewings.open_recording(entry, object)?,
            }
        }
    };
    if clip != Clip::default() {
        return Err(Failure::bad_request("a recording has no clips until it has ended"));
    }
    let too_young = |_| Failure::unavailable("the recording has no whole segment yet");
    Ok(Title::Live(
        timeout(FIRST_SEGMENT, LiveSegments::of(recording, name)).await.map_err(too_young)??.into(),
    ))
}

/// The presentation of `clip`, if `entry` is still the `revision` that a playlist was made from.
async fn package(state: &State, entry: Entry, revision: Option<u64>, clip: Clip) -> Outcome<Arc<Packaged>> {
    let file = file_of(&entry)?.clone();
    if revision.is_some_and(|revision| revision != file.revision) {
        let reason = format!("{} has been replaced; open its master playlist again", entry.path);
        return Err(Failure::new(StatusCode::GONE, reason));
    }
    let key = (entry.path.clone(), file.revision, clip);
    // Repair may have moved the blocks since a presentation was made.
    if let Some(packaged) =
        state.viewings.presentations.find(&key).filter(|held| held.entry.file == entry.file)
    {
        return Ok(packaged);
    }
    if !file.media.as_ref().is_some_and(|media| matches!(media.timing, Timing::Indexed { .. })) {
        return Err(HlsError::Unsupported("a file that has no video index".to_owned()).into());
    }
    let index = state.client.index(&file).await?;
    let timetable = state.client.timetable(&file).await?;
    let plan =
        move || Presentation::new(index, clip).map(|planned| Packaged::new(entry, &file, planned, timetable));
    Ok(state.viewings.presentations.add(key, state.workers.run(plan).await??))
}

/// What every URI in a playlist carries: the `ids` of the viewing and the file, the clip, the window and
/// any signature.
fn uri_query(exchange: &Exchange, ids: String, clip: Clip, window: Option<Duration>) -> String {
    let mut query = ids;
    for (name, time) in [("start", clip.start), ("end", clip.end), ("window", window)] {
        if let Some(time) = time {
            // To the nanosecond, or the playlists would be those of another clip.
            let _ = write!(query, "&{name}={}.{:09}", time.as_secs(), time.subsec_nanos());
        }
    }
    if let Some(link) = exchange.link_query() {
        let _ = write!(query, "&{link}");
    }
    query
}

fn plays_with_ffmpeg(exchange: &Exchange) -> bool {
    let player = header(exchange.headers(), "user-agent").unwrap_or_default();
    FFMPEG_PLAYERS.iter().any(|name| player.starts_with(name))
}

/// A browser's media element asks for everything by range, and a player written in JavaScript does not.
fn is_for_media_element(exchange: &Exchange) -> bool {
    let field = |name| header(exchange.headers(), name);
    field("range").is_some() && field("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"))
}

async fn subtitles(state: &Arc<State>, packaged: &Packaged, resource: Resource) -> Outcome<Bytes> {
    let samples = Body::new(state, &packaged.entry, resource.recipe.parts.clone()).into_stream();
    // Copied, so that a few words do not each keep a block in memory.
    Ok(resource.finish(samples.map_ok(|sample| sample.to_vec()).try_concat().await?.into()))
}

impl From<HlsError> for Failure {
    fn from(error: HlsError) -> Self {
        let status = match error {
            HlsError::NotFound => StatusCode::NOT_FOUND,
            HlsError::BadClip(_) => StatusCode::BAD_REQUEST,
            HlsError::Unsupported(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        };
        Self::new(status, error)
    }
}
