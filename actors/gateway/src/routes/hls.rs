//! `GET /hls/<path>/<name>`: playlists and segments, packaged on request.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use actix_web::http::StatusCode;
use actix_web::http::header::{CACHE_CONTROL, HeaderValue};
use actix_web::web;
use bytes::Bytes;
use cadmus_media::hls::{Clip, HlsError, MASTER, Presentation, Resource, ResourceKind};
use cadmus_media::{Part, Recipe};
use cadmus_protocol::{BlockSize, Entry, ObjectPath, TimeSpan, Timetable, Timing};
use futures_util::TryStreamExt;

use super::media::{file_of, unreadable};
use super::representation::{self, Answer};
use crate::body::{Body, length};
use crate::exchange::Exchange;
use crate::http::conditions::Validators;
use crate::http::failure::{Failure, Outcome};
use crate::http::header;
use crate::http::target::Query;
use crate::socket::fit_to_blocks;
use crate::state::State;
use crate::viewing::{Parting, Programme, Role, Viewer};

/// The most recent bytes that one viewing keeps.
const MAX_WINDOW: u64 = 64 << 20;

/// A clip of a title, ready to be packaged.
struct Packaged {
    entry: Arc<Entry>,
    revision: u64,
    presentation: Presentation,
    timetable: Arc<Timetable>,
    block_size: BlockSize,
    span: Range<u64>,
    window: u64,
}

type Key = (ObjectPath, u64, Clip);

/// The presentations that viewings hold. A segment is found here, so that play goes on without the catalog.
#[derive(Default)]
pub(crate) struct Presentations(Mutex<BTreeMap<Key, Weak<Packaged>>>);

impl Presentations {
    fn find(&self, key: &Key) -> Option<Arc<Packaged>> {
        self.held().get(key)?.upgrade()
    }

    fn add(&self, key: Key, packaged: &Arc<Packaged>) {
        let mut held = self.held();
        held.retain(|_, packaged| packaged.strong_count() > 0);
        held.insert(key, Arc::downgrade(packaged));
    }

    fn held(&self) -> MutexGuard<'_, BTreeMap<Key, Weak<Packaged>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath, name: &str) -> Outcome {
    let (state, query, is_master) = (&exchange.state, &exchange.query, name == MASTER);
    let time = |name| query.get::<TimeSpan>(name).map(|time| time.map(|time| time.0));
    let clip = Clip { start: time("start")?, end: time("end")? };
    let packaged = package(state, path, id(query, "r").filter(|_| !is_master), clip).await?;
    // A playlist that was reached with no id starts a viewing, as a master playlist does.
    let session = match id(query, "v").filter(|_| !is_master) {
        Some(session) => session,
        None if name.ends_with(".m3u8") => state.client.runtime().random(),
        None => 0,
    };
    let resource = packaged.presentation.resource(name, &uri_query(exchange, &packaged, clip, session))?;
    let (kind, content_type) = (resource.kind, resource.content_type);
    let parts = match kind {
        ResourceKind::Subtitles => vec![Part::Literal(subtitles(state, &packaged, resource).await?)],
        _ => resource.recipe.parts,
    };
    let version = packaged.revision ^ if kind == ResourceKind::Playlist { session } else { 0 };
    let size = length(&parts);
    let validators = Validators::new(version, packaged.entry.modified);
    let (head, recipe) = match representation::select(exchange, &validators, content_type, parts)? {
        Answer::Done(response) => return Ok(response),
        Answer::Send(head, parts) => (head, Recipe { parts }),
    };

