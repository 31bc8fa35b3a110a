//! How long admitted viewers wait for their start, and what they are told of it. The disks are emulated.

use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize, Copies};
use cadmus::{Error, PlayOptions};
use cadmus_media::synthetic;
use cadmus_storage::{CpuProfile, DiskModel};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::crowd::{Title, nothing_is_reserved, seconds};
use crate::gateway::{Body, Gateway};
use crate::harness::{Builder, Cluster, Visitor, wait_for};

const RATE: BitRate = BitRate(128 * 1024);

/// The time from a viewer's request to its first bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Wait {
    taken: Duration,
    /// That until it was admitted, and what it was then told was left.
    told: Duration,
}

/// Plays `title` to its end with no late block, unless it is refused.
async fn watch(client: &Visitor, title: &Title) -> Option<Wait> {
    let asked = Instant::now();
    let playback = match title.play(client).await {
        Err(Error::Refused(_)) => return None,
        playback => playback.unwrap(),
    };
    let told = asked.elapsed() + playback.starts_in();
    let viewing = title.watch(playback).await.unwrap();
    assert_eq!((viewing.stalls, viewing.report.late_blocks), (0, 0));
    Some(Wait { taken: Duration::from_secs_f64(viewing.report.startup_ms / 1000.0), told })
}

fn starts_in(response: &Body) -> Duration {
    Duration::from_secs_f64(response.header("cadmus-starts-in").expect("the header").parse().unwrap())
}

/// As [`watch`], over `/media`.
async fn watch_over_http(gateway: &Gateway, title: &Title) -> Option<Wait> {
    let asked = Instant::now();
    let mut body = match gateway.open("GET", &format!("/media{}", title.entry.path)).await {
        Err(error) if error.starts_with("503") => return None,
        body => body.unwrap(),
    };
    let told = asked.elapsed() + starts_in(&body);
    let mut received = body.next().await.unwrap().unwrap().len() as u64;
    let taken = asked.elapsed();
    loop {
        tokio::time::sleep_until(asked + taken + RATE.time_for(ByteSize(received)) - seconds(1)).await;
        let Some(bytes) = body.next().await.unwrap() else { return Some(Wait { taken, told }) };
        assert!(asked.elapsed() <= taken + RATE.time_for(ByteSize(received)), "it stalled");
        received += bytes.len() as u64;
    }
}

/// The waits of those who were admitted, shortest first.
async fn waits(viewers: impl Iterator<Item = impl Future<Output = Option<Wait>>>) -> Vec<Wait> {
    let mut waits: Vec<Wait> = join_all(viewers).await.into_iter().flatten().collect();
    waits.sort();
    let longest = waits.last().unwrap().taken;
    println!("{} admitted; {:?} at the median, {longest:?} at most", waits.len(), median(&waits));
    waits
}

fn median(waits: &[Wait]) -> Duration {
    waits[waits.len() / 2].taken
}

fn sharing(nodes: u32) -> Builder {
    Cluster::of(nodes).configure(|config| config.cache = ByteSize::mib(64))
}

/// A thousand viewers ask at one moment, `phase` milliseconds into a cycle, through every node's gateway or with one client.
/// Returns the median wait.
fn flash_crowd(nodes: u32, copies: Copies, over_http: bool, phase: u64) -> Duration {
    // These small blocks are priced as those of 2 Mbit/s, of which a thousand take 62% of one node's processor budget.
    let cpu = CpuProfile { per_block: Duration::from_micros(450), ..CpuProfile::default() };
    sharing(nodes).configure(move |config| config.cpu = cpu.into()).run(1, async |cluster| {
        let client = cluster.client().await;
        // A gateway sends a title of up to 256 KiB with no reservation.
        let title = Title::put(&client, "/premiere", RATE, seconds(17), copies).await;
        let gateways = Vec::from_iter(cluster.nodes().into_iter().map(|node| Gateway::start(cluster, node)));
        let viewer = async |number: usize| match over_http {
            true => watch_over_http(&gateways[number % gateways.len()], &title).await,
            false => watch(&client, &title).await,
        };
        let cycle = client.map().cycle;
        let now = client.runtime().clock().now();
        sleep(cycle.end_of(cycle.cycle_at(now)).since(now) + Duration::from_millis(phase)).await;
        print!("{nodes} nodes, HTTP {over_http}, at {phase} ms: ");
        let waits = waits((0..1000).map(viewer)).await;
        assert_eq!(waits.len(), 1000);
        wait_for("the reservations to go", async || nothing_is_reserved(&client).await.then_some(())).await;
        median(&waits)
    })
}

#[test]
fn a_thousand_who_ask_a_gateway_for_one_title_at_once_start_within_3_s_at_the_median() {
    assert!(flash_crowd(1, Copies::One, true, 100) <= seconds(3));
}

