//! Aligned buffers for direct I/O, reused so that a read costs no allocation and no zeroing.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::{Buf, BytesMut};

use super::extent::PAGE;

const ALIGNMENT: usize = PAGE as usize;
/// Once buffers of one size take half of this, more are cut from slabs of this size.
const SLAB: usize = 8 << 20;
/// A slab is freed once none of its buffers has been used through this many calls of [`BufferPool::age`].
const IDLE_AGE: u8 = 10;

/// Keeps returned buffers for as long as they are in demand. The callers limit how many are in use.
#[derive(Clone, Debug, Default)]
pub(super) struct BufferPool(Arc<Mutex<BTreeMap<usize, SizeClass>>>);

/// The buffers of one size.
#[derive(Debug, Default)]
struct SizeClass {
    /// The oldest slab is used first, so that the newer ones fall idle when demand drops.
    idle: BTreeMap<Slab, Idle>,
    /// In use and idle.
    buffers: usize,
    last_slab: u64,
}

/// One allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Slab {
    number: u64,
    buffers: usize,
}

#[derive(Debug, Default)]
struct Idle {
    buffers: Vec<BytesMut>,
    age: u8,
}

/// Aligned memory with whatever its last user left in it.
pub(super) struct Buffer {
    memory: BytesMut,
    length: usize,
    slab: Slab,
    pool: BufferPool,
}

impl BufferPool {
    pub(super) fn take(&self, length: usize) -> Buffer {
        // Eight size classes for each power of two let titles share buffers and waste at most an eighth.
        let size = length.max(1).next_multiple_of((length.next_power_of_two() / 16).max(ALIGNMENT));
        let reused = self.classes().get_mut(&size).and_then(SizeClass::pop);
        let (slab, memory) = reused.unwrap_or_else(|| self.grow(size));
        Buffer { memory, length, slab, pool: self.clone() }
    }

    /// Adds a slab and takes one of its buffers. It allocates outside the lock, because a cycle's reads may be waiting
    /// for that.
    fn grow(&self, size: usize) -> (Slab, BytesMut) {
        let slab = self.classes().entry(size).or_default().add_slab(size);
        let mut memory = BytesMut::zeroed(slab.buffers * size + ALIGNMENT);
        memory.advance(memory.as_ptr().addr().wrapping_neg() % ALIGNMENT);
        if slab.buffers > 1 {
            ask_for_huge_pages(&mut memory[..slab.buffers * size]);
        }
        let buffers = (1..slab.buffers).map(|_| memory.split_to(size)).collect();
        self.classes().entry(size).or_default().idle.insert(slab, Idle { buffers, age: 0 });
        (slab, memory.split_to(size))
    }

    /// Frees what has lain idle for a while. It is to be called once in each cycle.
    pub(super) fn age(&self) {
        let mut freed = Vec::new();
        self.classes().retain(|_, class| {
            let is_spare = |slab: &Slab, idle: &mut Idle| {
                idle.age = idle.age.saturating_add(1);
                idle.buffers.len() == slab.buffers && idle.age >= IDLE_AGE
            };
            for (slab, idle) in class.idle.extract_if(.., is_spare) {
                class.buffers -= slab.buffers;
                freed.push(idle);
            }
            class.buffers > 0
        });
    }

    fn classes(&self) -> MutexGuard<'_, BTreeMap<usize, SizeClass>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SizeClass {
    fn pop(&mut self) -> Option<(Slab, BytesMut)> {
        loop {
            let mut oldest = self.idle.first_entry()?;
            match oldest.get_mut().buffers.pop() {
                Some(memory) => return Some((*oldest.key(), memory)),
                None => drop(oldest.remove()),
            }
        }
    }

    fn add_slab(&mut self, size: usize) -> Slab {
        let buffers = if self.buffers * size < SLAB / 2 { 1 } else { SLAB.div_ceil(size) };
        (self.last_slab, self.buffers) = (self.last_slab + 1, self.buffers + buffers);
        Slab { number: self.last_slab, buffers }
    }
}

/// Direct I/O pins each page that it fills, so huge pages halve the CPU cost of a read. Failure is harmless.
#[cfg(target_os = "linux")]
fn ask_for_huge_pages(memory: &mut [u8]) {
    // SAFETY: the range is borrowed, and this advice changes neither its contents nor the right to use it.
    unsafe { libc::madvise(memory.as_mut_ptr().cast(), memory.len(), libc::MADV_HUGEPAGE) };
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_: &mut [u8]) {}

impl Buffer {
    pub(super) fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut classes = self.pool.classes();
        let idle = classes.entry(self.memory.len()).or_default().idle.entry(self.slab).or_default();
        idle.buffers.push(std::mem::take(&mut self.memory));
        idle.age = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn mebibytes(pool: &BufferPool) -> usize {
        pool.classes().iter().map(|(size, class)| size * class.buffers).sum::<usize>() / MIB
    }

    #[test]
    fn a_buffer_is_aligned_and_comes_back_without_being_zeroed() {
        let pool = BufferPool::default();
        pool.take(132 << 10).fill(7);
        let again = pool.take(132 << 10);
        assert_eq!((again.as_ptr().addr() % 4096, again.len()), (0, 132 << 10));
        assert!(again.iter().all(|&byte| byte == 7));
    }

    #[test]
    fn memory_follows_demand_up_and_down() {
        let pool = BufferPool::default();
        let cycles = |count, buffers| {
            for _ in 0..count {
                let held = Vec::from_iter((0..buffers).map(|_| pool.take(MIB)));
                assert!(held.iter().all(|buffer| buffer.as_ptr().addr() % 4096 == 0));
                drop(held);
                pool.age();
            }
            mebibytes(&pool)
        };
        assert_eq!(cycles(10, 20), 20);
        assert_eq!(cycles(1, 0), 20);
        assert_eq!(cycles(IDLE_AGE, 2), 2);
        assert_eq!(cycles(IDLE_AGE, 0), 0);
    }
}
