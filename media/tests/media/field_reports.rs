//! Kinds of MP4 that have tripped other servers.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::Duration;

use cadmus_fuzz::with_peak_memory;
use cadmus_media::hls::{Clip, MASTER, Presentation};
use cadmus_media::remux::Remux;
use cadmus_media::synthetic::{Frame, Movie, steady};
use cadmus_media::{Part, Recipe, inspect};
use cadmus_protocol::BitRate;
use cadmus_protocol::index::{Track, VideoIndex};

use crate::player::{download, playlist, segments, uris};
use crate::{index_of, inspection, present};

fn video(seconds: u64) -> Vec<Frame> {
    steady(BitRate(20_000), Duration::from_secs(seconds))
}

fn sound(seconds: u64, delay: Duration) -> Vec<Frame> {
    video(seconds)
        .into_iter()
        .map(|frame| Frame { decode: frame.decode + delay, size: 30, key: true })
        .collect()
}

/// The file that a recipe outlines, with zeros for its stored parts. It counts what is read.
struct Sparse {
    outline: Recipe,
    position: u64,
    bytes_read: usize,
}

impl Read for Sparse {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut start = 0;
        for part in &self.outline.parts {
            let end = start + part.size().0;
            if (start..end).contains(&self.position) {
                let length = buffer.len().min((end - self.position) as usize);
                match part {
                    Part::Literal(bytes) => {
                        buffer[..length].copy_from_slice(&bytes[(self.position - start) as usize..][..length])
                    }
                    Part::Stored(_) => buffer[..length].fill(0),
                }
                self.position += length as u64;
                self.bytes_read += length;
                return Ok(length);
            }
            start = end;
        }
        Ok(0)
    }
}

impl Seek for Sparse {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(offset) => offset,
            SeekFrom::End(change) => self.outline.size().0.strict_add_signed(change),
            SeekFrom::Current(change) => self.position.strict_add_signed(change),
        };
        Ok(self.position)
    }
}

/// The index of a sparse file, and how many bytes were read to make it.
fn sparse_index(outline: Recipe) -> (VideoIndex, usize) {
    let mut file = Sparse { outline, position: 0, bytes_read: 0 };
    (inspect(&mut file, None).unwrap().index.unwrap(), file.bytes_read)
}

/// The main segments of a file's presentation, joined into one fragmented MP4.
fn through_hls(file: &[u8]) -> Vec<u8> {
    let files = download(&present(file), file);
    uris(str::from_utf8(&files["main.m3u8"]).unwrap()).flat_map(|uri| files[uri].clone()).collect()
}

/// When each sample is shown, in microseconds, whether it is a key frame, and its bytes.
fn contents<'a>(track: &Track, file: &'a [u8]) -> Vec<(i64, bool, &'a [u8])> {
    let bytes = |offset: u64, size: u32| &file[offset as usize..][..size as usize];
    track
        .samples
        .iter()
        .map(|s| (track.time(s.presentation).0 / 1000, s.key, bytes(s.offset, s.size)))
        .collect()
}

/// The offset of the last box called `name`.
fn box_at(file: &[u8], name: &[u8]) -> usize {
    file.windows(4).rposition(|window| window == name).unwrap() - 4
}

#[test]
fn an_index_at_the_end_behind_many_boxes_is_found_without_reading_the_samples() {
    let mut outline = Movie::new(steady(BitRate(8_000_000), Duration::from_secs(60))).index_last().outline();
    outline.parts.insert(2, Part::Literal(b"\0\0\0\x08free".repeat(5000).into()));
    let (index, bytes_read) = sparse_index(outline);
    assert_eq!((index.duration(), index.tracks[0].samples.len()), (Duration::from_secs(60), 1500));
    assert!(bytes_read < 300_000, "{bytes_read} bytes were read");

    // Playing it from a pipe takes nothing from the far end.
    let first_picture = Remux::new(Arc::new(index), Duration::ZERO).unwrap().nth(1).unwrap();
    assert!(first_picture.span().end < 400_000);
}

