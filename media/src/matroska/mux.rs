//! Writes a Matroska stream as recipes: new headers around ranges of the stored file.

use cadmus_protocol::index::{Container, TitleTime, Track, TrackKind};

use super::ebml::{self, element};
use crate::mp4::mux::TrackSample;
use crate::{Part, Recipe, excerpt};

const MILLISECOND: u32 = 1_000_000;

/// What goes before the first cluster. The tracks keep their entries, so any codec goes through.
pub(crate) fn header(container: Container, tracks: &[&Track]) -> Vec<u8> {
    const UNKNOWN_SIZE: [u8; 8] = [0x01, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
    let doc_type =
        element(ebml::DOC_TYPE, &[if container == Container::WebM { b"webm" } else { b"matroska" }]);
    let versions = [element(ebml::DOC_TYPE_VERSION, &[&[4]]), element(ebml::DOC_TYPE_READ_VERSION, &[&[2]])];
    let applications = [ebml::MUXING_APP, ebml::WRITING_APP].map(|id| element(id, &[b"Cadmus"]));
    let entries: Vec<u8> =
        tracks.iter().flat_map(|track| element(ebml::TRACK_ENTRY, &[&track.description])).collect();
    [
        element(ebml::EBML, &[&doc_type, &versions.concat()]),
        [&ebml::SEGMENT.to_be_bytes()[..], &UNKNOWN_SIZE].concat(),
        element(
            ebml::INFO,
            &[&element(ebml::TIMESTAMP_SCALE, &[&MILLISECOND.to_be_bytes()]), &applications.concat()],
        ),
        element(ebml::TRACKS, &[&entries]),
    ]
    .concat()
}

/// One cluster of `selected`, which lie within a few seconds of each other. Its clock is zero at `origin`.
pub(crate) fn cluster(origin: TitleTime, tracks: &[&Track], selected: &[TrackSample]) -> Recipe {
    let millis = |track: &Track, ticks: i64| {
        // A demuxer subtracts the track's CodecDelay from every timestamp, so it is added back here.
        let delay = ebml::find(&track.description, &[ebml::CODEC_DELAY]).map_or(0, ebml::unsigned) as u32;
        let time = track.time(ticks).since(origin) + std::time::Duration::from_nanos(delay.into());
        TitleTime::from(time).ticks(1000)
    };
    let times: Vec<i64> =
        selected.iter().map(|(place, sample)| millis(tracks[*place], sample.presentation)).collect();
    let start = times.iter().copied().min().unwrap_or(0);
    let mut body = Recipe::literal(element(ebml::TIMESTAMP, &[&start.to_be_bytes()]));
    for ((place, sample), time) in selected.iter().zip(times) {
        let track = tracks[*place];
        let is_cue = track.kind == TrackKind::Subtitle;
        let flags = if sample.key && !is_cue { 0x80 } else { 0 };
        let head = [&ebml::write_vint(track.id.into())[..], &((time - start) as i16).to_be_bytes(), &[flags]]
            .concat();
        let size = head.len() as u64 + u64::from(sample.size);
        body.push_literal(if is_cue {
            let duration =
                element(ebml::BLOCK_DURATION, &[&(millis(track, sample.end()) - time).to_be_bytes()]);
            let inside = [duration, ebml::header(ebml::BLOCK, size)].concat();
            [ebml::header(ebml::BLOCK_GROUP, inside.len() as u64 + size), inside, head].concat()
        } else {
            [ebml::header(ebml::SIMPLE_BLOCK, size), head].concat()
        });
        excerpt::push_sample(&mut body, track, sample);
    }
    body.parts.insert(0, Part::Literal(ebml::header(ebml::CLUSTER, body.size().0).into()));
    body
}
