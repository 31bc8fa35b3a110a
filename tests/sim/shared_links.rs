//! A link that viewers share is one budget at all gateways, and holds when a node dies.

use std::cell::RefCell;
use std::time::Duration;

use cadmus::config::SharedLink;
use cadmus::protocol::{BitRate, ByteSize};
use cadmus_media::synthetic::{self, Frame};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::crowd::{nothing_is_reserved, seconds};
use crate::harness::{Cluster, Visitor, wait_for};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK};
use crate::roaming::Gateways;

const FILM: &str = "/film";
const RATE: BitRate = BitRate(256_000);
/// Its budget of 90% has room for six shares, each of 110% of [`RATE`] and of the file's index.
const LINK: BitRate = BitRate::mbit(2);
const FULL: &str = "refused: not enough room on the link `site`";
/// The first viewer who is not behind it.
const OUTSIDER: u8 = 128;

fn behind_a_link(rate: BitRate, seed: u64, scenario: impl AsyncFnOnce(&Cluster, &Visitor, &Gateways)) {
    let link = SharedLink::new("site", rate, vec!["192.0.2.0/25".parse().unwrap()]);
    Cluster::of(3).configure(move |config| config.links = vec![link.clone()]).run(seed, async |cluster| {
        let client = cluster.client().await;
        client.put(FILM, &synthetic::mp4(&synthetic::steady(RATE, seconds(110)), 1)).await;
        scenario(cluster, &client, &Gateways::start(cluster).await).await;
    });
}

async fn shares(client: &Visitor) -> Option<u32> {
    Some(client.status().await.unwrap().load?.links.first()?.viewings)
}

async fn await_shares(client: &Visitor, count: u32) {
    wait_for("the shares", async || (shares(client).await == Some(count)).then_some(())).await;
}

fn evenly(viewer: u8) -> u32 {
    1 + u32::from(viewer) % 3
}

#[test]
fn greedy_viewers_at_three_gateways_fill_the_budget_and_are_sent_no_more_than_the_link_carries() {
    behind_a_link(LINK, 1, async |_, client, gateways| {
        client.put("/plain", &vec![7; 4 << 20]).await;
        let began = Instant::now();
        let sent = RefCell::new([0; 20]);
        let read = async |viewer, target| {
            let mut body = gateways.of(evenly(viewer)).seen_by(viewer).open("GET", target).await?;
            while let Some(bytes) = body.next().await? {
                let mut sent = sent.borrow_mut();
                let Some(second) = sent.get_mut(began.elapsed().as_secs() as usize) else { break };
                *second += bytes.len() as u64;
            }
            Ok::<_, String>(())
        };
        let viewers = join_all((0..18).map(|viewer| read(viewer, "/media/film")));
        let downloads = join_all((20..23).map(|viewer| read(viewer, "/media/plain")));
        let look = async {
            sleep(seconds(5)).await;
            let outside = gateways.of(1).seen_by(OUTSIDER);
            timeout(seconds(10), outside.get("/media/film")).await.unwrap().unwrap();
            String::from_utf8(outside.get("/metrics").await.unwrap()).unwrap()
        };
        let (viewers, downloads, metrics) = tokio::join!(biased; viewers, downloads, look);
        let refusals = Vec::from_iter(viewers.into_iter().filter_map(Result::err));
        assert!(refusals.len() == 12 && refusals.iter().all(|why| why.contains(FULL)), "{refusals:?}");
        assert!(downloads.iter().all(Result::is_ok));
        assert!(metrics.contains("cadmus_link_viewings{link=\"site\"} 6"), "{metrics}");
        // By then every gateway has heard how full the link is.
        let rate = BitRate::of(ByteSize(sent.borrow()[2..].iter().sum()), seconds(18));
        assert!((1_750_000..1_900_000).contains(&rate.0), "{rate}: {sent:?}");
        await_shares(client, 0).await;
    });
}

#[test]
fn the_viewers_of_a_gateway_that_dies_with_the_lead_keep_their_shares_against_newcomers() {
    for seed in 2..5 {
        behind_a_link(LINK, seed, async |cluster, client, gateways| {
            let victim = client.leader().await;
            let watch = async |viewer| {
                let mut player = gateways.player(viewer, evenly(viewer));
                let main = player.enter(FILM).await.unwrap();
                player.play_hls(FILM, &main).await.unwrap().1
            };
            let fault = async {
                // On a full link it takes this long to buffer the 5 s for which a player waits for a frozen gateway.
                sleep(seconds(45)).await;
                match seed {
                    2 => cluster.kill(victim),
                    3 => cluster.freeze(victim),
                    _ => {
                        gateways.of(victim).hand_over().await;
                        cluster.terminate(victim).await;
                    }
                }
                let newcomers = (10..100).map(async |viewer: u8| {
                    sleep(Duration::from_millis(450) * (viewer - 10).into()).await;
                    gateways.player(viewer, 1 + victim % 3).enter(FILM).await.unwrap_err()
                });
                let refusals = join_all(newcomers).await;
                assert!(refusals[15..].iter().all(|why| why.contains(FULL)), "{refusals:?}");
                assert_eq!(shares(client).await, Some(6));
            };
            let (stalls, ()) = tokio::join!(biased; join_all((0..6).map(watch)), fault);
            assert_eq!(stalls, [Duration::ZERO; 6], "{seed}");
            await_shares(client, 0).await;
        });
    }
}

