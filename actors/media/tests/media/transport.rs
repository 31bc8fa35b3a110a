//! Transport streams whose clock wraps or jumps, or that are damaged.

use std::time::Duration;

use crate::player::{download, playlist, segments};
use crate::{index_of, inspection, present};

const SECOND: u64 = 90_000;
const VIDEO: u16 = 0x100;
const AUDIO: u16 = 0x101;

/// Writes a stream of H.264 and AAC, with the tables of a seed file.
struct Writer {
    bytes: Vec<u8>,
    counters: [u8; 2],
}

impl Writer {
    fn new() -> Self {
        let seed = include_bytes!("../seeds/h264.ts");
        Self { bytes: seed[188..3 * 188].to_vec(), counters: [0; 2] }
    }

    /// Adds `seconds` of 25 pictures and 46.875 frames of sound each, with the clock starting at `stamp`.
    fn play(mut self, stamp: u64, seconds: u64) -> Self {
        // The start of a baseline sequence header, and 100 bytes of AAC at 48 kHz.
        const KEY: &[u8] = b"\0\0\0\x01\x67\x42\xc0\x1e\xda\x05\x07\xe4\0\0\0\x01\x65\x88";
        let sound = [&[0xff, 0xf1, 0x4c, 0x80, 0x0c, 0x9f, 0xfc][..], &[0x21; 93]].concat();
        let mut sound_frames = 0;
        for frame in 0..25 * seconds {
            let head = if frame % 25 == 0 { KEY } else { b"\0\0\0\x01\x41\x9a" };
            self.packet(VIDEO, stamp + frame * 3600, &[head, &[0x55; 300]].concat());
            if sound_frames * 1920 <= frame * 3600 {
                self.packet(AUDIO, stamp + sound_frames * 1920, &sound.repeat(3));
                sound_frames += 3;
            }
        }
        self
    }

    fn packet(&mut self, pid: u16, stamp: u64, data: &[u8]) {
        let stream = if pid == VIDEO { 0xe0 } else { 0xc0 };
        let field = |shift: u64| ((stamp >> shift << 1 | 1) as u16).to_be_bytes();
        let header = [0, 0, 1, stream, 0, 0, 0x80, 0x80, 5, 0x21 | (stamp >> 29) as u8 & 0xe];
        for (number, payload) in [&header[..], &field(15), &field(0), data].concat().chunks(182).enumerate() {
            let counter = &mut self.counters[usize::from(pid - VIDEO)];
            *counter = (*counter + 1) % 16;
            let [high, low] = (pid | if number == 0 { 0x4000 } else { 0 }).to_be_bytes();
            self.bytes.extend([0x47, high, low, 0x30 | *counter, 183 - payload.len() as u8, 0]);
            self.bytes.extend(vec![0xff; 182 - payload.len()]);
            self.bytes.extend(payload);
        }
    }
}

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
    let (files, (tables, packets)) = (download(&present(&file), &file), file.split_at(2 * 188));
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
