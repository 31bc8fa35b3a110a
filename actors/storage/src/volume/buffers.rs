//! Aligned buffers for direct I/O, reused so that a read costs no allocation and no zeroing.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};
use std::sync::{Arc, Mutex, PoisonError};

use super::extent::PAGE;

const ALIGNMENT: usize = PAGE as usize;

/// Keeps buffers that have been given back, up to a limit. Whoever holds buffers bounds those in use.
#[derive(Clone, Debug)]
pub(super) struct BufferPool(Arc<Mutex<Idle>>);

#[derive(Debug)]
struct Idle {
    by_length: BTreeMap<usize, Vec<Vec<u8>>>,
    total: usize,
    limit: usize,
}

/// Aligned memory with whatever its last user left in it.
pub(super) struct Buffer {
    memory: Vec<u8>,
    window: Range<usize>,
    pool: BufferPool,
}

impl BufferPool {
    pub(super) fn new(limit: usize) -> Self {
        Self(Arc::new(Mutex::new(Idle { by_length: BTreeMap::new(), total: 0, limit })))
    }

    pub(super) fn take(&self, length: usize) -> Buffer {
        // Eight sizes to each doubling let titles share buffers and waste at most an eighth.
        let step = (length.next_power_of_two() / 16).max(ALIGNMENT);
        let needed = length.next_multiple_of(step) + ALIGNMENT;
        let reused = self.0.lock().unwrap_or_else(PoisonError::into_inner).pop(needed);
        let memory = reused.unwrap_or_else(|| vec![0; needed]);
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Buffer { memory, window: start..start + length, pool: self.clone() }
    }
}

impl Idle {
    fn pop(&mut self, length: usize) -> Option<Vec<u8>> {
        let stack = self.by_length.get_mut(&length)?;
        let memory = stack.pop()?;
        if stack.is_empty() {
            self.by_length.remove(&length);
        }
        self.total -= length;
        Some(memory)
    }

    /// Other sizes make way first, so that the pool follows what is being played.
    fn push(&mut self, memory: Vec<u8>) {
        while self.total + memory.len() > self.limit {
            let Some(&other) = self.by_length.keys().rfind(|&&length| length != memory.len()) else { return };
            self.pop(other);
        }
        self.total += memory.len();
        self.by_length.entry(memory.len()).or_default().push(memory);
    }
}

impl Buffer {
    pub(super) fn truncate(&mut self, length: usize) {
        self.window.end = self.window.end.min(self.window.start + length);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.window.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.window.clone()]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.lock().unwrap_or_else(PoisonError::into_inner).push(std::mem::take(&mut self.memory));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_aligned_and_comes_back_without_being_zeroed() {
        let pool = BufferPool::new(1 << 20);
        pool.take(132 << 10).fill(7);
        let again = pool.take(132 << 10);
        assert_eq!((again.as_ptr().addr() % 4096, again.len()), (0, 132 << 10));
        assert!(again.iter().all(|&byte| byte == 7));
    }

    #[test]
    fn idle_memory_is_bounded_and_goes_to_the_size_in_use() {
        let pool = BufferPool::new(100 << 10);
        for length in [8 << 10, 16 << 10] {
            drop((0..50).map(|_| pool.take(length)).collect::<Vec<_>>());
        }
        let idle = pool.0.lock().unwrap();
        let lengths: Vec<_> = idle.by_length.values().flatten().map(Vec::len).collect();
        assert_eq!(lengths, [20 << 10; 5]);
    }
}
