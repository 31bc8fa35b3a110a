//! Damaged files, streams, indexes and journals must never cause a panic, a hang, or memory out of proportion to their size.

use std::sync::Arc;
use std::time::Duration;

use cadmus_fuzz::with_peak_memory;
use cadmus_media::Recipe;
use cadmus_media::hls::{Clip, LivePlan, MASTER, Presentation, ResourceKind};
use cadmus_media::remux::Remux;
use cadmus_media::scan::{KeyFrameStore, Scan, ScanMuxer};
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{BlockSize, Timetable};

use crate::journal::{journal_of, replayed};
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

/// Makes everything that can be made from `index`, and checks that it asks only for bytes of the file.
fn package(index: VideoIndex, file: &[u8]) {
    let index = Arc::new(index);
    let within = |recipe: &Recipe| assert!(recipe.span().end <= index.size.0);
    let middle = index.duration() / 2;
    for start in [Duration::ZERO, middle] {
        Remux::new(index.clone(), start).into_iter().flatten().take(64).for_each(|recipe| within(&recipe));
    }
    if let Ok(mut remux) = Remux::new(index.clone(), middle) {
        std::iter::from_fn(|| remux.next_frame()).take(8).for_each(|recipe| within(&recipe));
    }
    scan(&index, file);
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

fn scan(index: &VideoIndex, file: &[u8]) {
    let store =
        KeyFrameStore { block_size: BlockSize::INDEX, companion: None, turn: Duration::from_millis(10) };
    let Ok(scan) = Scan::plan(index, store, index.duration(), "-2".parse().unwrap()) else { return };
    let mut muxer = ScanMuxer::new(index).unwrap();
    for frame in scan.frames.iter().take(4) {
        assert!(frame.stored.end <= index.size.0);
        if let Some(stored) = file.get(frame.stored.start as usize..frame.stored.end as usize) {
            assert!(!muxer.write(frame, stored).is_empty());
        }
    }
}

/// Whether `journal` gives an index, which must then be safe to package, also as a recording that still grows.
fn replays(journal: &[u8], file: &[u8]) -> bool {
    let mut plan = LivePlan::default();
    for part in journal.chunks(journal.len() / 8 + 1) {
        drop(plan.push(part).and_then(|()| plan.update(false)));
    }
    let Ok(index) = replayed(journal) else { return false };
    index.check().unwrap();
    if let Ok(Some(live)) = Presentation::live(Arc::new(index.clone()), false) {
        assert!(live.main_segment(live.main_segment_at(Duration::MAX)).is_some());
    }
    package(index, file);
    true
}

fn files_of(is_wanted: fn(&str) -> bool) -> Vec<&'static [u8]> {
    SEEDS.iter().filter(|(name, ..)| is_wanted(name)).map(|(.., file)| *file).collect()
}

fn is_recordable(name: &str) -> bool {
    name.ends_with(".ts") || name.ends_with(".mp4")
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
fn a_mutated_file_gets_a_sound_index_or_none() {
    cadmus_fuzz::bytes(2500, &files_of(|_| true), |file| {
        let (found, peak) = with_peak_memory(|| inspection(file));
        assert!(peak < (256 << 10) + 128 * file.len(), "{peak} bytes were held");
        let Some(index) = found.index else { return false };
        assert_eq!(VideoIndex::decode(&index.encode().unwrap()).as_ref(), Ok(&index));
        Timetable::from_runs(index.runs(), index.size, BlockSize::PLAIN).unwrap();
        package(index, file);
        true
    });
}

#[test]
fn a_mutated_index_is_refused_or_safe_to_package() {
    let files = files_of(|_| true);
    let indexes: Vec<_> = files.iter().map(|file| index_of(file).encode().unwrap()).collect();
    cadmus_fuzz::bytes(3000, &indexes, |stored| {
        let Ok(index) = VideoIndex::decode(stored) else { return false };
        let file = files.iter().min_by_key(|file| index.size.0.abs_diff(file.len() as u64)).unwrap();
        package(index, file);
        true
    });
}

#[test]
fn a_mutated_stream_is_recorded_with_a_sound_index_or_none() {
    cadmus_fuzz::bytes(600, &files_of(is_recordable), |stream| replays(&journal_of(stream, 500).0, stream));
}

#[test]
fn a_mutated_journal_is_refused_or_safe_to_package() {
    let journals: Vec<_> = files_of(is_recordable).iter().map(|file| journal_of(file, 500).0).collect();
    cadmus_fuzz::bytes(1000, &journals, |journal| replays(journal, &[]));
}
