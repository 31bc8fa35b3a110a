//! Recordings, and viewers who follow them, under load and through failures. The disks and links are emulated.

#[path = "../../media/tests/media/broadcast.rs"]
pub(crate) mod broadcast;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use cadmus::protocol::{BitRate, ByteSize, Copies, Health, ServerId, StoredFile};
use cadmus::{Error, Interrupted, RecordEvent, RecordOptions, Recorded, SourceRate};
use cadmus_storage::DiskModel;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, sleep_until};

use self::broadcast::{SECOND, Writer};
use crate::crowd::{Crowd, Title, nothing_is_reserved, scarce, seconds, usage};
use crate::harness::{Cluster, Visitor, assert_same, content, path, wait_for};

pub(crate) const RATE: BitRate = BitRate(128 * 1024);
pub(crate) const PEAK: SourceRate = SourceRate::Peak(BitRate(256 * 1024));
const TICK: Duration = Duration::from_millis(100);
pub(crate) const NAME: &str = "/camera";

/// A live source, which gives its bytes evenly over a time.
pub(crate) struct Camera {
    pub(crate) bytes: Bytes,
    pub(crate) given: Rc<Cell<usize>>,
    events: Arc<Mutex<Vec<RecordEvent>>>,
    pub(crate) task: JoinHandle<Result<Recorded, Interrupted>>,
}

impl Camera {
    pub(crate) async fn start(client: &Visitor, rate: SourceRate, bytes: Vec<u8>, length: Duration) -> Self {
        Self::named(client, NAME, rate, bytes, length).await.unwrap()
    }

    async fn named(
        client: &Visitor,
        name: &str,
        rate: SourceRate,
        bytes: Vec<u8>,
        length: Duration,
    ) -> cadmus::Result<Self> {
        let bytes = Bytes::from(bytes);
        let given = Rc::<Cell<usize>>::default();
        let events = Arc::<Mutex<Vec<_>>>::default();
        let source = bytes.clone();
        let count = given.clone();
        let log = events.clone();
        let observer = Arc::new(move |event| log.lock().unwrap().push(event));
        let options = RecordOptions { observer: Some(observer), ..RecordOptions::new(rate) };
        let mut recording = client.record(&path(name), options).await?;
        let task = spawn_local(async move {
            let began = Instant::now();
            let ticks = length.div_duration_f64(TICK) as usize;
            for tick in 1..=ticks {
                sleep_until(began + TICK * tick as u32).await;
                let end = source.len() * tick / ticks;
                assert!(recording.write(source.slice(count.get()..end)).await?);
                count.set(end);
            }
            recording.finish().await
        });
        Ok(Self { bytes, given, events, task })
    }

    /// Half the declared peak of bytes that cannot be indexed.
    pub(crate) async fn noise(client: &Visitor, length: Duration) -> Self {
        Self::start(client, PEAK, content(1, RATE.size_in(length).0 as usize), length).await
    }

    /// Waits for the end, and checks that the title has the source's bytes and that the source never had to wait.
    pub(crate) async fn comes_back(self, client: &Visitor) -> (Recorded, Vec<RecordEvent>) {
        let recorded = self.task.await.unwrap().unwrap();
        assert_same(&client.get(NAME).await.unwrap(), &self.bytes, "the recording");
        let events = self.events.lock().unwrap().clone();
        assert!(!events.contains(&RecordEvent::HeldUp) && recorded.slowed.is_zero(), "{events:?}");
        (recorded, events)
    }
}

pub(crate) async fn file(client: &Visitor) -> StoredFile {
    client.stat(&path(NAME)).await.unwrap().file.unwrap()
}

pub(crate) async fn all_is_free(client: &Visitor) {
    wait_for("the reservations to go", async || nothing_is_reserved(client).await.then_some(())).await;
}

/// Checks that the title has `bytes` whichever node is lost.
async fn each_copy_is_whole(cluster: &Cluster, client: &Visitor, bytes: &[u8]) {
    for node in cluster.nodes() {
        cluster.volume(node, 1).faults().fail_reads(true);
        assert_same(&client.get(NAME).await.unwrap(), bytes, "the other copies");
        cluster.volume(node, 1).faults().fail_reads(false);
        sleep(seconds(8)).await;
    }
}

