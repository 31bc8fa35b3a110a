//! MP4 and QuickTime files.

pub(crate) mod boxes;
mod entry;
mod fragment;
mod incremental;
mod moov;
pub(crate) mod mux;
mod table;
pub(crate) mod write;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Container, Track, VideoIndex};

use self::boxes::BoxHeader;
use self::fragment::Fragments;
pub(crate) use self::incremental::IncrementalParser;
use self::moov::read_tracks;
use crate::source::{Result, Source, broken};

const CUT_SHORT: &str = "the file is cut short; its last fragment is left out of the index";

/// Indexes a file, reading only its `moov` and `moof` boxes.
pub(crate) fn index(source: &mut Source, container: Container) -> Result<VideoIndex> {
    let mut movie: Option<(Vec<Track>, Fragments)> = None;
    let mut offset = 0;
    while offset < source.size() {
        let room = source.size() - offset;
        let Some(header) = BoxHeader::parse(source.peek(offset, 16)?, room) else { break };
        let body = offset + header.length;
        let length = header.size - header.length;
        match (&header.kind, &mut movie) {
            (b"moov", None) => {
                let moov = source.load(body, length, "its index (the moov box)")?;
                movie = Some((read_tracks(source, &moov)?, Fragments::new(&moov)));
            }
            (b"moof", Some((tracks, fragments))) => {
                let whole = header.size <= room && {
                    let moof = source.load(body, length, "a fragment")?;
                    fragments.add(source, &moof, offset, tracks)?
                };
                if !whole {
                    source.warn(CUT_SHORT);
                    break;
                }
            }
            _ => {}
        }
        offset = offset.saturating_add(header.size);
    }
    let (tracks, _) =
        movie.ok_or_else(|| broken("it has no index (no moov box), so it may be unfinished or cut short"))?;
    Ok(VideoIndex::new(container, ByteSize(source.size()), tracks))
}
