//! One disk's store of pieces: a data file with an extent allocator, and tables that name its blocks.
//!
//! `docs/storage-format.md` gives the layout and the crash invariants.

mod allocator;
mod buffers;
mod calibrate;
mod calibrate_in_turns;
mod config;
mod data;
mod extent;
mod file_system;
mod guards;
mod hardware;
mod header;
mod location;
mod medium;
mod mount;
mod piece;
mod salvage;
mod space_map;
mod store;
mod tables;
#[cfg(test)]
mod tests;
mod unsynced;
mod zones;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, io};

use cadmus_protocol::messages::storage::PieceSummary;
use cadmus_protocol::{Block, BlockNo, BlockSize, ByteSize, Error, ObjectId, Result, ServerId, VolumeId};
use cadmus_runtime::Workers;
use tokio::sync::Mutex;

pub use self::config::{VolumeConfig, VolumeError};
use self::extent::{Extent, coalesce};
pub use self::file_system::FileSystem;
use self::location::BlockEntry;
pub use self::location::Location;
use self::mount::VolumeFiles;
pub use self::piece::Piece;
pub use self::salvage::{Salvage, salvage};
use self::space_map::{Closed, SpaceMap, check_block_size};
use self::store::Store;
pub use self::zones::LogicalZones;
use crate::disk::{Direction, DiskModel, DiskRequest, EmulatedTiming, Faults};

/// The longest label of a piece.
const LONGEST_LABEL: usize = 64 << 10;

/// How full a volume is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// What pieces take, with what is set aside for open ones and what readers of erased ones still hold.
    pub used: ByteSize,
    /// What more it can hold, as of the last time that it asked the file system.
    pub free: ByteSize,
}

/// A handle to the pieces on one disk. The volume closes when the last handle and request have gone.
///
/// Any of its futures may be dropped: the request then happens whole or not at all, and no space is lost.
#[derive(Clone)]
pub struct Volume(Arc<VolumeInner>);

struct VolumeInner {
    store: Arc<Store>,
    workers: Workers,
    model: Option<DiskModel>,
    timing: EmulatedTiming,
    changes: JobLock,
    lookups: JobLock,
    resizing: JobLock,
    /// The bytes that a calibration in turns has borrowed, which still count as free.
    borrowed: AtomicU64,
}

/// Lets one job of a kind onto the workers at a time. There are three such locks, so however slow those jobs are, a
/// fourth thread is left for blocks.
type JobLock = Arc<Mutex<()>>;

impl Volume {
    /// Opens the volume that `config` names, or makes one with the id `fresh_id` where there should be none yet.
    ///
    /// `workers` should have at least four threads.
    pub async fn open(
        config: VolumeConfig,
        workers: Workers,
        fresh_id: VolumeId,
    ) -> Result<Self, VolumeError> {
        let path = config.path.clone();
        let model = config.emulate;
        let mounted = workers.run(move || VolumeFiles::open(&config)?.mount(&config, fresh_id)).await;
        let store = mounted.map_err(|error| VolumeError::Io { path, cause: io::Error::other(error) })??;
        Ok(Self::on(store, workers, model))
    }

    fn on(store: Store, workers: Workers, model: Option<DiskModel>) -> Self {
        let store = Arc::new(store);
        let timing = EmulatedTiming::new(model);
        Self(Arc::new(VolumeInner {
            store,
            workers,
            model,
            timing,
            changes: Default::default(),
            lookups: Default::default(),
            resizing: Default::default(),
            borrowed: AtomicU64::new(0),
        }))
    }

    /// The id that the volume got when it was formatted.
    pub fn id(&self) -> VolumeId {
        self.store().header.id
    }

    /// The storage server that it belongs to.
    pub fn server(&self) -> ServerId {
        self.store().header.server
    }

    /// How full it is. This does no I/O.
    pub fn space(&self) -> Space {
        let space_map = self.store().data.space_map.lock();
        let borrowed = self.0.borrowed.load(Ordering::Relaxed);
        Space {
            used: ByteSize(space_map.allocator.used().saturating_sub(borrowed)),
            free: ByteSize(space_map.allocator.free() + borrowed),
        }
    }

    /// A number that is equal for volumes on one physical device. An emulated disk shares its device with none.
    pub fn device(&self) -> Option<u64> {
        self.0.model.is_none().then_some(self.store().hardware.number)
    }

    /// The file system that its blocks lie on, as far as that matters to calibration.
    pub fn file_system(&self) -> &FileSystem {
        &self.store().hardware.file_system
    }

    /// The service time of all the requests that an emulated disk has been given.
    pub fn emulated_busy_time(&self) -> Option<Duration> {
        self.0.timing.busy_time()
    }

    /// The switches that make this disk misbehave.
    pub fn faults(&self) -> &Faults {
        self.0.timing.faults()
    }

