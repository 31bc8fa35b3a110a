//! Admitted streams under everything else that can happen on a healthy cluster. The disks and links are emulated.

use std::time::Duration;

use cadmus::protocol::messages::admission::GetUsage;
use cadmus::protocol::messages::storage::{ReadBlock, Urgency};
use cadmus::protocol::{ActorRef, BitRate, BlockNo, ByteSize, Copies, NodeId, ServerId};
use cadmus::{PlayOptions, PutOptions};
use cadmus_storage::DiskModel;
use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use crate::crowd::{Crowd, Title, scarce, seconds, usage};
use crate::harness::{Builder, Cluster, assert_same, content};

const RATE: BitRate = BitRate(256 * 1024);
const LINK: BitRate = BitRate::mbit(10);

fn disk_bound() -> Builder {
    Cluster::of(1).emulate(DiskModel::St12550n)
}

fn link_bound() -> Builder {
    Cluster::of(1).link(LINK)
}

/// The most blocks of `size` that one sweep of `model` is sure to read in a second, in its fastest zone (6.11).
fn scan_bound(model: DiskModel, size: ByteSize) -> f64 {
    let profile = model.profile();
    (seconds(1) - profile.stroke).div_duration_f64(profile.read_time(0, size))
}

#[test]
fn offered_twice_its_capacity_a_disk_is_filled_to_85_percent_of_its_bound_and_nothing_is_late() {
    for model in [DiskModel::St12550n, DiskModel::Hdd] {
        Cluster::of(1).emulate(model).run(1, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 5, RATE, seconds(20), Copies::One).await;
            let crowd = Crowd::twice_capacity(&client, &titles).await;
            let filled = crowd.admitted() as f64 / scan_bound(model, RATE.size_in(seconds(1)));
            assert!((0.85..1.0).contains(&filled), "{model}: {filled}");
            assert_eq!(scarce(&crowd.refusals), ["disk"]);
            crowd.finish_without_a_stall().await;
            assert_eq!(usage(&client, 1).await.counters.overloaded_cycles, 0);
        });
    }
}

#[test]
fn offered_twice_its_capacity_a_link_is_filled_to_80_percent_and_nothing_is_late() {
    link_bound().run(2, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 3, RATE, seconds(25), Copies::One).await;
        let crowd = Crowd::twice_capacity(&client, &titles).await;
        assert!(crowd.admitted() as u64 * RATE.0 >= LINK.0 * 8 / 10, "{}", crowd.admitted());
        assert_eq!(scarce(&crowd.refusals), ["network"]);
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn with_admission_loosened_blocks_do_come_late() {
    // A small library lies close together, so the disk is far quicker than the worst case that admission assumes.
    for (builder, overbook) in [(disk_bound(), 4.0), (link_bound(), 1.5)] {
        builder.configure(move |config| config.overbook = overbook).run(3, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 5, RATE, seconds(15), Copies::One).await;
            let viewings = Crowd::full(&client, &titles).await.finish().await;
            let late: u64 = viewings.iter().map(|viewing| viewing.report.late_blocks).sum();
            assert!(
                late > 0 && viewings.iter().any(|viewing| viewing.stalls > 0),
                "{late} late among {}",
                viewings.len()
            );
            sleep(seconds(1)).await;
            assert_eq!(client.status().await.unwrap().late_blocks(), late);
        });
    }
}

#[test]
fn at_full_load_a_bulk_put_a_bulk_get_and_a_flood_make_nothing_late_and_still_get_through() {
    for builder in [disk_bound(), link_bound()] {
        builder.run(4, async |cluster| {
            let client = cluster.client().await;
            let other = cluster.client().await;
            let flooder = cluster.client().await;
            let titles = Title::put_many(&client, 3, RATE, seconds(25), Copies::One).await;
            let big = content(1, 6 << 20);
            let more = content(2, 6 << 20);
            other.put("/big", &big).await;
            let crowd = Crowd::full(&client, &titles).await;

            let object = titles[0].entry.file.as_ref().unwrap().data.id;
            let end = Instant::now() + seconds(20);
            let flood = (0..24).map(async |worker| {
                let runtime = flooder.runtime();
                while Instant::now() < end {
                    let read = ReadBlock { object, block: BlockNo(worker), urgency: Urgency::Prompt };
                    let _ = runtime.address(ServerId::new(1, 1)).send(read).await;
                    let _ = runtime.address(ActorRef::on(NodeId(1))).send(GetUsage).await;
                }
            });
            let (_, got, _, _) = tokio::join!(biased; crowd.finish_without_a_stall(), other.get("/big"), other.put("/more", &more), join_all(flood));
            assert_same(&got.unwrap(), &big, "the stored bytes");
        });
    }
}

