//! Threads for blocking work, so that no actor waits on a disk.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread;

use cadmus_protocol::{Error, Result};
use tokio::sync::{mpsc, oneshot};

/// Jobs that may wait for a thread. Further callers wait in [`Workers::run`].
const QUEUE: usize = 256;

type Job = Box<dyn FnOnce() + Send>;

/// A pool that starts blocking jobs in the order of their arrival.
///
/// Its threads end when the last clone is dropped and the queue is empty.
#[derive(Clone, Debug)]
pub struct Workers {
    queue: Option<mpsc::Sender<Job>>,
}

impl Workers {
    /// A pool of `count` threads, and of one at least, that carry `name`.
    pub fn threads(name: &str, count: usize) -> Self {
        let (queue, jobs) = mpsc::channel::<Job>(QUEUE);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..count.max(1) {
            let jobs = Arc::clone(&jobs);
            let next = move || crate::lock(&jobs).blocking_recv();
            let work = move || std::iter::from_fn(next).for_each(|job| job());
            if let Err(error) = thread::Builder::new().name(name.to_owned()).spawn(work) {
                tracing::error!(name, %error, "cannot start a worker thread");
            }
        }
        Self { queue: Some(queue) }
    }

    /// Runs each job on the caller's thread, so that a simulation repeats.
    pub fn inline() -> Self {
        Self { queue: None }
    }

    /// Runs `job` and returns its value. A queued job runs even if this future is dropped.
    ///
    /// A job that panics gives an error and leaves the pool whole.
    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let guarded =
            || catch_unwind(AssertUnwindSafe(job)).map_err(|_| Error::Io("a background job panicked".into()));
        let Some(queue) = &self.queue else { return guarded() };
        let stopped = || Error::Io("no worker thread is running".into());
        let (reply, answer) = oneshot::channel();
        queue.send(Box::new(move || drop(reply.send(guarded())))).await.map_err(|_| stopped())?;
        answer.await.map_err(|_| stopped())?
    }
}