    /// The piece of `object` as of its last sync. It is loaded once and shared while anyone holds it.
    pub async fn piece(&self, object: ObjectId) -> Result<Arc<Piece>> {
        match self.store().shared_piece(object) {
            Some(piece) => Ok(piece),
            None => self.look_up(move |store| store.load_piece(object)).await,
        }
    }

    /// A part of the piece of `object` that has `block` if the piece does. It is cheap however long the piece is.
    pub async fn piece_around(&self, object: ObjectId, block: BlockNo) -> Result<Arc<Piece>> {
        match self.store().shared_piece(object) {
            Some(piece) => Ok(piece),
            None => self.look_up(move |store| store.load_around(object, block)).await,
        }
    }

    /// Reads a block in one transfer, into a pooled buffer. The caller checks it against its checksum.
    pub async fn read(&self, piece: &Arc<Piece>, block: BlockNo) -> Result<Block> {
        let (extent, job) = self.reading(piece, block)?;
        self.transfer(Direction::Read, extent, self.run(job)).await
    }

    /// As [`read`](Self::read), but batched, for a disk so fast that waking a thread for each block would be a large
    /// part of the cost.
    pub(crate) async fn read_among_many(&self, piece: &Arc<Piece>, block: BlockNo) -> Result<Block> {
        let (extent, job) = self.reading(piece, block)?;
        let store = Arc::clone(&self.0.store);
        self.transfer(Direction::Read, extent, async { self.0.workers.run_brief(move || job(&store)).await? })
            .await
    }

    fn reading(&self, piece: &Arc<Piece>, block: BlockNo) -> Result<(Extent, impl StoreJob<Block> + use<>)> {
        let location = piece.locate(block).filter(|_| piece.hold.is_on(&self.store().data.space_map));
        let location = location.ok_or_else(|| self.store().missing(piece.object()))?;
        let held = Arc::clone(piece);
        Ok((location.extent(), move |store: &Store| {
            let data = store.data.read(location).map_err(|error| store.failure(error))?;
            drop(held);
            Ok(Block { number: block, checksum: location.checksum, data })
        }))
    }

    /// Frees the buffers that the last few cycles have not needed. It is to be called once in each.
    pub(crate) fn age_buffers(&self) {
        self.store().data.buffers.age();
    }

    /// Opens a piece for writing and sets `expected` aside for it. Opening it again loses no write.
    pub async fn open_piece(
        &self,
        object: ObjectId,
        block_size: BlockSize,
        expected: ByteSize,
    ) -> Result<()> {
        let was_closed = self.store().data.space_map.lock().open(object, block_size)?;
        let outcome = self.prepare(object, block_size, expected).await;
        if outcome.is_err() && was_closed {
            self.store().data.space_map.lock().discard(object);
        }
        outcome
    }

    async fn prepare(&self, object: ObjectId, block_size: BlockSize, expected: ByteSize) -> Result<()> {
        self.pass(Direction::Write).await?;
        if self.store().has_failed_commit() {
            self.change(Store::resolve_failed_commit).await?;
        }
        self.look_up(move |store| {
            store.data.update_limit().map_err(|error| store.failure(error))?;
            let stored = store.tables.block_size(object).map_err(|error| store.failure(error))?;
            check_block_size(object, stored.unwrap_or(block_size), block_size)
        })
        .await?;
        let end = self.store().data.space_map.lock().set_aside(object, expected)?;
        self.reach(end).await
    }

    /// Writes a block of an open piece to a new place. Readers see it after [`sync_piece`](Self::sync_piece).
    ///
    /// Several writes may be in flight. They are placed in the order in which they are first polled.
    pub async fn write(&self, object: ObjectId, block: Block) -> Result<()> {
        let space_map = &self.store().data.space_map;
        let placement = space_map.lock().place(object, &block)?;
        let space = space_map.guard(vec![placement.extent]);
        self.reach(placement.extent.end()).await?;
        let write = self.run(move |store| {
            store.data.write(placement.extent, &block.data).map_err(|error| store.failure(error))?;
            store.data.space_map.lock().record(object, placement, &block)?;
            space.into_extents();
            Ok(())
        });
        self.transfer(Direction::Write, placement.extent, write).await
    }

    /// Where the next block of `object` is likely to go. This does no I/O.
    pub fn next_write_offset(&self, object: ObjectId) -> u64 {
        self.store().data.space_map.lock().next_offset(object)
    }

    /// Closes an open piece, makes its finished writes durable and visible, and returns its number of blocks.
    ///
    /// Without a `label` it keeps the one it has. After a failure the piece is closed too, and has either all
    /// of those writes or none.
    pub async fn sync_piece(&self, object: ObjectId, label: Option<Vec<u8>>) -> Result<u32> {
        self.commit(object, label, SpaceMap::close).await
    }

