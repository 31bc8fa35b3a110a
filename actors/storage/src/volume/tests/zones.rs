//! Pieces whose blocks go round a volume's logical zones.

use super::*;

const BLOCK: u64 = 64 * KIB;
/// The blocks that fit in each of four zones.
const ROOM: u32 = 16;

async fn four_zones(folder: &Path) -> Volume {
    let zones = LogicalZones(4.try_into().unwrap());
    let capacity = Some(ByteSize(4 * MIB));
    open(VolumeConfig { zones, capacity, ..config(folder) }).await.unwrap()
}

#[tokio::test]
async fn each_block_lies_in_the_zone_after_that_of_the_one_before() {
    let folder = tempfile::tempdir().unwrap();
    let volume = four_zones(folder.path()).await;
    for object in [A, B] {
        put(&volume, object, BLOCK, &blocks(22, BLOCK, object.0)).await.unwrap();
        let piece = volume.piece(object).await.unwrap();
        let zones: Vec<u64> = piece.blocks().map(|(_, location)| location.offset / MIB).collect();
        assert!(zones.windows(2).all(|pair| pair[1] == (pair[0] + 1) % 4), "{zones:?}");
    }
    assert_eq!(volume.space().used, ByteSize(44 * BLOCK));
    drop(volume);
    assert_eq!(get(&four_zones(folder.path()).await, A).await.unwrap(), blocks(22, BLOCK, A.0));
}

#[tokio::test]
async fn blocks_whose_zone_is_full_go_elsewhere() {
    let folder = tempfile::tempdir().unwrap();
    let volume = four_zones(folder.path()).await;
    let all_in_one_zone: Vec<Block> = (0..3 * ROOM).map(|index| block(4 * index, BLOCK, 1)).collect();
    put(&volume, A, BLOCK, &all_in_one_zone).await.unwrap();
    assert_eq!(get(&volume, A).await.unwrap(), all_in_one_zone);
    assert!(matches!(put(&volume, B, BLOCK, &blocks(2 * ROOM, BLOCK, 2)).await, Err(Error::DiskFull(_))));
    volume.erase(A).await.unwrap();
    assert_eq!(volume.space().used, ByteSize(0));
}
