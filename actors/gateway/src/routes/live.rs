//! HLS of a recording, whose playlists grow.
//!
//! A viewer who opens a recording while it grows stays on this route to its end, by the `live` in every URI.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use actix_web::http::header::{CACHE_CONTROL, HeaderValue};
use cadmus_client::{LiveSource, LiveTitle};
use cadmus_media::Recipe;
use cadmus_media::hls::{MASTER, Presentation, ResourceKind};
use cadmus_protocol::{Entry, Error, ObjectId, ObjectPath, StoredFile, UnixTime};
use futures_util::stream;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use super::hls::{id, is_for_media_element};
use super::media::{file_of, unreadable};
use super::representation::{self, Answer};
use crate::exchange::Exchange;
use crate::http::conditions::Validators;
use crate::http::failure::{Failure, Outcome};
use crate::state::State;

/// How long a request waits for a recording's first segment.
const FIRST_SEGMENT: Duration = Duration::from_secs(25);
/// A viewer who asks for nothing for this long, and two segments more, has gone.
const IDLE: Duration = Duration::from_secs(6);

type Title = tokio::sync::Mutex<LiveTitle>;

/// The recordings that are being watched, and their viewers.
#[derive(Default)]
pub(crate) struct Audiences(Mutex<Rolls>);

#[derive(Default)]
struct Rolls {
    titles: BTreeMap<(ObjectPath, ObjectId), Weak<Title>>,
    viewers: BTreeMap<(ObjectId, u64), Viewer>,
}

struct Viewer {
    /// Requests that race share one admission.
    following: Arc<OnceCell<LiveSource>>,
    _title: Arc<Title>,
    leaves: Instant,
}

impl Audiences {
    /// Frees the reservations of viewers who have gone. An answer that is being sent keeps its own.
    pub(crate) fn expire(&self, now: Instant) {
        let mut rolls = self.rolls();
        rolls.viewers.retain(|_, viewer| now < viewer.leaves);
        rolls.titles.retain(|_, title| title.strong_count() > 0);
    }

    fn rolls(&self) -> MutexGuard<'_, Rolls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Whether the request is for a recording that grows, or did when its viewer came. If so, gives its object.
pub(super) async fn recording(
    exchange: &Exchange,
    path: &ObjectPath,
    name: &str,
) -> Outcome<Option<ObjectId>> {
    match (id(&exchange.query, "live"), id(&exchange.query, "r")) {
        (Some(object), _) if name != MASTER => Ok(Some(ObjectId(object))),
        (_, Some(_)) if name != MASTER => Ok(None),
        _ => {
            let entry = exchange.state.client.stat(path).await.map_err(unreadable)?;
            Ok(entry.file.filter(StoredFile::is_growing).map(|file| file.data.id))
        }
    }
}

pub(super) async fn get(exchange: &Exchange, path: &ObjectPath, object: ObjectId, name: &str) -> Outcome {
    let (state, is_master) = (&exchange.state, name == MASTER);
    if ["start", "end"].iter().any(|name| exchange.query.text(name).is_some()) {
        return Err(Failure::bad_request("a recording has no clips until it has ended"));
    }
    let title = find(state, path, object).await?;
    let too_young = |_| Failure::unavailable("the recording has no whole segment yet");
    let (presentation, file) = timeout(FIRST_SEGMENT, present(&title)).await.map_err(too_young)??;
    let session =
        id(&exchange.query, "v").filter(|_| !is_master).unwrap_or_else(|| state.client.runtime().random());
    let mut query = format!("v={session:016x}&live={:016x}", object.0);
    if let Some(link) = exchange.link_query() {
        query = format!("{query}&{link}");
    }
    let resource = presentation.resource(name, &query)?;
    let (is_playlist, size) = (resource.kind == ResourceKind::Playlist, resource.recipe.size());
    // A segment never changes. A playlist does, and more often than a date can tell.
    let (version, modified) = if is_playlist {
        (state.client.runtime().random(), state.client.runtime().wall_time())
    } else {
        (object.0, UnixTime(0))
    };
    let validators = Validators::new(version, modified);
    let (head, parts) =
        match representation::select(exchange, &validators, resource.content_type, resource.recipe.parts)? {
            Answer::Done(response) => return Ok(response),
            Answer::Send(head, parts) => (head, parts),
        };

    let recipe = Recipe { parts };
    let mut response = if is_master && (recipe.size() < size || is_for_media_element(exchange)) {
        // A media element fetches the master playlist once to see what it is, and again to play it. Other
        // players probe it with a short range.
        head.with(stream::iter(recipe.assemble(0, &[]).map(|text| Ok(text.into()))))
    } else {
        let stay = IDLE + 2 * presentation.longest_segment();
        let excerpt = attend(state, (object, session), title, &file, stay).await?.read(&file.data, recipe);
        head.with(stream::try_unfold(excerpt, async |mut excerpt| {
            Ok(excerpt.next().await?.map(|bytes| (bytes, excerpt)))
        }))
    };
    if is_playlist {
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    Ok(response)
}

async fn find(state: &State, path: &ObjectPath, object: ObjectId) -> Outcome<Arc<Title>> {
    let key = (path.clone(), object);
    if let Some(title) = state.audiences.rolls().titles.get(&key).and_then(Weak::upgrade) {
        return Ok(title);
    }
    let entry: Entry = state.client.stat(path).await.map_err(unreadable)?;
    if file_of(&entry)?.data.id != object {
        return Err(Error::NotFound(path.clone()).into());
    }
    let title = Arc::new(Title::new(LiveTitle::new(&state.client, entry)?));
    state.audiences.rolls().titles.insert(key, Arc::downgrade(&title));
    Ok(title)
}

/// The segments that there are, once there is one, with the file that holds them.
async fn present(title: &Title) -> Outcome<(Arc<Presentation>, StoredFile)> {
    let mut title = title.lock().await;
    title.refresh().await?;
    loop {
        match title.presentation().await? {
            Some(presentation) => return Ok((presentation, title.file().clone())),
            None if title.file().is_growing() => title.await_growth().await?,
            None => return Err(Error::NotPlayable("the recording has no whole segment".to_owned()).into()),
        }
    }
}

/// The reservation of a viewer, who is admitted if need be and then kept for `stay`.
async fn attend(
    state: &State,
    key: (ObjectId, u64),
    title: Arc<Title>,
    file: &StoredFile,
    stay: Duration,
) -> Outcome<LiveSource> {
    let following = {
        let (mut rolls, leaves) = (state.audiences.rolls(), Instant::now() + stay);
        let viewer =
            rolls.viewers.entry(key).or_insert(Viewer { following: Arc::default(), _title: title, leaves });
        viewer.leaves = leaves;
        viewer.following.clone()
    };
    let admitted = following.get_or_try_init(|| state.client.follow(file)).await.cloned();
    // A viewer who is refused is forgotten, unless another request of theirs is still trying.
    if admitted.is_err() && Arc::strong_count(&following) == 2 {
        state.audiences.rolls().viewers.remove(&key);
    }
    Ok(admitted?)
}