    /// As [`sync_piece`](Self::sync_piece), but the piece stays open and keeps what is set aside for it.
    ///
    /// Writes that are still in flight fail, so an old version of a block never replaces a synced one.
    pub async fn sync_open_piece(&self, object: ObjectId, label: Vec<u8>) -> Result<u32> {
        self.commit(object, Some(label), SpaceMap::renew).await
    }

    async fn commit(
        &self,
        object: ObjectId,
        label: Option<Vec<u8>>,
        take_written: fn(&mut SpaceMap, ObjectId) -> Result<Closed>,
    ) -> Result<u32> {
        if label.as_ref().is_some_and(|label| label.len() > LONGEST_LABEL) {
            return Err(Error::Invalid(format!("a label has at most {LONGEST_LABEL} bytes")));
        }
        let space_map = &self.store().data.space_map;
        let closed = take_written(&mut space_map.lock(), object)?;
        let space = space_map.guard(coalesce(closed.entries.iter().map(BlockEntry::extent)));
        self.change(move |store| store.commit(object, closed, space, label)).await
    }

    /// Closes a piece whose writer has gone, and frees what was written since it was opened.
    pub async fn discard_unsynced(&self, object: ObjectId) {
        self.store().data.space_map.lock().discard(object);
        self.shrink_file().await;
    }

    /// Erases a piece, with any writes that are not synced. It is no error if there is no such piece.
    pub async fn erase(&self, object: ObjectId) -> Result<()> {
        self.store().data.space_map.lock().discard(object);
        self.change(move |store| store.erase(object)).await
    }

    /// Up to `limit` synced pieces that follow `after`, in order of id.
    pub async fn list(&self, after: Option<ObjectId>, limit: usize) -> Result<Vec<PieceSummary>> {
        self.look_up(move |store| store.tables.list(after, limit).map_err(|error| store.failure(error))).await
    }

    /// Changes a byte of a stored block and leaves its checksum, as a decaying disk would. For tests.
    pub async fn corrupt(&self, object: ObjectId, block: BlockNo) -> Result<()> {
        let piece = self.piece(object).await?;
        self.run(move |store| {
            let location = piece.locate(block).ok_or_else(|| store.missing(object))?;
            let mut data = store.data.read(location).map_err(|error| store.failure(error))?.to_vec();
            data.iter_mut().take(1).for_each(|byte| *byte = byte.wrapping_add(1));
            store.data.write(location.extent(), &data).map_err(|error| store.failure(error))
        })
        .await
    }

    fn store(&self) -> &Store {
        &self.0.store
    }

    async fn pass(&self, direction: Direction) -> Result<()> {
        self.faults().pass(direction).await.map_err(|error| self.store().failure(error))
    }

    async fn run<T: Send + 'static>(&self, job: impl StoreJob<T>) -> Result<T> {
        let store = Arc::clone(&self.0.store);
        self.0.workers.run(move || job(&store)).await?
    }

    /// Runs `job` under `lock`. The guard moves into the job, so it is held to the job's end even if the caller stops
    /// waiting.
    async fn run_in<T: Send + 'static>(&self, lock: &JobLock, job: impl StoreJob<T>) -> Result<T> {
        let turn = Arc::clone(lock).lock_owned().await;
        self.run(move |store| {
            let _turn = turn;
            job(store)
        })
        .await
    }

    async fn transfer<T>(
        &self,
        direction: Direction,
        at: Extent,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.pass(direction).await?;
        self.0.timing.pace(DiskRequest { direction, offset: at.offset, length: at.length }, work).await
    }

    async fn look_up<T: Send + 'static>(&self, job: impl StoreJob<T>) -> Result<T> {
        self.pass(Direction::Read).await?;
        self.run_in(&self.0.lookups, job).await
    }

    async fn change<T: Send + 'static>(&self, job: impl StoreJob<T>) -> Result<T> {
        self.pass(Direction::Write).await?;
        let outcome = self.run_in(&self.0.changes, job).await;
        self.shrink_file().await;
        outcome
    }

    /// Grows the data file until it reaches `end`.
    async fn reach(&self, end: u64) -> Result<()> {
        if self.store().data.reaches(end) {
            return Ok(());
        }
        self.run_in(&self.0.resizing, move |store| store.data.grow(end).map_err(|error| store.failure(error)))
            .await
    }

    /// Shortens a data file whose end is free. If that fails, the space is still there to be reused.
    async fn shrink_file(&self) {
        if self.store().data.can_shrink() {
            let shrink = |store: &Store| store.data.shrink().map_err(|error| store.failure(error));
            if let Err(error) = self.run_in(&self.0.resizing, shrink).await {
                tracing::warn!(%error, "cannot shorten the data file");
            }
        }
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume").field("server", &self.server()).field("id", &self.id()).finish()
    }
}

/// Blocking work on a store.
trait StoreJob<T>: FnOnce(&Store) -> Result<T> + Send + 'static {}

impl<T, F: FnOnce(&Store) -> Result<T> + Send + 'static> StoreJob<T> for F {}
