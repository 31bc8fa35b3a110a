//! One stream at a time: pacing, shares, and what a reader can do to it.

use std::time::Duration;

use cadmus::protocol::{BitRate, BlockNo, ByteSize, Copies, Layout, NodeId, ServerId};
use cadmus::{Error, PlayOptions};
use cadmus_media::synthetic::{Frame, Movie, steady};
use tokio::time::{Instant, sleep};

use crate::crowd::{Title, nothing_is_reserved, seconds, usage};
use crate::harness::{Cluster, assert_same, path, wait_for};

const RATE: BitRate = BitRate(512 * 1024);

#[test]
fn a_minute_of_video_takes_a_minute_less_the_buffer_and_each_server_sends_its_share() {
    Cluster::of(4).run(1, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(60), Copies::Two).await;
        let began = Instant::now();
        let viewing = title.watch(title.play(&client).await.unwrap()).await.unwrap();
        assert!((seconds(54)..seconds(58)).contains(&began.elapsed()), "{:?}", began.elapsed());
        assert_eq!((viewing.stalls, viewing.report.late_blocks, viewing.report.backup_blocks), (0, 0, 0));
        for node in cluster.nodes() {
            assert_eq!(usage(&client, node).await.counters.sent_blocks, 15);
            let used = cluster.volume(node, 1).space().used.0 as f64 / title.bytes.len() as f64;
            assert!((0.46..0.54).contains(&used), "node {node} holds {used} of the file's size");
        }
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn every_cycle_length_plays_without_a_stall_and_through_a_lost_node() {
    for cycle in ["50ms", "250ms", "10s"] {
        Cluster::of(3).cycle(cycle).run(2, async |cluster| {
            let client = cluster.client().await;
            let length = if cycle == "10s" { seconds(120) } else { seconds(12) };
            let title = Title::put(&client, "/film", RATE, length, Copies::Two).await;
            let playback = title.play(&client).await.unwrap();
            let fail = async {
                sleep(length / 4).await;
                cluster.kill(2);
            };
            let viewing = tokio::join!(biased; title.watch(playback), fail).0.unwrap();
            assert_eq!((viewing.stalls, viewing.report.late_blocks), (0, 0), "{cycle}");
            assert!(viewing.report.backup_blocks > 0, "{cycle}");
        });
    }
}

#[test]
fn each_frame_of_a_bursty_title_comes_before_it_is_shown() {
    let burst = |frame: &Frame| if frame.decode.as_secs() % 13 > 10 { 6 } else { 1 };
    let frames: Vec<Frame> = steady(RATE, seconds(45))
        .iter()
        .map(|frame| Frame { size: frame.size * burst(frame), ..*frame })
        .collect();
    let file = Movie::new(&frames).index_last().build();
    Cluster::of(4).run(3, async |cluster| {
        let client = cluster.client().await;
        client.put("/bursty.mp4", &file).await;
        let mut playback = client.play(&path("/bursty.mp4"), PlayOptions::default()).await.unwrap();
        let mut received = Vec::new();
        let mut arrivals = Vec::new();
        while let Some(part) = playback.next().await.unwrap() {
            received.extend_from_slice(&part);
            arrivals.push((received.len(), Instant::now()));
        }
        assert_same(&received, &file, "the stored bytes");
        // The samples come first in the file, behind a header of under 100 bytes.
        let mut end = 100;
        for frame in &frames {
            end += frame.size as usize;
            let (_, arrived) = arrivals.iter().find(|(length, _)| *length >= end).unwrap();
            assert!(*arrived <= arrivals[0].1 + frame.decode, "the frame at {:?} came late", frame.decode);
        }
        assert!(arrivals.last().unwrap().1 - arrivals[0].1 > seconds(33), "it was not paced");
    });
}

#[test]
fn a_reader_that_stops_for_minutes_gets_the_rest_and_was_sent_little_meanwhile() {
    Cluster::of(2).run(4, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(90), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        playback.next().await.unwrap();
        sleep(seconds(200)).await;
        let sent =
            usage(&client, 1).await.counters.sent_blocks + usage(&client, 2).await.counters.sent_blocks;
        assert!(sent <= 14, "{sent} blocks were sent");
        assert_eq!(client.status().await.unwrap().streams(), 1);
        let viewing = title.watch(playback).await.unwrap();
        assert_eq!((viewing.stalls, viewing.report.late_blocks), (0, 0));
    });
}

