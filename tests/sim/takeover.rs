//! A viewing belongs to the cluster: it outlives its gateway, and a full gateway sends newcomers on.

use std::time::Duration;

use cadmus::protocol::BitRate;
use cadmus_media::synthetic;
use futures_util::future::join_all;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;

use crate::crowd::{nothing_is_reserved, seconds};
use crate::gateway::segments;
use crate::harness::{Builder, Cluster, Visitor, assert_same, wait_for};
use crate::roaming::{Gateways, Roamer};

const FILM: &str = "/film";
const RATE: BitRate = BitRate(256_000);
const LENGTH: Duration = seconds(70);

/// Four nodes whose links fill first, at a few viewers each.
fn narrow_cluster() -> Builder {
    Cluster::of(4).link(BitRate(6_000_000))
}

async fn put_film(client: &Visitor) -> Vec<u8> {
    let file = synthetic::mp4(&synthetic::steady(RATE, LENGTH), 1);
    client.put(FILM, &file).await;
    file
}

async fn streams(client: &Visitor) -> usize {
    client.status().await.unwrap().streams()
}

/// HLS viewers who are playing. Each gives its player, and how long it stood still.
struct Audience(Vec<JoinHandle<(Roamer, Duration)>>);

impl Audience {
    /// Viewers come to the nodes that `arrival` names, until twelve in a row have been refused.
    async fn full(gateways: &Gateways, arrival: impl Fn(u8) -> u32) -> Self {
        let mut viewers = Vec::new();
        let mut refused = 0;
        for viewer in 0.. {
            let mut player = gateways.player(viewer, arrival(viewer));
            let entered = player.enter(FILM).await;
            tracing::info!(viewer, player.node, ?entered, "a viewer has come");
            assert!(player.redirects <= 1);
            refused = if entered.is_ok() { 0 } else { refused + 1 };
            match entered {
                Ok(main) => viewers.push(spawn_local(async move {
                    let stalled = player.play_hls(FILM, &main).await.unwrap().1;
                    (player, stalled)
                })),
                Err(error) => assert!(error.starts_with("503"), "{error}"),
            }
            if refused == 12 {
                break;
            }
            sleep(Duration::from_millis(150)).await;
        }
        Self(viewers)
    }

    /// Checks that nobody stalled, and gives the players.
    async fn finish(self) -> Vec<Roamer> {
        let (players, stalls): (Vec<_>, Vec<_>) =
            join_all(self.0).await.into_iter().map(Result::unwrap).unzip();
        assert!(stalls.iter().all(Duration::is_zero), "{stalls:?}");
        players
    }
}

fn evenly(viewer: u8) -> u32 {
    1 + u32::from(viewer) % 4
}

/// Fills the cluster, and has `fault` take node 2 away while newcomers keep asking.
fn full_cluster_loses_a_gateway(seed: u64, fault: impl AsyncFnOnce(&Cluster, &Gateways)) {
    narrow_cluster().run(seed, async |cluster| {
        let client = cluster.client().await;
        put_film(&client).await;
        let gateways = Gateways::start(cluster).await;
        let audience = Audience::full(&gateways, evenly).await;
        let admitted = audience.0.len();
        sleep(seconds(20)).await;
        let newcomers = async {
            for viewer in 200..240 {
                let _ = gateways.player(viewer, [1, 3, 4][usize::from(viewer) % 3]).enter(FILM).await;
                sleep(Duration::from_millis(250)).await;
            }
        };
        tokio::join!(biased; fault(cluster, &gateways), newcomers);
        let players = audience.finish().await;
        let moved = players.iter().filter(|player| player.moves + player.redirects > 0).count();
        assert!(admitted >= 20 && moved >= admitted / 5, "{moved} of {admitted} moved");
        assert!(players.iter().all(|player| player.node != 2 && player.moves <= 1));
    });
}

#[test]
fn at_full_load_the_viewers_of_a_killed_gateway_get_in_before_newcomers() {
    full_cluster_loses_a_gateway(1, async |cluster, _| cluster.kill(2));
}

#[test]
fn at_full_load_the_viewers_of_a_frozen_gateway_get_in_before_newcomers() {
    full_cluster_loses_a_gateway(2, async |cluster, _| cluster.freeze(2));
}

