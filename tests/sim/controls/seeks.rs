//! Seeks and changes of speed in stored bytes, and controls that are cancelled.

use super::*;

#[test]
fn stored_bytes_come_at_the_speed_that_is_set_and_none_is_lost_at_the_change() {
    Cluster::of(2).run(12, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(200), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        let mut bytes = Vec::new();
        for (speed, blocks) in [("4", 40), ("0.5", 5), ("1", 10)] {
            playback.set_speed(speed.parse().unwrap()).await.unwrap();
            let mut read_for = async |time| {
                let until = Instant::now() + time;
                let before = bytes.len();
                while let Ok(part) = tokio::time::timeout_at(until, playback.next()).await {
                    bytes.extend(part.unwrap().unwrap());
                }
                (bytes.len() - before) / (16 << 10)
            };
            // The lead comes first.
            read_for(Duration::from_millis(10_500)).await;
            assert_eq!(read_for(seconds(10)).await, blocks, "at {speed}");
        }
        assert_same(&bytes, &title.bytes[..bytes.len()], "the stored bytes");
        assert_eq!(playback.report().late_blocks, 0);
    });
}

#[test]
fn a_seek_that_is_cancelled_at_any_moment_gives_the_bytes_at_the_position() {
    Cluster::of(3).run(6, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(90), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        let mut cancelled = 0;
        for round in 0..40 {
            let before = playback.position();
            let wanted = cluster.world.random() % title.bytes.len() as u64;
            cancelled +=
                u32::from(timeout(Duration::from_millis(round / 2), playback.seek(wanted)).await.is_err());
            let offset = playback.position();
            // Only a seek that had to wait for the one before it may not have been sent.
            assert!(offset == wanted || (offset == before && round % 3 == 1));
            if round % 3 > 0 {
                let part = playback.next().await.unwrap().unwrap();
                assert_same(&part, &title.bytes[offset as usize..][..part.len()], "the stored bytes");
            }
        }
        assert!((1..40).contains(&cancelled), "{cancelled}");
        assert_eq!(title.watch(playback).await.unwrap().report.late_blocks, 0);
    });
}

#[test]
fn a_reader_that_has_drained_its_buffer_and_seeks_to_where_it_is_gets_data_at_once() {
    Cluster::of(1).run(3, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(90), Copies::One).await;
        let mut playback = title.play(&client).await.unwrap();
        for _ in 0..5 {
            while timeout(Duration::from_millis(150), playback.next()).await.is_ok() {}
            let asked = Instant::now();
            let offset = playback.position();
            playback.seek(offset).await.unwrap();
            let part = playback.next().await.unwrap().unwrap();
            assert!(asked.elapsed() <= Duration::from_millis(200), "{:?}", asked.elapsed());
            assert_same(&part, &title.bytes[offset as usize..][..part.len()], "the stored bytes");
        }
    });
}

#[test]
fn a_pause_a_resume_or_a_stop_that_is_cancelled_once_sent_takes_effect() {
    Cluster::of(2).run(9, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 60, false).await;
        let mut player = film.player(&client, 0, play("1")).await.unwrap();
        let mut stream = Vec::new();
        watch(&mut player, &mut stream, seconds(3)).await;
        assert!(player.pause().now_or_never().is_none());
        sleep(Duration::from_millis(100)).await;
        let sent = sent_blocks(cluster, &client).await;
        sleep(seconds(4)).await;
        assert_eq!(sent_blocks(cluster, &client).await, sent);

        assert!(player.resume().now_or_never().is_none());
        watch(&mut player, &mut stream, seconds(3)).await;
        assert!(player.position() > seconds(5));
        assert!(player.stop().now_or_never().is_none());
        sleep(Duration::from_millis(100)).await;
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn a_speed_that_is_set_at_the_end_holds_after_a_seek_back() {
    Cluster::of(1).run(13, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(40), Copies::One).await;
        let mut playback = title.play(&client).await.unwrap();
        playback.seek(u64::MAX).await.unwrap();
        playback.set_speed("4".parse().unwrap()).await.unwrap();
        playback.seek(0).await.unwrap();
        let began = Instant::now();
        title.watch(playback).await.unwrap();
        assert!(began.elapsed() <= seconds(40) / 4, "{:?}", began.elapsed());
    });
}
