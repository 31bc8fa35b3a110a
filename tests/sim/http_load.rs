//! Viewers of `/media` and HLS on a full gateway, and through the loss of a storage node.

use std::time::Duration;

use cadmus::protocol::BitRate;
use cadmus_media::synthetic;
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use crate::crowd::seconds;
use crate::gateway::{Gateway, Outcome};
use crate::harness::{Cluster, assert_same};

const RATE: BitRate = BitRate(256 * 1024);
/// How many viewers the link would carry if nothing else took any of it.
const BOUND: u8 = 12;
const LINK: BitRate = BitRate(RATE.0 * BOUND as u64);

fn film() -> Vec<u8> {
    synthetic::mp4(&synthetic::steady(RATE, seconds(30)), 1)
}

/// How long a viewer stood still. They arrive a quarter of a second apart.
async fn view(gateway: &Gateway, viewer: u8, over_hls: bool, film: &[u8]) -> Outcome<Duration> {
    sleep(seconds(viewer.into()) / 4).await;
    let gateway = gateway.seen_by(viewer);
    if over_hls {
        return Ok(gateway.play_hls("/film").await?.1);
    }
    let (bytes, stalled) = gateway.play_media("/film", RATE).await?;
    assert_same(&bytes, film, "the film");
    Ok(stalled)
}

#[test]
fn at_twice_capacity_those_admitted_never_wait_and_the_rest_get_503() {
    for over_hls in [false, true] {
        Cluster::of(1).link(LINK).run(1, async |cluster| {
            let film = film();
            cluster.client().await.put("/film", &film).await;
            let gateway = Gateway::start(cluster, 1);
            let outcomes =
                join_all((0..2 * BOUND).map(|viewer| view(&gateway, viewer, over_hls, &film))).await;
            for outcome in &outcomes {
                match outcome {
                    Ok(stalled) => assert!(stalled.is_zero(), "{outcomes:?}"),
                    Err(cause) => assert!(cause.starts_with("503") && cause.contains("network"), "{cause}"),
                }
            }
            let admitted = outcomes.iter().flatten().count() as u8;
            assert!((BOUND / 2..=BOUND).contains(&admitted), "{admitted} were admitted");
        });
    }
}

#[test]
fn viewers_play_through_the_loss_of_the_storage_node_that_leads() {
    Cluster::of(3).link(LINK).run(2, async |cluster| {
        let client = cluster.client().await;
        let film = film();
        client.put("/film", &film).await;
        let leader = client.leader().await;
        let gateway = Gateway::start(cluster, leader % 3 + 1);
        let viewers = join_all((0..4).map(|viewer| view(&gateway, viewer, viewer % 2 == 1, &film)));
        let kill = async {
            sleep(seconds(8)).await;
            cluster.kill(leader);
        };
        assert_eq!(join(viewers, kill).await.0, [const { Ok(Duration::ZERO) }; 4]);
    });
}
