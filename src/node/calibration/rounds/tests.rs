//! Nodes that share a machine, on virtual time.

use std::cell::{Cell, RefCell};

use cadmus_protocol::BitRate;
use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use super::*;

const ROUND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

fn disk(access_micros: u64) -> DiskProfile {
    DiskProfile::uniform(Duration::from_micros(access_micros), Duration::ZERO, BitRate::mbit(1000))
}

struct Machine {
    /// Until when another program, or a node's round, keeps it busy.
    busy_until: Cell<Instant>,
    rounds_begun: Cell<u32>,
    /// Whether every round fails, as on a full disk.
    is_broken: bool,
    random: RefCell<SmallRng>,
}

impl Machine {
    fn busy_for(time: Duration, seed: u64) -> Self {
        Self {
            busy_until: Cell::new(Instant::now() + time),
            rounds_begun: Cell::new(0),
            is_broken: false,
            random: RefCell::new(SmallRng::seed_from_u64(seed)),
        }
    }

    /// A node whose disk's access times are measured as these, round and round.
    fn node(&self, accesses: &'static [u64]) -> Node<'_> {
        Node { machine: self, accesses, measured: Cell::new(0), applied: RefCell::default() }
    }
}

struct Node<'a> {
    machine: &'a Machine,
    accesses: &'static [u64],
    measured: Cell<usize>,
    applied: RefCell<Vec<DiskProfile>>,
}

impl Measurable for Node<'_> {
    async fn stays_quiet(&self, time: Duration) -> bool {
        let began = Instant::now();
        sleep(time).await;
        // A round that has only just begun goes unnoticed.
        let busy_until = self.machine.busy_until.get();
        busy_until <= began
            || (Instant::now() + ROUND - time / 3..=Instant::now() + ROUND).contains(&busy_until)
    }

    async fn measure(&self) -> Option<Figures> {
        let Machine { busy_until, rounds_begun, is_broken, .. } = self.machine;
        let began = Instant::now();
        let was_free = busy_until.replace(busy_until.get().max(began + ROUND)) <= began;
        rounds_begun.set(rounds_begun.get() + 1);
        let own = rounds_begun.get();
        sleep(ROUND).await;
        if !was_free || rounds_begun.get() != own || *is_broken {
            return None;
        }
        Some(Figures { cpu: None, disks: self.measure_disks().await? })
    }

    async fn measure_disks(&self) -> Option<Vec<DiskProfile>> {
        let count = self.measured.replace(self.measured.get() + 1);
        Some(vec![disk(self.accesses[count % self.accesses.len()])])
    }

    fn apply(&self, figures: &Figures) {
        self.applied.replace(figures.disks.clone());
    }

    fn random(&self) -> f64 {
        self.machine.random.borrow_mut().random()
    }
}

#[tokio::test(start_paused = true)]
async fn four_nodes_take_turns_and_have_their_medians_within_a_minute_of_quiet() {
    for seed in 0..50 {
        let machine = Machine::busy_for(5 * MINUTE, seed);
        let nodes = [(); 4].map(|()| machine.node(&[110, 50, 100, 900, 90]));
        let settled = join_all(nodes.iter().map(|node| settle(node, vec![disk(20_000)])));
        let settled = timeout(6 * MINUTE, settled).await.unwrap_or_else(|_| panic!("seed {seed}"));
        for (node, figures) in nodes.iter().zip(settled) {
            assert_eq!([node.applied.take(), figures.disks], [[disk(100)], [disk(100)]]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_machine_that_is_never_quiet_keeps_the_best_of_ever_rarer_tries() {
    let machine = Machine::busy_for(2000 * MINUTE, 1);
    let node = machine.node(&[30_000, 400, 9000, 5000]);
    assert!(timeout(1440 * MINUTE, settle(&node, vec![disk(20_000)])).await.is_err());
    assert_eq!(node.applied.take(), [disk(400)]);
    assert!((24..48).contains(&node.measured.get()), "{} tries in a day", node.measured.get());
}

#[tokio::test(start_paused = true)]
async fn rounds_that_keep_failing_become_rare() {
    let machine = Machine { is_broken: true, ..Machine::busy_for(Duration::ZERO, 1) };
    assert!(timeout(1440 * MINUTE, settle(&machine.node(&[100]), vec![disk(100)])).await.is_err());
    assert!((24..48).contains(&machine.rounds_begun.get()), "{} rounds in a day", machine.rounds_begun.get());
}
