//! How much room a volume takes, and what happens when there is none.

use std::os::unix::fs::MetadataExt;

use super::*;
use crate::volume::medium::Medium;

const BLOCK: u64 = 64 * KIB;

/// What `du` reports.
fn disk_usage(folder: &Path) -> u64 {
    folder.read_dir().unwrap().map(|file| file.unwrap().metadata().unwrap().blocks() * 512).sum()
}

#[tokio::test]
async fn a_small_library_takes_little_more_than_its_size_and_erasing_gives_that_back() {
    let folder = tempfile::tempdir().unwrap();
    let volume = open(config(folder.path())).await.unwrap();
    assert!(disk_usage(folder.path()) < MIB / 4, "{}", disk_usage(folder.path()));
    for object in [A, B, C] {
        put(&volume, object, BLOCK, &blocks(48, BLOCK, object.0)).await.unwrap();
    }
    assert!(disk_usage(folder.path()) < 9 * MIB * 11 / 10, "{}", disk_usage(folder.path()));
    for object in [A, B, C] {
        volume.erase(object).await.unwrap();
    }
    assert_eq!(volume.space().used, ByteSize(0));
    assert!(disk_usage(folder.path()) < MIB * 3 / 4, "{}", disk_usage(folder.path()));
}

#[tokio::test]
async fn erased_space_is_reused_before_the_file_grows() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    for object in (0..5).map(ObjectId) {
        put(&volume, object, BLOCK, &blocks(16, BLOCK, object.0)).await.unwrap();
    }
    let length = disk.data.length().unwrap();
    volume.erase(ObjectId(1)).await.unwrap();
    volume.erase(ObjectId(3)).await.unwrap();
    let spread = blocks(32, BLOCK, 9);
    put(&volume, ObjectId(9), BLOCK, &spread).await.unwrap();
    assert_eq!(disk.data.length().unwrap(), length);
    assert_eq!(get(&volume, ObjectId(9)).await.unwrap(), spread);
    assert_eq!(get(&volume, ObjectId(2)).await.unwrap(), blocks(16, BLOCK, 2));
}

#[tokio::test]
async fn what_was_set_aside_is_trimmed_at_the_sync() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    for _ in 0..2 {
        volume.open_piece(A, unit(BLOCK), ByteSize::mib(8)).await.unwrap();
    }
    assert_eq!(volume.space().used, ByteSize::mib(8));
    volume.write(A, block(0, BLOCK, 1)).await.unwrap();
    volume.write(A, block(1, 4_097, 1)).await.unwrap();
    volume.sync_piece(A, None).await.unwrap();
    assert_eq!(volume.space().used.0, BLOCK + 8 * KIB);
    assert!(disk.data.length().unwrap() < MIB);
}

#[tokio::test]
async fn pieces_of_unknown_length_that_grow_side_by_side_stay_in_long_runs() {
    let volume = MemoryDisk::new().mount().unwrap();
    for object in [A, B] {
        volume.open_piece(object, unit(4 * KIB), ByteSize(0)).await.unwrap();
    }
    for block in blocks(1_000, 4 * KIB, 1) {
        volume.write(A, block.clone()).await.unwrap();
        volume.write(B, block).await.unwrap();
    }
    volume.sync_piece(A, None).await.unwrap();
    let runs = coalesce(volume.piece(A).await.unwrap().blocks().map(|(_, at)| at.extent()));
    assert!(runs.len() < 25, "{} runs", runs.len());
}

/// Fills a volume that has room for exactly sixteen blocks.
async fn check_full_at_sixteen_blocks(volume: &Volume) {
    let full = Error::DiskFull(SERVER);
    assert_eq!(volume.open_piece(A, unit(BLOCK), ByteSize(16 * BLOCK + 1)).await, Err(full.clone()));
    assert_eq!(volume.space(), Space { used: ByteSize(0), free: ByteSize(16 * BLOCK) });
    assert!(matches!(volume.write(A, block(0, BLOCK, 1)).await, Err(Error::Invalid(_))));

    put(volume, A, BLOCK, &blocks(6, BLOCK, 1)).await.unwrap();
    volume.open_piece(B, unit(BLOCK), ByteSize(0)).await.unwrap();
    for block in blocks(10, BLOCK, 2) {
        volume.write(B, block).await.unwrap();
    }
    assert_eq!(volume.write(B, block(10, 1, 2)).await, Err(full));
    assert_eq!(volume.sync_piece(B, None).await, Ok(10));
    assert_eq!(volume.space(), Space { used: ByteSize(16 * BLOCK), free: ByteSize(0) });

    volume.erase(A).await.unwrap();
    put(volume, C, BLOCK, &blocks(6, BLOCK, 3)).await.unwrap();
    assert_eq!(get(volume, B).await.unwrap(), blocks(10, BLOCK, 2));
}

#[tokio::test]
async fn a_configured_capacity_can_be_filled_exactly() {
    let folder = tempfile::tempdir().unwrap();
    let limited = VolumeConfig { capacity: Some(ByteSize(16 * BLOCK)), ..config(folder.path()) };
    check_full_at_sixteen_blocks(&open(limited).await.unwrap()).await;
}

#[tokio::test]
async fn a_file_system_that_others_have_filled_is_noticed_when_a_piece_is_opened() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    disk.data.set_largest(4 * KIB + 16 * BLOCK);
    check_full_at_sixteen_blocks(&volume).await;
}

#[tokio::test]
async fn a_block_device_is_filled_to_its_end_and_never_resized() {
    let disk = MemoryDisk::device(vec![0; (4 * KIB + 16 * BLOCK + 512) as usize]);
    check_full_at_sixteen_blocks(&disk.mount().unwrap()).await;
    let restarted = disk.after_power_cut(Loss::All).mount().unwrap();
    assert_eq!(get(&restarted, C).await.unwrap(), blocks(6, BLOCK, 3));
}

#[tokio::test]
async fn tables_that_cannot_grow_make_the_disk_full_until_there_is_room() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    disk.tables.set_largest(disk.tables.length().unwrap());
    let labelled = async |object| {
        volume.open_piece(ObjectId(object), unit(BLOCK), ByteSize(0)).await?;
        volume.write(ObjectId(object), block(0, 9, object)).await?;
        volume.sync_piece(ObjectId(object), Some(vec![1; 60_000])).await
    };
    let mut stored = 0;
    let error = loop {
        match labelled(stored).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error, Error::DiskFull(SERVER));
    assert_eq!(contents(&volume).await.unwrap().len() as u64, stored);
    disk.tables.set_largest(u64::MAX);
    assert_eq!(labelled(stored).await, Ok(1));
    assert_eq!(volume.space().used.0, (stored + 1) * 4 * KIB);
}