    let (span, is_partial) = (recipe.span(), length(&recipe.parts) < size);
    let segment_sent = Parting::Segment(packaged.presentation.longest_segment());
    let body = Body::new(state, &packaged.entry, recipe.parts);
    let viewer = Viewer::of(&exchange.request, packaged.revision, Some(session));
    let join = |span, role| state.viewings.share(viewer, packaged.programme(), span, role);
    let body = match kind {
        // A media element fetches the master playlist once to see what it is, and again to play it. Other
        // players probe it with a short range.
        ResourceKind::Playlist if is_master && (is_partial || is_for_media_element(exchange)) => body,
        ResourceKind::Playlist => {
            let parting = if is_master { Parting::Invited } else { Parting::Served };
            body.on_viewing(join(packaged.span.clone(), Role::Follower).await?, parting)
        }
        ResourceKind::Segment if !span.is_empty() => {
            let lease = join(span.clone(), Role::Leader).await?;
            packaged
                .entry
                .file
                .iter()
                .for_each(|file| fit_to_blocks(&exchange.request, file.data.block_size));
            let run_up = packaged.run_up(&span).filter(|_| lease.is_first());
            body.on_viewing(lease, segment_sent).after_run_up(run_up)
        }
        ResourceKind::AudioSegment if !span.is_empty() => {
            body.on_viewing(join(span, Role::Follower).await?, segment_sent)
        }
        _ => body.probing(exchange.peer())?.primed().await?,
    };
    let mut response = head.with(body.into_stream());
    if kind == ResourceKind::Playlist {
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    Ok(response)
}

impl Packaged {
    fn programme(self: &Arc<Self>) -> Programme {
        let (entry, end, window) = (self.entry.clone(), self.span.end, self.window);
        Programme { entry, end, window, _keeps: Some(self.clone()) }
    }

    /// How far the stream must have got before a player may start on the segment in `span`.
    ///
    /// A player shows no segment until it has all of it. If it started on a short one as soon as that had come,
    /// it would later stand still while a long one arrived at the speed of play.
    fn run_up(&self, span: &Range<u64>) -> Option<u64> {
        let start = self.timetable.due(self.block_size.block_at(span.start));
        let block = self.timetable.block_at(start + self.presentation.longest_segment());
        let offset = u64::from(block.0) * self.block_size.size().0;
        Some(offset.min(self.span.end.saturating_sub(1))).filter(|offset| *offset >= span.end)
    }
}

/// The presentation of `clip`, from the `revision` of the file that a playlist was made from.
async fn package(
    state: &State,
    path: &ObjectPath,
    revision: Option<u64>,
    clip: Clip,
) -> Outcome<Arc<Packaged>> {
    let key = |revision| (path.clone(), revision, clip);
    if let Some(packaged) = revision.and_then(|revision| state.presentations.find(&key(revision))) {
        return Ok(packaged);
    }
    let entry = Arc::new(state.client.stat(path).await.map_err(unreadable)?);
    let file = file_of(&entry)?;
    if revision.is_some_and(|revision| revision != file.revision) {
        return Err(Failure::new(
            StatusCode::GONE,
            format!("{path} has been replaced; open its master playlist again"),
        ));
    }
    // Repair may have moved the blocks since a presentation was made.
    if let Some(packaged) =
        state.presentations.find(&key(file.revision)).filter(|held| held.entry.file == entry.file)
    {
        return Ok(packaged);
    }
    if !file.media.as_ref().is_some_and(|media| matches!(media.timing, Timing::Indexed { .. })) {
        return Err(HlsError::Unsupported("a file that has no video index".to_owned()).into());
    }
    let (index, timetable) = (state.client.index(file).await?, state.client.timetable(file).await?);
    let (revision, block_size, entry) = (file.revision, file.data.block_size, entry.clone());
    let plan = move || {
        let presentation = Presentation::new(index, clip)?;
        let span = presentation.span();
        // Two segments, since a player may ask for the next while it reads one, and a block at either end.
        let window = 2 * (presentation.longest_segment_span().0 + block_size.size().0);
        let window = window.min(MAX_WINDOW).min(span.end - span.start);
        Ok::<_, HlsError>(Arc::new(Packaged {
            entry,
            revision,
            presentation,
            timetable,
            block_size,
            span,
            window,
        }))
    };
    let packaged = web::block(plan).await??;
    state.presentations.add(key(revision), &packaged);
    Ok(packaged)
}

/// What every URI in a playlist carries: the viewing, the file's revision, the clip and any signature.
fn uri_query(exchange: &Exchange, packaged: &Packaged, clip: Clip, session: u64) -> String {
    let mut query = format!("v={session:016x}&r={:016x}", packaged.revision);
    for (name, time) in [("start", clip.start), ("end", clip.end)] {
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

pub(super) fn id(query: &Query, name: &str) -> Option<u64> {
    u64::from_str_radix(query.text(name)?, 16).ok()
}

/// A browser's media element asks for everything by range, and a player written in JavaScript does not.
pub(super) fn is_for_media_element(exchange: &Exchange) -> bool {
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
