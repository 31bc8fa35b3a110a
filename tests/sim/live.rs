//! Viewers of a recording, while it grows and afterwards. The disks and links are emulated.

use std::io::Cursor;
use std::time::Duration;

use bytes::Bytes;
use cadmus::protocol::{BitRate, BlockNo, ByteSize, Copies};
use cadmus::{LiveStart, Motion, PlayerOptions, SourceRate};
use cadmus_storage::DiskModel;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep};

use crate::crowd::{Crowd, Title, seconds};
use crate::harness::{Cluster, Visitor, assert_same, path};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK, RATE, all_is_free, file};
use crate::repair::copy_of;

pub(crate) async fn watch_live(client: &Visitor, start: LiveStart) -> JoinHandle<Vec<(Instant, Bytes)>> {
    let mut playback = client.play_live(&client.stat(&path(NAME)).await.unwrap(), start).await.unwrap();
    spawn_local(async move {
        let mut parts = Vec::new();
        while let Some(part) = playback.next().await.unwrap() {
            parts.push((Instant::now(), part));
        }
        assert_eq!(playback.report().late_blocks, 0);
        parts
    })
}

pub(crate) fn joined(parts: &[(Instant, Bytes)]) -> Vec<u8> {
    parts.iter().flat_map(|(_, part)| part.to_vec()).collect()
}

#[test]
fn viewers_follow_from_the_start_and_from_the_edge_at_full_load() {
    Cluster::of(4).emulate(DiskModel::St12550n).run(18, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 5, RATE, seconds(24), Copies::Two).await;
        let camera = Camera::start(&client, PEAK, Writer::new().play(0, 40).bytes, seconds(40)).await;
        let began = Instant::now();
        sleep(seconds(12)).await;
        let whole = watch_live(&client, LiveStart::Beginning).await;
        let edge = watch_live(&client, LiveStart::Edge).await;
        let crowd = Crowd::full(&client, &titles).await;
        let entry = client.stat(&path(NAME)).await.unwrap();
        let mut more = Vec::new();
        while let Ok(playback) = client.play_live(&entry, LiveStart::Edge).await {
            assert!(more.len() < 3, "followers are admitted without limit");
            more.push(playback);
        }
        drop(more);

        crowd.finish_without_a_stall().await;
        let bytes = camera.bytes.clone();
        assert_eq!(camera.comes_back(&client).await.1, []);
        let whole = whole.await.unwrap();
        let edge = edge.await.unwrap();
        assert_same(&joined(&whole), &bytes, "the viewer from the start");
        // At twice the source's rate it has caught up after another twelve seconds.
        let mut offset = 0;
        for (when, part) in &whole {
            let given = began + seconds(40).mul_f64(offset as f64 / bytes.len() as f64);
            assert!(*when < (began + seconds(26)).max(given + seconds(4)), "byte {offset}");
            offset += part.len();
        }
        let index = cadmus_media::inspect(&mut Cursor::new(joined(&edge)), None).unwrap().index.unwrap();
        assert!(index.tracks[0].samples[0].key);
        assert!((seconds(36)..seconds(41)).contains(&index.duration()), "{:?}", index.duration());
        all_is_free(&client).await;
    });
}

#[test]
fn a_viewer_follows_through_the_loss_of_a_node_and_of_the_recorder() {
    Cluster::of(4).run(19, async |cluster| {
        let recorder = cluster.client().await;
        let client = cluster.client().await;
        let camera = Camera::noise(&recorder, seconds(60)).await;
        let viewer = watch_live(&client, LiveStart::Beginning).await;
        sleep(seconds(8)).await;
        cluster.kill(4);
        sleep(seconds(12)).await;
        camera.task.abort();
        recorder.machine.kill();
        let seen = joined(&viewer.await.unwrap());
        assert!(seen.len() as u64 >= RATE.size_in(seconds(17)).0);
        assert_same(&seen, &camera.bytes[..file(&client).await.data.size.0 as usize], "what the viewer saw");
    });
}

/// Watches as a player with no buffer, which asks for each byte as it is due at `rate`. Gives how long it stood still.
async fn watch_in_step(client: &Visitor, start: LiveStart, rate: BitRate) -> JoinHandle<Duration> {
    let mut playback = client.play_live(&client.stat(&path(NAME)).await.unwrap(), start).await.unwrap();
    spawn_local(async move {
        let mut part = playback.next().await.unwrap();
        let mut stalled = Duration::ZERO;
        while let Some(bytes) = part {
            sleep(rate.time_for(ByteSize(bytes.len() as u64))).await;
            let asked = Instant::now();
            part = playback.next().await.unwrap();
            stalled += part.as_ref().map_or(Duration::ZERO, |_| asked.elapsed());
        }
        stalled
    })
}

