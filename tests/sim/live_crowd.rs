//! Many HLS viewers of one recording, who share each gateway's read of it. The disks and links are emulated.

use std::io::Cursor;
use std::rc::Rc;
use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize, Resource};
use cadmus::{LivePlayback, LiveStart, SourceRate};
use cadmus_media::hls::{Clip, Presentation};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, sleep_until};

use crate::crowd::seconds;
use crate::gateway::{Outcome, segments};
use crate::harness::{Cluster, Visitor, assert_same, path};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK, all_is_free, file};
use crate::roaming::{Gateways, Roamer};

/// The length of a segment of the feed.
const SEGMENT: Duration = seconds(2);

/// A recording, and the segments that the same bytes have as a file.
struct Feed {
    camera: Camera,
    segments: Rc<Vec<Vec<u8>>>,
}

impl Feed {
    async fn start(client: &Visitor, rate: SourceRate, length: u64) -> Self {
        let bytes = Writer::new().play(0, length).bytes;
        let index = cadmus_media::inspect(&mut Cursor::new(&bytes), None).unwrap().index.unwrap();
        let stored = Presentation::new(index.into(), Clip::default()).unwrap();
        let segments = (0..).map_while(|number| stored.main_segment(number)?.recipe.assemble(0, &bytes));
        let segments = Rc::new(segments.collect());
        Self { camera: Camera::start(client, rate, bytes, seconds(length)).await, segments }
    }
}

/// A player that has been admitted by a master playlist.
struct Player {
    roamer: Roamer,
    /// The URI of its media playlist.
    main: String,
}

impl Player {
    async fn open(mut roamer: Roamer) -> Outcome<Self> {
        Ok(Self { main: roamer.enter(NAME).await?, roamer })
    }

    async fn get(&mut self, uri: &str) -> Outcome<Vec<u8>> {
        self.roamer.get(&format!("/hls{NAME}/{uri}")).await
    }

    async fn reload(&mut self, directives: &str) -> String {
        String::from_utf8(self.get(&format!("{}{directives}", self.main)).await.unwrap()).unwrap()
    }

    /// Plays from three segments before the edge to the end, as RFC 8216 says. Gives how long it stood still.
    fn watch(mut self, feed: &Feed) -> JoinHandle<Duration> {
        let expected = feed.segments.clone();
        spawn_local(async move {
            let mut next = None;
            let mut runs_dry = None;
            let mut stalled = Duration::ZERO;
            loop {
                let reloaded = Instant::now();
                let playlist = self.reload("&_HLS_skip=YES").await;
                let listed = segments(&playlist);
                let next = next.get_or_insert_with(|| number(listed[listed.len() - 3].1));
                let before = *next;
                for (length, uri) in listed.into_iter().filter(|(_, uri)| number(uri) >= before) {
                    assert_same(&self.get(uri).await.unwrap(), &expected[*next], uri);
                    *next += 1;
                    let now = Instant::now();
                    let due: Instant = runs_dry.unwrap_or(now);
                    stalled += now.saturating_duration_since(due);
                    runs_dry = Some(due.max(now) + length);
                }
                if playlist.contains("#EXT-X-ENDLIST") {
                    assert_eq!(*next, expected.len());
                    return stalled;
                }
                sleep_until(reloaded + if *next > before { SEGMENT } else { SEGMENT / 2 }).await;
            }
        })
    }
}

/// The number in the URI of a segment.
fn number(uri: &str) -> usize {
    uri.split(['-', '.']).nth(1).unwrap().parse().unwrap()
}

async fn none_stalls(viewers: Vec<JoinHandle<Duration>>) {
    for (place, viewer) in viewers.into_iter().enumerate() {
        assert_eq!(viewer.await.unwrap(), Duration::ZERO, "viewer {place}");
    }
}

async fn streams(client: &Visitor) -> usize {
    client.status().await.unwrap().streams()
}

/// Tells how much of the disks is reserved beyond the recording, in reads of it.
struct DiskMeter {
    recording: f32,
    one_read: f32,
}

impl DiskMeter {
    /// It must be made while nobody watches.
    async fn new(client: &Visitor) -> Self {
        let recording = Self::reserved(client).await;
        let follower = client.play_live(&client.stat(&path(NAME)).await.unwrap(), LiveStart::Beginning).await;
        let one_read = Self::reserved(client).await - recording;
        drop(follower.unwrap());
        sleep(seconds(1)).await;
        Self { recording, one_read }
    }

    async fn reserved(client: &Visitor) -> f32 {
        let usage = client.status().await.unwrap().usage;
        let resources = usage.values().flat_map(|node| &node.resources);
        resources.filter(|used| matches!(used.resource, Resource::Disk(_))).map(|disk| disk.reserved[2]).sum()
    }

