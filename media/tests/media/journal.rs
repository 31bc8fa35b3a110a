//! Streams that are indexed as they arrive, against the same bytes indexed as a file.

use std::sync::Arc;
use std::time::Duration;

use cadmus_media::hls::Presentation;
use cadmus_media::journal::{Indexer, Replay};
use cadmus_media::synthetic::{self, Movie};
use cadmus_protocol::BitRate;
use cadmus_protocol::index::VideoIndex;

use crate::broadcast::{SECOND, Writer};
use crate::{index_of, inspection};

const FRAGMENTED: &[u8] = include_bytes!("../seeds/fragmented.mp4");
const TRANSPORT: &[u8] = include_bytes!("../seeds/h264.ts");

pub(crate) fn journal_of(file: &[u8], step: usize) -> (Vec<u8>, Indexer) {
    let mut indexer = Indexer::default();
    let mut journal: Vec<u8> = file.chunks(step).flat_map(|part| indexer.push(part)).collect();
    journal.extend(indexer.finish());
    (journal, indexer)
}

pub(crate) fn replayed(journal: &[u8]) -> cadmus_protocol::Result<VideoIndex> {
    let mut replay = Replay::default();
    journal.chunks(333).try_for_each(|part| replay.push(part))?;
    replay.index()
}

/// The sample clip as a live encoder would send it.
pub(crate) fn fragmented_clip() -> Vec<u8> {
    let clip = cadmus_media::sample_clip();
    let whole = crate::present(clip);
    let parts = whole.main_header().into_iter().chain((0..).map_while(|number| whole.main_segment(number)));
    parts.flat_map(|part| part.recipe.assemble(0, clip).unwrap()).collect()
}

#[test]
fn a_journal_gives_the_index_of_the_file_however_the_bytes_arrive() {
    let whole = Writer::new().play((1 << 33) - SECOND, 3).play(5 * 3600 * SECOND, 3).bytes;
    let damaged = [&whole[..100 * 188], &[0x13; 333], &whole[110 * 188 + 50..]].concat();
    let movie = Movie::new(synthetic::steady(BitRate(80_000), Duration::from_secs(3)));
    let first = movie.build();
    let last = movie.index_last().build();
    let clip = fragmented_clip();
    let files =
        [TRANSPORT, include_bytes!("../seeds/hevc.ts"), FRAGMENTED, &whole, &damaged, &first, &last, &clip];
    for (number, file) in files.into_iter().enumerate() {
        for step in [7, 188, 1000, 1 << 20] {
            let (journal, indexer) = journal_of(file, step);
            let found = inspection(file);
            let index = VideoIndex { size: index_of(file).size, ..replayed(&journal).unwrap() };
            assert!(Some(index) == found.index, "file {number} in parts of {step}");
            assert_eq!(
                (indexer.content_type(), indexer.warnings()),
                (&*found.content_type, &*found.warnings)
            );
        }
    }
}

#[test]
fn a_segment_never_changes_once_a_growing_playlist_lists_it() {
    for file in [Writer::new().play(0, 9).play(7200 * SECOND, 7).bytes, fragmented_clip()] {
        let mut indexer = Indexer::default();
        let mut replay = Replay::default();
        let mut listed = Vec::new();
        let mut check = |replay: &Replay, ended| {
            let live = Presentation::live(Arc::new(replay.index().ok()?), ended).unwrap()?;
            let segments: Vec<_> = (0..).map_while(|number| live.main_segment(number)).collect();
            assert!(segments.starts_with(&listed), "after {} segments", listed.len());
            listed = segments;
            let playlist = crate::player::playlist(&live, "main.m3u8");
            assert_eq!((playlist.contains("TYPE:EVENT"), playlist.contains("ENDLIST")), (true, ended));
            Some(listed.len())
        };
        let mut before_the_end = None;
        for part in file.chunks(1500) {
            replay.push(&indexer.push(part)).unwrap();
            before_the_end = check(&replay, false);
        }
        replay.push(&indexer.finish()).unwrap();
        let all = check(&replay, true).unwrap();
        assert!(all >= 7 && before_the_end == Some(all - 1), "{before_the_end:?} of {all}");
    }
}

#[test]
fn other_bytes_have_an_empty_journal_and_other_containers_a_warning() {
    let (journal, indexer) = journal_of(&[0x13; 40_000], 1000);
    assert_eq!((journal.len(), indexer.warnings().len(), indexer.duration()), (0, 0, None));
    let (journal, indexer) = journal_of(include_bytes!("../seeds/live.webm"), 1000);
    assert_eq!((journal.len(), indexer.content_type()), (0, "video/webm"));
    assert!(indexer.warnings()[0].starts_with("WebM is not indexed"));
}

#[test]
fn an_mp4_that_starts_again_is_warned_of_once_and_only_if_its_format_changes() {
    let clip = fragmented_clip();
    assert_eq!(journal_of(&FRAGMENTED.repeat(2), 1000).1.warnings(), [""; 0]);
    let (_, indexer) = journal_of(&[FRAGMENTED, &clip, &clip].concat(), 1000);
    assert!(matches!(indexer.warnings(), [warning] if warning.contains("another format")));
}

#[test]
fn a_recording_can_be_joined_after_any_packet() {
    for file in [&Writer::new().play(0, 3).bytes[..], TRANSPORT, FRAGMENTED] {
        let mut indexer = Indexer::default();
        let mut replay = Replay::default();
        for journal in file.chunks(188).map(|packet| indexer.push(packet)).filter(|entry| !entry.is_empty()) {
            replay.push(&journal).unwrap();
            let planned = Presentation::live(Arc::new(replay.index().unwrap()), false);
            assert_eq!(planned.err().map(|error| error.to_string()), None);
        }
    }
}