#[test]
fn a_gateway_that_is_stopping_sends_its_viewers_on() {
    full_cluster_loses_a_gateway(3, async |cluster, gateways| {
        gateways.of(2).hand_over().await;
        let answer = gateways.of(2).ask("GET", "/media/film", Vec::new()).await.unwrap();
        assert!(answer.header("location").unwrap().ends_with("/media/film?redirected=1"));
        assert!(gateways.of(2).play_media(FILM, RATE).await.unwrap_err().starts_with("307"));
        cluster.terminate(2).await;
    });
}

#[test]
fn a_crowded_gateway_passes_the_viewer_of_a_dead_one_on_to_an_empty_one() {
    narrow_cluster().run(5, async |cluster| {
        put_film(&cluster.client().await).await;
        let gateways = Gateways::start(cluster).await;
        let main = gateways.player(0, 2).enter(FILM).await.unwrap();
        let playlist = format!("/hls{FILM}/{main}");
        gateways.of(2).get(&playlist).await.unwrap();
        let master = format!("/hls{FILM}/master.m3u8?redirected=1");
        let mut viewer = 1;
        while gateways.of(1).seen_by(viewer).get(&master).await.is_ok() {
            viewer += 1;
        }
        cluster.kill(2);
        sleep(seconds(3)).await;
        let mut player = gateways.player(0, 1);
        player.open(&playlist, 0).await.unwrap();
        assert!(player.redirects == 1 && [3, 4].contains(&player.node), "it is at node {}", player.node);
    });
}

/// How many viewers a cluster admits.
fn capacity(takeover_reserve: f64, arrival: fn(u8) -> u32) -> usize {
    narrow_cluster().configure(move |config| config.takeover_reserve = takeover_reserve).run(
        4,
        async |cluster| {
            put_film(&cluster.client().await).await;
            Audience::full(&Gateways::start(cluster).await, arrival).await.0.len()
        },
    )
}

#[test]
fn viewers_who_all_come_to_one_gateway_fill_the_cluster_and_the_reserve_can_be_traded_for_more() {
    let [spread, at_one, with_no_reserve] =
        [capacity(1.0, evenly), capacity(1.0, |_| 1), capacity(0.0, evenly)];
    assert!(at_one * 10 >= spread * 9, "{at_one} against {spread}");
    assert!(with_no_reserve > spread, "{with_no_reserve} against {spread}");
}

#[test]
fn a_viewer_whose_requests_go_round_the_gateways_holds_one_reservation() {
    Cluster::of(3).run(5, async |cluster| {
        let client = cluster.client().await;
        put_film(&client).await;
        let gateways = Gateways::start(cluster).await;
        let mut player = gateways.player(1, 1);
        player.rotates = true;
        let main = player.enter(FILM).await.unwrap();
        let count = async {
            loop {
                assert!(streams(&client).await <= 1);
                sleep(Duration::from_millis(130)).await;
            }
        };
        tokio::select! {
            biased;
            played = player.play_hls(FILM, &main) => assert_eq!(played.unwrap().1, Duration::ZERO),
            () = count => {}
        }
        assert_eq!(player.moves, 0);
        wait_for("the reservation to go", async || nothing_is_reserved(&client).await.then_some(())).await;
    });
}

#[test]
fn players_of_the_file_who_look_alike_each_resume_on_one_reservation() {
    Cluster::of(3).run(6, async |cluster| {
        let client = cluster.client().await;
        let file = put_film(&client).await;
        let gateways = Gateways::start(cluster).await;
        let play = async |node| gateways.player(7, node).play_media(FILM, RATE).await.unwrap();
        let fault = async {
            sleep(seconds(15)).await;
            let viewings = async || {
                let usage = client.status().await.unwrap().usage.pop_first().unwrap().1;
                Vec::from_iter(usage.streams.iter().map(|stream| stream.viewing()))
            };
            let before = viewings().await;
            cluster.kill(2);
            sleep(seconds(3)).await;
            assert_eq!((before.len(), viewings().await), (6, before));
        };
        for (bytes, stalled) in tokio::join!(biased; join_all([2, 2, 2, 2, 1, 3].map(play)), fault).0 {
            assert_same(&bytes, &file, "the film");
            assert_eq!(stalled, Duration::ZERO);
        }
    });
}

