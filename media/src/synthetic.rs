//! Builds MP4 files with chosen frame times and sizes, for tests and for replaying traces.
//!
//! The container is valid and claims H.264 and AAC, but the samples are seeded noise that no decoder shows.
//!
//! ```
//! use std::time::Duration;
//! use cadmus_media::synthetic::{self, Movie};
//! use cadmus_protocol::BitRate;
//!
//! let file = Movie::new(synthetic::steady(BitRate(800_000), Duration::from_secs(3))).seed(7).build();
//! let index = cadmus_media::inspect(&mut std::io::Cursor::new(file), None)?.index.unwrap();
//! assert_eq!(index.duration(), Duration::from_secs(3));
//! # Ok::<(), std::io::Error>(())
//! ```

use std::time::Duration;

use cadmus_protocol::BitRate;
use cadmus_protocol::index::{Codec, Sample, TitleTime, Track, TrackKind};

use crate::mp4::boxes::{FourCc, boxed, words};
use crate::mp4::write::{self, MOVIE_TIMESCALE, TrackBox};
use crate::{Part, Recipe};

/// The ticks in a second of every track.
pub const TIMESCALE: u32 = 90_000;

const FRAME_TIME: Duration = Duration::from_millis(40);

/// An `avcC` record for baseline pictures of 320 by 240.
const VIDEO_CONFIG: &[u8] = &[
    1, 66, 0xc0, 30, 0xff, 0xe1, 0, 8, 0x67, 66, 0xc0, 30, 0xda, 0x05, 0x07, 0xe4, 1, 0, 4, 0x68, 0xce, 0x3c,
    0x80,
];
/// Low-complexity AAC, 48 kHz, stereo.
const AUDIO_CONFIG: &[u8] = &[0x11, 0x90];

/// One sample of a synthetic track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// When it is decoded. It lasts until the next frame; the last one lasts as long as the one before it.
    pub decode: Duration,
    /// Its length in bytes.
    pub size: u32,
    /// Whether it is a key frame.
    pub key: bool,
}

/// Frames of one size, 25 to a second with a key frame each second, that play at `rate` for `duration`.
pub fn steady(rate: BitRate, duration: Duration) -> Vec<Frame> {
    let size = rate.size_in(FRAME_TIME).0 as u32;
    let frames = (0..).map(|number| Frame { decode: FRAME_TIME * number, size, key: number % 25 == 0 });
    frames.take_while(|frame| frame.decode < duration).collect()
}

/// An MP4 with one video track of `frames` and its moov box at the front.
pub fn mp4(frames: &[Frame], seed: u64) -> Vec<u8> {
    Movie::new(frames).seed(seed).build()
}

/// A builder for a synthetic MP4.
#[derive(Clone, Debug)]
pub struct Movie {
    tracks: Vec<Track>,
    seed: u64,
    index_last: bool,
    interleaved: bool,
}

impl Movie {
    /// A movie with one video track, whose `frames` are in decode order.
    pub fn new(frames: impl AsRef<[Frame]>) -> Self {
        let kind = TrackKind::Video { width: 320, height: 240 };
        let video = track(Track::new(1, kind, Codec::H264, TIMESCALE), VIDEO_CONFIG, frames.as_ref());
        Self { tracks: vec![video], seed: 0, index_last: false, interleaved: true }
    }

    /// Chooses the filler bytes.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Adds an audio track. If its first frame is not at zero, an edit list delays it.
    pub fn audio(mut self, frames: impl AsRef<[Frame]>) -> Self {
        let kind = TrackKind::Audio { sample_rate: 48_000, channels: 2 };
        let id = self.tracks.len() as u32 + 1;
        self.tracks.push(track(Track::new(id, kind, Codec::Aac, TIMESCALE), AUDIO_CONFIG, frames.as_ref()));
        self
    }

    /// Shows each video frame that many [ticks](TIMESCALE) after it is decoded, repeating `pattern`.
    pub fn composition_offsets(mut self, pattern: &[i32]) -> Self {
        for (sample, offset) in self.tracks[0].samples.iter_mut().zip(pattern.iter().cycle()) {
            sample.presentation = sample.decode + i64::from(*offset);
        }
        self
    }

    /// Puts the moov box after the samples.
    pub fn index_last(self) -> Self {
        Self { index_last: true, ..self }
    }

    /// Stores the tracks one after the other.
    pub fn tracks_apart(self) -> Self {
        Self { interleaved: false, ..self }
    }

