//! The threads on which actors and the network run.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;
use std::{io, thread};

use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Where an actor runs. On a node each place is a thread, so that work in one cannot hold up another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// The cycle clock, storage servers and the link scheduler.
    Cycle,
    /// The catalog, admission and agents. It yields the processor to the others.
    Control,
    /// Client parts.
    Data,
    /// Beside the caller, which must be in an actix system or a `LocalSet`. Their messages then wake no other thread.
    Here,
}

type Task = Box<dyn FnOnce() -> LocalBoxFuture<'static, ()> + Send>;

/// Starts tasks in one `LocalSet`, from any thread.
#[derive(Clone, Debug)]
pub(crate) struct Executor {
    tasks: mpsc::UnboundedSender<Task>,
    stop: CancellationToken,
}

impl Executor {
    /// An executor in the caller's own `LocalSet`.
    pub(crate) fn here() -> Self {
        let (executor, mut tasks) = Self::new();
        let stop = executor.stop.clone();
        actix_rt::spawn(async move { run(&mut tasks, stop).await });
        executor
    }

    /// An executor on a new thread, whose priority is lower than the caller's by `niceness`.
    pub(crate) fn thread(name: &str, niceness: i32) -> io::Result<Self> {
        let (executor, mut tasks) = Self::new();
        let stop = executor.stop.clone();
        let tokio = tokio::runtime::Builder::new_current_thread;
        thread::Builder::new().name(name.to_owned()).spawn(move || {
            lower_priority(niceness);
            match tokio().enable_all().build() {
                // `tasks` outlives the system, so `stopped` returns only when every task has been dropped.
                Ok(tokio) => actix_rt::System::with_tokio_rt(|| tokio).block_on(run(&mut tasks, stop)),
                Err(error) => tracing::error!(%error, "cannot start an event loop"),
            }
        })?;
        Ok(executor)
    }

    fn new() -> (Self, mpsc::UnboundedReceiver<Task>) {
        let (tasks, receiver) = mpsc::unbounded_channel();
        (Self { tasks, stop: CancellationToken::new() }, receiver)
    }

    /// Runs the future that `make` returns. After [`stop`](Self::stop) it is dropped instead.
    pub(crate) fn spawn_with<F: Future<Output = ()> + 'static>(
        &self,
        make: impl FnOnce() -> F + Send + 'static,
    ) {
        let _ = self.tasks.send(Box::new(|| Box::pin(async { make().await })));
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let _ = self.tasks.send(Box::new(|| Box::pin(task)));
    }

    /// Tells the executor to drop every task.
    pub(crate) fn stop(&self) {
        self.stop.cancel();
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.tasks.is_closed()
    }

    pub(crate) async fn stopped(&self) {
        self.tasks.closed().await;
    }
}

async fn run(tasks: &mut mpsc::UnboundedReceiver<Task>, stop: CancellationToken) {
    let mut running = JoinSet::new();
    let mut stopped = std::pin::pin!(stop.cancelled());
    loop {
        tokio::select! {
            biased;
            () = &mut stopped => break,
            Some(_) = running.join_next() => {}
            task = tasks.recv() => match task {
                Some(task) => drop(running.spawn_local(task())),
                None => break,
            },
        }
    }
    running.shutdown().await;
}

/// Only Linux has niceness for each thread. Failure is harmless: the thread keeps its priority.
fn lower_priority(niceness: i32) {
    #[cfg(target_os = "linux")]
    if niceness > 0
        && let Err(error) = rustix::process::nice(niceness)
    {
        tracing::debug!(%error, "cannot lower a thread's priority");
    }
    #[cfg(not(target_os = "linux"))]
    let _ = niceness;
}

/// Keeps quinn's drivers, and so all encryption, on this executor whichever thread opens a connection.
impl quinn::Runtime for Executor {
    fn new_timer(&self, at: Instant) -> Pin<Box<dyn quinn::AsyncTimer>> {
        quinn::TokioRuntime.new_timer(at)
    }

    fn spawn(&self, future: Pin<Box<dyn Future<Output = ()> + Send>>) {
        Self::spawn(self, future);
    }

    fn wrap_udp_socket(&self, socket: std::net::UdpSocket) -> io::Result<Arc<dyn quinn::AsyncUdpSocket>> {
        quinn::TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        quinn::TokioRuntime.now()
    }
}

/// The executors of one runtime.
#[derive(Debug)]
pub(crate) struct Executors {
    pub(crate) network: Executor,
    cycle: Executor,
    control: Executor,
    data: Executor,
}

impl Executors {
    const CONTROL_NICENESS: i32 = 3;

    pub(crate) fn threads() -> io::Result<Self> {
        Ok(Self {
            network: Executor::thread("network", 0)?,
            cycle: Executor::thread("cycle", 0)?,
            control: Executor::thread("control", Self::CONTROL_NICENESS)?,
            data: Executor::thread("data", 0)?,
        })
    }

    pub(crate) fn here() -> Self {
        let here = Executor::here();
        Self { network: here.clone(), cycle: here.clone(), control: here.clone(), data: here }
    }

    /// Runs the future that `make` returns in `place`.
    pub(crate) fn spawn<F: Future<Output = ()> + 'static>(
        &self,
        place: Place,
        make: impl FnOnce() -> F + Send + 'static,
    ) {
        match place {
            Place::Cycle => self.cycle.spawn_with(make),
            Place::Control => self.control.spawn_with(make),
            Place::Data => self.data.spawn_with(make),
            Place::Here => drop(actix_rt::spawn(async { make().await })),
        }
    }

    /// Drops every task, and returns when they are gone.
    pub(crate) async fn stop(&self) {
        let all = [&self.network, &self.cycle, &self.control, &self.data];
        all.into_iter().for_each(Executor::stop);
        for executor in all {
            executor.stopped().await;
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_control_thread_yields_to_the_others() {
        let executors = Executors::threads().unwrap();
        let niceness = async |executor: &Executor| {
            let (told, niceness) = tokio::sync::oneshot::channel();
            executor.spawn(async { told.send(rustix::process::nice(0).unwrap()).unwrap() });
            niceness.await.unwrap()
        };
        let own = rustix::process::nice(0).unwrap();
        assert_eq!([niceness(&executors.cycle).await, niceness(&executors.network).await], [own; 2]);
        // 19 is the lowest priority that there is.
        assert_eq!(niceness(&executors.control).await, (own + 3).min(19));
        executors.stop().await;
    }
}