#[test]
fn a_live_viewer_never_stands_still_at_full_load_whichever_node_dies() {
    for (seed, cycle, link, is_leader) in [(32, "1s", 3, false), (41, "500ms", 6, true)] {
        Cluster::of(3).cycle(cycle).link(BitRate::mbit(link)).run(seed, async |cluster| {
            let client = cluster.client().await;
            let length = seconds(40);
            let feed = Writer::new().play(0, 40).bytes;
            let titles = Title::put_many(&client, 2, RATE, seconds(24), Copies::Two).await;
            // Each segment of two seconds starts with two more packets.
            let rates = [0, 20 * 2 * 188].map(|more| BitRate::of(ByteSize(feed.len() as u64 + more), length));
            let declared = if seed % 2 == 0 { PEAK } else { SourceRate::Constant(rates[1]) };
            let camera = Camera::start(&client, declared, feed, length).await;
            let mut viewers = vec![watch_in_step(&client, LiveStart::Beginning, rates[0]).await];
            for wait in [0, 12_000] {
                sleep(Duration::from_millis(wait + cluster.world.random() % 2000)).await;
                viewers.push(watch_in_step(&client, LiveStart::Edge, rates[1]).await);
            }
            let crowd = Crowd::full(&client, &titles).await;
            sleep(Duration::from_millis(12_000 + cluster.world.random() % 2000)).await;
            let leader = client.leader().await;
            cluster.kill(if is_leader { leader } else { leader % 3 + 1 });

            camera.comes_back(&client).await;
            for viewer in viewers {
                assert_eq!(viewer.await.unwrap(), Duration::ZERO, "seed {seed}");
            }
            crowd.finish_without_a_stall().await;
        });
    }
}

/// The number of pictures that a player gives of the recording as it stands, all of which must be key frames in a scan.
async fn pictures(client: &Visitor, start: Duration, motion: Motion) -> usize {
    let options = PlayerOptions { start, motion, ..PlayerOptions::default() };
    let mut player = client.player(&path(NAME), options).await.unwrap();
    let mut stream = Vec::new();
    while let Some(output) = player.next().await.unwrap() {
        stream.extend(output.data);
    }
    assert_eq!((player.report().late_blocks, player.report().corrupt_blocks), (0, 0));
    let index = cadmus_media::inspect(&mut Cursor::new(stream), None).unwrap().index.unwrap();
    let samples = &index.lead().unwrap().samples;
    let group = if matches!(motion, Motion::Scan(_)) { 1 } else { 25 };
    assert!(samples.iter().enumerate().all(|(number, sample)| sample.key == (number % group == 0)));
    samples.len()
}

#[test]
fn a_player_seeks_and_scans_in_a_recording_that_grows_has_ended_or_was_cut_off() {
    let fast = Motion::Play("4".parse().unwrap());
    let rewind = Motion::Scan("-0.5".parse().unwrap());
    for is_cut_off in [false, true] {
        Cluster::of(3).run(22, async |cluster| {
            let recorder = cluster.client().await;
            let client = cluster.client().await;
            let camera = Camera::start(&recorder, PEAK, Writer::new().play(0, 40).bytes, seconds(40)).await;
            sleep(Duration::from_millis(12_500)).await;
            // All but three cycles of what the camera has given, from the key frame at 5 s.
            let so_far = pictures(&client, Duration::from_millis(5500), fast).await;
            assert!((112..188).contains(&so_far), "{so_far}");
            assert_eq!(pictures(&client, Duration::from_millis(4500), rewind).await, 5);
            assert!(file(&client).await.is_growing());

            let expected = if is_cut_off {
                let given = camera.given.get() * 40 * 25 / camera.bytes.len();
                camera.task.abort();
                recorder.machine.kill();
                sleep(seconds(15)).await;
                given - 3 * 25..=given
            } else {
                camera.comes_back(&client).await;
                1000..=1000
            };
            let whole = 5 * 25 + pictures(&client, Duration::from_millis(5500), fast).await;
            assert!(
                expected.contains(&whole) && !file(&client).await.is_growing(),
                "{whole} of {expected:?}"
            );
            assert_eq!(pictures(&client, Duration::from_millis(9500), rewind).await, 10);
            all_is_free(&client).await;
        });
    }
}

#[test]
fn a_damaged_block_of_a_live_viewing_is_counted_and_repaired() {
    Cluster::of(3).run(23, async |cluster| {
        let client = cluster.client().await;
        let camera = Camera::noise(&client, seconds(10)).await;
        let bytes = camera.bytes.clone();
        let entry = camera.comes_back(&client).await.0.entry;
        let data = file(&client).await.data;
        let server = data.layout.primary(BlockNo(4));
        cluster.volume(server.node.0, 1).corrupt(data.id, BlockNo(4)).await.unwrap();

        let mut playback = client.play_live(&entry, LiveStart::Beginning).await.unwrap();
        let mut seen = Vec::new();
        while let Some(part) = playback.next().await.unwrap() {
            seen.extend(part);
        }
        assert_same(&seen, &bytes, "what the viewer saw");
        assert_eq!(playback.report().corrupt_blocks, 1);
        sleep(seconds(3)).await;
        assert!(copy_of(&client, &data, 4, server).await.is_intact());
    });
}

#[test]
fn a_late_block_of_a_live_viewing_shows_in_the_status() {
    Cluster::of(1).run(24, async |cluster| {
        let client = cluster.client().await;
        let entry = Camera::noise(&client, seconds(10)).await.comes_back(&client).await.0.entry;
        let mut playback = client.play_live(&entry, LiveStart::Beginning).await.unwrap();
        let volume = cluster.volume(1, 1);
        volume.faults().freeze();
        sleep(seconds(4)).await;
        volume.faults().thaw();
        while playback.next().await.unwrap().is_some() {}
        sleep(seconds(1)).await;
        let late = playback.report().late_blocks;
        assert!(late > 0);
        assert_eq!(client.status().await.unwrap().late_blocks(), late);
    });
}
