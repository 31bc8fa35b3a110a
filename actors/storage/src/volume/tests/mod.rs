//! Tests of whole volumes. `docs/storage-format.md` lists the invariants that they name.

mod allocation;
mod calibration;
mod crashes;
mod decay;
mod emulation;
mod identity;
mod memory;
mod pieces;
mod space;
mod zones;

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::memory::{Loss, MemoryDisk, Trouble};
use super::*;

const SERVER: ServerId = ServerId::new(1, 1);
const CLUSTER: u64 = 77;
const ID: VolumeId = VolumeId(0xabc);
const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const A: ObjectId = ObjectId(1);
const B: ObjectId = ObjectId(2);
const C: ObjectId = ObjectId(3);

/// Each piece's label and blocks.
type Contents = BTreeMap<ObjectId, (Vec<u8>, BTreeMap<BlockNo, Block>)>;

fn config(path: &Path) -> VolumeConfig {
    VolumeConfig::new(SERVER, CLUSTER, path)
}

async fn open(config: VolumeConfig) -> Result<Volume, VolumeError> {
    Volume::open(config, Workers::inline(), ID).await
}

fn unit(bytes: u64) -> BlockSize {
    ByteSize(bytes).try_into().unwrap()
}

/// A block whose bytes differ for each number and `seed`.
fn block(number: u32, size: u64, seed: u64) -> Block {
    let mut pattern = [0_u8; 251];
    SmallRng::seed_from_u64(seed << 32 | u64::from(number)).fill(&mut pattern[..]);
    let data = Bytes::from(pattern.repeat(size as usize / 251 + 1)).slice(..size as usize);
    Block::new(BlockNo(number), data)
}

fn blocks(count: u32, size: u64, seed: u64) -> Vec<Block> {
    (0..count).map(|number| block(number, size, seed)).collect()
}

/// Stores `blocks` as a writer would that knows their size.
async fn put(volume: &Volume, object: ObjectId, block_size: u64, blocks: &[Block]) -> Result<u32> {
    volume.open_piece(object, unit(block_size), blocks.iter().map(Block::size).sum()).await?;
    for block in blocks {
        volume.write(object, block.clone()).await?;
    }
    volume.sync_piece(object, None).await
}

async fn read_all(volume: &Volume, piece: &Arc<Piece>) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for (number, _) in piece.blocks() {
        blocks.push(volume.read(piece, number).await?);
    }
    Ok(blocks)
}

async fn get(volume: &Volume, object: ObjectId) -> Result<Vec<Block>> {
    read_all(volume, &volume.piece(object).await?).await
}

async fn contents(volume: &Volume) -> Result<Contents> {
    let mut contents = Contents::new();
    for summary in volume.list(None, usize::MAX).await? {
        let blocks = get(volume, summary.object).await?.into_iter().map(|block| (block.number, block));
        contents.insert(summary.object, (summary.label, blocks.collect()));
    }
    Ok(contents)
}