    async fn reads(&self, client: &Visitor) -> u32 {
        ((Self::reserved(client).await - self.recording) / self.one_read).round() as u32
    }
}

/// Follows the recording as many times as there is room for.
async fn fill_the_disks(client: &Visitor) -> Vec<LivePlayback> {
    let entry = client.stat(&path(NAME)).await.unwrap();
    let mut followers = Vec::new();
    while let Ok(follower) = client.play_live(&entry, LiveStart::Beginning).await {
        followers.push(follower);
    }
    followers
}

/// How many blocks the storage servers have read for streams.
async fn blocks_read(client: &Visitor) -> u64 {
    client.status().await.unwrap().usage.values().map(|node| node.counters.sent_blocks).sum()
}

fn crowd_costs_one_read_for_each_gateway(nodes: u32, count: usize) {
    Cluster::of(nodes).run(1, async |cluster| {
        let client = cluster.client().await;
        let gateways = Gateways::start(cluster).await;
        let feed = Feed::start(&client, PEAK, 24).await;
        let meter = DiskMeter::new(&client).await;
        sleep(seconds(9)).await;
        let read_before = blocks_read(&client).await;

        let mut viewers = Vec::new();
        for _ in 0..count / nodes as usize {
            let arrivals = (1..=nodes).map(|node| Player::open(gateways.player(0, node)));
            let players = futures_util::future::try_join_all(arrivals).await.unwrap();
            viewers.extend(players.into_iter().map(|player| player.watch(&feed)));
            sleep(seconds(4) * nodes / count as u32).await;
        }
        assert_eq!(streams(&client).await, 1 + count);
        assert_eq!(meter.reads(&client).await, nodes);
        none_stalls(viewers).await;

        let read = blocks_read(&client).await - read_before;
        let blocks = u64::from(file(&client).await.data.block_count());
        println!("{count} viewers on {nodes} gateways read {read} blocks of a recording of {blocks}");
        // The block in which a segment ends is read again if it was still growing.
        assert!(read <= u64::from(nodes) * (blocks + feed.segments.len() as u64));
        feed.camera.comes_back(&client).await;
        all_is_free(&client).await;
    });
}

#[test]
fn ninety_viewers_on_three_gateways_cost_three_reads() {
    crowd_costs_one_read_for_each_gateway(3, 90);
}

#[test]
#[ignore = "takes minutes"]
fn long_ten_thousand_viewers_on_sixteen_gateways_cost_sixteen_reads() {
    crowd_costs_one_read_for_each_gateway(16, 10_000);
}

#[test]
fn live_viewers_are_admitted_until_their_sends_fill_the_link_and_none_stalls() {
    Cluster::of(1).link(BitRate::mbit(3)).run(2, async |cluster| {
        let client = cluster.client().await;
        let gateways = Gateways::start(cluster).await;
        let rate = BitRate::of(ByteSize(Writer::new().play(0, 60).bytes.len() as u64), seconds(60));
        let feed = Feed::start(&client, SourceRate::Constant(rate), 60).await;
        sleep(seconds(10)).await;
        let mut viewers = Vec::new();
        let refusal = loop {
            match Player::open(gateways.player(0, 1)).await {
                Ok(player) => viewers.push(player.watch(&feed)),
                Err(refusal) => break refusal,
            }
        };
        assert!(refusal.starts_with("503") && refusal.contains("not enough network"), "{refusal}");
        // The link would carry 24 feeds with no headers, playlists or reserve.
        assert!((17..24).contains(&viewers.len()), "{} were admitted", viewers.len());
        none_stalls(viewers).await;
    });
}

#[test]
fn a_viewer_who_seeks_back_gets_a_read_of_its_own_or_is_told_that_there_is_no_room_and_stays_live() {
    Cluster::of(1).run(3, async |cluster| {
        let client = cluster.client().await;
        let gateways = Gateways::start(cluster).await;
        let feed = Feed::start(&client, PEAK, 76).await;
        let meter = DiskMeter::new(&client).await;
        sleep(seconds(55)).await;
        let mut player = Player::open(gateways.player(0, 1)).await.unwrap();
        let playlist = player.reload("").await;
        let listed = segments(&playlist);
        let last = listed.len() - 1;
        for (segment, reads) in [(last, 1), (0, 2), (1, 2), (last, 1)] {
            assert_same(&player.get(listed[segment].1).await.unwrap(), &feed.segments[segment], "a segment");
            sleep(Duration::from_millis(100)).await;
            assert_eq!((meter.reads(&client).await, streams(&client).await), (reads, 2), "at {segment}");
        }

        let others = fill_the_disks(&client).await;
        let refusal = gateways.of(1).playlist(NAME, listed[0].1).await.unwrap_err();
        let words = ["503", "not enough disk time", "go on watching live"];
        assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
        assert_eq!(streams(&client).await, 2 + others.len());
        let newcomer = Player::open(gateways.player(0, 1)).await.unwrap();
        none_stalls(vec![player.watch(&feed), newcomer.watch(&feed)]).await;
    });
}

