//! Who is admitted, who is refused, and when a slot comes back.

use std::time::Duration;

use cadmus::PlayOptions;
use cadmus::config::NodeConfig;
use cadmus::protocol::messages::admission::{Attempt, Counters, Release};
use cadmus::protocol::messages::stream::{Close, OpenStream, Pause};
use cadmus::protocol::{ActorRef, BitRate, ByteSize, Copies, NodeId, Role};
use cadmus_storage::{CpuProfile, DiskModel, Reserves};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::crowd::{Crowd, Title, nothing_is_reserved, scarce, seconds, usage};
use crate::harness::{Builder, Cluster, wait_for};

/// The paper's test video: 132 KB in each second.
const PAPER_RATE: BitRate = BitRate(1_081_344);
const SMALL_RATE: BitRate = BitRate(128 * 1024);

/// The storage node of the paper's Table 8.2, whose megabit is 2^20 bits.
fn paper_node(config: &mut NodeConfig, buffer: ByteSize) {
    let rate = |mbps: f64| BitRate((mbps * 1_048_576.0) as u64);
    let per_gb = |mbps| rate(mbps).time_for(ByteSize(1_000_000_000));
    config.cpu = CpuProfile {
        read_per_gb: per_gb(27.84),
        send_per_gb: per_gb(36.42),
        per_block: Duration::ZERO,
        ..CpuProfile::default()
    }
    .into();
    (config.cores, config.link_rate) = (1.0, Some(rate(36.42 / 0.91)));
    config.reserves = Reserves { boundary: 0.02, disk: 0.05, cpu: 0.13, network: 0.06, _may_grow: () };
    (config.disks[0].emulate, config.disks[0].buffer) = (Some(DiskModel::St12550n), buffer);
}

#[test]
fn two_of_the_papers_nodes_admit_16_for_buffer_or_26_for_cpu() {
    for (buffer, streams, resource) in [(ByteSize::kib(1056), 16, "buffer"), (ByteSize::mib(64), 26, "cpu")] {
        Cluster::of(2).configure(move |config| paper_node(config, buffer)).run(1, async |cluster| {
            let client = cluster.client().await;
            let title = Title::put(&client, "/medusa", PAPER_RATE, seconds(20), Copies::One).await;
            let crowd = Crowd::of(&client, &[title], streams + 1).await;
            assert_eq!((crowd.admitted(), scarce(&crowd.refusals)), (streams, vec![resource]));
            crowd.finish_without_a_stall().await;
        });
    }
}

/// Nodes whose buffers take two blocks of [`SMALL_RATE`] in a cycle.
fn two_slots_each(nodes: u32) -> Builder {
    Cluster::of(nodes).configure(|config| config.disks[0].buffer = ByteSize::kib(32))
}

#[test]
fn a_slot_comes_back_when_its_stream_is_closed_dropped_or_its_client_is_killed() {
    two_slots_each(1).run(2, async |cluster| {
        let client = cluster.client().await;
        let doomed = cluster.client().await;
        let title = Title::put(&client, "/film", SMALL_RATE, seconds(300), Copies::One).await;
        let _kept = title.play(&client).await.unwrap();
        let closed = title.play(&client).await.unwrap();
        assert!(title.play(&client).await.is_err());
        closed.close().await;
        drop(title.play(&client).await.unwrap());
        sleep(Duration::from_millis(50)).await;

        let _orphan = title.play(&doomed).await.unwrap();
        doomed.machine.kill();
        assert!(title.play(&client).await.is_err());
        sleep(seconds(5)).await;
        title.play(&client).await.unwrap();
    });
}

#[test]
fn last_slot_goes_to_only_one_of_several_agents() {
    two_slots_each(4).run(3, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 1, SMALL_RATE, seconds(400), Copies::One).await;
        let crowd = Crowd::of(&client, &titles, 7).await;
        assert_eq!(crowd.admitted(), 7);
        let rivals = join_all((0..4).map(|_| cluster.client())).await;
        cluster.world.set_jitter(Duration::from_millis(2));
        for _ in 0..20 {
            let outcomes = join_all(rivals.iter().map(|rival| titles[0].play(rival))).await;
            let winners: Vec<_> = outcomes.into_iter().flatten().collect();
            assert_eq!(winners.len(), 1);
            join_all(winners.into_iter().map(cadmus::Playback::close)).await;
            sleep(Duration::from_millis(cluster.world.random() % 1000)).await;
        }
    });
}

