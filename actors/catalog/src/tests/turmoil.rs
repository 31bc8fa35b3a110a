//! Random faults, one name server at a time, under a stream of writes. `CADMUS_SEEDS` sets how many runs.

use super::*;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    Wipe,
    Freeze,
    Isolation,
    /// It still reaches the file server, and one of the other name servers.
    BrokenLink,
    HandOver,
}

const FAULTS: [Fault; 6] =
    [Fault::Crash, Fault::Wipe, Fault::Freeze, Fault::Isolation, Fault::BrokenLink, Fault::HandOver];

impl Cluster {
    async fn inflict(&self, fault: Fault, node: u32) {
        match fault {
            Fault::Crash => self.kill(node),
            Fault::Wipe => self.wipe(node),
            Fault::Freeze => self.machine(node).freeze(),
            Fault::Isolation => self.world.isolate(&self.machine(node)),
            Fault::BrokenLink => self.world.partition(&[&self.machine(node)], &[&self.machine(node % 3 + 1)]),
            Fault::HandOver => {
                let catalog = self.node(node).catalog;
                self.machine(node).run(async move || catalog.hand_over().await).await;
                self.kill(node);
            }
        }
    }

    async fn relieve(&self, fault: Fault, node: u32) {
        match fault {
            Fault::Crash | Fault::Wipe | Fault::HandOver => self.start(node).await,
            Fault::Freeze => self.machine(node).thaw(),
            Fault::Isolation | Fault::BrokenLink => self.world.heal(),
        }
    }
}

#[test]
fn every_write_is_taken_and_read_back_while_one_name_server_at_a_time_fails() {
    let seeds = std::env::var("CADMUS_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        simulate(seed, 3, 4, async |cluster| {
            let world = &cluster.world;
            let is_over = std::cell::Cell::new(false);
            world.set_loss(0.01);
            let faults = async {
                for _ in 0..6 {
                    let fault = FAULTS[world.random() as usize % FAULTS.len()];
                    let node = 1 + world.random() as u32 % 3;
                    println!(
                        "seed {seed} at {:?}: {fault:?} of node {node}, led by {:?}",
                        world.elapsed(),
                        cluster.map(4).leader
                    );
                    cluster.inflict(fault, node).await;
                    sleep(Duration::from_millis(world.random() % 5000)).await;
                    cluster.relieve(fault, node).await;
                    until("rejoining", 8.0, || cluster.node(node).catalog.is_ready()).await;
                    pass(3).await;
                }
                is_over.set(true);
            };
            let writes = async {
                let mut names = Vec::new();
                while !is_over.get() {
                    names.push(format!("{:04}", names.len()));
                    let written = cluster.mkdir(4, &names[names.len() - 1]).await;
                    assert_eq!(
                        (written, cluster.names(4).await),
                        (Ok(()), Ok(names.clone())),
                        "at {:?}",
                        world.elapsed()
                    );
                    sleep(Duration::from_millis(world.random() % 1000)).await;
                }
            };
            tokio::join!(biased; faults, writes);
        });
    }
}
