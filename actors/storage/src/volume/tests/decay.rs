//! Bits that flip in a volume's tables.

use super::*;
use crate::volume::mount::TABLES_FILE;

const BLOCK: u64 = 4 * KIB;
const PIECES: u64 = 6;
const BLOCKS_IN_A_PIECE: u32 = 20;

/// The blocks of [`fill`] that the volume gives as they were written. It must give no other bytes.
async fn good_blocks(volume: &Volume, case: &str) -> u32 {
    let mut good = 0;
    for object in 1..=PIECES {
        let Ok(piece) = volume.piece(ObjectId(object)).await else { continue };
        for written in blocks(BLOCKS_IN_A_PIECE, BLOCK, object) {
            if let Some(found) = volume.read(&piece, written.number).await.ok().filter(Block::is_intact) {
                assert!(found == written, "{case}: block {} of object {object} is another's", written.number);
                good += 1;
            }
        }
    }
    good
}

async fn fill(volume: &Volume) {
    for object in 1..=PIECES {
        put(volume, ObjectId(object), BLOCK, &blocks(BLOCKS_IN_A_PIECE, BLOCK, object)).await.unwrap();
    }
}

#[tokio::test]
async fn a_flip_in_the_tables_is_refused_and_salvage_keeps_nearly_every_block() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(TABLES_FILE);
    fill(&open(config(folder.path())).await.unwrap()).await;
    assert_eq!(salvage(&config(folder.path())).unwrap(), None);
    let stored = std::fs::read(&path).unwrap();
    let written: Vec<usize> = (0..stored.len()).filter(|at| ![0, 0xff].contains(&stored[*at])).collect();

    let all = PIECES as u32 * BLOCKS_IN_A_PIECE;
    let mut random = SmallRng::seed_from_u64(1);
    let mut salvaged = Vec::new();
    for _ in 0..120 {
        let offset = written[random.random_range(..written.len())];
        let mut flipped = stored.clone();
        flipped[offset] ^= 1 << random.random_range(0..8);
        std::fs::write(&path, &flipped).unwrap();
        let case = format!("byte {offset}");
        match open(config(folder.path())).await {
            Ok(volume) => assert_eq!(good_blocks(&volume, &case).await, all, "{case}"),
            Err(VolumeError::Damaged { .. }) => salvaged.push(match salvage(&config(folder.path())) {
                Ok(_) => good_blocks(&open(config(folder.path())).await.unwrap(), &case).await,
                Err(error) => {
                    assert!(error.to_string().contains("--adopt-empty-disks"), "{case}: {error}");
                    0
                }
            }),
            Err(error) => panic!("{case}: {error}"),
        }
    }
    let nearly_whole = salvaged.iter().filter(|good| **good >= all - 2).count();
    assert!(salvaged.len() > 30 && 4 * nearly_whole >= 3 * salvaged.len(), "{salvaged:?}");
}

#[tokio::test]
async fn tables_of_which_nothing_can_be_read_are_not_replaced_by_empty_ones() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(TABLES_FILE);
    fill(&open(config(folder.path())).await.unwrap()).await;
    let mut stored = std::fs::read(&path).unwrap();
    let names_the_tables = |page: &&mut [u8]| page.windows(14).any(|text| text == b"stretch blocks");
    stored.chunks_mut(4096).filter(names_the_tables).for_each(|page| page[0] ^= 0x40);
    std::fs::write(&path, &stored).unwrap();
    assert!(salvage(&config(folder.path())).unwrap_err().to_string().contains("nothing can be read"));
    assert!(std::fs::read(&path).unwrap() == stored);
}

#[tokio::test]
async fn a_piece_can_be_repaired_after_a_flip_has_made_one_of_its_blocks_too_long() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(TABLES_FILE);
    fill(&open(config(folder.path())).await.unwrap()).await;
    let victim = block(3, BLOCK, 1);
    let entry = [victim.number.0.to_le_bytes(), victim.checksum.0.to_le_bytes()].concat();
    let mut stored = std::fs::read(&path).unwrap();
    let places = Vec::from_iter((0..stored.len()).filter(|place| stored[*place..].starts_with(&entry)));
    // The length follows the number and the checksum. This adds 8 KiB to it.
    places.into_iter().for_each(|place| stored[place + 9] ^= 0x20);
    std::fs::write(&path, &stored).unwrap();

    salvage(&config(folder.path())).unwrap().unwrap();
    let volume = open(config(folder.path())).await.unwrap();
    put(&volume, A, BLOCK, &[victim]).await.unwrap();
    assert_eq!(good_blocks(&volume, "repaired").await, PIECES as u32 * BLOCKS_IN_A_PIECE);
}
