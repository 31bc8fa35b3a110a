//! Threads for blocking work, so that no actor waits on a disk.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use cadmus_protocol::{Error, Result};
use tokio::sync::{mpsc, oneshot};

use crate::lock;

/// Jobs that may wait for a thread. Further callers wait in [`Workers::run`].
const QUEUE: usize = 256;
/// How many brief jobs may wait for each thread that is working through them.
const BATCH: usize = 8;
/// After this long, finished brief jobs are answered although others wait.
const BATCH_TIME: Duration = Duration::from_millis(2);

type Job = Box<dyn FnOnce() + Send>;
/// A job that returns a closure which sends its result.
type BriefJob = Box<dyn FnOnce() -> Job + Send>;

#[derive(Default)]
struct BriefQueue {
    waiting: VecDeque<BriefJob>,
    /// The threads that work through them, or have been asked to.
    threads: usize,
}

/// A pool that starts blocking jobs in the order of their arrival.
///
/// Its threads end when the last clone is dropped and the queue is empty.
#[derive(Clone)]
pub struct Workers {
    queue: Option<mpsc::Sender<Job>>,
    brief: Arc<Mutex<BriefQueue>>,
}

impl Workers {
    /// A pool of `count` threads, and of one at least, that carry `name`.
    pub fn threads(name: &str, count: usize) -> Self {
        let (queue, jobs) = mpsc::channel::<Job>(QUEUE);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..count.max(1) {
            let jobs = Arc::clone(&jobs);
            let next = move || lock(&jobs).blocking_recv();
            let work = move || std::iter::from_fn(next).for_each(|job| job());
            if let Err(error) = thread::Builder::new().name(name.to_owned()).spawn(work) {
                tracing::error!(name, %error, "cannot start a worker thread");
            }
        }
        Self { queue: Some(queue), brief: Arc::default() }
    }

    /// Runs each job on the caller's thread, so that a simulation repeats.
    pub fn inline() -> Self {
        Self { queue: None, brief: Arc::default() }
    }

    /// Runs `job` and returns its value. A queued job runs even if this future is dropped.
    ///
    /// A job that panics gives an error and leaves the pool whole.
    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let Some(queue) = &self.queue else { return guarded(job) };
        let (reply, answer) = oneshot::channel();
        queue.send(Box::new(move || drop(reply.send(guarded(job))))).await.map_err(stopped)?;
        answer.await.map_err(stopped)?
    }

    /// Like [`run`](Self::run), for a job that mostly takes well under a millisecond and comes among many.
    ///
    /// Waking a thread would cost about as much as such a job. So one thread does several in a row and answers them
    /// together, which may hold an answer back for 2 ms and the time of one more job.
    pub async fn run_brief<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let Some(queue) = &self.queue else { return guarded(job) };
        let place = queue.reserve().await.map_err(stopped)?;
        let (reply, answer) = oneshot::channel();
        let needs_thread = {
            let mut brief = lock(&self.brief);
            brief.waiting.push_back(Box::new(move || {
                let value = guarded(job);
                Box::new(move || drop(reply.send(value)))
            }));
            let needs_thread = brief.waiting.len() > brief.threads * BATCH;
            brief.threads += usize::from(needs_thread);
            needs_thread
        };
        if let Some(place) = Some(place).filter(|_| needs_thread) {
            let brief = Arc::clone(&self.brief);
            place.send(Box::new(move || work_through(&brief)));
        }
        answer.await.map_err(stopped)?
    }
}

impl std::fmt::Debug for Workers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Workers").finish_non_exhaustive()
    }
}

fn work_through(brief: &Mutex<BriefQueue>) {
    let next = || {
        let mut brief = lock(brief);
        let job = brief.waiting.pop_front();
        brief.threads -= usize::from(job.is_none());
        job
    };
    let mut answers = Vec::new();
    let mut began = Instant::now();
    while let Some(job) = next() {
        answers.push(job());
        if answers.len() >= BATCH || began.elapsed() >= BATCH_TIME {
            answers.drain(..).for_each(|send| send());
            began = Instant::now();
        }
    }
    answers.into_iter().for_each(|send| send());
}

fn guarded<T>(job: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(job)).map_err(|_| Error::Io("a background job panicked".into()))
}

fn stopped(_: impl std::error::Error) -> Error {
    Error::Io("no worker thread is running".into())
}
