//! Whole clusters in one thread, on virtual time and an in-memory network. A seed repeats a run exactly.
//!
//! The real QUIC and TLS stacks run, and only sockets, clocks and randomness are replaced. Time passes only when
//! every task is waiting, in steps of a millisecond.

mod machine;
mod network;
mod socket;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

pub use machine::Machine;
use network::Network;

/// Runs `scenario` in a new world, and then kills whatever is left in it.
///
/// # Panics
/// If the scenario does, or if called inside another Tokio runtime.
pub fn run<F: Future>(seed: u64, scenario: impl FnOnce(World) -> F) -> F::Output {
    let paused = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder
            .enable_time()
            .start_paused(true)
            .build()
            .expect("an event loop without I/O needs no resources")
    };
    actix_rt::System::with_tokio_rt(paused).block_on(async {
        let world = World { network: Network::new(seed), machines: Rc::default() };
        actix_rt::spawn(world.network.clone().carry());
        let outcome = scenario(world.clone()).await;
        world.machines.take().values().for_each(Machine::kill);
        outcome
    })
}

/// The machines of a simulation and the network between them.
///
/// The network begins with a delay of 1 ms each way, frames of 9000 bytes, no loss and no limit on rate.
#[derive(Clone)]
pub struct World {
    network: Network,
    machines: Rc<RefCell<BTreeMap<IpAddr, Machine>>>,
}

impl World {
    /// The machine at `ip`, which is made if there is none.
    pub fn machine(&self, ip: impl Into<IpAddr>) -> Machine {
        let ip = ip.into();
        self.machines.borrow_mut().entry(ip).or_insert_with(|| Machine::new(ip, self.network.clone())).clone()
    }

    /// Drops all packets between the machines of `one` side and those of the `other`, until [`heal`](Self::heal).
    pub fn partition(&self, one: &[&Machine], other: &[&Machine]) {
        for (a, b) in one.iter().flat_map(|a| other.iter().map(move |b| (a.ip(), b.ip()))) {
            self.network.state().cuts.extend([(a, b), (b, a)]);
        }
    }

    /// Cuts `machine` off from all others that exist now.
    pub fn isolate(&self, machine: &Machine) {
        let machines = self.machines.borrow();
        let others: Vec<_> = machines.values().filter(|other| other.ip() != machine.ip()).collect();
        self.partition(&[machine], &others);
    }

    /// Ends every partition.
    pub fn heal(&self) {
        self.network.state().cuts.clear();
    }

    /// Loses this share of the packets between machines, from 0 to 1.
    pub fn set_loss(&self, share: f64) {
        self.network.state().loss = share;
    }

    /// Sets the time that a packet takes one way.
    pub fn set_delay(&self, delay: Duration) {
        self.network.state().delay = delay;
    }

    /// Adds up to `jitter` to each packet's delay, which also reorders packets.
    pub fn set_jitter(&self, jitter: Duration) {
        self.network.state().jitter = jitter;
    }

    /// Drops IP packets of more than `bytes`.
    pub fn set_mtu(&self, bytes: usize) {
        self.network.state().mtu = bytes;
    }

    /// A number that follows from the seed.
    pub fn random(&self) -> u64 {
        self.network.random()
    }

    /// The virtual time since the world began.
    pub fn elapsed(&self) -> Duration {
        self.network.elapsed()
    }

    /// A hash of the time, ends and size of every packet so far. Two runs that agree on it behaved alike.
    pub fn digest(&self) -> u64 {
        self.network.digest()
    }
}
