//! Calibration of a volume that is in use. It waits for turns like other work with no deadline, and holds up no sync.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use cadmus_protocol::Result;
use tokio::sync::{mpsc, oneshot};

use super::calibrate::{RealProbe, measurement_area, take_scratch};
use super::extent::Extent;
use super::{JobLock, Volume};
use crate::disk::calibration::{DiskProbe, measure};
use crate::disk::{Direction, DiskProfile, Effort};

/// How long one turn is asked for. No transfer is begun in its second half.
const TURN: Duration = Duration::from_millis(40);
/// Imports go on meanwhile, so only one in this many parts of the free space is borrowed.
const PARTS_OF_FREE_SPACE: u64 = 16;

impl Volume {
    /// Measures the disk quickly, each transfer within a turn that `next_turn` gives and that ends when dropped.
    pub(crate) async fn measure_in_turns<T, F: Future<Output = Result<T>>>(
        &self,
        next_turn: impl Fn(Duration) -> F,
    ) -> Result<DiskProfile> {
        if let Some(model) = self.0.model {
            return Ok(model.profile());
        }
        self.pass(Direction::Write).await?;
        let scratch = Scratch::borrow(self);
        self.reach(scratch.end()).await?;
        let (requests, mut requested) = mpsc::channel::<oneshot::Sender<()>>(1);
        let changes = Arc::clone(&self.0.changes);
        let waiting = Arc::new(());
        let caller = Arc::downgrade(&waiting);
        let survey = self.run(move |store| {
            let disk = RealProbe::new(&store.data, caller);
            let mut probe = TurnTaker { disk, requests, changes, turn_began: None, waited: Duration::ZERO };
            // Stored pieces may be erased meanwhile, so only the scratch space is read.
            let area = measurement_area(store, scratch.extents(), &[]);
            area.and_then(|area| measure(&mut probe, area, Effort::Quick))
                .map_err(|error| store.failure(error))
        });
        let turns = async move {
            let mut turn = None;
            while let Some(grant) = requested.recv().await {
                drop(turn.take());
                turn = Some(next_turn(TURN).await?);
                let _ = grant.send(());
            }
            Ok(())
        };
        let outcome = tokio::try_join!(survey, turns);
        self.shrink_file().await;
        outcome.map(|(profile, ())| self.trusted(profile))
    }
}

/// Free space that is written to, and that the volume goes on reporting as free.
struct Scratch {
    volume: Volume,
    extents: Vec<Extent>,
    length: u64,
}

impl Scratch {
    fn borrow(volume: &Volume) -> Self {
        let data = &volume.store().data;
        let mut space_map = data.space_map.lock();
        let extents =
            take_scratch(&mut space_map.allocator, Effort::Quick, data.is_fixed, PARTS_OF_FREE_SPACE);
        let length = extents.iter().map(|extent| extent.length).sum();
        volume.0.borrowed.fetch_add(length, Ordering::Relaxed);
        Self { volume: volume.clone(), extents, length }
    }

    fn extents(&self) -> &[Extent] {
        &self.extents
    }

    fn end(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end()).max().unwrap_or(0)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let mut space_map = self.volume.store().data.space_map.lock();
        space_map.release(self.extents.drain(..));
        self.volume.0.borrowed.fetch_sub(self.length, Ordering::Relaxed);
    }
}

/// A disk whose clock stands still while it waits for a turn.
struct TurnTaker<'a> {
    disk: RealProbe<'a>,
    requests: mpsc::Sender<oneshot::Sender<()>>,
    changes: JobLock,
    turn_began: Option<Instant>,
    waited: Duration,
}

impl TurnTaker<'_> {
    fn await_turn(&mut self) -> io::Result<()> {
        if self.turn_began.is_some_and(|began| began.elapsed() < TURN / 2) {
            return Ok(());
        }
        let asked = Instant::now();
        let (grant, granted) = oneshot::channel();
        self.requests.blocking_send(grant).map_err(|_| io::ErrorKind::Interrupted)?;
        granted.blocking_recv().map_err(|_| io::ErrorKind::Interrupted)?;
        self.waited += asked.elapsed();
        self.turn_began = Some(Instant::now());
        Ok(())
    }
}

impl DiskProbe for TurnTaker<'_> {
    fn now(&self) -> Duration {
        self.disk.now().saturating_sub(self.waited)
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<()> {
        self.await_turn()?;
        self.disk.read(range)
    }

    fn read_together(&mut self, ranges: &[Range<u64>], depth: usize) -> io::Result<()> {
        self.await_turn()?;
        self.disk.read_together(ranges, depth)
    }

    fn write(&mut self, range: Range<u64>) -> io::Result<()> {
        self.await_turn()?;
        self.disk.write(range)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.await_turn()?;
        let asked = Instant::now();
        // Two flushes at once could miss each other's error.
        let _alone = Arc::clone(&self.changes).blocking_lock_owned();
        self.waited += asked.elapsed();
        self.disk.flush()
    }
}
