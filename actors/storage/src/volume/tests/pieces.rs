//! Writing, reading, replacing and listing pieces.

use futures_util::future::{join_all, try_join_all};
use futures_util::{FutureExt, poll};
use tokio::time::timeout;

use super::*;
use crate::volume::tables::{Omitted, PieceRecord};

const BLOCK: u64 = 16 * KIB;

#[tokio::test]
async fn blocks_and_labels_come_back_after_a_restart_and_unsynced_ones_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let volume = Volume::open(config(folder.path()), Workers::threads("test", 4), ID).await.unwrap();
    let written = [block(2, BLOCK, 1), block(5, BLOCK, 1), block(BlockNo::LIMIT - 1, 1_234, 1)];
    volume.open_piece(A, unit(BLOCK), ByteSize(0)).await.unwrap();
    try_join_all(written.iter().rev().map(|block| volume.write(A, block.clone()))).await.unwrap();
    assert_eq!(volume.piece(A).await.unwrap_err(), Error::MissingPiece { server: SERVER, object: A });
    assert_eq!(volume.sync_piece(A, Some(b"label".to_vec())).await, Ok(3));
    let largest = [block(0, BlockSize::MAX.size().0, 2)];
    put(&volume, B, BlockSize::MAX.size().0, &largest).await.unwrap();
    volume.open_piece(C, unit(BLOCK), ByteSize::mib(1)).await.unwrap();
    volume.write(C, block(0, BLOCK, 3)).await.unwrap();
    drop(volume);

    let volume = open(config(folder.path())).await.unwrap();
    assert_eq!(get(&volume, A).await.unwrap(), written);
    assert_eq!(get(&volume, B).await.unwrap(), largest);
    let summary =
        PieceSummary { object: A, blocks: 3, size: ByteSize(2 * BLOCK + 1_234), label: b"label".into() };
    assert_eq!(volume.list(None, 1).await.unwrap(), [summary]);
    assert_eq!(
        volume.list(Some(A), 9).await.unwrap().iter().map(|piece| piece.object).collect::<Vec<_>>(),
        [B]
    );
    assert_eq!(volume.list(Some(B), 9).await.unwrap(), []);
    assert_eq!(volume.space().used.0, 2 * BLOCK + 4 * KIB + 2 * MIB);
}

#[tokio::test]
async fn writes_in_flight_are_placed_back_to_back_in_the_order_of_the_calls() {
    let volume =
        MemoryDisk::new().mount_with(config(Path::new("memory")), Workers::threads("test", 4)).unwrap();
    volume.open_piece(A, unit(BLOCK), ByteSize(0)).await.unwrap();
    let start = volume.next_write_offset(A);
    try_join_all(blocks(25, BLOCK, 1).into_iter().map(|block| volume.write(A, block))).await.unwrap();
    assert_eq!(volume.next_write_offset(A), start + 25 * BLOCK);
    volume.sync_piece(A, None).await.unwrap();
    let offsets: Vec<_> = volume.piece(A).await.unwrap().blocks().map(|(_, at)| at.offset).collect();
    assert_eq!(offsets, (0..25).map(|index| start + index * BLOCK).collect::<Vec<_>>());
}

#[tokio::test]
async fn the_later_of_two_writes_of_a_block_stays_even_if_it_ends_first() {
    let volume = MemoryDisk::new().mount().unwrap();
    volume.open_piece(A, unit(BLOCK), ByteSize(2 * BLOCK)).await.unwrap();
    volume.faults().freeze();
    let mut earlier = Box::pin(volume.write(A, block(0, BLOCK, 1)));
    assert!(poll!(&mut earlier).is_pending());
    volume.faults().thaw();
    volume.write(A, block(0, BLOCK, 2)).await.unwrap();
    earlier.await.unwrap();
    assert_eq!(volume.sync_piece(A, None).await, Ok(1));
    assert_eq!(get(&volume, A).await.unwrap(), [block(0, BLOCK, 2)]);
    assert_eq!(volume.space().used.0, BLOCK);
}