#[test]
fn a_timecode_track_is_skipped_however_odd_its_tables() {
    let mut file = Movie::new(video(2)).audio(sound(2, Duration::ZERO)).build();
    let handler = box_at(&file, b"soun") + 4;
    let sizes = box_at(&file, b"stsz");
    file[handler..][..4].copy_from_slice(b"tmcd");
    file[sizes + 16..][..4].fill(0xff);
    let found = inspection(&file);
    assert_eq!((found.index.unwrap().tracks.len(), found.warnings.len()), (1, 0));
}

#[test]
fn sound_that_starts_late_stays_late_in_hls_and_after_a_seek() {
    let file = Movie::new(video(6)).audio(sound(5, Duration::from_millis(700))).build();
    let first_sound = |file: &[u8]| contents(&index_of(file).tracks[1], file)[0].0;
    assert_eq!((first_sound(&file), first_sound(&through_hls(&file))), (700_000, 700_000));

    // The picture restarts at 3 s, which is 20 ms into the frame of sound that starts at 0.7 + 57 × 0.04 s.
    let remux = Remux::new(Arc::new(index_of(&file)), Duration::from_millis(3500)).unwrap();
    assert_eq!(remux.start(), Duration::from_secs(3));
    let stream: Vec<u8> = remux.flat_map(|recipe| recipe.assemble(0, &file).unwrap()).collect();
    let (before, after) = (index_of(&file), index_of(&stream));
    assert_eq!(
        contents(&after.tracks[0], &stream)[0],
        (20_000, true, contents(&before.tracks[0], &file)[75].2)
    );
    assert_eq!(contents(&after.tracks[1], &stream)[0], (0, true, contents(&before.tracks[1], &file)[57].2));
}

#[test]
fn reordered_frames_and_open_groups_survive_segment_edges() {
    // Each key frame is shown after the two frames that are decoded next, and those have negative offsets.
    let frames: Vec<_> =
        (0..).zip(video(9)).map(|(at, frame)| Frame { key: at % 30 == 0, ..frame }).collect();
    let file = Movie::new(frames).composition_offsets(&[7200, -3600, -3600]).build();
    let stream = through_hls(&file);
    let original = contents(&index_of(&file).tracks[0], &file);
    assert_eq!(
        original[..4].iter().map(|(time, ..)| *time).collect::<Vec<_>>(),
        [80_000, 0, 40_000, 200_000]
    );
    assert_eq!(contents(&index_of(&stream).tracks[0], &stream), original);
    assert_eq!(segments(&playlist(&present(&file), "main.m3u8")).len(), 4);
    assert!(!playlist(&present(&file), MASTER).contains("INDEPENDENT-SEGMENTS"));
}

#[test]
fn a_file_past_4_gib_is_indexed_and_packaged() {
    let outline = Movie::new(steady(BitRate(80_000_000), Duration::from_secs(600))).outline();
    let size = outline.size().0;
    let ((index, _), peak) = with_peak_memory(|| sparse_index(outline));
    assert!(size > 6_000_000_000 && peak < 4 << 20, "{peak} bytes were held");
    let index = VideoIndex::decode(&index.encode().unwrap()).unwrap();
    let presentation = Presentation::new(Arc::new(index), Clip::default()).unwrap();
    let last = presentation.resource("main-299.m4s", "").unwrap();
    assert_eq!(last.recipe.span(), size - 20_000_000..size);
}

#[test]
fn a_cut_last_fragment_is_left_out_with_a_warning() {
    let whole = through_hls(&Movie::new(video(6)).audio(sound(6, Duration::ZERO)).build());
    assert_eq!((index_of(&whole).duration(), inspection(&whole).warnings.len()), (Duration::from_secs(6), 0));
    for end in [whole.len() - 1, box_at(&whole, b"mdat"), box_at(&whole, b"moof") + 40] {
        let found = inspection(&whole[..end]);
        let counts: Vec<_> = found.index.unwrap().tracks.iter().map(|track| track.samples.len()).collect();
        assert_eq!(counts, [125, 125], "each fragment holds one second");
        assert!(found.warnings[0].contains("last fragment is left out"));
    }
}

