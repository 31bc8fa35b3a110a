//! Files past a limit of the index, which become plain files without being read or held.

use std::io::{Seek, Write};
use std::time::Duration;

use cadmus_fuzz::with_peak_memory;
use cadmus_media::inspect;

const PLAIN: &[u8] = include_bytes!("../seeds/plain.mp4");

/// Checks the warning about a file of 1 GiB that begins with `head` and has zeros after it.
#[track_caller]
fn assert_refused(head: &[u8], cause: &str) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(head).and_then(|()| file.set_len(1 << 30)).and_then(|()| file.rewind()).unwrap();
    let (inspection, held) = with_peak_memory(|| inspect(&mut file, None).unwrap());
    assert!(inspection.index.is_none());
    assert!(inspection.warnings.concat().contains(cause), "{:?}", inspection.warnings);
    assert!(held < 1 << 20, "it held {held} bytes");
}

/// Where the first box of this kind begins in the seed.
fn start_of(kind: &[u8; 4]) -> usize {
    PLAIN.windows(4).position(|bytes| bytes == kind).unwrap() - 4
}

/// The seed with 32-bit fields set, each given by its box and its offset there.
fn with(fields: &[(&[u8; 4], usize, u32)]) -> Vec<u8> {
    let mut file = PLAIN.to_vec();
    for (kind, offset, value) in fields {
        file[start_of(kind) + offset..][..4].copy_from_slice(&value.to_be_bytes());
    }
    file
}

#[test]
fn a_moov_box_past_256_mib_is_not_read() {
    assert_refused(&with(&[(b"moov", 0, (256 << 20) + 9)]), "larger than 256");
}

#[test]
fn samples_past_8_388_608_get_no_memory() {
    // That many samples of one byte, all in the first chunk.
    let file = with(&[(b"stsz", 12, 1), (b"stsz", 16, 8_388_609), (b"stsc", 20, 8_388_609)]);
    assert_refused(&file, "more than 8388608 samples");
}

#[test]
fn tracks_past_128_are_refused() {
    // The seed has three tracks, and ends with its moov box.
    let empty_tracks = b"\0\0\0\x08trak".repeat(126);
    let length = PLAIN.len() - start_of(b"moov") + empty_tracks.len();
    assert_refused(&[with(&[(b"moov", 0, length as u32)]), empty_tracks].concat(), "more than 128 tracks");
}

#[test]
fn a_track_past_10_days_is_refused() {
    // With one tick to the second, the seed's eight frames each last two days.
    let two_days = Duration::from_hours(48).as_secs() as u32;
    assert_refused(&with(&[(b"mdhd", 20, 1), (b"stts", 20, two_days)]), "more than 10 days");
}