#[tokio::test]
async fn a_write_that_outlives_its_writer_does_not_join_the_next_one() {
    let volume = MemoryDisk::new().mount().unwrap();
    volume.open_piece(A, unit(BLOCK), ByteSize(BLOCK)).await.unwrap();
    volume.faults().freeze();
    let mut straggler = Box::pin(volume.write(A, block(7, BLOCK, 1)));
    assert!(poll!(&mut straggler).is_pending());
    volume.faults().thaw();
    volume.discard_unsynced(A).await;

    volume.open_piece(A, unit(BLOCK), ByteSize(BLOCK)).await.unwrap();
    volume.write(A, block(0, BLOCK, 2)).await.unwrap();
    assert!(matches!(straggler.await, Err(Error::Invalid(_))));
    volume.sync_piece(A, None).await.unwrap();
    assert_eq!(get(&volume, A).await.unwrap(), [block(0, BLOCK, 2)]);
    assert_eq!(volume.space().used.0, BLOCK);
}

#[tokio::test]
async fn abandoned_requests_leak_no_space() {
    let volume = MemoryDisk::new().mount().unwrap();
    volume.open_piece(A, unit(BLOCK), ByteSize(4 * BLOCK)).await.unwrap();
    volume.write(A, block(0, BLOCK, 1)).await.unwrap();
    volume.faults().freeze();
    assert!(volume.write(A, block(1, BLOCK, 1)).now_or_never().is_none());
    assert!(volume.sync_piece(A, None).now_or_never().is_none());
    assert_eq!(volume.space().used, ByteSize(0));
}

#[tokio::test]
async fn bad_requests_are_refused_by_cause_and_change_nothing() {
    let volume = MemoryDisk::new().mount().unwrap();
    let stored = blocks(2, BLOCK, 1);
    put(&volume, A, BLOCK, &stored).await.unwrap();
    let refusal = |outcome: Result<()>| outcome.unwrap_err().to_string().replace(&A.to_string(), "A");

    assert_eq!(refusal(volume.write(A, block(0, 9, 2)).await), "A is not open for writing on node-1/disk-1");
    assert_eq!(
        refusal(volume.open_piece(A, unit(4 * KIB), ByteSize(0)).await),
        "A has blocks of 16384 bytes, not 4096"
    );
    volume.open_piece(A, unit(BLOCK), ByteSize(0)).await.unwrap();
    assert_eq!(
        refusal(volume.write(A, block(0, BLOCK + 1, 2)).await),
        "block 0 of A has 16385 bytes, not 1 to 16384"
    );
    assert_eq!(refusal(volume.write(A, block(0, 0, 2)).await), "block 0 of A has 0 bytes, not 1 to 16384");
    assert_eq!(
        refusal(volume.write(A, block(BlockNo::LIMIT, 9, 2)).await),
        "an object has at most 4194304 blocks"
    );
    assert_eq!(
        refusal(volume.sync_piece(A, Some(vec![0; 65_537])).await.map(drop)),
        "a label has at most 65536 bytes"
    );
    assert_eq!(volume.open_piece(A, unit(BLOCK), ByteSize(u64::MAX)).await, Err(Error::DiskFull(SERVER)));
    assert_eq!(volume.sync_piece(A, None).await, Ok(2));

    let piece = volume.piece(A).await.unwrap();
    let missing = Err(Error::MissingPiece { server: SERVER, object: A });
    assert_eq!(volume.read(&piece, BlockNo(2)).await, missing);
    assert_eq!(MemoryDisk::new().mount().unwrap().read(&piece, BlockNo(0)).await, missing);
    assert_eq!(volume.erase(B).await, Ok(()));
    assert_eq!(read_all(&volume, &piece).await.unwrap(), stored);
    assert_eq!(volume.space().used.0, 2 * BLOCK);
}

