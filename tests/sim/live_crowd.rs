//! Many HLS viewers of one recording, who share each gateway's read of it. The disks and links are emulated.

use std::io::Cursor;
use std::rc::Rc;
use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize, Resource};
use cadmus::{LiveStart, SourceRate};
use cadmus_media::hls::{Clip, Presentation};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep, sleep_until};

use crate::crowd::seconds;
use crate::gateway::{Gateway, Outcome, segments};
use crate::harness::{Cluster, Visitor, assert_same, path};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK, all_is_free, file};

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
    gateway: Gateway,
    /// The URI of its media playlist.
    main: String,
}

impl Player {
    async fn open(gateway: &Gateway, query: &str) -> Outcome<Self> {
        let master = gateway.playlist(NAME, &format!("master.m3u8{query}")).await?;
        let main = master.lines().find(|line| !line.starts_with('#')).unwrap().to_owned();
        Ok(Self { gateway: gateway.clone(), main })
    }

    async fn get(&mut self, uri: &str) -> Outcome<Vec<u8>> {
        self.gateway.get(&format!("/hls{NAME}/{uri}")).await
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

/// How many blocks the storage servers have read for streams.
async fn blocks_read(client: &Visitor) -> u64 {
    client.status().await.unwrap().usage.values().map(|node| node.counters.sent_blocks).sum()
}

fn crowd_costs_one_read_for_each_gateway(nodes: u32, count: usize) {
    Cluster::of(nodes).run(1, async |cluster| {
        let client = cluster.client().await;
        let gateways = Vec::from_iter((1..=nodes).map(|node| Gateway::start(cluster, node)));
        let feed = Feed::start(&client, PEAK, 24).await;
        let meter = DiskMeter::new(&client).await;
        sleep(seconds(9)).await;
        let read_before = blocks_read(&client).await;

        let mut viewers = Vec::new();
        for _ in 0..count / gateways.len() {
            let arrivals = gateways.iter().map(|gateway| Player::open(gateway, ""));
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
        let gateway = Gateway::start(cluster, 1);
        let rate = BitRate::of(ByteSize(Writer::new().play(0, 60).bytes.len() as u64), seconds(60));
        let feed = Feed::start(&client, SourceRate::Constant(rate), 60).await;
        sleep(seconds(10)).await;
        let mut viewers = Vec::new();
        let refusal = loop {
            match Player::open(&gateway, "").await {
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
        let gateway = Gateway::start(cluster, 1);
        let feed = Feed::start(&client, PEAK, 76).await;
        let meter = DiskMeter::new(&client).await;
        sleep(seconds(55)).await;
        let mut player = Player::open(&gateway, "").await.unwrap();
        let playlist = player.reload("").await;
        let listed = segments(&playlist);
        let last = listed.len() - 1;
        for (segment, reads) in [(last, 1), (0, 2), (1, 2), (last, 1)] {
            assert_same(&player.get(listed[segment].1).await.unwrap(), &feed.segments[segment], "a segment");
            sleep(Duration::from_millis(100)).await;
            assert_eq!((meter.reads(&client).await, streams(&client).await), (reads, 2), "at {segment}");
        }

        let entry = client.stat(&path(NAME)).await.unwrap();
        let mut others = Vec::new();
        while let Ok(other) = client.play_live(&entry, LiveStart::Beginning).await {
            others.push(other);
        }
        let refusal = player.get(listed[0].1).await.unwrap_err();
        let words = ["503", "not enough disk time", "go on watching live"];
        assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
        assert_eq!(streams(&client).await, 2 + others.len());
        let newcomer = Player::open(&gateway, "").await.unwrap();
        none_stalls(vec![player.watch(&feed), newcomer.watch(&feed)]).await;
    });
}

#[test]
fn the_window_of_a_master_playlist_holds_for_its_media_playlists() {
    Cluster::of(1).run(4, async |cluster| {
        let client = cluster.client().await;
        let gateway = Gateway::start(cluster, 1);
        let feed = Feed::start(&client, PEAK, 30).await;
        sleep(seconds(20)).await;
        let mut player = Player::open(&gateway, "?window=10s").await.unwrap();
        assert_eq!(segments(&player.reload("").await).len(), 5);
        none_stalls(vec![player.watch(&feed)]).await;
        assert!(Player::open(&gateway, "?window=wide").await.err().unwrap().starts_with("400"));
    });
}
