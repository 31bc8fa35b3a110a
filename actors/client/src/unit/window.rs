//! How much a transfer with no deadline may have under way.

use std::time::Duration;

use cadmus_protocol::{ByteSize, CycleLength, StripedObject};

/// What each server is given at most: enough that its disk never waits for the next request.
const PER_SERVER: ByteSize = ByteSize::mib(4);
const MOST_BLOCKS_PER_SERVER: u64 = 32;
const MOST: ByteSize = ByteSize::mib(32);
const MOST_BLOCKS: u64 = 256;
/// While answers come this soon no queue is building up, and a writer may give each server [`QUICK_FACTOR`] times as much.
/// It takes that to keep every thread busy between a file and a fast disk.
const QUICK: Duration = Duration::from_millis(30);
const QUICK_FACTOR: u64 = 4;

/// A limit in bytes that grows while the servers answer promptly and shrinks while they hold their answers back.
#[derive(Clone, Debug)]
pub(crate) struct Window {
    used: u64,
    limit: u64,
    least: u64,
    most: u64,
    most_while_quick: u64,
    /// The limit grows by one byte for this many that pass through.
    growth_divisor: u64,
    /// A moving average of the time that a request takes.
    latency: Duration,
    /// Slack comes once a cycle, so only a latency well past that means that requests are piling up.
    tolerated: Duration,
}

impl Window {
    /// Starts at two blocks and grows slowly, so that a reader who leaves has wasted little.
    pub(crate) fn for_reading(object: &StripedObject, cycle: CycleLength) -> Self {
        Self::new(object, cycle, 2, 4)
    }

    /// Starts at one block for each server and doubles with each round trip.
    pub(crate) fn for_writing(object: &StripedObject, cycle: CycleLength) -> Self {
        let window = Self::new(object, cycle, object.layout.servers().len() as u64, 1);
        let most_while_quick =
            (window.most * QUICK_FACTOR).min(MOST_BLOCKS * object.block_size.size().0).min(MOST.0);
        Self { most_while_quick, ..window }
    }

    fn new(object: &StripedObject, cycle: CycleLength, first_blocks: u64, growth_divisor: u64) -> Self {
        let block = object.block_size.size().0;
        let servers = object.layout.servers().len() as u64;
        let blocks = (servers * (PER_SERVER.0 / block).clamp(4, MOST_BLOCKS_PER_SERVER)).min(MOST_BLOCKS);
        let most = (blocks * block).min(MOST.0);
        let least = (first_blocks * block).min(most);
        let tolerated = cycle.times(2).max(Duration::from_secs(2));
        Self {
            used: 0,
            limit: least,
            least,
            most,
            most_while_quick: most,
            growth_divisor,
            latency: Duration::ZERO,
            tolerated,
        }
    }

    /// Whether `size` more may be put under way.
    pub(crate) fn admits(&self, size: ByteSize) -> bool {
        self.used == 0 || self.used + size.0 <= self.limit
    }

    pub(crate) fn take(&mut self, size: ByteSize) {
        self.used += size.0;
    }

    /// Notes how long a request took.
    pub(crate) fn observe(&mut self, latency: Duration) {
        self.latency = (self.latency * 3 + latency) / 4;
    }

    /// Gives back `size` that has gone all the way through.
    pub(crate) fn release(&mut self, size: ByteSize) {
        self.used = self.used.saturating_sub(size.0);
        let limit = if self.latency <= self.tolerated {
            self.limit + size.0 / self.growth_divisor
        } else {
            self.limit.saturating_sub(size.0 / 2)
        };
        self.limit =
            limit.clamp(self.least, if self.latency <= QUICK { self.most_while_quick } else { self.most });
    }

    pub(crate) fn latency(&self) -> Duration {
        self.latency
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{BlockSize, Layout, ObjectId, ServerId};

    use super::*;

    const BLOCK: ByteSize = ByteSize::kib(256);

    fn object(servers: u32) -> StripedObject {
        StripedObject {
            id: ObjectId(1),
            size: ByteSize::mib(1 << 10),
            block_size: BlockSize::PLAIN,
            layout: Layout::single((1..=servers).map(|node| ServerId::new(node, 1)).collect()).unwrap(),
            missing: Vec::new(),
        }
    }

    /// Keeps the window full while `count` blocks pass, and returns how many are then under way.
    fn pass(window: &mut Window, count: u64, latency: Duration) -> u64 {
        for passed in 0..=count {
            while window.admits(BLOCK) {
                window.take(BLOCK);
            }
            if passed < count {
                window.observe(latency);
                window.release(BLOCK);
            }
        }
        window.used / BLOCK.0
    }

    #[test]
    fn a_writer_starts_with_one_block_for_each_server_and_stops_growing_at_32_mib() {
        let mut window = Window::for_writing(&object(12), CycleLength::default());
        assert_eq!(pass(&mut window, 0, Duration::ZERO), 12);
        assert_eq!(pass(&mut window, 12, Duration::ZERO), 24);
        assert_eq!(pass(&mut window, 1000, Duration::ZERO), 128);
    }

    #[test]
    fn a_writer_gives_one_server_16_mib_only_while_it_answers_at_once() {
        let mut window = Window::for_writing(&object(1), CycleLength::default());
        assert_eq!(pass(&mut window, 100, Duration::from_millis(20)), 64);
        assert_eq!(pass(&mut window, 100, Duration::from_millis(100)), 16);
    }

    #[test]
    fn a_reader_is_never_ahead_by_more_than_two_blocks_and_a_quarter_of_what_it_took() {
        for taken in 0..200 {
            let mut window = Window::for_reading(&object(4), CycleLength::default());
            assert!(pass(&mut window, taken, Duration::ZERO) <= 2 + taken / 4);
        }
    }

    #[test]
    fn held_back_answers_shrink_the_window_and_a_wait_of_one_cycle_does_not() {
        let mut window = Window::for_writing(&object(2), CycleLength::default());
        assert_eq!(pass(&mut window, 100, Duration::from_secs(1)), 32);
        assert_eq!(pass(&mut window, 100, Duration::from_secs(10)), 2);
    }
}