#[test]
fn a_feed_recorded_at_full_load_comes_back_and_stalls_nobody_although_a_node_dies() {
    let disk_bound = Cluster::of(4).emulate(DiskModel::St12550n);
    let link_bound = Cluster::of(4).link(BitRate::mbit(3));
    for (seed, builder, victim) in [(2, disk_bound, 4), (3, link_bound, 1)] {
        builder.run(seed, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 5, RATE, seconds(24), Copies::Two).await;
            let camera = Camera::start(&client, PEAK, Writer::new().play(0, 30).bytes, seconds(30)).await;
            let crowd = Crowd::full(&client, &titles).await;
            let other =
                client.record(&path("/other"), RecordOptions::new(SourceRate::Peak(BitRate::mbit(1)))).await;
            // Viewers fill a link in one direction only.
            assert_eq!(matches!(other, Err(Error::Refused(_))), seed != 3);
            drop(other);
            sleep(seconds(9)).await;
            cluster.kill(victim);

            crowd.finish_without_a_stall().await;
            let bytes = camera.bytes.clone();
            let (recorded, events) = camera.comes_back(&client).await;
            assert_eq!(events, [RecordEvent::Lost(ServerId::new(victim, 1))]);
            assert_eq!(recorded.entry.health, Health::Degraded);
            assert_same(&client.watch(NAME).await.unwrap().0, &bytes, "the playback");
            assert!(matches!(client.stat(&path("/other")).await, Err(Error::NotFound(_))));
            all_is_free(&client).await;
        });
    }
}

#[test]
fn a_disk_that_is_full_of_recordings_keeps_each_within_three_cycles_beside_an_import() {
    Cluster::of(1).run(4, async |cluster| {
        let client = cluster.client().await;
        let mut cameras = Vec::new();
        let rate = SourceRate::Constant(BitRate::mbit(1));
        let length = seconds(12);
        let refusal = loop {
            let name = format!("/{}", cameras.len());
            let bytes = content(4, rate.limit().size_in(length).0 as usize);
            match Camera::named(&client, &name, rate, bytes, length).await {
                Ok(camera) => cameras.push(camera),
                Err(Error::Refused(refusal)) => break refusal,
                Err(error) => panic!("{error}"),
            }
        };
        assert_eq!(
            (scarce(&[refusal]), client.status().await.unwrap().streams()),
            (vec!["disk"], cameras.len())
        );
        assert!(cameras.len() >= 5, "{}", cameras.len());
        let importer = cluster.client().await;
        let import = spawn_local(async move { importer.put("/import", &content(4, 30 << 20)).await });
        for _ in 0..2 {
            sleep(Duration::from_millis(500)).await;
            let owed: Vec<usize> = cameras.iter().map(|camera| camera.given.get()).collect();
            sleep(seconds(3)).await;
            for (entry, owed) in client.list(&path("/")).await.unwrap().into_iter().zip(owed) {
                assert!(entry.file.unwrap().data.size.0 >= owed as u64, "{}", entry.path);
            }
        }
        for camera in cameras {
            assert_eq!(camera.task.await.unwrap().unwrap().warnings, [""; 0]);
        }
        import.await.unwrap();
        assert_eq!(usage(&client, 1).await.counters.overloaded_cycles, 0);
        all_is_free(&client).await;
    });
}

/// Does `harm` at some point of a cycle, and checks that the title plays all that was given until three cycles before.
fn after_a_crash(seed: u64, rate: SourceRate, bytes: Vec<u8>, harm: impl AsyncFnOnce(&Cluster)) {
    Cluster::of(3).run(seed, async |cluster| {
        let recorder = cluster.client().await;
        let camera = Camera::start(&recorder, rate, bytes, seconds(20)).await;
        sleep(seconds(7) + Duration::from_millis(cluster.world.random() % 1000)).await;
        let owed = camera.given.get();
        sleep(seconds(3)).await;
        camera.task.abort();
        recorder.machine.kill();
        harm(cluster).await;

        let client = cluster.client().await;
        let (early, _) = client.watch(NAME).await.unwrap();
        assert!(early.len() >= owed, "{} of {owed} bytes", early.len());
        assert_same(&early, &camera.bytes[..early.len()], "what was kept");
        wait_for("the recording to be closed", async || (!file(&client).await.is_growing()).then_some(()))
            .await;
        let (played, report) = client.watch(NAME).await.unwrap();
        let duration = file(&client).await.media.unwrap().duration;
        assert_same(&played, &early, "the closed title");
        assert_eq!((report.late_blocks, report.corrupt_blocks), (0, 0));
        assert!((seconds(7)..seconds(12)).contains(&duration), "{duration:?}");
        assert_eq!(cadmus::repair::check(&client, &path("/"), drop).await.unwrap().problems.len(), 0);
        all_is_free(&client).await;
    });
}