#[test]
fn seeks_give_the_right_bytes_promptly_under_one_reservation() {
    Cluster::of(4).run(5, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(90), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        for _ in 0..25 {
            let offset = cluster.world.random() % title.bytes.len() as u64;
            let asked = Instant::now();
            playback.seek(offset).await.unwrap();
            let part = playback.next().await.unwrap().unwrap();
            assert!(asked.elapsed() < Duration::from_millis(200), "{:?}", asked.elapsed());
            assert_same(&part, &title.bytes[offset as usize..][..part.len()], "the stored bytes");
            assert_eq!(client.status().await.unwrap().streams(), 1);
            sleep(Duration::from_millis(cluster.world.random() % 2000)).await;
        }
        playback.pause().await.unwrap();
        playback.resume().await.unwrap();
        assert_eq!(title.watch(playback).await.unwrap().report.late_blocks, 0);
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn a_reader_that_may_read_ahead_is_fed_from_the_slack_and_not_sent_the_blocks_again() {
    Cluster::of(2).run(6, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(120), Copies::One).await;
        let mut playback = client
            .play_entry(&title.entry, PlayOptions { read_ahead: true, ..PlayOptions::default() })
            .await
            .unwrap();
        let began = Instant::now();
        while playback.position() < RATE.size_in(seconds(60)).0 {
            playback.next().await.unwrap();
        }
        assert!(began.elapsed() < seconds(3), "{:?}", began.elapsed());
        sleep(seconds(40)).await;
        let sent = usage(&client, 1).await.counters.sent + usage(&client, 2).await.counters.sent;
        assert!(sent <= RATE.size_in(seconds(8)), "{sent} was pushed");
        assert_eq!(title.watch(playback).await.unwrap().stalls, 0);
    });
}

#[test]
fn a_title_that_is_erased_or_replaced_plays_to_its_end_and_then_frees_its_space() {
    Cluster::of(3).run(7, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(30), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        client.remove(&path("/film"), false).await.unwrap();
        playback.pause().await.unwrap();
        sleep(seconds(90)).await;
        playback.seek(RATE.size_in(seconds(15)).0).await.unwrap();
        assert_eq!(title.watch(playback).await.unwrap().stalls, 0);
        let object = title.entry.file.unwrap().data.id;
        for node in cluster.nodes() {
            wait_for("the piece to be erased", async || cluster.volume(node, 1).piece(object).await.err())
                .await;
        }
    });
}

#[test]
fn what_is_not_a_title_is_not_played() {
    Cluster::of(1).run(8, async |cluster| {
        let client = cluster.client().await;
        client.put("/notes/a.txt", b"plain").await;
        let refusal = async |name| client.play(&path(name), PlayOptions::default()).await.err().unwrap();
        assert!(matches!(refusal("/notes/a.txt").await, Error::NotPlayable(cause) if cause.contains("/notes/a.txt is a plain file")));
        assert_eq!(refusal("/notes").await, Error::IsADirectory(path("/notes")));
        let title = Title::put(&client, "/film", RATE, seconds(2), Copies::One).await;
        let beyond = PlayOptions { offset: ByteSize::mib(1).0, ..PlayOptions::default() };
        assert!(matches!(client.play_entry(&title.entry, beyond).await, Err(Error::Invalid(_))));
    });
}

#[test]
fn very_long_titles_that_wait_to_be_planned_hold_up_no_other() {
    Cluster::of(2).configure(|config| config.streams = config.id == NodeId(1)).run(9, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(10), Copies::One).await;
        // An agent takes a client's word for a title, so these need not be stored.
        let on_node = |node, blocks| {
            let mut entry = title.entry.clone();
            let data = &mut entry.file.as_mut().unwrap().data;
            data.layout = Layout::single(vec![ServerId::new(node, 1)]).unwrap();
            data.size = ByteSize(blocks * data.block_size.size().0);
            entry
        };
        let first = title.entry.file.as_ref().unwrap().data.layout.primary(BlockNo(0)).node.0;
        let short = on_node(first, 1);
        let long = on_node(3 - first, 100_000);
        // The disk of the long ones hangs, so the first of them keeps its plan until its time is up.
        cluster.volume(3 - first, 1).faults().freeze();
        let play = |entry| client.play_entry(entry, PlayOptions::default());
        let newcomer = async {
            sleep(Duration::from_millis(200)).await;
            let asked = Instant::now();
            play(&short).await.unwrap();
            asked.elapsed()
        };
        let (one, other, waited) = tokio::join!(biased; play(&long), play(&long), newcomer);
        assert!(one.is_err() && other.is_err());
        assert!(waited < Duration::from_millis(200), "{waited:?}");
    });
}

/// Released programs move the handles between threads and share them, so this must go on compiling.
const _: fn() = || {
    fn is_portable<T: Send + Sync + Unpin>() {}
    is_portable::<(
        cadmus::Playback,
        cadmus::Player,
        cadmus::LivePlayback,
        cadmus::Download,
        cadmus::Recording,
    )>();
};
