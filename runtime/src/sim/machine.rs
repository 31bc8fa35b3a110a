//! One simulated machine: its tasks, its clocks and its link.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use futures_util::task::AtomicWaker;
use quinn::AsyncUdpSocket;
use tokio::task::{JoinHandle, LocalSet};

use super::network::Network;
use super::socket::Socket;
use crate::host::{Platform, Threading};
use crate::{CpuTimes, Host, lock};

/// What every wall clock shows when a world begins: the start of 2030.
const FIRST_WALL_TIME: Duration = Duration::from_secs(1_893_456_000);

/// A machine whose tasks can be killed or frozen together.
#[derive(Clone)]
pub struct Machine {
    platform: Arc<SimulatedPlatform>,
    process: Rc<Process>,
}

#[derive(Default)]
struct Process {
    tasks: RefCell<Rc<LocalSet>>,
    /// Polls `tasks`. There is none until something is run.
    driver: RefCell<Option<LocalBoxFuture<'static, ()>>>,
    running: Cell<bool>,
    frozen: Cell<bool>,
    waker: AtomicWaker,
}

impl Machine {
    pub(super) fn new(ip: IpAddr, network: Network) -> Self {
        let process = Rc::default();
        actix_rt::spawn(drive(Rc::downgrade(&process)));
        Self {
            platform: Arc::new(SimulatedPlatform {
                ip,
                network,
                clocks: Mutex::default(),
                cpu: Mutex::default(),
            }),
            process,
        }
    }

    /// Its address.
    pub fn ip(&self) -> IpAddr {
        self.platform.ip
    }

    /// What a [`Runtime`](crate::Runtime) needs to start on this machine, inside [`run`](Self::run).
    pub fn host(&self) -> Host {
        Host::new(self.platform.clone(), Threading::Shared)
    }

    /// Runs the future that `task` makes on this machine. Whatever it spawns stays here after it returns.
    ///
    /// # Panics
    /// If the task panics, or the machine is killed before it ends.
    pub async fn run<F>(&self, task: impl FnOnce() -> F + 'static) -> F::Output
    where
        F: Future + 'static,
    {
        match self.spawn(task).await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(output) => output,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_)) => panic!("{} was killed while a task was awaited on it", self.ip()),
        }
    }

    /// Like [`run`](Self::run), but in the background. The handle gives an error if the machine is killed.
    pub fn spawn<F>(&self, task: impl FnOnce() -> F + 'static) -> JoinHandle<F::Output>
    where
        F: Future + 'static,
    {
        let tasks = Rc::clone(&self.process.tasks.borrow());
        let handle = tasks.spawn_local(async { task().await });
        if !self.process.running.replace(true) {
            self.process.driver.replace(Some(Box::pin(async move { tasks.run_until(pending()).await })));
            self.process.waker.wake();
        }
        handle
    }

    /// Drops all its tasks and sockets without a word to any peer. It can then run again.
    ///
    /// # Panics
    /// If called from one of its own tasks.
    pub fn kill(&self) {
        self.platform.network.state().unbind_all(self.ip());
        drop((self.process.driver.take(), self.process.tasks.take()));
        self.process.running.set(false);
        self.process.frozen.set(false);
    }

    /// Stops all its tasks as `SIGSTOP` would. Its clocks go on, and packets gather in its socket buffers.
    pub fn freeze(&self) {
        self.process.frozen.set(true);
    }

    /// Lets a frozen machine go on.
    pub fn thaw(&self) {
        self.process.frozen.set(false);
        self.process.waker.wake();
    }

    /// Puts its wall clock `offset_seconds` ahead, and makes both its clocks gain `drift_ppm` from now on.
    ///
    /// Tokio's timers, which all machines share, do not drift.
    pub fn set_clock(&self, offset_seconds: i64, drift_ppm: f64) {
        let now = self.platform.network.elapsed();
        let mut clocks = lock(&self.platform.clocks);
        *clocks = Clocks { since: now, shown: clocks.monotonic(now), drift_ppm, offset_seconds };
    }

    /// Moves its wall clock, and not its monotonic one.
    pub fn step_wall_clock(&self, seconds: i64) {
        lock(&self.platform.clocks).offset_seconds += seconds;
    }

    /// Sets what its processor times gain in each second, which is nothing at first. Its tasks still take no time.
    pub fn set_cpu_times(&self, each_second: CpuTimes) {
        let now = self.platform.network.elapsed();
        let mut cpu = lock(&self.platform.cpu);
        *cpu = CpuCounters { since: now, shown: cpu.at(now), each_second };
    }

    /// Limits its link to `rate` in each direction, Ethernet framing included, with a queue of 50 ms or 256 KiB,
    /// whichever is more. `None` lifts the limit.
    pub fn set_link(&self, rate: impl Into<Option<BitRate>>) {
        self.platform.network.state().link(self.ip()).rate = rate.into();
    }

    /// All that it has sent to other machines, framing included.
    pub fn sent(&self) -> ByteSize {
        self.platform.network.state().link(self.ip()).sent
    }
}

async fn drive(process: Weak<Process>) {
    poll_fn(|task| {
        let Some(process) = process.upgrade() else { return Poll::Ready(()) };
        process.waker.register(task.waker());
        match &mut *process.driver.borrow_mut() {
            Some(driver) if !process.frozen.get() => driver.poll_unpin(task),
            _ => Poll::Pending,
        }
    })
    .await;
}

#[derive(Debug)]
struct SimulatedPlatform {
    ip: IpAddr,
    network: Network,
    clocks: Mutex<Clocks>,
    cpu: Mutex<CpuCounters>,
}

/// The counters read `shown` at the world's time `since`.
#[derive(Debug, Default)]
struct CpuCounters {
    since: Duration,
    shown: CpuTimes,
    each_second: CpuTimes,
}

impl CpuCounters {
    fn at(&self, now: Duration) -> CpuTimes {
        let seconds = (now - self.since).as_secs_f64();
        self.shown.combine(self.each_second, |shown, rate| shown + rate.mul_f64(seconds))
    }
}

/// The monotonic clock read `shown` at the world's time `since`.
#[derive(Debug, Default)]
struct Clocks {
    since: Duration,
    shown: Duration,
    drift_ppm: f64,
    offset_seconds: i64,
}

impl Clocks {
    fn monotonic(&self, now: Duration) -> Duration {
        self.shown + (now - self.since).mul_f64(1.0 + self.drift_ppm / 1e6)
    }
}

impl Platform for SimulatedPlatform {
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        if address.ip() != self.ip && !address.ip().is_unspecified() {
            return Err(io::ErrorKind::AddrNotAvailable.into());
        }
        Ok(Arc::new(Socket::bind(self.network.clone(), SocketAddr::new(self.ip, address.port()))?))
    }

    fn monotonic(&self) -> Duration {
        lock(&self.clocks).monotonic(self.network.elapsed())
    }

    fn wall(&self) -> Duration {
        let wall = FIRST_WALL_TIME + self.monotonic();
        let seconds = wall.as_secs().saturating_add_signed(lock(&self.clocks).offset_seconds);
        Duration::new(seconds, wall.subsec_nanos())
    }

    fn random(&self) -> u64 {
        self.network.random()
    }

    fn cpu_times(&self) -> CpuTimes {
        lock(&self.cpu).at(self.network.elapsed())
    }

    fn is_simulated(&self) -> bool {
        true
    }
}
