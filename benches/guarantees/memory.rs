//! What a node's memory does not depend on.

use cadmus::PlayOptions;
use cadmus_protocol::BitRate;
use futures_util::future::join_all;

use crate::common::harness::Cluster;
use crate::common::meter::{peak_resident, resident};
use crate::common::node::{self, Load, unshared, wait_until_idle, with_client};
use crate::common::seconds;
use crate::common::table::Table;
use crate::common::title::Title;

/// What an allocator's chance accounts for, in megabytes.
const NOISE: f64 = 10.0;

pub(crate) fn title_size_and_churn(table: &mut Table) {
    let mut cluster = node::start(1, &[], unshared);
    let [small, large] = [("small", 40), ("large", 4000)].map(|(folder, length)| {
        let title = Title::stock(&cluster, folder, 1, BitRate::mbit(4), seconds(length)).remove(0);
        cluster.restart_all();
        Load::start(&cluster, &[&title.path], 20, seconds(4), seconds(6)).finish();
        peak_resident(cluster.node(1).id())
    });
    table.judge(
        "Most resident memory with 20 streams of a 20 MB title, and of a 2 GB one",
        format!("{small:.0} MB, {large:.0} MB"),
        "no growth",
        large <= small + NOISE,
    );

    let [early, late] = [1000, 9000].map(|count| {
        open_and_close(&cluster, count);
        wait_until_idle(&cluster);
        resident(cluster.node(1).id())
    });
    table.judge(
        "Resident memory after 1,000 opens and closes, and after 10,000",
        format!("{early:.0} MB, {late:.0} MB"),
        "no growth",
        late <= early + NOISE,
    );
}

fn open_and_close(cluster: &Cluster, count: usize) {
    const LANES: usize = 4;
    with_client(cluster, async |client| {
        let path = "/small/0".parse().unwrap();
        let lane = async |_| {
            for _ in 0..count / LANES {
                let mut playback = client.play(&path, PlayOptions::default()).await.unwrap();
                playback.next().await.unwrap();
                playback.close().await;
            }
        };
        join_all((0..LANES).map(lane)).await;
    });
}