#[test]
fn an_id_that_is_forged_ended_or_shared_gets_nobody_into_a_full_cluster() {
    narrow_cluster().run(7, async |cluster| {
        let client = cluster.client().await;
        put_film(&client).await;
        let gateways = Gateways::start(cluster).await;
        let first_segment = async |viewer| {
            let gateway = gateways.of(1).seen_by(viewer);
            let main = gateways.player(viewer, 1).enter(FILM).await.unwrap();
            format!("/hls{FILM}/{}", segments(&gateway.playlist(FILM, &main).await.unwrap())[0].1)
        };
        let ended = first_segment(200).await;
        sleep(seconds(22)).await;
        let shared = first_segment(201).await;
        let audience = Audience::full(&gateways, evenly).await;
        let admitted = streams(&client).await;
        assert_eq!(admitted, audience.0.len() + 1);

        let forged = format!("/hls{FILM}/main-0.m4s?v=1");
        for (viewer, target) in [(200, &ended), (202, &forged), (203, &shared)] {
            for node in 1..=4 {
                let refusal = gateways.of(node).seen_by(viewer).get(target).await.unwrap_err();
                assert!(refusal.starts_with("503"), "{refusal}");
            }
        }
        // A crowd behind one address is served on the one reservation, and from the slack.
        let crowd = (0..16).map(async |number| gateways.of(evenly(number)).seen_by(201).get(&shared).await);
        assert!(join_all(crowd).await.iter().any(Result::is_ok));
        sleep(seconds(1)).await;
        assert_eq!(streams(&client).await, admitted);
        audience.finish().await;
    });
}

#[test]
fn a_master_playlist_names_the_other_gateways_that_are_running() {
    Cluster::of(3).run(8, async |cluster| {
        put_film(&cluster.client().await).await;
        let gateways = Gateways::start(cluster).await;
        let variants = async |agent: &str| {
            let headers = vec![("user-agent", agent.to_owned())];
            let master = gateways
                .of(1)
                .ask("GET", "/hls/film/master.m3u8", headers)
                .await
                .unwrap()
                .text()
                .await
                .unwrap();
            let uris = master.lines().filter(|line| !line.starts_with('#'));
            let mut uris = Vec::from_iter(uris.map(|uri| uri.split_once('?').unwrap()));
            if uris.len() > 1 {
                assert_eq!(uris.pop(), Some(("main.m3u8", &*format!("{}&again", uris[0].1))));
            }
            assert!(uris.iter().all(|(_, query)| *query == uris[0].1), "{master}");
            uris[1..].sort_unstable();
            Vec::from_iter(uris.into_iter().map(|(address, _)| address.to_owned()))
        };
        let all = ["main.m3u8", "http://gateway-2/hls/film/main.m3u8", "http://gateway-3/hls/film/main.m3u8"];
        assert_eq!(variants("Mozilla/5.0").await, all);
        assert_eq!(variants("Lavf/59").await, all[..1]);
        cluster.kill(3);
        sleep(seconds(8)).await;
        assert_eq!(variants("Mozilla/5.0").await, all[..2]);
        assert_eq!(
            gateways.of(1).get("/api/gateways").await.unwrap(),
            br#"{"gateways":["http://gateway-2"]}"#
        );
    });
}

#[test]
fn a_token_and_a_page_of_one_gateway_go_on_working_at_another() {
    Cluster::of(2).run(9, async |cluster| {
        put_film(&cluster.client().await).await;
        let gateways = Gateways::start(cluster).await;
        let ask = async |node, target: &str, name, value: &str| {
            gateways.of(node).ask("GET", target, vec![(name, value.to_owned())]).await.unwrap()
        };
        let allowed = "access-control-allow-origin";
        let for_the_page = ask(2, "/api/status", "origin", "http://gateway-1").await;
        assert_eq!((for_the_page.status, for_the_page.header(allowed)), (200, Some("http://gateway-1")));
        assert_eq!(ask(2, "/media/film", "origin", "null").await.status, 403);

        gateways.of(1).hand_over().await;
        let open = ask(1, "/media/film", "accept", "*/*").await;
        assert_eq!(open.header("location"), Some("http://gateway-2/media/film?redirected=1"));
        let with_token = ask(1, "/media/film", "authorization", "Bearer token").await;
        let link = with_token.header("location").unwrap().strip_prefix("http://gateway-2").unwrap();
        let followed = ask(2, link, "origin", "null").await;
        assert_eq!((followed.status, followed.header(allowed)), (200, Some("*")));
    });
}