#[test]
fn a_killed_recorder_leaves_all_but_three_cycles_however_low_the_rate() {
    after_a_crash(5, PEAK, content(5, 400), async |_| {});
    after_a_crash(6, SourceRate::Constant(RATE), content(6, 20 * 16 * 1024), async |_| {});
    after_a_crash(7, PEAK, Writer::new().play(0, 20).bytes, async |_| {});
}

#[test]
fn a_killed_cluster_leaves_all_but_three_cycles() {
    let power_cut = async |cluster: &Cluster| {
        cluster.nodes().into_iter().for_each(|node| cluster.kill(node));
        cluster.start_all().await;
    };
    after_a_crash(8, PEAK, content(8, 400), power_cut);
    after_a_crash(9, PEAK, Writer::new().play(0, 20).bytes, power_cut);
}

#[test]
fn a_recording_goes_on_across_a_wrap_a_jump_and_lost_packets() {
    Cluster::of(1).run(10, async |cluster| {
        let first = Writer::new().play((1 << 33) - 2 * SECOND, 6);
        let jump = first.bytes.len() - 11 * 188 + 333;
        let whole = first.play(5 * 3600 * SECOND, 6).bytes;
        let feed = [&whole[..100 * 188], &[0x13; 333], &whole[111 * 188..]].concat();
        let client = cluster.client().await;
        let (recorded, _) = Camera::start(&client, PEAK, feed, seconds(12)).await.comes_back(&client).await;
        let file = recorded.entry.file.unwrap();
        assert_eq!(client.index(&file).await.unwrap().discontinuities, [jump as u64]);
        assert!(file.media.unwrap().duration.abs_diff(seconds(12)) < TICK);
        assert!(recorded.warnings[0].contains("damaged") && recorded.warnings[1].contains("jumps"));
    });
}

#[test]
fn a_frozen_disk_holds_nothing_up_and_catches_up_when_it_thaws() {
    Cluster::of(3).run(11, async |cluster| {
        let client = cluster.client().await;
        let server = ServerId::new(2, 1);
        let camera = Camera::noise(&client, seconds(60)).await;
        sleep(seconds(5)).await;
        cluster.volume(2, 1).faults().freeze();
        sleep(seconds(27)).await;
        let owed = camera.given.get();
        sleep(seconds(3)).await;
        assert!(client.status().await.unwrap().usage.contains_key(&server.node), "its node still answers");
        assert_same(&client.get(NAME).await.unwrap()[..owed], &camera.bytes[..owed], "the other copy");
        cluster.volume(2, 1).faults().thaw();

        let bytes = camera.bytes.clone();
        let (recorded, events) = camera.comes_back(&client).await;
        assert_eq!(events, [RecordEvent::Lost(server), RecordEvent::Restored(server)]);
        assert_eq!(recorded.entry.health, Health::Ok);
        each_copy_is_whole(cluster, &client, &bytes).await;
    });
}

#[test]
fn a_recording_outlives_a_restart_of_every_node_in_turn_and_a_new_disk() {
    Cluster::of(3).run(12, async |cluster| {
        let client = cluster.client().await;
        let camera = Camera::start(&client, PEAK, Writer::new().play(0, 70).bytes, seconds(70)).await;
        for node in 1..=3 {
            sleep(seconds(12)).await;
            if node == 3 {
                cluster.wipe_disk(node, 1)
            } else {
                cluster.terminate(node).await
            }
            sleep(seconds(3)).await;
            cluster.restart(node).await;
        }
        let bytes = camera.bytes.clone();
        assert_eq!(camera.comes_back(&client).await.0.entry.health, Health::Ok);
        each_copy_is_whole(cluster, &client, &bytes).await;
    });
}

#[test]
fn repair_makes_a_recording_whole_that_ended_without_a_node() {
    Cluster::of(3).run(13, async |cluster| {
        let client = cluster.client().await;
        // So slow that the node keeps a short version of a block.
        let camera = Camera::start(&client, PEAK, content(13, 60_000), seconds(20)).await;
        sleep(seconds(9)).await;
        let victim = file(&client).await.data.layout.servers()[1].node.0;
        cluster.kill(victim);
        let bytes = camera.bytes.clone();
        assert!(camera.comes_back(&client).await.0.warnings[0].contains("degraded"));
        cluster.restart(victim).await;
        sleep(seconds(30)).await;
        let findings = cadmus::repair::check(&client, &path("/"), drop).await.unwrap();
        assert_eq!((findings.problems.len(), findings.rewritten_blocks), (0, 0));
        each_copy_is_whole(cluster, &client, &bytes).await;
    });
}

