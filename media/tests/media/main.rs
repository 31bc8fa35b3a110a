//! Tests of the indexers and packagers through the public interface.

mod broadcast;
mod ffmpeg;
mod field_reports;
mod journal;
mod limits;
mod live;
mod mutation;
mod player;
mod playlists;
mod real_indexes;
mod real_output;
mod transport;

use std::io::Cursor;
use std::sync::Arc;

use cadmus_media::hls::{Clip, Presentation};
use cadmus_media::{Inspection, inspect};
use cadmus_protocol::index::VideoIndex;

fn inspection(file: &[u8]) -> Inspection {
    inspect(&mut Cursor::new(file), None).unwrap()
}

#[track_caller]
fn index_of(file: &[u8]) -> VideoIndex {
    let Inspection { index, warnings, .. } = inspection(file);
    index.unwrap_or_else(|| panic!("no index: {warnings:?}"))
}

fn present(file: &[u8]) -> Presentation {
    Presentation::new(Arc::new(index_of(file)), Clip::default()).unwrap()
}

#[test]
fn the_sample_clip_is_a_small_title_with_picture_and_sound() {
    let clip = cadmus_media::sample_clip();
    let index = index_of(clip);
    let codecs: Vec<_> = index.tracks.iter().map(|track| track.codec.to_string()).collect();
    assert_eq!(codecs, ["H.264", "AAC"]);
    assert_eq!((index.duration().as_secs(), index.tracks[0].samples.len()), (16, 16 * 24));
    assert_eq!(inspection(clip).content_type, "video/mp4");
    assert!(clip.len() < 300_000);
}
