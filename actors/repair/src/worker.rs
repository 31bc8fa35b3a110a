//! The two repair workers. Rebuilding has its own, so that a lost disk never waits behind a long re-stripe.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::repair::{FileId, GetEdits, KeptFile, Record};
use cadmus_protocol::{ByteSize, Error, Health, ObjectPath, Result};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use tokio::time::{Instant, sleep, timeout};

use crate::policy::{RepairPolicy, RepairTask};
use crate::progress_log::ProgressLog;
use crate::requests::records;
use crate::state::{RepairState, Worker};
use crate::{bad_blocks, copy};

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// How long an idle worker waits for the servers to change before it surveys the library anyway.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
/// A worker pauses this many times as long as its survey took, so that a large catalog is not read continuously.
const PAUSE_FACTOR: u32 = 20;
/// While one file is being opened or synced, the others keep the disks busy.
const FILES_AT_ONCE: usize = 4;
/// Pieces of a file of this size go to a server one at a time.
const LARGE: ByteSize = ByteSize::mib(16);
const JOBS_IN_A_SURVEY: usize = 10_000;

struct RepairJob {
    id: FileId,
    path: ObjectPath,
    file: KeptFile,
    task: RepairTask,
}

impl RepairJob {
    fn name(&self) -> String {
        if self.path.is_root() { "the catalog's checkpoint".to_owned() } else { self.path.to_string() }
    }
}

/// What a worker keeps between surveys, until the servers change.
#[derive(Default)]
struct SurveyCache {
    policy: RepairPolicy,
    /// The catalog's edits at the last survey.
    edits: Option<u64>,
    /// The files that were found to have no wider group to go to.
    cannot_widen: BTreeSet<FileId>,
}

impl Worker {
    pub(crate) async fn run(self, shared: &RepairState) {
        let mut cache = SurveyCache::default();
        let progress_log = ProgressLog::default();
        loop {
            let policy = shared.policy();
            if policy != cache.policy {
                cache = SurveyCache { policy, ..SurveyCache::default() };
                shared.backlog(self).reset_retries();
            }
            let start = Instant::now();
            let rest = match self.survey(shared, &mut cache).await {
                Ok(jobs) => {
                    let rested = Instant::now() + PAUSE_FACTOR * start.elapsed();
                    let is_idle = shared.backlog(self).files() == 0;
                    self.work(shared, jobs, &mut cache, &progress_log).await;
                    if is_idle {
                        progress_log.finish();
                        let _ = timeout(IDLE_INTERVAL, shared.await_change(&cache.policy)).await;
                    }
                    rested.saturating_duration_since(Instant::now())
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot survey the library");
                    Duration::ZERO
                }
            };
            sleep(rest.clamp(SHORTEST_PAUSE, 60 * SHORTEST_PAUSE)).await;
        }
    }

    /// Brings the backlog up to date, and returns the jobs that are due, the most needed first.
    async fn survey(self, shared: &RepairState, cache: &mut SurveyCache) -> Result<Vec<RepairJob>> {
        let mut edits = None;
        if self == Self::Restripe {
            edits = Some(shared.client.ask_catalog(GetEdits).await?.made);
            if edits == cache.edits && !shared.backlog(self).is_any_due(Instant::now()) {
                return Ok(Vec::new());
            }
        }
        let mut pending = BTreeMap::new();
        let mut jobs = Vec::new();
        let mut records = records(&shared.client, None, self == Self::Rebuild);
        while let Some(Record { id, path, file, .. }) = records.try_next().await? {
            let Some(file) = file else { continue };
            let task = match self {
                Self::Rebuild => cache.policy.rebuild_task(&file),
                Self::Restripe => cache.policy.restripe_task(&file),
            };
            let Some(task) =
                task.filter(|task| *task != RepairTask::Spread || !cache.cannot_widen.contains(&id))
            else {
                continue;
            };
            pending.insert(id, task.size(&file));
            if jobs.len() < JOBS_IN_A_SURVEY && shared.backlog(self).is_due(id, Instant::now()) {
                jobs.push(RepairJob { id, path, file, task });
            }
        }
        shared.backlog(self).replace(pending);
        cache.edits = edits;
        let is_whole = |job: &RepairJob| {
            job.file.stored.health(|server| cache.policy.serving.contains(&server)) == Health::Ok
        };
        jobs.sort_by_cached_key(|job| (is_whole(job), job.task == RepairTask::Spread));
        Ok(jobs)
    }

    /// Runs the jobs. Once the servers have changed it starts no more, since they were planned for the old ones.
    async fn work(
        self,
        shared: &RepairState,
        jobs: Vec<RepairJob>,
        cache: &mut SurveyCache,
        progress_log: &ProgressLog,
    ) {
        let current = stream::iter(jobs).take_while(|_| future::ready(shared.policy() == cache.policy));
        let mut outcomes = current
            .map(async |job| (self.carry_out(shared, &job, progress_log).await, job))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some((outcome, job)) = outcomes.next().await {
            let RepairJob { id, task, .. } = &job;
            let name = job.name();
            match outcome {
                Ok(true) => {
                    tracing::debug!(?task, "repaired {name}");
                    progress_log.work_on(task, &name, &shared.backlog(self), &shared.client.map());
                    progress_log.count_file();
                    shared.counters().repaired_files += 1;
                    shared.backlog(self).finish(*id);
                }
                Ok(false) => {
                    cache.cannot_widen.insert(*id);
                    shared.backlog(self).finish(*id);
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot repair {name} yet");
                    shared.backlog(self).retry_later(*id, format!("{name}: {error}"), Instant::now());
                }
            }
        }
    }

    /// Runs one job. Returns false if there turned out to be nothing to do.
    async fn carry_out(
        self,
        shared: &RepairState,
        job: &RepairJob,
        progress_log: &ProgressLog,
    ) -> Result<bool> {
        let RepairJob { id, path, file, task } = job;
        let name = job.name();
        let client = &shared.client;
        let progress = |size: ByteSize| {
            progress_log.work_on(task, &name, &shared.backlog(self), &client.map());
            shared.counters().written += size;
            shared.backlog(self).advance(*id, size);
        };
        match task {
            RepairTask::Await(server) => return Err(Error::Unavailable(format!("it waits for {server}"))),
            _ if file.writer.is_some() => return Err(Error::Unavailable("it is being written".to_owned())),
            RepairTask::Move | RepairTask::Spread => {
                return copy::relocate(client, path, file, *task == RepairTask::Spread, &progress).await;
            }
            RepairTask::Settle => {
                for object in [&file.stored.data].into_iter().chain(file.stored.journal()) {
                    let rewritten = bad_blocks::equalize_copies(client, object.id).await?;
                    shared.counters().rewritten_blocks += rewritten;
                }
            }
            RepairTask::Refill(pieces) => {
                let refills = pieces.iter().map(async |&(object, server)| {
                    let is_large = object == file.stored.data.id && file.stored.data.size >= LARGE;
                    let _turn =
                        future::OptionFuture::from(is_large.then(|| shared.turn_to_refill(server))).await;
                    copy::refill(client, path, file, (object, server), &progress).await
                });
                future::join_all(refills).await.into_iter().collect::<Result<()>>()?;
            }
        }
        Ok(true)
    }
}