#[test]
fn work_with_no_deadline_is_not_starved_at_full_load() {
    for builder in [disk_bound(), link_bound()] {
        builder.run(5, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 3, RATE, seconds(50), Copies::One).await;
            let crowd = Crowd::full(&client, &titles).await;
            sleep(seconds(10)).await;
            let began = Instant::now();
            client.put("/small", &content(1, 500_000)).await;
            assert!(began.elapsed() < seconds(25), "{:?}", began.elapsed());
            crowd.finish_without_a_stall().await;
        });
    }
}

#[test]
fn with_no_streams_put_and_get_reach_70_percent_of_the_disk_or_the_link() {
    let outer_zone = DiskModel::St12550n.profile().zones[0].rate;
    for (builder, speed) in [(disk_bound(), outer_zone), (link_bound(), LINK)] {
        builder.run(6, async |cluster| {
            let client = cluster.client().await;
            let bytes = content(1, 16 << 20);
            let allowed = speed.time_for(ByteSize(bytes.len() as u64)).div_f64(0.7);
            let began = Instant::now();
            client.put_with("/big", &bytes, PutOptions::default()).await;
            let put = began.elapsed();
            client.get("/big").await.unwrap();
            let get = began.elapsed() - put;
            assert!(put < allowed && get < allowed, "put {put:?}, get {get:?}, allowed {allowed:?}");
        });
    }
}

#[test]
fn greedy_stopped_and_frozen_readers_delay_nobody_else() {
    link_bound().run(7, async |cluster| {
        let client = cluster.client().await;
        let frozen = cluster.client().await;
        let titles = Title::put_many(&client, 2, RATE, seconds(40), Copies::One).await;
        let _frozen_streams = join_all((0..5).map(|_| titles[0].play(&frozen))).await;
        let _stopped = join_all((0..5).map(|_| titles[0].play(&client))).await;
        for _ in 0..5 {
            let title = titles[1].clone();
            let options = PlayOptions { read_ahead: true, ..PlayOptions::default() };
            let greedy = client.play_entry(&title.entry, options).await.unwrap();
            spawn_local(async move { title.watch(greedy).await });
        }
        let crowd = Crowd::full(&client, &titles).await;
        sleep(seconds(9)).await;
        frozen.machine.freeze();
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn at_half_load_a_stream_starts_within_150_ms_wherever_in_the_cycle_it_is_asked_for() {
    Cluster::of(2).run(8, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 3, RATE, seconds(12), Copies::Two).await;
        let full = Crowd::full(&client, &titles).await;
        let half = full.admitted() / 2;
        full.finish().await;

        let titles = [Title::put(&client, "/long", RATE, seconds(45), Copies::Two).await];
        let crowd = Crowd::of(&client, &titles, half - 1).await;
        sleep(seconds(6)).await;
        for _ in 0..40 {
            let mut playback = titles[0].play(&client).await.unwrap();
            playback.next().await.unwrap();
            assert!(playback.report().startup_ms < 150.0, "{:?}", playback.report());
            playback.close().await;
            sleep(Duration::from_millis(200 + cluster.world.random() % 500)).await;
        }
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn clock_steps_offsets_and_drift_make_nothing_late() {
    Cluster::of(3).run(9, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 1, BitRate(128 * 1024), seconds(900), Copies::Two).await;
        for (node, drift) in [(1, 200.0), (2, -200.0)] {
            cluster.machine(node).set_clock(0, drift);
        }
        client.machine.set_clock(-5 * 3600, -200.0);
        let crowd = Crowd::of(&client, &titles, 2).await;
        for (node, step) in [(1, 3600), (3, -3600)] {
            sleep(seconds(100)).await;
            cluster.machine(node).step_wall_clock(step);
        }
        assert_eq!(crowd.finish_without_a_stall().await, 0);
    });
}

#[test]
fn the_replies_to_a_flood_take_only_a_small_part_of_the_link() {
    let link = BitRate::mbit(100);
    Cluster::of(1).link(link).run(10, async |cluster| {
        let flooder = cluster.client().await;
        let end = Instant::now() + seconds(4);
        let before = cluster.machine(1).sent();
        let lane = async |_| {
            while Instant::now() < end {
                flooder.runtime().address(ActorRef::on(NodeId(1))).send(GetUsage).await.unwrap();
            }
        };
        join_all((0..24).map(lane)).await;
        let sent = cluster.machine(1).sent().0 - before.0;
        assert!(sent < link.size_in(seconds(4)).0 / 25, "{sent} bytes");
    });
}