#[test]
fn one_key_frame_in_a_long_file_still_gives_bounded_segments() {
    for rate in [100_000, 60_000_000] {
        let mut frames = steady(BitRate(rate), Duration::from_secs(600));
        frames[1..].iter_mut().for_each(|frame| frame.key = false);
        let (index, _) = sparse_index(Movie::new(frames).outline());
        let presentation = Presentation::new(Arc::new(index), Clip::default()).unwrap();
        let main = playlist(&presentation, "main.m3u8");
        let spans = segments(&main).into_iter().map(|(seconds, uri)| {
            let span = presentation.resource(uri, "").unwrap().recipe.span();
            assert!(seconds <= 22.0 && span.end - span.start <= 32 << 20);
            span.end - span.start
        });
        assert_eq!(spans.sum::<u64>(), rate / 8 * 600);
    }
}

#[test]
fn a_still_picture_over_long_sound_gives_bounded_segments() {
    let file = Movie::new(&video(1)[..1]).audio(sound(100, Duration::ZERO)).build();
    assert!(present(&file).longest_segment() <= Duration::from_secs(22));
    assert_eq!(index_of(&through_hls(&file)).tracks[1].samples.len(), 2500);
}

#[test]
fn a_long_segment_interleaves_its_picture_and_sound() {
    let mut frames = video(18);
    frames[1..].iter_mut().for_each(|frame| frame.key = false);
    let stream = through_hls(&Movie::new(frames).audio(sound(18, Duration::ZERO)).build());
    let index = index_of(&stream);
    let [pictures, sounds] = [0, 1].map(|track| &index.tracks[track].samples);
    // The sound of each moment comes before the picture of a second later.
    assert!(sounds.iter().zip(&pictures[25..]).all(|(sound, picture)| sound.offset < picture.offset));
    assert_eq!((pictures.len(), sounds.len()), (450, 450));
}

#[test]
fn tracks_stored_apart_get_advice_and_segments_of_their_own() {
    let movie = Movie::new(video(60)).audio(sound(60, Duration::ZERO));
    assert_eq!(inspection(&movie.build()).warnings.len(), 0);
    let file = movie.tracks_apart().build();
    assert!(inspection(&file).warnings[0].contains("ffmpeg -i FILE -c copy"));
    let span = |name| present(&file).resource(name, "").unwrap().recipe.span().count();
    assert_eq!((span("main-7.m4s"), span("audio1-7.m4s")), (50 * 100, 50 * 30));
}

#[test]
fn broken_tables_leave_a_plain_file_and_a_warning_that_names_the_cause() {
    let good = Movie::new(video(2)).build();
    let with = |name: &[u8], field: usize, value: u32| {
        let mut file = good.clone();
        file[box_at(&good, name) + field..][..4].copy_from_slice(&value.to_be_bytes());
        file
    };
    let cases = [
        (with(b"stsz", 16, u32::MAX), "the stsz table of track 1 is truncated"),
        (with(b"stts", 12, 40), "the stts table of track 1 times only 40 of 50 samples"),
        (with(b"co64", 12, 10), "places only 10 of 50 samples"),
        (with(b"stss", 16, 51), "the stss table of track 1 names a sample that does not exist"),
        (with(b"mdhd", 28, 0), "track 1 has no timescale"),
        (good[..good.len() - 1].to_vec(), "it is cut short"),
        (good[..300].to_vec(), "the file ends inside its index"),
        (Movie::new(video(2)).index_last().build()[..3000].to_vec(), "it has no index"),
    ];
    for (file, cause) in cases {
        let found = inspection(&file);
        assert_eq!((found.index, &found.content_type[..]), (None, "video/mp4"));
        assert!(found.warnings[0].contains(cause), "{:?}", found.warnings);
    }
}
