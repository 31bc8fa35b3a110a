//! Small changes to an input, of the kinds that upset parsers.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

/// The edges of signed and unsigned fields, and the markers of bincode's longer integers.
const EDGE_BYTES: &[u8] = &[0, 0, 1, 0x7f, 0x80, 251, 252, 253, 0xff, 0xff];

const EDGE_WORDS: &[&str] = &[
    "0",
    "-",
    ".",
    " ",
    "\n",
    "256",
    "65536",
    "4294967295",
    "9223372036854775807",
    "18446744073709551615",
    "340282366920938463463374607431768211455",
    "0.000000001",
    "1e308",
    "nan",
    "inf",
    "\u{e9}",
    "\u{301}",
    "\u{130}",
    "\u{1f3ac}",
];

/// `parent` with one to four changes, some of which bring in a part of one of `seeds`.
pub(crate) fn mutate(parent: &[u8], seeds: &[&[u8]], random: &mut SmallRng) -> Vec<u8> {
    let mut bytes = parent.to_vec();
    for _ in 0..random.random_range(1..=4).min(random.random_range(1..=4)) {
        let at = random.random_range(..=bytes.len());
        let (removed, added) = change(&bytes[at..], seeds, random);
        bytes = [&bytes[..at], &added, bytes[at..].get(removed..).unwrap_or_default()].concat();
    }
    bytes
}

/// How many bytes to take off the front of `tail`, and what to put there.
fn change(tail: &[u8], seeds: &[&[u8]], random: &mut SmallRng) -> (usize, Vec<u8>) {
    let first = tail.first().copied().unwrap_or_default();
    let field = 1 << random.random_range(0..4);
    let stretch = 1 << random.random_range(0..9);
    let stretch = random.random_range(1..=stretch);
    match random.random_range(0..20) {
        0..4 => (1, vec![first ^ 1 << random.random_range(0..8)]),
        4..6 => (1, vec![first.wrapping_add_signed(random.random_range(-4..=4))]),
        6..8 => (field, (0..field).map(|_| random.random()).collect()),
        8..10 => (field, (0..field).map(|_| pick(EDGE_BYTES, random)).collect()),
        10..12 => (field, vec![pick(EDGE_BYTES, random); field]),
        12 => (1, [vec![253], vec![pick(EDGE_BYTES, random); 8]].concat()),
        13..15 => (random.random_range(..field), pick(EDGE_WORDS, random).into()),
        15 => (stretch, Vec::new()),
        16 => (0, tail[..stretch.min(tail.len())].to_vec()),
        17..19 => {
            let seed = pick(seeds, random);
            let part = &seed[random.random_range(..=seed.len())..];
            (pick(&[0, stretch], random), part[..stretch.min(part.len())].to_vec())
        }
        _ => (tail.len(), Vec::new()),
    }
}

fn pick<T: Copy>(choices: &[T], random: &mut SmallRng) -> T {
    *choices.choose(random).expect("there is something to choose from")
}