#[test]
#[ignore = "takes a minute"]
fn long_a_crowd_starts_within_3_s_at_the_median_at_any_moment_with_any_copies_and_over_quic_too() {
    let mut medians = Vec::new();
    for (nodes, copies) in [(1, Copies::One), (4, Copies::Two)] {
        for over_http in [false, true] {
            medians.extend([100, 400, 600, 900].map(|phase| flash_crowd(nodes, copies, over_http, phase)));
        }
    }
    assert!(medians.iter().all(|median| *median <= seconds(3)), "{medians:?}");
}

#[test]
fn a_crowd_that_asks_at_once_shares_its_fault_reserve_and_outlives_a_node() {
    sharing(4).emulate(DiskModel::St12550n).run(2, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/premiere", RATE, seconds(10), Copies::Two).await;
        let failure = async {
            sleep(seconds(3)).await;
            cluster.kill(3);
        };
        let (waits, ()) = tokio::join!(biased; waits((0..200).map(|_| watch(&client, &title))), failure);
        assert_eq!(waits.len(), 200, "four of these disks carry about 110 streams that do not share");
        assert!(median(&waits) <= seconds(3));
    });
}

#[test]
fn at_twice_the_disks_load_nobody_waits_past_the_limit_and_each_is_told_its_start() {
    let cases = [(None, seconds(12), false), (None, seconds(9), true), (Some(seconds(7)), seconds(7), false)];
    for (setting, limit, over_http) in cases {
        let cluster = Cluster::of(4).emulate(DiskModel::St12550n);
        cluster.configure(move |config| config.max_start_wait = setting).run(3, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 4, RATE, seconds(30), Copies::Two).await;
            let gateways = [1, 2, 3].map(|node| Gateway::start(cluster, node));
            let viewer = async |number: usize| {
                sleep(Duration::from_millis(2) * number as u32).await;
                match over_http {
                    true => watch_over_http(&gateways[number % 3], &titles[number % 4]).await,
                    false => watch(&client, &titles[number % 4]).await,
                }
            };
            let waits = waits((0..260).map(viewer)).await;
            assert!((90..130).contains(&waits.len()));
            let slack = Duration::from_millis(100);
            let longest = waits.last().unwrap().taken;
            assert!((limit - seconds(3)..limit + slack).contains(&longest));
            // One that is told to start at once still waits for its opening, which is read by the end of the next cycle.
            let is_as_told = |wait: &&Wait| {
                wait.taken + slack >= wait.told && wait.taken <= wait.told.max(seconds(2)) + slack
            };
            assert_eq!(waits.iter().find(|wait| !is_as_told(wait)), None);
        });
    }
}

#[test]
fn a_viewer_who_would_start_too_late_is_told_to_ask_again_soon_but_a_seek_may_start_late() {
    let cluster = Cluster::of(1).configure(|config| {
        // Five blocks in a cycle. A stream that starts at once reads four or five in its first.
        config.disks[0].buffer = ByteSize::kib(80);
        config.max_start_wait = Some(Duration::ZERO);
    });
    cluster.run(4, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(60), Copies::One).await;
        let mut first = title.play(&client).await.unwrap();
        let Err(Error::Refused(refusal)) = title.play(&client).await else { panic!("it was not refused") };
        assert!(refusal.retry_after.is_some_and(|wait| wait <= seconds(5)), "{refusal:?}");

        let waiting = PlayOptions { wait: seconds(5), ..PlayOptions::default() };
        let second = client.play_entry(&title.entry, waiting).await.unwrap();
        assert_eq!(second.starts_in(), Duration::ZERO);
        first.seek(320 << 10).await.unwrap();
        assert!(first.starts_in() > Duration::ZERO);
    });
}

#[test]
fn every_way_of_watching_over_http_gives_the_wait_for_the_start() {
    for target in ["/media/film", "/media/film?start=10", "/hls/film/master.m3u8"] {
        Cluster::of(1).emulate(DiskModel::St12550n).run(5, async |cluster| {
            let client = cluster.client().await;
            client.put("/film", &synthetic::mp4(&synthetic::steady(RATE, seconds(60)), 1)).await;
            let gateway = Gateway::start(cluster, 1);
            let mut viewers = Vec::new();
            for viewer in 0..20 {
                viewers.push(gateway.seen_by(viewer).open("GET", target).await.unwrap());
            }
            let told = |viewer: usize| starts_in(&viewers[viewer]);
            assert_eq!(told(0), Duration::ZERO, "{target}");
            assert!((seconds(1)..=seconds(9)).contains(&told(19)), "{target}: {:?}", told(19));
        });
    }
}
