//! Transport streams whose clock wraps or jumps, or that are damaged.

use std::time::Duration;

use crate::broadcast::{SECOND, Writer};
use crate::player::{download, playlist, segments};
use crate::{index_of, inspection, present};

#[track_caller]
fn assert_lasts(file: &[u8], seconds: u64) {
    let duration = index_of(file).duration();
    assert!(duration.abs_diff(Duration::from_secs(seconds)) < Duration::from_millis(100), "{duration:?}");
}

#[test]
fn a_clock_that_wraps_at_33_bits_runs_on() {
    let file = Writer::new().play((1 << 33) - 3 * SECOND, 8).bytes;
    assert_lasts(&file, 8);
    assert_eq!(inspection(&file).warnings.len(), 0);
    assert!(!playlist(&present(&file), "main.m3u8").contains("DISCONTINUITY"));
}

#[test]
fn each_frame_of_sound_in_a_packet_gets_its_own_time() {
    let index = index_of(&Writer::new().play(SECOND, 8).bytes);
    let found: Vec<_> = index.tracks[1].samples.iter().map(|sample| (sample.decode, sample.size)).collect();
    assert_eq!(found, (0..375).map(|frame| (90_000 + frame * 1920, 100)).collect::<Vec<_>>());
}

#[test]
fn a_clock_that_jumps_gives_the_right_duration_and_a_discontinuity() {
    for after in [5 * 3600 * SECOND, 0, 7200 * SECOND] {
        let first = Writer::new().play(7200 * SECOND, 3);
        let jump = first.bytes.len() as u64;
        let file = first.play(after, 5).bytes;
        assert_lasts(&file, 8);
        assert_eq!(index_of(&file).discontinuities, [jump]);

        let presentation = present(&file);
        let main = playlist(&presentation, "main.m3u8");
        let (_, rest) = main.split_once("#EXT-X-DISCONTINUITY\n").unwrap();
        assert_eq!(presentation.resource(segments(rest)[0].1, "").unwrap().recipe.span().start, jump);
    }
}

#[test]
fn segments_are_the_files_own_packets_behind_its_tables() {
    let file = Writer::new().play(0, 8).bytes;
    let files = download(&present(&file), &file);
    let (tables, packets) = file.split_at(2 * 188);
    let bodies = (0..4).map(|number| files[&format!("main-{number}.ts")].strip_prefix(tables).unwrap());
    assert_eq!(bodies.collect::<Vec<_>>().concat(), packets);
}

#[test]
fn the_stream_is_found_again_after_junk_and_lost_packets() {
    let whole = Writer::new().play(0, 8).bytes;
    let file = [&[0x47; 100], &whole[..100 * 188], &[0x13; 333], &whole[110 * 188 + 50..]].concat();
    assert_lasts(&file, 8);
    let found = inspection(&file);
    assert!(found.warnings[0].contains("damaged"));
    // Eleven packets hold parts of at most six pictures.
    assert!((194..200).contains(&found.index.unwrap().tracks[0].samples.len()));
}
