//! The two lanes of repair. Mending has its own, so that a lost disk never waits behind a long move.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::repair::{FileId, GetEdits, KeptFile, Record};
use cadmus_protocol::{ByteSize, Error, Health, ObjectPath, Result};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use tokio::time::{Instant, sleep, timeout};

use crate::announcer::Announcer;
use crate::outlook::{Outlook, Task};
use crate::repairer::Shared;
use crate::requests::records;
use crate::{copy, mend};

const ROUND: Duration = Duration::from_millis(500);
/// How long a lane with nothing to do waits for the servers to change before it looks at the library anyway.
const QUIET: Duration = Duration::from_secs(2);
/// A lane rests this many times as long as its survey took, so that a large library is not read without end.
const REST: u32 = 20;
/// While one file is being opened or synced, the others keep the disks busy.
const FILES_AT_ONCE: usize = 4;
/// Pieces of a file of this size go to a server one at a time.
const LARGE: ByteSize = ByteSize::mib(16);
const JOBS_IN_A_ROUND: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Refills pieces and makes copies equal.
    Mending,
    /// Re-stripes.
    Moving,
}

struct Job {
    id: FileId,
    path: ObjectPath,
    file: KeptFile,
    task: Task,
}

impl Job {
    fn name(&self) -> String {
        if self.path.is_root() { "the catalog's checkpoint".to_owned() } else { self.path.to_string() }
    }
}

/// What a lane remembers for as long as the servers stay as they are.
#[derive(Default)]
struct Memory {
    outlook: Outlook,
    /// The catalog's edits at the last survey.
    edits: Option<u64>,
    /// The files that were found to have no wider group to go to.
    content: BTreeSet<FileId>,
}

impl Lane {
    pub(crate) async fn run(self, shared: &Shared) {
        let mut memory = Memory::default();
        let announcer = Announcer::default();
        loop {
            let outlook = shared.outlook();
            if outlook != memory.outlook {
                memory = Memory { outlook, ..Memory::default() };
                shared.backlog(self).forgive();
            }
            let start = Instant::now();
            let rest = match self.survey(shared, &mut memory).await {
                Ok(jobs) => {
                    let rested = Instant::now() + REST * start.elapsed();
                    let is_idle = shared.backlog(self).files() == 0;
                    self.work(shared, jobs, &mut memory, &announcer).await;
                    if is_idle {
                        announcer.finish();
                        let _ = timeout(QUIET, shared.await_change(&memory.outlook)).await;
                    }
                    rested.saturating_duration_since(Instant::now())
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot survey the library");
                    Duration::ZERO
                }
            };
            sleep(rest.clamp(ROUND, 60 * ROUND)).await;
        }
    }

    /// Brings the backlog up to date, and returns the jobs that are due, the most needed first.
    async fn survey(self, shared: &Shared, memory: &mut Memory) -> Result<Vec<Job>> {
        let mut edits = None;
        if self == Self::Moving {
            edits = Some(shared.client.ask_catalog(GetEdits).await?.made);
            if edits == memory.edits && !shared.backlog(self).is_any_due(Instant::now()) {
                return Ok(Vec::new());
            }
        }
        let (mut pending, mut jobs) = (BTreeMap::new(), Vec::new());
        let mut records = records(&shared.client, None, self == Self::Mending);
        while let Some(Record { id, path, file, .. }) = records.try_next().await? {
            let Some(file) = file else { continue };
            let task = match self {
                Self::Mending => memory.outlook.mending(&file),
                Self::Moving => memory.outlook.moving(&file),
            };
            let Some(task) = task.filter(|task| *task != Task::Spread || !memory.content.contains(&id))
            else {
                continue;
            };
            pending.insert(id, task.size(&file));
            if jobs.len() < JOBS_IN_A_ROUND && shared.backlog(self).is_due(id, Instant::now()) {
                jobs.push(Job { id, path, file, task });
            }
        }
        shared.backlog(self).replace(pending);
        memory.edits = edits;
        let is_whole = |job: &Job| {
            job.file.stored.health(|server| memory.outlook.serving.contains(&server)) == Health::Ok
        };
        jobs.sort_by_cached_key(|job| (is_whole(job), job.task == Task::Spread));
        Ok(jobs)
    }

    /// Does the jobs, but starts none that was planned for servers that have changed since.
    async fn work(self, shared: &Shared, jobs: Vec<Job>, memory: &mut Memory, announcer: &Announcer) {
        let current = stream::iter(jobs).take_while(|_| future::ready(shared.outlook() == memory.outlook));
        let mut outcomes = current
            .map(async |job| (self.carry_out(shared, &job, announcer).await, job))
            .buffer_unordered(FILES_AT_ONCE);
        while let Some((outcome, job)) = outcomes.next().await {
            let Job { id, task, .. } = &job;
            let name = job.name();
            match outcome {
                Ok(true) => {
                    tracing::debug!(?task, "repaired {name}");
                    announcer.work_on(task, &name, &shared.backlog(self), &shared.client.map());
                    announcer.count_file();
                    shared.tally().repaired_files += 1;
                    shared.backlog(self).finish(*id);
                }
                Ok(false) => {
                    memory.content.insert(*id);
                    shared.backlog(self).finish(*id);
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot repair {name} yet");
                    shared.backlog(self).put_off(*id, format!("{name}: {error}"), Instant::now());
                }
            }
        }
    }

    /// Tells whether there proved to be anything to do.
    async fn carry_out(self, shared: &Shared, job: &Job, announcer: &Announcer) -> Result<bool> {
        let Job { id, path, file, task } = job;
        let name = job.name();
        let client = &shared.client;
        let progress = |size: ByteSize| {
            announcer.work_on(task, &name, &shared.backlog(self), &client.map());
            shared.tally().written += size;
            shared.backlog(self).advance(*id, size);
        };
        match task {
            Task::Await(server) => return Err(Error::Unavailable(format!("it waits for {server}"))),
            _ if file.writer.is_some() => return Err(Error::Unavailable("it is being written".to_owned())),
            Task::Move | Task::Spread => {
                return copy::relocate(client, path, file, *task == Task::Spread, &progress).await;
            }
            Task::Settle => {
                for object in [&file.stored.data].into_iter().chain(file.stored.journal()) {
                    let rewritten = mend::settle(client, object.id).await?;
                    shared.tally().rewritten_blocks += rewritten;
                }
            }
            Task::Refill(pieces) => {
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