#[test]
fn the_share_of_a_viewer_who_does_not_come_back_is_kept_for_30_seconds_and_then_freed() {
    behind_a_link(LINK, 5, async |cluster, client, gateways| {
        let victim = client.leader().await;
        let _body = gateways.of(victim).open("GET", "/media/film").await.unwrap();
        sleep(seconds(1)).await;
        cluster.kill(victim);
        sleep(seconds(30)).await;
        assert_eq!(shares(client).await, Some(1));
        sleep(seconds(6)).await;
        assert_eq!(shares(client).await, Some(0));
    });
}

#[test]
fn viewers_whose_requests_go_round_the_gateways_of_a_full_link_keep_one_share_each() {
    behind_a_link(LINK, 6, async |_, client, gateways| {
        let watch = async |viewer| {
            let mut player = gateways.player(viewer, evenly(viewer));
            player.rotates = true;
            let main = player.enter(FILM).await.unwrap();
            player.play_hls(FILM, &main).await.unwrap().1
        };
        let newcomers = async {
            sleep(seconds(3)).await;
            for viewer in 10..110 {
                assert!(
                    gateways.player(viewer, evenly(viewer)).enter(FILM).await.unwrap_err().contains(FULL)
                );
                assert_eq!(shares(client).await, Some(6));
                sleep(Duration::from_millis(270)).await;
            }
        };
        assert_eq!(tokio::join!(biased; join_all((0..6).map(watch)), newcomers).0, [Duration::ZERO; 6]);
    });
}

#[test]
fn a_busy_scene_is_reserved_for_and_a_title_that_could_never_fit_is_told_so() {
    behind_a_link(LINK, 7, async |_, client, gateways| {
        let with_scene = |factor| {
            let is_busy = |frame: &Frame| (seconds(20)..seconds(40)).contains(&frame.decode);
            let swell =
                |frame: Frame| Frame { size: frame.size * if is_busy(&frame) { factor } else { 1 }, ..frame };
            synthetic::mp4(&Vec::from_iter(synthetic::steady(RATE, seconds(90)).into_iter().map(swell)), 1)
        };
        client.put("/busy", &with_scene(3)).await;
        client.put("/too-busy", &with_scene(8)).await;
        let refusal = gateways.of(1).get("/media/too-busy").await.unwrap_err();
        assert!(refusal.contains("of the link `site`, which has 1.8 Mbit/s for streams"), "{refusal}");
        let watch = async |viewer| gateways.of(evenly(viewer)).seen_by(viewer).play_hls("/busy").await;
        let stalls =
            Vec::from_iter(join_all((0..4).map(watch)).await.into_iter().flatten().map(|played| played.1));
        assert_eq!(stalls, [Duration::ZERO; 2]);
    });
}

#[test]
fn viewers_of_a_recording_have_shares_of_its_peak_rate() {
    let cadmus::SourceRate::Peak(peak) = PEAK else { unreachable!() };
    behind_a_link(BitRate(3 * peak.0), 8, async |_, client, gateways| {
        let _camera = Camera::start(client, PEAK, Writer::new().play(0, 40).bytes, seconds(40)).await;
        sleep(seconds(10)).await;
        let watch = async |viewer| gateways.of(evenly(viewer)).seen_by(viewer).play_hls(NAME).await;
        let outcomes =
            join_all((0..3).map(watch)).await.into_iter().map(|outcome| outcome.map(|played| played.1));
        let outcomes = Vec::from_iter(outcomes);
        assert_eq!(
            outcomes.iter().filter(|outcome| **outcome == Ok(Duration::ZERO)).count(),
            2,
            "{outcomes:?}"
        );
        assert!(outcomes.iter().any(|outcome| outcome.as_ref().is_err_and(|why| why.contains(FULL))));
    });
}

#[test]
fn the_share_of_a_stream_with_controls_follows_its_speed() {
    behind_a_link(LINK, 9, async |_, client, gateways| {
        let gateway = gateways.of(1);
        let control = async |words: &str| {
            gateway.open("POST", &format!("/media/film?control=a&do={words}")).await.map(drop)
        };
        let newcomer = async || gateways.of(2).seen_by(1).open("GET", "/media/film?speed=3").await.map(drop);
        let body = gateway.open("GET", "/media/film?control=a").await.unwrap();
        control("speed%204").await.unwrap();
        assert!(newcomer().await.unwrap_err().contains(FULL));
        assert!(control("speed%208").await.unwrap_err().contains("of the link `site`"));
        control("speed%201").await.unwrap();
        sleep(seconds(1)).await;
        newcomer().await.unwrap();
        drop(body);
        await_shares(client, 0).await;
        assert!(nothing_is_reserved(client).await);
    });
}