/// Invariant 5.
#[tokio::test]
async fn a_held_piece_outlives_any_number_of_rewrites_and_its_erasure() {
    let volume = MemoryDisk::new().mount().unwrap();
    let original = blocks(2, BLOCK, 1);
    put(&volume, A, BLOCK, &original).await.unwrap();
    let first = volume.piece(A).await.unwrap();
    assert!(Arc::ptr_eq(&first, &volume.piece(A).await.unwrap()));

    put(&volume, A, BLOCK, &[block(0, BLOCK, 2)]).await.unwrap();
    let second = volume.piece(A).await.unwrap();
    assert_eq!(read_all(&volume, &second).await.unwrap(), [block(0, BLOCK, 2), block(1, BLOCK, 1)]);
    // This replaces a block that the first version shares with the second.
    put(&volume, A, BLOCK, &[block(1, BLOCK, 3)]).await.unwrap();
    drop(second);
    volume.erase(A).await.unwrap();
    assert!(volume.piece(A).await.is_err());
    for filler in 10..18 {
        put(&volume, ObjectId(filler), BLOCK, &blocks(1, BLOCK, filler)).await.unwrap();
    }

    assert_eq!(read_all(&volume, &first).await.unwrap(), original);
    drop(first);
    assert_eq!(volume.space().used.0, 8 * BLOCK);
}

#[tokio::test]
async fn corruption_shows_in_the_checksum_and_a_rewrite_mends_it() {
    let folder = tempfile::tempdir().unwrap();
    let volume = open(config(folder.path())).await.unwrap();
    let stored = [block(0, BLOCK, 1), block(1, 10, 1)];
    put(&volume, A, BLOCK, &stored).await.unwrap();
    volume.corrupt(A, BlockNo(1)).await.unwrap();
    assert_eq!(
        get(&volume, A).await.unwrap().iter().map(Block::is_intact).collect::<Vec<_>>(),
        [true, false]
    );
    put(&volume, A, BLOCK, &stored[1..]).await.unwrap();
    assert_eq!(get(&volume, A).await.unwrap(), stored);
}

#[tokio::test]
async fn stuck_syncs_hold_up_no_read_lookup_or_write() {
    for stalls_tables in [false, true] {
        let disk = MemoryDisk::new();
        let volume = disk.mount_with(config(Path::new("memory")), Workers::threads("test", 4)).unwrap();
        let stored = blocks(3, BLOCK, 1);
        put(&volume, A, BLOCK, &stored).await.unwrap();

        let (has_begun, release) = if stalls_tables { &disk.tables } else { &disk.data }.stall_next_sync();
        let writer = volume.clone();
        // More syncs than there are threads. Spawning also shows that the futures are `Send`.
        let syncs = tokio::spawn(async move {
            let one = blocks(1, BLOCK, 2);
            join_all((10..18).map(|object| put(&writer, ObjectId(object), BLOCK, &one))).await
        });
        timeout(Duration::from_secs(60), has_begun).await.unwrap().unwrap();
        let meanwhile = async {
            volume.open_piece(B, unit(BLOCK), ByteSize::mib(1)).await?;
            volume.write(B, block(0, BLOCK, 3)).await?;
            get(&volume, A).await
        };
        assert_eq!(timeout(Duration::from_secs(60), meanwhile).await.unwrap().unwrap(), stored);
        assert!(!syncs.is_finished());
        drop(release);
        assert_eq!(syncs.await.unwrap(), vec![Ok(1); 8]);
    }
}

#[tokio::test]
async fn a_hundred_thousand_pieces_and_a_long_one_cost_few_bytes_each() {
    let disk = MemoryDisk::new();
    let sample = block(0, 4 * KIB, 0);
    let record = |first_page: u64, count: u32| {
        let entry = |number| {
            let block = Block { number: BlockNo(number), ..sample.clone() };
            BlockEntry::new(&block, (first_page + u64::from(number)) * 4 * KIB)
        };
        let omitted = Omitted::default();
        let entries = (0..count).map(entry).collect();
        PieceRecord { block_size: unit(4 * KIB), label: vec![7; 100], omitted, entries }
    };
    let mut records = vec![record(1, 7_200)];
    records.extend((0..99_999).map(|index| record(7_201 + index * 4, 4)));
    let rows = (0..).map(ObjectId).zip(records.iter().map(Some));
    disk.mount().unwrap().store().tables.store(rows).unwrap();

    let disk = disk.after_power_cut(Loss::All);
    let volume = disk.mount().unwrap();
    assert_eq!(volume.space().used.0, (7_200 + 99_999 * 4) * 4 * KIB);
    // A debug build of redb reads all of itself when it opens, so the scan is repeated to be measured.
    let opened = disk.tables.bytes_read();
    volume.store().tables.extents().unwrap();
    let scanned = disk.tables.bytes_read();
    let piece = volume.piece(ObjectId(0)).await.unwrap();
    let to_scan = scanned - opened;
    let to_load = disk.tables.bytes_read() - scanned;
    assert!(to_scan < 100_000 * 64 && to_load < 7_200 * 32, "{to_scan} and {to_load} bytes");
    assert_eq!(piece.locate(BlockNo(7_199)).unwrap().offset, 7_200 * 4 * KIB);
    assert_eq!(size_of_val(&*piece.entries), 7_200 * 16);
}

