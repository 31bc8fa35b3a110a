//! A crowd of HLS viewers of one recording, with real processes and an emulated disk.

use std::thread::{scope, sleep};
use std::time::Duration;

use crate::harness::{Cluster, wait_for};
use crate::recording::broadcast::Writer;
use crate::recording::until;
use crate::viewers::{Playout, streams, uris};

const VIEWERS: u64 = 200;
const SECONDS: u64 = 50;
const SEGMENT: Duration = Duration::from_secs(2);

/// A transport stream that null packets fill to just under 1 Mbit/s, as a broadcast multiplexer does.
fn feed() -> Vec<u8> {
    let nulls = [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(7);
    let packets = Writer::new().play(0, SECONDS).bytes;
    Vec::from_iter(packets.chunks(188).flat_map(|packet| [packet, &nulls])).concat()
}

/// Plays from three segments before the edge to the end. Gives the number of segments, and how long it stood still.
fn watch(cluster: &Cluster) -> (usize, Duration) {
    let fetch = |uri: &str| {
        let response = cluster.get(1, &format!("/hls/feed/{uri}"));
        assert_eq!(response.status, 200, "{uri}: {}", response.text());
        response
    };
    let master = fetch("master.m3u8").text();
    let mut playlist = fetch(uris(&master)[0]).text();
    let first = uris(&playlist).len() - 3;
    let mut next = first;
    let mut playout = Playout::default();
    loop {
        for uri in uris(&playlist).into_iter().skip(next) {
            assert!(fetch(uri).body.len() > 200_000, "{uri}");
            playout.receive(SEGMENT);
            next += 1;
        }
        if playlist.contains("#EXT-X-ENDLIST") {
            return (next - first, playout.stalled);
        }
        sleep(SEGMENT / 2);
        playlist = fetch(uris(&master)[0]).text();
    }
}

#[test]
#[ignore = "takes a minute"]
fn long_two_hundred_viewers_of_one_feed_on_one_spinning_disk_are_all_admitted_and_none_stalls() {
    let cluster = Cluster::serve(&["--emulate-disk", "hdd"]);
    cluster.write("feed.ts", feed());
    let recorder = cluster.spawn(&["record", "/feed", "--rate", "1Mbit", "-i", "feed.ts"]);
    until(&cluster, "/feed", |title| title["duration_s"].as_f64() > Some(9.0));
    scope(|scope| {
        let arrive = |_| {
            sleep(Duration::from_millis(20));
            scope.spawn(|| watch(&cluster))
        };
        let viewers = Vec::from_iter((0..VIEWERS).map(arrive));
        wait_for("every viewer to be admitted", || (streams(&cluster) == 1 + VIEWERS).then_some(()));
        for viewer in viewers {
            let (segments, stalled) = viewer.join().unwrap();
            assert!(segments >= 15 && stalled.is_zero(), "{segments} segments, and a stall of {stalled:?}");
        }
    });
    recorder.finish().ok();
    assert_eq!(cluster.run(&["status", "--json"]).json()["late_blocks"], 0);
}
