//! What a node measures of its processor changes how many streams it admits. The kernel's counts are simulated.

use std::time::Duration;

use cadmus::protocol::{BitRate, Copies};
use cadmus::report::StatusReport;
use cadmus::runtime::CpuTimes;
use cadmus_storage::CpuProfile;
use tokio::time::sleep;

use crate::crowd::{Crowd, Title, scarce, seconds};
use crate::gateway::Gateway;
use crate::harness::{Builder, Cluster, Visitor};

/// A node with processor time for 38 blocks in a cycle.
fn small_node() -> Builder {
    let cpu = CpuProfile { per_block: Duration::from_millis(20), ..CpuProfile::default() };
    Cluster::of(1).configure(move |config| config.cpu = cpu.into())
}

async fn titles(client: &Visitor, length: u64) -> Vec<Title> {
    Title::put_many(client, 2, BitRate(128 * 1024), seconds(length), Copies::One).await
}

/// How many the idle node admits, who all play to the end.
async fn capacity(client: &Visitor, titles: &[Title]) -> usize {
    let crowd = Crowd::full(client, titles).await;
    assert_eq!(scarce(&crowd.refusals), ["cpu"]);
    let admitted = crowd.admitted();
    crowd.finish_without_a_stall().await;
    admitted
}

async fn cpu_budget(client: &Visitor) -> f64 {
    let report = StatusReport::from(&client.status().await.unwrap());
    report.nodes[0].resources.iter().find(|resource| resource.kind == "cpu").unwrap().budget.unwrap()
}

fn each_second(used: u64, waited: u64, idle: u64) -> CpuTimes {
    let [used, waited, idle] = [used, waited, idle].map(Duration::from_millis);
    CpuTimes { used, waited, idle, ..CpuTimes::default() }
}

#[test]
fn a_node_with_a_busy_neighbour_admits_fewer_and_recovers_when_it_goes() {
    small_node().run(1, async |cluster| {
        let client = cluster.client().await;
        let titles = titles(&client, 15).await;
        let alone = capacity(&client, &titles).await;

        // Two other programs on its one core leave it a third, where it counts on 0.9.
        cluster.machine(1).set_cpu_times(each_second(50, 100, 0));
        sleep(seconds(15)).await;
        assert!((0.35..0.42).contains(&cpu_budget(&client).await));
        let metrics = Gateway::start(cluster, 1).open("GET", "/metrics").await.unwrap().text().await.unwrap();
        let is_cut =
            |line: &str| line.starts_with("cadmus_node_budget_ratio{kind=\"cpu\"") && line.contains("} 0.");
        assert!(metrics.lines().any(is_cut), "{metrics}");
        let crowded = capacity(&client, &titles).await;
        assert!((alone / 3..alone / 2).contains(&crowded), "{crowded} of {alone}");

        cluster.machine(1).set_cpu_times(each_second(50, 0, 950));
        sleep(seconds(12)).await;
        assert_eq!(capacity(&client, &titles).await, alone);
    });
}

#[test]
fn streams_that_cost_more_than_their_price_keep_newcomers_out_and_play_on() {
    small_node().cycle("500ms").run(2, async |cluster| {
        let client = cluster.client().await;
        let titles = titles(&client, 40).await;
        // Each takes a block of 16 KiB in a second, so these are priced at half a second in each.
        let early = Crowd::of(&client, &titles, 25).await;
        cluster.machine(1).set_cpu_times(each_second(500, 0, 1500));
        sleep(seconds(15)).await;
        assert_eq!((early.admitted(), cpu_budget(&client).await), (25, 1.0));

        cluster.machine(1).set_cpu_times(each_second(1200, 0, 800));
        sleep(seconds(10)).await;
        let later = Crowd::of(&client, &titles, 4).await;
        assert_eq!((later.admitted(), scarce(&later.refusals)), (0, vec!["cpu"]));
        early.finish_without_a_stall().await;
        sleep(seconds(20)).await;
        assert_eq!(cpu_budget(&client).await, 1.0);
    });
}

#[test]
fn cycles_that_keep_beginning_late_cut_the_budget_although_the_kernel_counts_nothing() {
    small_node().run(3, async |cluster| {
        let client = cluster.client().await;
        let cycle = client.map().cycle;
        let clock = client.runtime().clock();
        for (late, budget) in [(80, 1.0..1.01), (600, 0.45..0.55), (0, 1.0..1.01)] {
            for _ in 0..15 {
                let boundary = cycle.end_of(cycle.cycle_at(clock.now() + Duration::from_millis(100)));
                sleep(boundary.since(clock.now()) - Duration::from_millis(50)).await;
                cluster.freeze(1);
                sleep(Duration::from_millis(50 + late)).await;
                cluster.thaw(1);
            }
            let share = cpu_budget(&client).await;
            assert!(budget.contains(&share), "{share} when {late} ms late");
        }
    });
}