#[tokio::test]
async fn a_piece_of_several_stretches_is_added_to_and_rewritten_anywhere() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    let mut expected = BTreeMap::new();
    let even = (1..=2_100).map(|half| 2 * half).collect();
    let rounds = [even, vec![4_200, 4_201], vec![2_001, 2_002], vec![0], vec![], (4_202..5_200).collect()];
    for (seed, numbers) in (1..).zip(rounds) {
        let written = Vec::from_iter(numbers.iter().map(|number| block(*number, 10 * seed, seed)));
        expected.extend(written.iter().map(|block| (block.number, block.clone())));
        assert_eq!(put(&volume, A, 4 * KIB, &written).await, Ok(expected.len() as u32));
    }
    for volume in [volume, disk.after_power_cut(Loss::All).mount().unwrap()] {
        for number in [0, 2_000, 2_001, 2_002, 4_200, 5_199].map(BlockNo) {
            let around = volume.piece_around(A, number).await.unwrap();
            assert_eq!(volume.read(&around, number).await.unwrap(), expected[&number]);
        }
        assert!(get(&volume, A).await.unwrap().iter().eq(expected.values()));
        assert_eq!(volume.list(None, 1).await.unwrap()[0].size, expected.values().map(Block::size).sum());
        assert_eq!(volume.space().used.0, expected.len() as u64 * 4 * KIB);
        volume.erase(A).await.unwrap();
        assert_eq!((volume.space().used.0, volume.store().tables.extents().unwrap()), (0, vec![]));
    }
}

#[tokio::test]
async fn a_sync_and_a_read_at_the_end_of_a_day_touch_about_as_much_of_the_tables_as_after_ten_minutes() {
    let cost_after = async |seconds: u32| {
        let disk = MemoryDisk::new();
        let sample = block(0, 4 * KIB, 0);
        let volume = disk.mount().unwrap();
        let count = 2 * seconds;
        // The blocks are never read, so they can lie beyond the end of the data.
        let entry = |number| {
            BlockEntry::new(
                &Block { number: BlockNo(number), ..sample.clone() },
                (1 << 40) + u64::from(number) * 8 * KIB,
            )
        };
        let omitted = Omitted::default();
        let entries = (0..count).map(entry).collect();
        let record = PieceRecord { block_size: unit(4 * KIB), label: Vec::new(), omitted, entries };
        volume.store().tables.store([(A, Some(&record))]).unwrap();

        let touched = || disk.tables.bytes_read() + disk.tables.bytes_written();
        let before = touched();
        volume.open_piece(A, unit(4 * KIB), ByteSize(0)).await.unwrap();
        for number in count..count + 10 {
            volume.write(A, block(number, 4 * KIB, 1)).await.unwrap();
            assert_eq!(volume.sync_open_piece(A, Vec::new()).await, Ok(number + 1));
            let around = volume.piece_around(A, BlockNo(number)).await.unwrap();
            assert_eq!(volume.read(&around, BlockNo(number)).await.unwrap(), block(number, 4 * KIB, 1));
        }
        touched() - before
    };
    let early = cost_after(600).await;
    let late = cost_after(86_400).await;
    assert!(late < 2 * early, "{early} and {late} bytes");
}