#[test]
fn a_viewer_that_waits_gets_the_next_free_slot_or_a_refusal_in_the_end() {
    two_slots_each(1).run(4, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 1, SMALL_RATE, seconds(40), Copies::One).await;
        let crowd = Crowd::of(&client, &titles, 2).await;
        let began = Instant::now();
        let wait = async |wait| {
            client.play_entry(&titles[0].entry, PlayOptions { wait, ..PlayOptions::default() }).await
        };
        assert!(matches!(wait(seconds(5)).await, Err(cadmus::Error::Refused(_))));
        assert!((seconds(5)..seconds(6)).contains(&began.elapsed()));
        let playback = wait(seconds(60)).await.unwrap();
        assert!(began.elapsed() < seconds(42), "{:?}", began.elapsed());
        assert_eq!(titles[0].watch(playback).await.unwrap().stalls, 0);
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn a_paused_stream_keeps_its_slot_on_a_full_node() {
    two_slots_each(1).run(5, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 1, SMALL_RATE, seconds(90), Copies::One).await;
        let crowd = Crowd::of(&client, &titles, 1).await;
        let mut paused = titles[0].play(&client).await.unwrap();
        paused.next().await.unwrap();
        sleep(seconds(30)).await;
        assert!(titles[0].play(&client).await.is_err());
        // A player that goes on at its own pace finds each block there.
        let began = Instant::now();
        for second in 0..89 {
            tokio::time::sleep_until(began + seconds(second)).await;
            paused.next().await.unwrap().unwrap();
            assert!(began.elapsed() < seconds(second) + Duration::from_millis(5), "it stalled at {second} s");
        }
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn a_disk_that_slows_down_admits_less() {
    Cluster::of(1).emulate(DiskModel::St12550n).run(6, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 3, SMALL_RATE, seconds(40), Copies::One).await;
        let healthy = Crowd::full(&client, &titles).await;
        let capacity = healthy.admitted();
        healthy.finish_without_a_stall().await;

        cluster.volume(1, 1).faults().slow_down(5.0);
        let early = Crowd::of(&client, &titles, capacity / 5).await;
        sleep(seconds(12)).await;
        let later = Crowd::of(&client, &titles, capacity).await;
        assert!(early.admitted() + later.admitted() < capacity * 2 / 3, "{} of {capacity}", later.admitted());
        assert_eq!(scarce(&later.refusals), ["disk"]);
    });
}

#[test]
fn hundreds_of_opens_and_closes_leave_nothing_reserved() {
    Cluster::of(3).run(7, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", SMALL_RATE, seconds(30), Copies::Two).await;
        for round in 0..200 {
            let mut playback = title.play(&client).await.unwrap();
            match round % 3 {
                0 => playback.pause().await.unwrap(),
                1 => playback.seek(300_000).await.unwrap(),
                _ => playback.close().await,
            }
        }
        let dropped = Instant::now();
        wait_for("the reservations to go", async || nothing_is_reserved(&client).await.then_some(())).await;
        assert!(dropped.elapsed() < seconds(1), "they were left to their leases");
    });
}

#[test]
fn a_viewer_can_neither_pause_nor_end_the_stream_of_another() {
    Cluster::of(2).run(8, async |cluster| {
        let client = cluster.client().await;
        let other = cluster.client_as(Role::Viewer).await;
        let titles = Title::put_many(&client, 1, SMALL_RATE, seconds(20), Copies::One).await;
        let crowd = Crowd::of(&client, &titles, 1).await;
        let stream = usage(&other, 1).await.streams[0];
        let node = NodeId(1);
        let open = OpenStream { stream, title: titles[0].entry.file.clone().unwrap(), relayed: false };
        let agent =
            other.runtime().address(other.runtime().address(ActorRef::on(node)).send(open).await.unwrap());
        agent.send(Pause { attempt: Attempt(u32::MAX) }).await.unwrap();
        agent.send(Close).await.unwrap();
        assert!(other.runtime().address(ActorRef::on(node)).send(Release { stream }).await.is_err());
        crowd.finish_without_a_stall().await;
        assert_eq!(
            usage(&client, 1).await.counters,
            Counters { admitted: 1, sent_blocks: 10, sent: ByteSize::kib(160), ..Counters::default() }
        );
    });
}
