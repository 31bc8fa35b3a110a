//! Writes fragmented MP4 as recipes: new boxes around ranges of the stored file.
//!
//! Edit lists are worked into the fragments' times, since players disagree on what one means in a stream.

use cadmus_protocol::index::{Container, Sample, TitleTime, Track};

use super::boxes::{boxed, words};
use super::fragment::NOT_KEY;
use super::write::{self, TrackBox};
use crate::{Recipe, excerpt};

/// Sample flags: it depends on no other.
const KEY: u32 = 0x0200_0000;

/// The position of a track among those being written, and one of its samples.
pub(crate) type TrackSample = (usize, Sample);

/// The sample entry to write for a track of `container`, if MP4 can hold the track.
pub(crate) fn sample_entry(container: Container, track: &Track) -> Option<Vec<u8>> {
    let own = container.is_mp4().then(|| track.description.clone());
    // Prefer the file's own video entry, which also holds colour and aspect ratio. Prefer a new audio entry, since the
    // file's may be in a QuickTime form that browsers refuse.
    if track.is_video() {
        own.or_else(|| write::sample_entry(track))
    } else {
        write::sample_entry(track).or(own)
    }
}

/// What goes before the first fragment of `tracks`.
pub(crate) fn header(container: Container, tracks: &[&Track]) -> Vec<u8> {
    let mut contents = Vec::new();
    let mut defaults = Vec::new();
    for (number, track) in (1..).zip(tracks) {
        let empty = |kind, length| boxed(kind, &[&[0; 12][..length]]);
        let tables = &[empty(b"stts", 8), empty(b"stsc", 8), empty(b"stsz", 12), empty(b"stco", 8)].concat();
        let sample_entry = &sample_entry(container, track).unwrap_or_default();
        // Of several audio tracks, those that the file disables stay disabled.
        let enabled = track.default
            || tracks.iter().all(|other| other.is_video() != track.is_video() || !other.default);
        contents
            .extend(TrackBox { number, enabled, duration: 0, sample_entry, edits: &[], tables }.write(track));
        defaults.extend(boxed(b"trex", &[&words(&[0, number, 1, 0, 0, 0])]));
    }
    contents.extend(boxed(b"mvex", &[&defaults]));
    [write::file_type(), write::movie(0, &contents)].concat()
}

/// The sample with its duration set to the gap to the next DTS, as a fragment requires.
pub(crate) fn timed(track: &Track, number: usize) -> Sample {
    let sample = track.samples[number];
    let until_next =
        track.samples.get(number + 1).map(|next| (next.decode - sample.decode).min(i32::MAX.into()));
    Sample { duration: until_next.map_or(sample.duration, |ticks| ticks as u32), ..sample }
}

/// An upper bound on the size of a fragment that holds only `samples` of `track`.
pub(crate) fn size_bound(track: &Track, samples: &[Sample]) -> u64 {
    let each = 16 + track.stripped.len() as u64;
    100 + samples.iter().map(|sample| u64::from(sample.size) + each).sum::<u64>()
}

/// One fragment, whose data is `selected` in that order. Its clock is zero at `origin`.
pub(crate) fn fragment(
    sequence: u32,
    origin: TitleTime,
    tracks: &[&Track],
    selected: &[TrackSample],
) -> Recipe {
    let data_size: u64 =
        selected.iter().map(|(place, sample)| u64::from(full_size(tracks[*place], sample))).sum();
    let data_header = match u32::try_from(data_size + 8) {
        Ok(size) => [&size.to_be_bytes()[..], b"mdat"].concat(),
        Err(_) => [&words(&[1])[..], b"mdat", &(data_size + 16).to_be_bytes()].concat(),
    };
    // The data offsets in `trun` depend on the size of the `moof` box, so it is written once to measure it.
    let data_start = tables(sequence, origin, tracks, selected, 0).len() + data_header.len();
    let mut recipe = Recipe::literal(
        [tables(sequence, origin, tracks, selected, data_start as u32), data_header].concat(),
    );
    for (place, sample) in selected {
        recipe.push_literal(tracks[*place].stripped.clone());
        excerpt::push_sample(&mut recipe, tracks[*place], sample);
    }
    recipe
}

fn full_size(track: &Track, sample: &Sample) -> u32 {
    sample.size.saturating_add(track.stripped.len() as u32)
}

/// The `moof` box.
fn tables(
    sequence: u32,
    origin: TitleTime,
    tracks: &[&Track],
    selected: &[TrackSample],
    mut position: u32,
) -> Vec<u8> {
    const BASE_IS_MOOF: u32 = 0x2_0000;
    const OFFSET_AND_EVERY_FIELD: u32 = 0xf01;
    let mut bodies = vec![Vec::new(); tracks.len()];
    for run in selected.chunk_by(|one, next| one.0 == next.0) {
        let (place, first) = run[0];
        let track = tracks[place];
        let body = &mut bodies[place];
        if body.is_empty() {
            let time =
                (first.decode + track.edit_offset).saturating_sub(origin.ticks(track.timescale)).max(0);
            body.extend(boxed(b"tfhd", &[&words(&[BASE_IS_MOOF, place as u32 + 1])]));
            body.extend(boxed(b"tfdt", &[&words(&[1 << 24]), &time.to_be_bytes()]));
        }
        let mut fields = vec![OFFSET_AND_EVERY_FIELD, run.len() as u32, position];
        for (_, sample) in run {
            let size = full_size(track, sample);
            let flags = if sample.key { KEY } else { NOT_KEY };
            fields.extend([sample.duration, size, flags, (sample.presentation - sample.decode) as u32]);
            position = position.saturating_add(size);
        }
        body.extend(boxed(b"trun", &[&words(&fields)]));
    }
    let tracks: Vec<u8> =
        bodies.iter().filter(|body| !body.is_empty()).flat_map(|body| boxed(b"traf", &[body])).collect();
    boxed(b"moof", &[&boxed(b"mfhd", &[&words(&[0, sequence])]), &tracks])
}