#[test]
fn the_window_of_a_master_playlist_holds_for_its_media_playlists() {
    Cluster::of(1).run(4, async |cluster| {
        let client = cluster.client().await;
        let gateways = Gateways::start(cluster).await;
        let feed = Feed::start(&client, PEAK, 30).await;
        sleep(seconds(20)).await;
        let gateway = gateways.of(1);
        let master = gateway.playlist(NAME, "master.m3u8?window=10s").await.unwrap();
        let mut player =
            Player { roamer: gateways.player(0, 1), main: master.lines().last().unwrap().to_owned() };
        assert_eq!(segments(&player.reload("").await).len(), 5);
        none_stalls(vec![player.watch(&feed)]).await;
        assert!(gateway.playlist(NAME, "master.m3u8?window=wide").await.unwrap_err().starts_with("400"));
    });
}

#[test]
fn at_full_load_the_live_viewers_of_any_gateway_that_dies_go_on_at_the_others_with_no_stall() {
    for victim in 1..=3 {
        Cluster::of(3).link(BitRate::mbit(4)).run(victim.into(), async |cluster| {
            let client = cluster.client().await;
            let gateways = Gateways::start(cluster).await;
            let feed = Feed::start(&client, PEAK, 50).await;
            sleep(seconds(10)).await;
            let mut viewers = Vec::new();
            for viewer in 0..45 {
                let player = Player::open(gateways.player(viewer, 1 + u32::from(viewer) % 3)).await;
                viewers.extend(player.map(|player| player.watch(&feed)));
                sleep(Duration::from_millis(150)).await;
            }
            assert!((15..40).contains(&viewers.len()), "{} were admitted", viewers.len());
            sleep(seconds(8)).await;
            cluster.kill(victim);
            sleep(seconds(12)).await;
            assert_eq!(streams(&client).await, 1 + viewers.len());
            none_stalls(viewers).await;
        });
    }
}

#[test]
fn live_viewers_whose_requests_go_round_robin_hold_one_reservation_each_and_keep_the_shared_reads() {
    for count in [1, 12] {
        Cluster::of(3).run(5, async |cluster| {
            let client = cluster.client().await;
            let gateways = Gateways::start(cluster).await;
            let feed = Feed::start(&client, PEAK, 50).await;
            let meter = DiskMeter::new(&client).await;
            sleep(seconds(9)).await;
            let mut viewers = Vec::new();
            for viewer in 0..count {
                let mut roamer = gateways.player(viewer, 1 + u32::from(viewer) % 3);
                roamer.rotates = true;
                viewers.push(Player::open(roamer).await.unwrap().watch(&feed));
                sleep(Duration::from_millis(150)).await;
            }
            sleep(seconds(10)).await;
            for _ in 0..30 {
                sleep(Duration::from_millis(700)).await;
                // The nodes answer one by one, so a viewer who is moving may be seen at both gateways or at neither.
                let held = streams(&client).await;
                assert!(held.abs_diff(1 + viewers.len()) <= 1, "{held} streams");
                assert_eq!(meter.reads(&client).await, 3);
            }
            none_stalls(viewers).await;
            all_is_free(&client).await;
        });
    }
}

#[test]
fn a_viewer_who_is_far_back_takes_its_own_read_to_another_gateway_although_the_disks_are_full() {
    Cluster::of(3).run(6, async |cluster| {
        let client = cluster.client().await;
        let gateways = Gateways::start(cluster).await;
        let feed = Feed::start(&client, PEAK, 70).await;
        sleep(seconds(55)).await;
        let _at_the_edge = Player::open(gateways.player(1, 2)).await.unwrap();
        let mut player = Player::open(gateways.player(0, 1)).await.unwrap();
        let playlist = player.reload("").await;
        let listed = segments(&playlist);
        player.get(listed[0].1).await.unwrap();
        let _others = fill_the_disks(&client).await;
        cluster.kill(1);
        assert_same(&player.get(listed[1].1).await.unwrap(), &feed.segments[1], "the next segment");
        assert_eq!((player.roamer.node, player.roamer.moves), (2, 1));
    });
}
