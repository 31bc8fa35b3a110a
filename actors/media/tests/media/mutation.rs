//! Damaged files and indexes must never cause a panic, a hang, or memory out of proportion to their size.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use cadmus_media::Recipe;
use cadmus_media::hls::{Clip, MASTER, Presentation, ResourceKind};
use cadmus_media::remux::Remux;
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{BlockSize, Timetable};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::player::{body, uris};
use crate::{index_of, inspection};

macro_rules! seeds {
    ($($name:literal: $content_type:literal,)*) => {
        &[$(($name, $content_type, include_bytes!(concat!("../seeds/", $name)))),*]
    };
}

const SEEDS: &[(&str, &str, &[u8])] = seeds! {
    "plain.mp4": "video/mp4",
    "fragmented.mp4": "video/mp4",
    "pcm.mov": "video/quicktime",
    "tracks.mkv": "video/x-matroska",
    "live.webm": "video/webm",
    "h264.ts": "video/mp2t",
    "hevc.ts": "video/mp2t",
    "sound.mp3": "audio/mpeg",
    "sound.aac": "audio/aac",
    "sound.flac": "audio/flac",
    "sound.opus": "audio/ogg",
    "sound.wav": "audio/wav",
    "theora.ogv": "video/ogg",
};

thread_local! {
    /// The bytes that this thread holds, and the most that it has held.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(change: isize) {
    let (held, peak) = HELD.get();
    HELD.set((held + change, peak.max(held + change)));
}

// SAFETY: every request goes unchanged to the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promises about `layout` are the ones that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: `pointer` came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What `work` gives, and the most memory that it held at once.
pub(crate) fn with_peak_memory<T>(work: impl FnOnce() -> T) -> (T, usize) {
    HELD.set((0, 0));
    let result = work();
    (result, HELD.get().1 as usize)
}

#[derive(Clone, Debug)]
enum Mutation {
    Overwrite(Vec<u8>),
    FlipBit(u8),
    Remove(usize),
    Repeat(usize),
    Truncate,
}

fn mutations() -> impl Strategy<Value = Vec<(Index, Mutation)>> {
    let extreme = prop::sample::select(&[0u8, 1, 0x7f, 0x80, 0xff][..]);
    let mutation = prop_oneof![
        4 => prop::collection::vec(any::<u8>(), 1..4).prop_map(Mutation::Overwrite),
        4 => prop::collection::vec(extreme, 1..9).prop_map(Mutation::Overwrite),
        6 => (0..8u8).prop_map(Mutation::FlipBit),
        1 => (1..400usize).prop_map(Mutation::Remove),
        1 => (1..400usize).prop_map(Mutation::Repeat),
        1 => Just(Mutation::Truncate),
    ];
    prop::collection::vec((any::<Index>(), mutation), 1..5)
}

fn mutate(original: &[u8], mutations: &[(Index, Mutation)]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for (place, mutation) in mutations {
        let at = place.index(bytes.len() + 1);
        let tail = bytes.split_off(at);
        let after = |length: usize| &tail[length.min(tail.len())..];
        bytes.extend(match mutation {
            Mutation::Overwrite(new) => [new, after(new.len())].concat(),
            Mutation::FlipBit(bit) => [&[tail.first().unwrap_or(&0) ^ 1 << bit], after(1)].concat(),
            Mutation::Remove(length) => after(*length).to_vec(),
            Mutation::Repeat(length) => [&tail[..tail.len().min(*length)], &tail].concat(),
            Mutation::Truncate => Vec::new(),
        });
    }
    bytes
}

/// Runs `test` on mutations of `original`. `PROPTEST_CASES` asks for a longer search.
fn for_mutations_of(name: &str, original: &[u8], test: impl Fn(&[u8])) {
    let config = Config { rng_seed: RngSeed::Fixed(1997), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&mutations(), |mutations| {
        let ((), peak) = with_peak_memory(|| test(&mutate(original, &mutations)));
        // A title may claim ten days, and its playlists then list 86,400 segments whatever its size.
        prop_assert!(peak < (32 << 20) + 256 * original.len(), "{peak} bytes were held");
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{name}: {failure}"));
}

/// Makes everything that can be made from `index`, and checks that it asks only for bytes of the file.
fn package(index: VideoIndex, file: &[u8]) {
    let index = Arc::new(index);
    let within = |recipe: &Recipe| assert!(recipe.span().end <= index.size.0);
    let middle = index.duration() / 2;
    for start in [Duration::ZERO, middle] {
        Remux::new(index.clone(), start).into_iter().flatten().take(64).for_each(|recipe| within(&recipe));
    }
    for clip in [Clip::default(), Clip { start: Some(middle), end: Some(middle * 3 / 2) }] {
        let Ok(presentation) = Presentation::new(index.clone(), clip) else { continue };
        assert!(presentation.span().end <= index.size.0);
        let mut wanted = vec![MASTER.to_owned()];
        while let Some(name) = wanted.pop() {
            let resource = presentation.resource(&name, "").unwrap();
            within(&resource.recipe);
            if resource.kind == ResourceKind::Playlist {
                wanted
                    .extend(uris(str::from_utf8(&body(&resource, &[])).unwrap()).take(8).map(str::to_owned));
            } else if resource.recipe.span().end <= file.len() as u64 {
                body(&resource, file);
            }
        }
    }
}

#[test]
fn every_seed_is_recognised_and_timed() {
    for (name, content_type, file) in SEEDS {
        let found = inspection(file);
        assert_eq!((&found.content_type[..], &found.warnings[..]), (*content_type, &[][..]), "{name}");
        // Encoders add up to three frames of sound to the 0.8 s that they were given.
        let duration = found.index.unwrap().duration().as_millis();
        assert!((795..1100).contains(&duration), "{name} lasts {duration} ms");
    }
}

#[test]
fn a_streamable_file_that_is_cut_short_plays_as_far_as_it_goes() {
    let count = |file: &[u8]| index_of(file).runs().count();
    for (name, _, file) in SEEDS.iter().filter(|(name, ..)| !["plain.mp4", "pcm.mov"].contains(name)) {
        let left = count(&file[..file.len() * 9 / 10]);
        assert!((1..count(file)).contains(&left), "{name} keeps {left} of {} samples", count(file));
    }
}

#[test]
fn damaged_files_get_a_sound_index_or_none() {
    for (name, _, original) in SEEDS {
        for_mutations_of(name, original, |file| {
            let (found, peak) = with_peak_memory(|| inspection(file));
            assert!(peak < (256 << 10) + 128 * file.len(), "{peak} bytes were held");
            let Some(index) = found.index else { return };
            assert_eq!(VideoIndex::decode(&index.encode().unwrap()).as_ref(), Ok(&index));
            Timetable::from_runs(index.runs(), index.size, BlockSize::PLAIN).unwrap();
            package(index, file);
        });
    }
}

#[test]
fn damaged_indexes_are_refused_or_safe_to_package() {
    for (name, _, file) in SEEDS {
        for_mutations_of(name, &index_of(file).encode().unwrap(), |stored| {
            if let Ok(index) = VideoIndex::decode(stored) {
                package(index, file);
            }
        });
    }
}
