//! Tracks which servers still take part in a write, and whether every block still has a copy.

use std::collections::BTreeMap;

use cadmus_protocol::{BlockNo, ByteSize, Error, Health, Result, ServerId, StripedObject};

/// What the loss of a server does to a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OnLoss {
    /// The server is listed as missing, so long as every block keeps a copy.
    Degrade,
    /// The write fails.
    Fail,
}

/// What one server holds of an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PieceSize {
    pub(super) blocks: u32,
    pub(super) size: ByteSize,
}

/// What each server holds of `blocks` of `object`, backups included.
pub(super) fn piece_sizes(
    object: &StripedObject,
    blocks: impl Iterator<Item = u32>,
) -> BTreeMap<ServerId, PieceSize> {
    let mut piece_sizes = BTreeMap::<ServerId, PieceSize>::new();
    for block in blocks.map(BlockNo) {
        for server in object.layout.holders(block) {
            let piece = piece_sizes.entry(server).or_default();
            piece.blocks += 1;
            piece.size += object.size_of(block);
        }
    }
    piece_sizes
}

#[derive(Clone, Debug)]
pub(super) struct WriteTargets {
    /// The object as far as it is known, with the servers that were lost among its missing ones.
    object: StripedObject,
    servers: Vec<ServerId>,
    on_loss: OnLoss,
    losses: Vec<String>,
}

impl WriteTargets {
    pub(super) fn new(object: StripedObject, servers: Vec<ServerId>, on_loss: OnLoss) -> Self {
        Self { object, servers, on_loss, losses: Vec::new() }
    }

    pub(super) fn object(&self) -> &StripedObject {
        &self.object
    }

    /// The servers that still take part.
    pub(super) fn servers(&self) -> &[ServerId] {
        &self.servers
    }

    /// The servers to which `block` is sent. An object of unknown size grows to include it.
    pub(super) fn place(&mut self, block: BlockNo, size: ByteSize) -> Result<Vec<ServerId>> {
        if block.0 >= BlockNo::LIMIT {
            return Err(too_many_blocks());
        }
        let end = ByteSize(u64::from(block.0) * self.object.block_size.size().0) + size;
        self.object.size = self.object.size.max(end);
        let holders: Vec<_> =
            self.object.layout.holders(block).filter(|at| self.servers.contains(at)).collect();
        if holders.is_empty() && self.on_loss == OnLoss::Degrade {
            return Err(self.too_few_servers());
        }
        Ok(holders)
    }

    /// Removes `server`, which failed with `cause`, from the write. An error means that the whole write fails.
    pub(super) fn lose(&mut self, server: ServerId, cause: Error) -> Result<()> {
        if !self.servers.contains(&server) {
            return Ok(());
        }
        // Leaving out a full disk would quietly store fewer copies than were asked for.
        if self.on_loss == OnLoss::Fail || matches!(cause, Error::DiskFull(_) | Error::Forbidden { .. }) {
            return Err(cause);
        }
        self.servers.retain(|other| *other != server);
        self.object.missing.push(server);
        self.losses.push(cause.to_string());
        if self.servers.is_empty() || self.object.health(|_| true) == Health::Unavailable {
            return Err(self.too_few_servers());
        }
        Ok(())
    }

    fn too_few_servers(&self) -> Error {
        let from_the_start = &self.object.missing[..self.object.missing.len() - self.losses.len()];
        let down = from_the_start.iter().map(|server| format!("{server} is down"));
        let causes: Vec<String> = down.chain(self.losses.iter().cloned()).collect();
        Error::Unavailable(format!("some blocks would have no copy: {}", causes.join(", and ")))
    }
}

pub(super) fn too_many_blocks() -> Error {
    Error::Invalid(format!("a file has at most {} blocks", BlockNo::LIMIT))
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{BlockSize, Layout, ObjectId};

    use super::*;

    const BLOCK: u64 = 256 << 10;

    fn server(node: u32) -> ServerId {
        ServerId::new(node, 1)
    }

    /// Four servers, each with its backups on the next.
    fn targets(size: u64, on_loss: OnLoss) -> WriteTargets {
        let servers: Vec<_> = (1..=4).map(server).collect();
        let object = StripedObject {
            id: ObjectId(1),
            size: ByteSize(size),
            block_size: BlockSize::PLAIN,
            layout: Layout::declustered(servers.clone(), 1, 1).unwrap(),
            missing: Vec::new(),
        };
        WriteTargets::new(object, servers, on_loss)
    }

    fn lose(targets: &mut WriteTargets, node: u32) -> Result<()> {
        targets.lose(server(node), Error::Unavailable(format!("node {node} broke")))
    }

    #[test]
    fn shares_count_backups_and_the_short_last_block() {
        let targets = targets(2 * BLOCK + 10, OnLoss::Degrade);
        let piece_sizes = piece_sizes(targets.object(), 0..3);
        let figures: Vec<_> = piece_sizes.values().map(|piece| (piece.blocks, piece.size.0)).collect();
        assert_eq!(figures, [(1, BLOCK), (2, 2 * BLOCK), (2, BLOCK + 10), (1, 10)]);
    }

    #[test]
    fn a_write_goes_on_until_some_block_would_have_no_copy() {
        let mut targets = targets(100 * BLOCK, OnLoss::Degrade);
        assert_eq!(
            (lose(&mut targets, 1), lose(&mut targets, 3), lose(&mut targets, 1)),
            (Ok(()), Ok(()), Ok(()))
        );
        assert_eq!(targets.object().missing, [server(1), server(3)]);
        assert_eq!(targets.place(BlockNo(0), ByteSize(BLOCK)), Ok(vec![server(2)]));
        assert!(lose(&mut targets, 2).unwrap_err().to_string().contains("node 3 broke, and node 2 broke"));
    }

    #[test]
    fn an_object_of_unknown_size_fails_when_it_grows_onto_lost_servers() {
        let mut targets = targets(0, OnLoss::Degrade);
        assert_eq!((lose(&mut targets, 2), lose(&mut targets, 3)), (Ok(()), Ok(())));
        assert_eq!(targets.place(BlockNo(0), ByteSize(BLOCK)), Ok(vec![server(1)]));
        assert!(targets.place(BlockNo(1), ByteSize(BLOCK)).is_err());
    }

    #[test]
    fn a_full_disk_ends_any_write_and_any_loss_ends_a_strict_one() {
        let full = Error::DiskFull(server(1));
        assert_eq!(targets(BLOCK, OnLoss::Degrade).lose(server(1), full.clone()), Err(full));
        assert!(lose(&mut targets(BLOCK, OnLoss::Fail), 4).is_err());
    }
}
