//! Crowds on one title, whose viewers share their reads. The disks are emulated.

use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize, Copies};
use cadmus_storage::DiskModel;
use tokio::time::sleep;

use crate::crowd::{Crowd, Title, nothing_is_reserved, seconds};
use crate::harness::{Builder, Cluster, wait_for};

const RATE: BitRate = BitRate(128 * 1024);

fn sharing(nodes: u32) -> Builder {
    Cluster::of(nodes).configure(|config| config.cache = ByteSize::mib(16))
}

#[test]
fn a_crowd_within_ten_seconds_gets_ten_times_what_the_disk_could_read_separately() {
    sharing(1).run(1, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/premiere", RATE, seconds(18), Copies::One).await;
        let separately =
            seconds(1).div_duration_f64(DiskModel::Hdd.profile().read_time(0, RATE.size_in(seconds(1))));
        let mut crowd = Crowd::default();
        let viewers = (10.0 * separately).ceil() as u32;
        for _ in 0..viewers {
            let pause = sleep(Duration::from_millis(9500) / viewers);
            tokio::join!(biased; crowd.add(&client, &title), pause);
        }
        assert_eq!(crowd.refusals, []);
        crowd.finish_without_a_stall().await;
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn members_that_leave_and_a_node_that_dies_cost_the_others_nothing() {
    sharing(4).emulate(DiskModel::St12550n).run(2, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/premiere", RATE, seconds(30), Copies::Two).await;
        let mut early = Vec::new();
        for _ in 0..4 {
            early.push(title.play(&client).await.unwrap());
        }
        let mut crowd = Crowd::default();
        for _ in 0..240 {
            crowd.add(&client, &title).await;
            sleep(Duration::from_millis(20)).await;
        }
        assert_eq!(crowd.refusals, [], "four of these disks carry about 130 streams that do not share");
        early.pop().unwrap().close().await;
        early[2].pause().await.unwrap();
        early[1].seek(300_000).await.unwrap();
        sleep(seconds(3)).await;
        cluster.kill(3);
        assert!(crowd.finish_without_a_stall().await > 0);
        for playback in early {
            assert_eq!(title.watch(playback).await.unwrap().report.late_blocks, 0);
        }
        wait_for("the reservations to go", async || nothing_is_reserved(&client).await.then_some(())).await;
    });
}
