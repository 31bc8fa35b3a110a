//! Fast forward and rewind.

use super::*;

#[test]
fn a_scan_shows_key_frames_at_their_times_for_no_more_blocks_than_normal_play() {
    Cluster::of(4).run(3, async |cluster| {
        let client = cluster.client().await;
        let mut counts = Vec::new();
        for (name, key_frames) in [("/plain", false), ("/companion", true)] {
            let film = Film::put(&client, name, 240, key_frames).await;
            for (start, velocity) in [(0, "8"), (239, "-8")] {
                let sent = sent_blocks(cluster, &client).await;
                let began = Instant::now();
                let stream = rest_of(&mut film.player(&client, start, scan(velocity)).await.unwrap()).await;
                assert!((seconds(26)..seconds(31)).contains(&began.elapsed()), "{:?}", began.elapsed());
                // Normal play reads an eighth of the film in that time, and a first frame may lie in two blocks.
                let normal = u64::from(film.entry.file.as_ref().unwrap().data.block_count()) / 8;
                assert!(sent_blocks(cluster, &client).await - sent <= normal + 2);

                let numbers = film.numbers(&stream);
                assert_eq!(numbers[0], start as usize * GROUP);
                assert!(numbers.iter().all(|number| number % GROUP == 0));
                for (number, (shown, _)) in numbers.iter().zip(samples(&stream)) {
                    assert_eq!(shown * 8, FRAME_TIME * number.abs_diff(numbers[0]) as u32);
                }
                counts.push(numbers.len());
            }
        }
        assert!(
            counts[0].min(counts[1]) >= 20 && counts[2].min(counts[3]) > 3 * counts[0].max(counts[1]),
            "{counts:?}"
        );
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn a_rewind_that_loses_a_node_or_is_paused_shows_the_same_frames_in_time() {
    Cluster::of(4).run(4, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 120, true).await;
        let undisturbed = rest_of(&mut film.player(&client, 119, scan("-3")).await.unwrap()).await;
        let mut player = film.player(&client, 119, scan("-3")).await.unwrap();
        let mut stream = Vec::new();
        watch(&mut player, &mut stream, seconds(5)).await;
        player.pause().await.unwrap();
        sleep(seconds(10)).await;
        player.resume().await.unwrap();
        cluster.kill(4);
        watch(&mut player, &mut stream, seconds(60)).await;
        assert_same(&stream, &undisturbed, "the scan");
        let report = player.report();
        assert!(report.late_blocks == 0 && report.backup_blocks > 0, "{report:?}");
    });
}
