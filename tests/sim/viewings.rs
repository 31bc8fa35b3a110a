//! How a gateway admits stored, live and controlled viewings, and when it frees them.

use std::time::Duration;

use cadmus_media::synthetic;
use tokio::time::sleep;

use crate::controls::{Film, GROUP};
use crate::crowd::{nothing_is_reserved, seconds};
use crate::gateway::{Gateway, segments};
use crate::harness::{Cluster, Visitor};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK, RATE};

async fn streams(client: &Visitor) -> usize {
    client.status().await.unwrap().streams()
}

#[test]
fn a_player_that_reloads_a_media_playlist_with_no_id_keeps_one_reservation() {
    Cluster::of(2).run(1, async |cluster| {
        let client = cluster.client().await;
        let gateway = Gateway::start(cluster, 1);
        client.put("/film", &synthetic::mp4(&synthetic::steady(RATE, seconds(60)), 1)).await;
        let _camera = Camera::start(&client, PEAK, Writer::new().play(0, 60).bytes, seconds(60)).await;
        sleep(seconds(10)).await;
        for path in ["/film", NAME] {
            let before = streams(&client).await;
            for reload in 0..9 {
                let playlist = gateway.playlist(path, "main.m3u8").await.unwrap();
                gateway.get(&format!("/hls{path}/{}", segments(&playlist)[reload / 3].1)).await.unwrap();
                assert_eq!(streams(&client).await, before + 1, "{path}");
            }
            gateway.seen_by(1).playlist(path, "main.m3u8").await.unwrap();
            gateway.playlist(path, "master.m3u8").await.unwrap();
            gateway.playlist(path, "master.m3u8").await.unwrap();
            assert_eq!(streams(&client).await, before + 4, "{path}");
            sleep(seconds(22)).await;
            assert_eq!(streams(&client).await, 1, "only the recording is left");
        }
    });
}

#[test]
fn a_controlled_stream_keeps_its_name_through_a_long_pause_and_frees_it_at_a_hang_up() {
    Cluster::of(2).run(2, async |cluster| {
        let client = cluster.client().await;
        let gateway = Gateway::start(cluster, 1);
        let film = Film::put(&client, "/film", 20, false).await;
        let open = || gateway.open("GET", "/media/film?control=sofa");
        let control = async |word| gateway.open("POST", &format!("/media/film?control=sofa&do={word}")).await;

        let body = open().await.unwrap();
        assert!(open().await.err().unwrap().starts_with("409"));
        let pause = async {
            control("pause").await.unwrap();
            sleep(seconds(300)).await;
            control("resume").await.unwrap();
        };
        let stream = tokio::join!(biased; body.bytes(), pause).0.unwrap();
        assert_eq!(film.numbers(&stream), Vec::from_iter(0..20 * GROUP));

        drop(open().await.unwrap());
        sleep(seconds(1)).await;
        assert!(control("pause").await.err().unwrap().starts_with("404"));
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn a_recording_whose_first_blocks_wait_for_a_frozen_node_is_not_taken_for_one_without_segments() {
    for wait in [0, 200, 400, 600, 800] {
        Cluster::of(4).run(3, async |cluster| {
            let client = cluster.client().await;
            let gateway = Gateway::start(cluster, 1);
            sleep(Duration::from_millis(wait)).await;
            let _camera = Camera::start(&client, PEAK, Writer::new().play(0, 20).bytes, seconds(10)).await;
            cluster.freeze(4);
            gateway.playlist(NAME, "master.m3u8").await.unwrap();
        });
    }
}
