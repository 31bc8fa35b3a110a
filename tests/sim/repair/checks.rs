//! Bad blocks, unequal copies and stray pieces.

use super::*;

#[test]
fn a_bad_block_is_rewritten_when_a_reader_meets_it_or_the_scrub_does() {
    Cluster::of(3).configure(|config| config.repair.scrub_every = seconds(10)).run(8, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 2 << 20);
        let data = client.put("/a", &bytes).await.file.unwrap().data;
        let read = data.layout.primary(BlockNo(1));
        let unread = data.layout.backup(BlockNo(5)).unwrap();
        cluster.volume(read.node.0, 1).corrupt(data.id, BlockNo(1)).await.unwrap();
        cluster.volume(unread.node.0, 1).corrupt(data.id, BlockNo(5)).await.unwrap();
        assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");
        sleep(seconds(3)).await;
        assert!(copy_of(&client, &data, 1, read).await.is_intact());
        assert!(!copy_of(&client, &data, 5, unread).await.is_intact());

        let status = wait_for("the scrub", async || {
            Some(repair_status(&client).await).filter(|status| status.rewritten_blocks == 2)
        })
        .await;
        assert_eq!(status.scrubbed_blocks, 16);
        assert_same(&copy_of(&client, &data, 5, unread).await.data, &bytes[5 << 18..6 << 18], "the backup");
    });
}

#[test]
fn a_bad_block_is_rewritten_when_it_is_pushed_to_a_player_or_read_ahead() {
    for read_ahead in [false, true] {
        Cluster::of(3).run(8, async |cluster| {
            let client = cluster.client().await;
            let bytes = client.put_title("/film", BitRate::mbit(1), seconds(20)).await;
            let data = client.stat(&path("/film")).await.unwrap().file.unwrap().data;
            let server = data.layout.primary(BlockNo(12));
            cluster.volume(server.node.0, 1).corrupt(data.id, BlockNo(12)).await.unwrap();
            let options = PlayOptions { read_ahead, ..PlayOptions::default() };
            let mut playback = client.play(&path("/film"), options).await.unwrap();
            let mut played = Vec::new();
            while let Some(block) = playback.next().await.unwrap() {
                played.extend(block);
            }
            assert_same(&played, &bytes, "the title");
            sleep(seconds(3)).await;
            assert!(copy_of(&client, &data, 12, server).await.is_intact());
        });
    }
}

#[test]
fn a_check_mends_what_it_can_and_names_what_it_cannot() {
    Cluster::of(2).run(9, async |cluster| {
        let client = cluster.client().await;
        let mut objects = Vec::new();
        for name in ["/d/mendable", "/d/ruined", "/d/pieceless", "/elsewhere"] {
            objects.push(client.put(name, &content(1, 1 << 20)).await.file.unwrap().data.id);
        }
        for (node, object) in [(1, 0), (1, 1), (2, 1), (1, 3)] {
            cluster.volume(node, 1).corrupt(objects[object], BlockNo(2)).await.unwrap();
        }
        cluster.volume(2, 1).erase(objects[2]).await.unwrap();
        let findings = check(&client, &path("/d"), drop).await.unwrap();
        assert_eq!((findings.files, findings.blocks, findings.rewritten_blocks), (3, 20, 1));
        let problem = &findings.problems[0];
        assert!(
            problem.path == path("/d/ruined")
                && problem.cause.starts_with("block 2 has no good copy on node-"),
            "{problem:?}"
        );

        sleep(seconds(3)).await;
        let again = check(&client, &path("/d"), drop).await.unwrap();
        assert_eq!((again.blocks, again.rewritten_blocks, again.problems), (24, 0, vec![problem.clone()]));
    });
}

#[test]
fn copies_that_a_torn_write_left_unequal_are_made_equal() {
    Cluster::of(3).run(10, async |cluster| {
        let client = cluster.client().await;
        let old = content(1, (2 << 18) + 100);
        client.put("/a", &old).await;
        let data =
            client.ask_catalog(OpenForWriting { draft: DraftId(1), path: path("/a") }).await.unwrap().data;
        let new = |block| Block::new(BlockNo(block), vec![7; 1 << 18].into());
        write_copy(&client, &data, data.layout.primary(BlockNo(0)), new(0)).await;
        write_copy(&client, &data, data.layout.backup(BlockNo(1)).unwrap(), new(1)).await;
        write_copy(&client, &data, data.layout.primary(BlockNo(2)), new(2)).await;
        wait_for("the lease to end", async || {
            (repair_status(&client).await.repaired_files == 1).then_some(())
        })
        .await;

        let expected = [&[7; 1 << 18][..], &old[1 << 18..2 << 18], &[7; 100]];
        for (block, expected) in (0..).zip(expected) {
            for server in data.layout.holders(BlockNo(block)) {
                assert_same(&copy_of(&client, &data, block, server).await.data, expected, "a copy");
            }
        }
        client.open_for_writing(&path("/a")).await.unwrap().close().await.unwrap();
    });
}

#[test]
fn a_piece_written_after_its_draft_ended_is_collected_and_one_of_a_live_draft_is_not() {
    Cluster::of(2).run(11, async |cluster| {
        let client = cluster.client().await;
        let create = |draft| {
            let block_size = BlockSize::PLAIN;
            client.ask_catalog(CreateFile {
                draft: DraftId(draft),
                path: path("/a"),
                replace: false,
                size: None,
                block_size,
                copies: None,
                striping: cadmus::protocol::Striping::Cyclic,
            })
        };
        let lapsed = create(1).await.unwrap().data;
        sleep(DraftId::LEASE + seconds(3)).await;
        let live = create(2).await.unwrap().data;
        for object in [&lapsed, &live] {
            write_copy(&client, object, ServerId::new(1, 1), Block::new(BlockNo(0), vec![1; 10].into()))
                .await;
        }
        cluster.kill(2);
        wait_for("the sweep", async || (repair_status(&client).await.collected_pieces == 1).then_some(()))
            .await;
        let left = cluster.volume(1, 1).list(None, 10).await.unwrap();
        assert_eq!(left.iter().map(|piece| piece.object).collect::<Vec<_>>(), [live.id]);
    });
}
