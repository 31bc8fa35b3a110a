//! A mutation fuzzer that runs inside ordinary tests. It has no view of the code's coverage.
//!
//! A test tries a few inputs, the same on every run. With `CADMUS_FUZZ_SECONDS` set, it tries new ones for that long.

mod memory;
mod mutation;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};
use std::{env, fs, process};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

pub use memory::with_peak_memory;

/// How many accepted inputs are kept to be mutated further.
const SURVIVORS: usize = 64;
/// The memory that any input may take. A title may claim ten days, and its playlists then list 86,400 segments.
const MEMORY: usize = 32 << 20;
/// What each byte of the input may add to that.
const MEMORY_PER_BYTE: usize = 256;

/// Gives `accepts` mutations of `seeds`: `rounds` of them, unless a time is set.
///
/// # Panics
///
/// If `accepts` panics or takes memory out of proportion to an input, which is then saved. Also if it accepts
/// every input or none, since such a test reaches too little of its parser.
pub fn bytes(rounds: usize, seeds: &[impl AsRef<[u8]>], accepts: impl Fn(&[u8]) -> bool) {
    let seeds: Vec<&[u8]> = seeds.iter().map(AsRef::as_ref).collect();
    let end = time_to_spend().map(|time| Instant::now() + time);
    let mut random = SmallRng::seed_from_u64(end.map_or(1997, |_| rand::random()));
    let mut survivors = Vec::<Vec<u8>>::new();
    let mut tried = 0;
    let mut accepted = 0;
    while tried < rounds || end.is_some_and(|end| Instant::now() < end) {
        let seed = seeds[tried % seeds.len()];
        let parent = survivors.choose(&mut random).filter(|_| random.random()).map_or(seed, Vec::as_slice);
        let input = mutation::mutate(parent, &seeds, &mut random);
        tried += 1;
        if judge(&input, &accepts) {
            accepted += 1;
            if survivors.len() == SURVIVORS {
                survivors.swap_remove(random.random_range(..SURVIVORS));
            }
            survivors.push(input);
        }
    }
    assert!((1..tried).contains(&accepted), "{accepted} of {tried} inputs were accepted");
    println!("tried {tried} inputs, of which {accepted} were accepted");
}

/// As [`bytes`], for a parser of text. What is not UTF-8 becomes replacement characters.
pub fn text(rounds: usize, seeds: &[&str], accepts: impl Fn(&str) -> bool) {
    bytes(rounds, seeds, |input| accepts(&String::from_utf8_lossy(input)));
}

fn time_to_spend() -> Option<Duration> {
    let seconds = env::var("CADMUS_FUZZ_SECONDS").ok()?;
    Some(Duration::from_secs(seconds.parse().expect("CADMUS_FUZZ_SECONDS is a whole number")))
}

fn judge(input: &[u8], accepts: impl Fn(&[u8]) -> bool) -> bool {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let (is_accepted, peak) = with_peak_memory(|| accepts(input));
        assert!(peak < MEMORY + MEMORY_PER_BYTE * input.len(), "{peak} bytes were held");
        is_accepted
    }));
    outcome.unwrap_or_else(|_| {
        let file =
            env::temp_dir().join(format!("cadmus-fuzz-{}-{:08x}", process::id(), rand::random::<u32>()));
        fs::write(&file, input).expect("the input cannot be saved");
        panic!("the input that failed is in {}", file.display())
    })
}
