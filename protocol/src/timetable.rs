//! When each block of a title is due.

use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BitRate, BlockNo, BlockSize, ByteSize, CycleLength, Error, Result, TimedBytes, codec};

/// A multiple of the normal playing speed, in thousandths, from 1/16 to 16.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Speed(u32);

impl Speed {
    /// The speed at which the title was made.
    pub const NORMAL: Self = Self(1000);
    const SLOWEST: Self = Self(62);
    const FASTEST: Self = Self(16_000);

    /// The nearest speed to that which plays `span` of a title in `time`.
    pub fn of(span: Duration, time: Duration) -> Self {
        let thousandths = span.as_nanos() * u128::from(Self::NORMAL.0) / time.as_nanos().max(1);
        Self(thousandths.clamp(Self::SLOWEST.0.into(), Self::FASTEST.0.into()) as u32)
    }

    /// How long it takes to play `span` of a title at this speed.
    pub fn stretch(self, span: Duration) -> Duration {
        span.saturating_mul(Self::NORMAL.0) / self.0
    }
}

impl Default for Speed {
    fn default() -> Self {
        Self::NORMAL
    }
}

impl TryFrom<u32> for Speed {
    type Error = Error;

    fn try_from(thousandths: u32) -> Result<Self> {
        let valid = (Self::SLOWEST.0..=Self::FASTEST.0).contains(&thousandths);
        valid.then_some(Self(thousandths)).ok_or_else(|| Error::invalid("a speed lies between 0.0625 and 16"))
    }
}

impl From<Speed> for u32 {
    fn from(speed: Speed) -> Self {
        speed.0
    }
}

impl FromStr for Speed {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let factor: f64 = text
            .trim()
            .trim_end_matches(['x', 'X'])
            .parse()
            .map_err(|_| Error::Invalid(format!("`{text}` is not a speed: write it like 2 or 0.5")))?;
        ((factor * 1000.0).round() as u32).try_into()
    }
}

/// The time at which each block of a title is due.
///
/// A block is due when the first sample in it, or in any later block, is due. The times therefore never fall,
/// and a reader that takes the bytes in order never starves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timetable {
    due_millis: Vec<u32>,
}

/// What is stored at the head of an index object.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1 { steps_millis: Vec<u32> },
}

impl Timetable {
    /// The longest title.
    pub const MAX_DURATION: Duration = Duration::from_secs(10 * 86_400);
    /// The most cycles that one admission may span.
    pub const MAX_CYCLES: u64 = 1 << 22;

    /// The timetable of a file of `size` in which `runs`, in any order, are due.
    pub fn from_runs(
        runs: impl IntoIterator<Item = TimedBytes>,
        size: ByteSize,
        block_size: BlockSize,
    ) -> Result<Self> {
        let mut due_millis = vec![u32::MAX; block_count(size, block_size)?];
        let mut latest = 0;
        for run in runs.into_iter().filter(|run| run.size.0 > 0 && run.offset < size.0) {
            let last_byte = run.offset.saturating_add(run.size.0).min(size.0) - 1;
            let due = &mut due_millis[block_size.block_at(last_byte).0 as usize];
            let millis = millis(run.due)?;
            *due = millis.min(*due);
            latest = latest.max(millis);
        }
        // Blocks after the last sample, such as an index at the end of the file, are due with the latest sample.
        for due in due_millis.iter_mut().rev() {
            latest = latest.min(*due);
            *due = latest;
        }
        Ok(Self { due_millis })
    }

    /// The timetable of `size` played at a constant `rate`.
    pub fn constant(rate: BitRate, size: ByteSize, block_size: BlockSize) -> Result<Self> {
        let due = |block: usize| millis(rate.time_for(ByteSize(block as u64 * block_size.size().0)));
        Ok(Self { due_millis: (0..block_count(size, block_size)?).map(due).collect::<Result<_>>()? })
    }

    /// The number of blocks.
    pub fn block_count(&self) -> u32 {
        self.due_millis.len() as u32
    }

    /// When `block` is due. Blocks past the end are due with the last.
    pub fn due(&self, block: BlockNo) -> Duration {
        let due = self.due_millis.get(block.0 as usize).or(self.due_millis.last());
        Duration::from_millis(due.copied().unwrap_or(0).into())
    }

    /// The block that is playing at `time`.
    pub fn block_at(&self, time: Duration) -> BlockNo {
        let earlier = self.due_millis.partition_point(|due| u128::from(*due) < time.as_millis());
        BlockNo(earlier.saturating_sub(1) as u32)
    }

    /// The displayed set: how many blocks fall due in each cycle when play starts at the beginning of block `from`.
    pub fn displayed_set(&self, from: BlockNo, speed: Speed, cycle: CycleLength) -> Result<Vec<u32>> {
        self.displayed_since(self.due(from), from, speed, cycle)
    }

    /// The displayed set when play starts somewhere within block `from`, which is taken to be in its last cycle.
    pub fn displayed_set_within(&self, from: BlockNo, speed: Speed, cycle: CycleLength) -> Result<Vec<u32>> {
        let last_cycle = self.due(from.next()).saturating_sub(cycle.get() * speed.0 / Speed::NORMAL.0);
        self.displayed_since(self.due(from).max(last_cycle), from, speed, cycle)
    }