#[test]
fn a_source_over_its_peak_is_slowed_to_it_and_told_so() {
    Cluster::of(2).run(14, async |cluster| {
        let client = cluster.client().await;
        let began = Instant::now();
        let camera = Camera::start(
            &client,
            PEAK,
            content(14, PEAK.limit().size_in(seconds(20)).0 as usize),
            seconds(5),
        )
        .await;
        let recorded = camera.task.await.unwrap().unwrap();
        // The twentieth quota goes nineteen cycles after the first.
        assert!((seconds(19)..seconds(22)).contains(&began.elapsed()), "{:?}", began.elapsed());
        assert_eq!(*camera.events.lock().unwrap(), [RecordEvent::Slowed(PEAK.limit())]);
        assert!(recorded.slowed > seconds(15) && recorded.warnings[0].contains("slowed"), "{recorded:?}");
        assert_same(&client.get(NAME).await.unwrap(), &camera.bytes, "the recording");
    });
}

#[test]
fn a_duration_ends_an_endless_source_and_a_silent_one() {
    Cluster::of(1).run(15, async |cluster| {
        let client = cluster.client().await;
        let options =
            RecordOptions { duration: Some(seconds(6)), ..RecordOptions::new(SourceRate::Constant(RATE)) };
        let recording = client.record(&path(NAME), options.clone()).await.unwrap();
        recording.take_from(tokio::io::repeat(7), std::future::pending()).await.unwrap();
        assert_eq!(file(&client).await.media.unwrap().duration, seconds(6));

        // A source that gives nothing does not cost the file that it was to replace.
        let (_silent, source) = tokio::io::duplex(1);
        let recording = client.record(&path(NAME), RecordOptions { replace: true, ..options }).await.unwrap();
        let error = recording.take_from(source, std::future::pending()).await.unwrap_err();
        assert_eq!(error.to_string(), "the recording stopped: its source gave no bytes; nothing is kept");
        assert_same(&client.get(NAME).await.unwrap(), &[7; 6 * 16 * 1024], "the first recording");
    });
}

#[test]
fn a_full_disk_stops_the_recording_and_what_was_recorded_plays() {
    let small = Cluster::of(2).configure(|config| config.disks[0].capacity = Some(ByteSize::mib(4)));
    small.run(16, async |cluster| {
        let client = cluster.client().await;
        let rate = BitRate::mbit(3);
        let camera =
            Camera::start(&client, SourceRate::Peak(rate), content(16, 8_000_000), seconds(30)).await;
        let Interrupted { cause, kept } = camera.task.await.unwrap().unwrap_err();
        assert!(matches!(cause, Error::DiskFull(_)) && kept > ByteSize::mib(3), "{cause} after {kept}");
        assert!(!file(&client).await.is_growing());
        assert_same(&client.watch(NAME).await.unwrap().0, &camera.bytes[..kept.0 as usize], "what was kept");
        all_is_free(&client).await;
    });
}

#[test]
fn removing_a_recording_stops_it_and_frees_its_space() {
    Cluster::of(1).run(17, async |cluster| {
        let client = cluster.client().await;
        let camera = Camera::noise(&client, seconds(60)).await;
        sleep(seconds(5)).await;
        let object = file(&client).await.data.id;
        client.remove(&path(NAME), false).await.unwrap();
        assert_eq!(camera.task.await.unwrap().unwrap_err().kept, ByteSize(0));
        wait_for("the piece to go", async || cluster.volume(1, 1).piece(object).await.err()).await;
        all_is_free(&client).await;
    });
}

#[test]
fn a_short_recording_waits_for_a_source_that_is_slow_to_start() {
    Cluster::of(1).run(20, async |cluster| {
        let client = cluster.client().await;
        let options = RecordOptions { duration: Some(seconds(2)), ..RecordOptions::new(PEAK) };
        let mut recording = client.record(&path(NAME), options).await.unwrap();
        sleep(seconds(10)).await;
        for goes_on in [true, true, false] {
            assert_eq!(recording.write(Bytes::from_static(b"frame")).await.unwrap(), goes_on);
            sleep(Duration::from_millis(1100)).await;
        }
        recording.finish().await.unwrap();
        assert_eq!(client.get(NAME).await.unwrap(), b"frameframe");
    });
}