    /// The file.
    pub fn build(&self) -> Vec<u8> {
        let mut state = self.seed;
        let mut file = Vec::new();
        for part in self.outline().parts {
            match part {
                Part::Literal(bytes) => file.extend_from_slice(&bytes),
                Part::Stored(range) => {
                    while (file.len() as u64) < range.end {
                        file.extend_from_slice(&split_mix(&mut state).to_le_bytes());
                    }
                    file.truncate(range.end as usize);
                }
            }
        }
        file
    }

    /// The file with its samples left as a stored range, for one too large to build.
    pub fn outline(&self) -> Recipe {
        let mut tracks = self.tracks.clone();
        let mut head = write::file_type();
        // Offsets are always 64 bits wide, so the size of the moov box is known before they are.
        let index_size = if self.index_last { 0 } else { index(&tracks).len() };
        let start = (head.len() + index_size + 16) as u64;
        let mut samples: Vec<(i64, &mut Sample)> = Vec::new();
        for Track { samples: own, edit_offset, .. } in &mut tracks {
            samples.extend(own.iter_mut().map(|sample| (sample.decode + *edit_offset, sample)));
        }
        if self.interleaved {
            samples.sort_by_key(|(time, _)| *time);
        }
        let mut end = start;
        for (_, sample) in samples {
            sample.offset = end;
            end = sample.range().end;
        }
        let (front, back) =
            if self.index_last { (Vec::new(), index(&tracks)) } else { (index(&tracks), Vec::new()) };
        head.extend([&front[..], &words(&[1]), b"mdat", &(end - start + 16).to_be_bytes()].concat());
        let mut recipe = Recipe::literal(head);
        recipe.push_stored(start..end);
        recipe.push_literal(back);
        recipe
    }
}

fn split_mix(state: &mut u64) -> u64 {
    *state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (*state ^ *state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

fn track(mut track: Track, config: &[u8], frames: &[Frame]) -> Track {
    let ticks = |time: Duration| TitleTime::from(time).ticks(TIMESCALE);
    track.config = config.to_vec();
    track.edit_offset = frames.first().map_or(0, |frame| ticks(frame.decode));
    let mut time = 0;
    let mut duration = ticks(FRAME_TIME);
    for (number, frame) in frames.iter().enumerate() {
        if let Some(next) = frames.get(number + 1) {
            duration = (ticks(next.decode) - ticks(frame.decode)).max(0);
        }
        track.samples.push(Sample { key: frame.key, ..Sample::whole(0, frame.size, time, duration as u32) });
        time += duration;
    }
    track.end = time;
    track
}

fn index(tracks: &[Track]) -> Vec<u8> {
    let movie_ticks = |ticks: i64| (ticks / i64::from(TIMESCALE / MOVIE_TIMESCALE)) as u32;
    let write_track = |track: &Track| {
        let rows =
            [[movie_ticks(track.edit_offset), u32::MAX, 1 << 16], [movie_ticks(track.end), 0, 1 << 16]];
        let edits =
            if track.edit_offset > 0 { boxed(b"edts", &[&table(b"elst", 0, rows)]) } else { Vec::new() };
        let sample_entry = &write::sample_entry(track).unwrap_or_default();
        let tables = &tables(&track.samples);
        TrackBox {
            number: track.id,
            enabled: true,
            duration: track.end as u64,
            sample_entry,
            edits: &edits,
            tables,
        }
        .write(track)
    };
    let duration = tracks.iter().map(|track| movie_ticks(track.edit_offset + track.end)).max().unwrap_or(0);
    write::movie(duration, &tracks.iter().flat_map(write_track).collect::<Vec<u8>>())
}

fn tables(samples: &[Sample]) -> Vec<u8> {
    let sizes: Vec<u32> = samples.iter().map(|sample| sample.size).collect();
    let delays = samples.iter().map(|sample| [1, (sample.presentation - sample.decode) as u32]);
    let reordered = samples.iter().any(|sample| sample.presentation != sample.decode);
    [
        table(b"stts", 0, samples.iter().map(|sample| [1, sample.duration])),
        if reordered { table(b"ctts", 1, delays) } else { Vec::new() },
        table(b"stss", 0, (1..).zip(samples).filter(|(_, sample)| sample.key).map(|(number, _)| [number])),
        table(b"stsc", 0, [[1, 1, 1]]),
        boxed(b"stsz", &[&words(&[0, 0, sizes.len() as u32]), &words(&sizes)]),
        table(b"co64", 0, samples.iter().map(|sample| [(sample.offset >> 32) as u32, sample.offset as u32])),
    ]
    .concat()
}

fn table<const N: usize>(kind: &FourCc, version: u32, rows: impl IntoIterator<Item = [u32; N]>) -> Vec<u8> {
    let rows: Vec<[u32; N]> = rows.into_iter().collect();
    boxed(kind, &[&words(&[version << 24, rows.len() as u32]), &words(rows.as_flattened())])
}
