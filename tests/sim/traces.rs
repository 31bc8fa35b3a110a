//! Real frame-size traces on a node whose link is the limit. The link is simulated.

use std::path::Path;
use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize};
use cadmus::{Error, PlayOptions};
use cadmus_media::synthetic::{Frame, mp4};
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::crowd::seconds;
use crate::harness::Cluster;

const LINK: BitRate = BitRate::mbit(100);

fn frames(trace: &str) -> Vec<Frame> {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../shared/traces/{trace}.csv"));
    let frame = |line: &str| {
        let fields: Vec<u32> = line.split(',').map(|field| field.trim().parse().unwrap()).collect();
        Frame { decode: Duration::from_millis(fields[0].into()), size: fields[1], key: fields[2] == 1 }
    };
    std::fs::read_to_string(file).unwrap().lines().skip(1).map(frame).collect()
}

/// Offers 600 viewers at random positions, and plays those admitted for 30 s. Returns how many they were, over the
/// number that reserving the busiest second would fit on the bare link.
fn gain_over_peak_rate(trace: &str) -> f64 {
    let frames = frames(trace);
    let busiest = frames
        .chunk_by(|a, b| a.decode.as_secs() == b.decode.as_secs())
        .map(|second| second.iter().map(|frame| u64::from(frame.size)).sum());
    let at_peak_rate = LINK.0 / BitRate::of(ByteSize(busiest.max().unwrap()), seconds(1)).0;
    Cluster::of(1).disks(8).link(LINK).run(1, async |cluster| {
        let client = cluster.client().await;
        let file = mp4(&frames, 1);
        let options =
            cadmus::PutOptions { copies: Some(cadmus::protocol::Copies::One), ..Default::default() };
        let entry = client.put_with("/trace.mp4", &file, options).await;
        let mut viewers = Vec::new();
        let (end, ended) = watch::channel(false);
        for _ in 0..600 {
            // All are at least five minutes from the end, so none makes room for another.
            let offset = cluster.world.random() % (file.len() as u64 * 9 / 10);
            let ended = ended.clone();
            match client.play_entry(&entry, PlayOptions { offset, ..PlayOptions::default() }).await {
                Ok(mut playback) => viewers.push(spawn_local(async move {
                    while !*ended.borrow() {
                        playback.next().await.unwrap().unwrap();
                    }
                    playback.report()
                })),
                Err(Error::Refused(refusal)) => assert_eq!(refusal.resource.kind(), "network"),
                Err(error) => panic!("{error}"),
            }
        }
        sleep(seconds(30)).await;
        end.send_replace(true);
        let reports: Vec<_> = join_all(viewers).await.into_iter().map(Result::unwrap).collect();
        assert!(reports.iter().all(|report| report.late_blocks == 0 && report.blocks > 0));
        println!("{trace}: {} streams, against {at_peak_rate} at the peak rate", reports.len());
        reports.len() as f64 / at_peak_rate as f64
    })
}

#[test]
#[ignore = "needs ../shared"]
fn cycle_tables_admit_two_and_a_half_times_what_peak_rates_would() {
    let gains = ["mr-bean", "silence-of-the-lambs", "star-wars-iv"].map(gain_over_peak_rate);
    assert!(gains.iter().all(|gain| *gain >= 2.5), "{gains:?}");
}

/// Its busiest second is only 2.63 times its mean, and streams get 86% of a bare link, so nothing could gain over 2.3.
#[test]
#[ignore = "needs ../shared"]
fn a_title_that_is_hardly_bursty_still_gains_twofold() {
    assert!(gain_over_peak_rate("soccer") >= 2.0);
}
