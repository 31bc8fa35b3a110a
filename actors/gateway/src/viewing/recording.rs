//! What all viewers of one recording on a gateway share: its segments, and one read of the last of them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use cadmus_client::{Client, LiveEdge, LivePresentation, LiveTitle, SharedPlan};
use cadmus_media::hls::{Extent, HlsError, Presentation, Resource, ResourceKind};
use cadmus_protocol::messages::takeover::Vacate;
use cadmus_protocol::{ByteSize, Error, ObjectId, Result, StoredFile};
use cadmus_runtime::Place;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

/// The least stretch before the live edge that viewers share.
const SHARED_STRETCH: Duration = Duration::from_secs(20);
/// Players start three segments before the edge, and the page two and this long. One more may be listed meanwhile.
const PLAYER_LEAD: Duration = Duration::from_secs(6);
/// How many of the latest segments are kept as recipes, over all renditions.
const KEPT_RECIPES: usize = 64;
/// How soon the journal of a recording that has ended is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// A recording that somebody watches. A task keeps it up to date, so no request waits for the catalog or the journal.
pub(crate) struct Recording {
    client: Client,
    plan: SharedPlan,
    progress: watch::Receiver<Progress>,
    recipes: Mutex<Recipes>,
    read: tokio::sync::Mutex<SharedRead>,
}

struct Progress {
    /// It is never older than the plan.
    file: Arc<StoredFile>,
    /// Whether there is a whole segment yet.
    has_segment: Result<bool>,
}

#[derive(Default)]
struct SharedRead {
    /// The viewers hold it, so it ends with the last of them.
    edge: Weak<LiveEdge>,
    /// The last failure to reserve it, which is also the answer for those who were waiting then.
    failure: Option<(Instant, Error)>,
}

/// The segments that a recording has so far, with the file that holds them. No more are added while this is held.
pub(crate) struct LiveSegments {
    pub(crate) presentation: LivePresentation,
    pub(crate) file: Arc<StoredFile>,
    pub(super) recording: Arc<Recording>,
}

impl Recording {
    pub(super) fn start(client: &Client, title: LiveTitle) -> Self {
        let plan = title.plan();
        let (publisher, progress) =
            watch::channel(Progress { file: title.file().clone().into(), has_segment: Ok(false) });
        client.runtime().spawn(Place::Data, move || async move {
            tokio::select! {
                biased;
                () = publisher.closed() => {}
                () = keep_up(title, &publisher) => {}
            }
        });
        Self { client: client.clone(), plan, progress, recipes: Mutex::default(), read: Default::default() }
    }

    /// The shared read, which is reserved first if nobody holds it.
    pub(super) async fn edge(&self, file: &StoredFile, longest_segment: Duration) -> Result<Arc<LiveEdge>> {
        let asked = Instant::now();
        let mut read = self.read.lock().await;
        if let Some(edge) = read.edge.upgrade() {
            return Ok(edge);
        }
        if let Some((_, error)) = read.failure.as_ref().filter(|(failed, _)| *failed > asked) {
            return Err(error.clone());
        }
        let edge = self.client.follow_edge(file, reach(file, longest_segment)).await.map(Arc::new);
        match &edge {
            Ok(edge) => read.edge = Arc::downgrade(edge),
            Err(error) => read.failure = Some((Instant::now(), error.clone())),
        }
        edge
    }
}

/// How far before the edge of `file` viewers share a read.
pub(super) fn reach(file: &StoredFile, longest_segment: Duration) -> ByteSize {
    let stretch = SHARED_STRETCH.max(PLAYER_LEAD + 4 * longest_segment);
    file.media.as_ref().map_or(ByteSize(0), |media| media.rates.peak.size_in(stretch))
}

/// The recordings that the viewers of other gateways have lately asked for here.
///
/// Behind a round-robin proxy such a viewer is soon back, and would otherwise have the whole journal read each time.
#[derive(Default)]
pub(super) struct Visited(Mutex<BTreeMap<ObjectId, Visit>>);

struct Visit {
    _recording: Arc<Recording>,
    edge: Option<Arc<LiveEdge>>,
    until: Instant,
}

impl Visited {
    pub(super) fn keep(&self, file: &StoredFile, recording: Arc<Recording>, edge: Option<Arc<LiveEdge>>) {
        let mut visits = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let edge = edge.or_else(|| visits.remove(&file.data.id)?.edge);
        visits.insert(
            file.data.id,
            Visit { _recording: recording, edge, until: Instant::now() + Vacate::TERM },
        );
    }

