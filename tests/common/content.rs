//! Test data, for both kinds of whole-cluster test.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// `size` bytes that follow from `seed`, in which no two blocks are alike.
pub fn content(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Asserts that two byte strings are equal, and says where they part instead of printing them.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let common = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!(
            "{what}: {} bytes for the {} expected, alike up to byte {common}",
            found.len(),
            expected.len()
        );
    }
}