    fn displayed_since(
        &self,
        origin: Duration,
        from: BlockNo,
        speed: Speed,
        cycle: CycleLength,
    ) -> Result<Vec<u32>> {
        let slot =
            |block: u32| cycle.whole_in(speed.stretch(self.due(BlockNo(block)).saturating_sub(origin)));
        if slot(u32::MAX) >= Self::MAX_CYCLES {
            return Err(Error::NotPlayable(format!(
                "it lasts more than {} cycles; use longer cycles",
                Self::MAX_CYCLES
            )));
        }
        let mut displayed = Vec::new();
        for block in from.0..self.block_count() {
            let slot = slot(block) as usize;
            displayed.resize(displayed.len().max(slot + 1), 0);
            displayed[slot] += 1;
        }
        Ok(displayed)
    }

    /// The stored form.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut before = 0;
        let steps_millis =
            self.due_millis.iter().map(|due| due - std::mem::replace(&mut before, *due)).collect();
        codec::encode(&Stored::V1 { steps_millis })
    }

    /// Reads the stored form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        if let Some(newer @ 1..) = bytes.first() {
            return Err(Error::NewerFormat {
                what: "timetable".to_owned(),
                found: u32::from(*newer) + 1,
                known: 1,
            });
        }
        let Stored::V1 { mut steps_millis } = codec::decode(bytes)?;
        let mut due = 0u32;
        for step in &mut steps_millis {
            due = due.saturating_add(*step);
            *step = due;
        }
        Ok(Self { due_millis: steps_millis })
    }
}

fn block_count(size: ByteSize, block_size: BlockSize) -> Result<usize> {
    match block_size.count(size) {
        count @ ..=BlockNo::LIMIT => Ok(count as usize),
        _ => Err(Error::Invalid(format!("a title has at most {} blocks", BlockNo::LIMIT))),
    }
}

fn millis(due: Duration) -> Result<u32> {
    if due > Timetable::MAX_DURATION {
        return Err(Error::invalid("a title lasts at most 10 days"));
    }
    Ok(due.as_millis() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: u64 = 4096;

    fn timetable(blocks: u64, runs: &[(u64, u64, u64)]) -> Timetable {
        let runs = runs.iter().map(|&(offset, size, due)| TimedBytes {
            offset,
            size: ByteSize(size),
            due: Duration::from_secs(due),
        });
        Timetable::from_runs(runs, ByteSize(blocks * BLOCK), ByteSize(BLOCK).try_into().unwrap()).unwrap()
    }

    fn seconds(timetable: &Timetable) -> Vec<u64> {
        (0..timetable.block_count()).map(|block| timetable.due(BlockNo(block)).as_secs()).collect()
    }

    #[test]
    fn a_block_is_due_with_the_earliest_sample_in_it_or_after_it() {
        let runs = [(0, BLOCK, 0), (BLOCK, BLOCK, 5), (2 * BLOCK, BLOCK + 1, 2), (3 * BLOCK + 1, 10, 9)];
        assert_eq!(seconds(&timetable(6, &runs)), [0, 2, 2, 2, 9, 9]);
    }

    #[test]
    fn displayed_set_counts_from_where_play_starts() {
        let runs: Vec<_> = (0..5).map(|block| (block * BLOCK, BLOCK, block * 2)).collect();
        let displayed = |from, speed: &str| {
            timetable(5, &runs)
                .displayed_set(BlockNo(from), speed.parse().unwrap(), CycleLength::default())
                .unwrap()
        };
        assert_eq!(displayed(0, "1"), [1, 0, 1, 0, 1, 0, 1, 0, 1]);
        assert_eq!(displayed(2, "1"), [1, 0, 1, 0, 1]);
        let within =
            timetable(5, &runs).displayed_set_within(BlockNo(2), Speed::NORMAL, CycleLength::default());
        assert_eq!(within.unwrap(), [1, 1, 0, 1]);
        assert_eq!(displayed(0, "4"), [2, 2, 1]);
    }

    #[test]
    fn stored_form_comes_back_and_a_newer_one_is_refused_by_name() {
        let original = timetable(3, &[(0, 1, 0), (BLOCK, 1, 7), (2 * BLOCK, 1, 400)]);
        let mut stored = original.encode().unwrap();
        assert_eq!(Timetable::decode(&stored).unwrap(), original);
        stored[0] = 1;
        assert!(
            Timetable::decode(&stored).unwrap_err().to_string().contains("timetable has format version 2")
        );
    }

    #[test]
    fn a_mutated_timetable_is_refused_or_shows_every_block_once() {
        let stored = timetable(5, &[(0, 1, 0), (BLOCK, 1, 7), (3 * BLOCK, 1, 400)]).encode().unwrap();
        cadmus_fuzz::bytes(500, &[stored], |stored| {
            let Ok(timetable) = Timetable::decode(stored) else { return false };
            assert_eq!(Timetable::decode(&timetable.encode().unwrap()).as_ref(), Ok(&timetable));
            let cycle = Duration::from_secs(10).try_into().unwrap();
            let displayed = timetable.displayed_set_within(BlockNo(0), Speed(16_000), cycle).unwrap();
            assert_eq!(displayed.iter().sum::<u32>(), timetable.block_count());
            true
        });
    }
}