    pub(super) fn expire(&self, now: Instant) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|_, visit| visit.until > now);
    }
}

/// Follows the catalog and the journal until the recording has ended and all of it is planned.
async fn keep_up(mut title: LiveTitle, publisher: &watch::Sender<Progress>) {
    let mut looked_up = Ok(());
    loop {
        publisher.send_modify(|progress| progress.file = title.file().clone().into());
        let has_segment = match looked_up {
            Ok(()) => title.presentation().await.map(|planned| planned.is_some()),
            Err(error) => Err(error),
        };
        let is_current = has_segment.is_ok();
        publisher.send_modify(|progress| progress.has_segment = has_segment);
        if !title.file().is_growing() {
            if is_current {
                return;
            }
            sleep(RETRY).await;
        }
        looked_up = title.await_growth().await;
    }
}

impl LiveSegments {
    /// Those of `recording`, once it has one. If `name` is a segment that is about to be listed, that is awaited too,
    /// since another gateway may have listed it already.
    pub(crate) async fn of(recording: Arc<Recording>, name: &str) -> Result<Self> {
        let mut progress = recording.progress.clone();
        let patience = Instant::now() + recording.client.map().cycle.times(2);
        let none = || Error::NotPlayable("the recording has no whole segment".to_owned());
        loop {
            progress.borrow_and_update().has_segment.clone()?;
            match recording.plan.presentation().await {
                Some(presentation) if !presentation.is_upcoming(name) || Instant::now() >= patience => {
                    let file = progress.borrow().file.clone();
                    return Ok(Self { presentation, file, recording });
                }
                Some(presentation) => {
                    drop(presentation);
                    if let Ok(Err(_)) = timeout_at(patience, progress.changed()).await {
                        return Err(none());
                    }
                }
                None => progress.changed().await.map_err(|_| none())?,
            }
        }
    }

    /// The playlist or the segment called `name`. A segment near the edge is packaged once for all who ask.
    pub(crate) fn resource(&self, name: &str, query: &str, extent: Extent) -> Result<Resource, HlsError> {
        if name.ends_with(".m3u8") {
            return self.presentation.resource_within(name, query, extent);
        }
        self.recording.recipes.lock().unwrap_or_else(PoisonError::into_inner).of(&self.presentation, name)
    }
}

/// The segments that have been packaged, by name, with the latest in the file first.
#[derive(Default)]
struct Recipes(Vec<(u64, String, Resource)>);

impl Recipes {
    fn of(&mut self, presentation: &Presentation, name: &str) -> Result<Resource, HlsError> {
        if let Some((.., resource)) = self.0.iter().find(|(_, kept, _)| kept == name) {
            return Ok(resource.clone());
        }
        let resource = presentation.resource(name, "")?;
        if resource.kind != ResourceKind::Init {
            let start = resource.recipe.span().start;
            let place = self.0.partition_point(|(other, ..)| *other > start);
            self.0.insert(place, (start, name.to_owned(), resource.clone()));
            self.0.truncate(KEPT_RECIPES);
        }
        Ok(resource)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use cadmus_media::hls::Clip;
    use cadmus_media::{Part, inspect, synthetic};
    use cadmus_protocol::BitRate;

    use super::*;

    #[test]
    fn the_latest_segments_are_packaged_once_whatever_earlier_ones_are_asked_for() {
        let file = synthetic::mp4(&synthetic::steady(BitRate(16_000), Duration::from_secs(400)), 1);
        let index = inspect(&mut Cursor::new(file), None).unwrap().index.unwrap();
        let presentation = Presentation::new(index.into(), Clip::default()).unwrap();
        let last = presentation.main_segment_at(Duration::MAX);
        let mut recipes = Recipes::default();
        let mut tables = |number: usize| {
            let resource = recipes.of(&presentation, &format!("main-{number}.m4s")).unwrap();
            assert_eq!(Some(&resource), presentation.main_segment(number).as_ref());
            let Part::Literal(tables) = &resource.recipe.parts[0] else { panic!("no moof box") };
            tables.clone()
        };
        let first_time = Vec::from_iter((0..=last).rev().map(&mut tables));
        let shared = (0..=last)
            .rev()
            .zip(&first_time)
            .filter(|(number, first)| tables(*number).as_ptr() == first.as_ptr());
        assert_eq!(Vec::from_iter(shared.map(|(number, _)| last - number)), Vec::from_iter(0..KEPT_RECIPES));
    }
}
