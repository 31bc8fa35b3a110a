//! Matroska and WebM files.
//!
//! The index comes from the blocks themselves, so cues, the stated duration and the sizes of the segment and
//! its clusters may all be missing, as they are in a browser's recording.

mod block;
mod ebml;
pub(crate) mod mux;
mod track;

use std::ops::Range;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Container, VideoIndex};

use self::block::BlockHeader;
use self::ebml::ElementHeader;
use self::track::TrackBuilder;
use crate::source::{REMUX_HINT, Result, Source, broken};

const DAMAGED: &str =
    "the file is damaged or cut short; the blocks that cannot be read are left out of the index";

pub(crate) fn index(source: &mut Source, container: Container) -> Result<VideoIndex> {
    let mut reader = Reader { source, unit: 1_000_000, cluster_time: 0, tracks: Vec::new() };
    let mut offset = 0;
    while offset < reader.source.size() {
        offset = match reader.element(offset)? {
            Some(next) => next,
            None => {
                reader.source.warn(DAMAGED);
                next_cluster(reader.source, offset + 1)?
            }
        };
    }
    let Reader { unit, tracks, .. } = reader;
    let tracks = tracks.into_iter().map(|track| track.finish(source, unit)).collect::<Result<_>>()?;
    Ok(VideoIndex::new(container, ByteSize(source.size()), tracks))
}

/// The offset of the first cluster from `offset` on, or the end of the file.
fn next_cluster(source: &mut Source, mut offset: u64) -> Result<u64> {
    const STEP: usize = 4096;
    while offset < source.size() {
        let bytes = source.peek(offset, STEP + 3)?;
        if let Some(at) = bytes.windows(4).position(|id| id == ebml::CLUSTER.to_be_bytes()) {
            return Ok(offset + at as u64);
        }
        offset += STEP as u64;
    }
    Ok(offset)
}

struct Reader<'a, 'file> {
    source: &'a mut Source<'file>,
    /// The nanoseconds in one unit of the file's times.
    unit: u64,
    cluster_time: u64,
    tracks: Vec<TrackBuilder>,
}

impl Reader<'_, '_> {
    /// The identifier and body of the element at `offset`, if it has a size and ends by `limit`.
    fn sized(&mut self, offset: u64, limit: u64) -> Result<Option<(u32, Range<u64>)>> {
        let element =
            ElementHeader::parse(self.source.peek(offset, ElementHeader::MAX)?).and_then(|header| {
                let start = offset + header.length;
                Some((header.id, start..start + header.size?))
            });
        Ok(element.filter(|(_, body)| body.end <= limit))
    }

    fn number(&mut self, body: &Range<u64>) -> Result<u64> {
        Ok(ebml::unsigned(self.source.peek(body.start, (body.end - body.start).min(8) as usize)?))
    }

    /// Reads the element at `offset` and gives the offset to go on from, or nothing if it is damaged.
    fn element(&mut self, offset: u64) -> Result<Option<u64>> {
        if let Some(ElementHeader { id: ebml::SEGMENT | ebml::CLUSTER, length, .. }) =
            ElementHeader::parse(self.source.peek(offset, ElementHeader::MAX)?)
        {
            return Ok(Some(offset + length));
        }
        let Some((id, body)) = self.sized(offset, self.source.size())? else { return Ok(None) };
        let length = body.end - body.start;
        let intact = match id {
            ebml::EBML if !self.tracks.is_empty() => {
                return Err(broken(format!(
                    "it is several files joined end to end; {REMUX_HINT} makes one of them"
                )));
            }
            ebml::INFO => {
                let info = self.source.load(body.start, length, "its segment information")?;
                self.unit = ebml::find(&info, &[ebml::TIMESTAMP_SCALE]).map_or(self.unit, ebml::unsigned);
                true
            }
            ebml::TRACKS if self.tracks.is_empty() => {
                let tracks = self.source.load(body.start, length, "its list of tracks")?;
                let entries = ebml::children(&tracks).filter(|(id, _)| *id == ebml::TRACK_ENTRY);
                self.tracks = entries
                    .filter_map(|(_, entry)| TrackBuilder::new(entry))
                    .take(VideoIndex::MAX_TRACKS)
                    .collect();
                true
            }
            ebml::TIMESTAMP => {
                self.cluster_time = self.number(&body)?;
                length <= 8
            }
            ebml::SIMPLE_BLOCK => self.block(body.clone(), None, None)?,
            ebml::BLOCK_GROUP => self.group(body.clone())?,
            // Other elements are large only at the top level, where identifiers have four bytes, or as padding.
            _ => id > 0xff_ffff || id == ebml::VOID || length <= 1024,
        };
        Ok(intact.then_some(body.end))
    }

    fn group(&mut self, mut left: Range<u64>) -> Result<bool> {
        let mut block = None;
        let mut key = true;
        let mut duration = None;
        while let Some((id, body)) = self.sized(left.start, left.end)? {
            left.start = body.end;
            match id {
                ebml::BLOCK => block = Some(body),
                ebml::REFERENCE_BLOCK => key = false,
                ebml::BLOCK_DURATION => duration = Some(self.number(&body)?),
                _ => {}
            }
        }
        block.map_or(Ok(false), |block| self.block(block, Some(key), duration))
    }

    fn block(&mut self, body: Range<u64>, key: Option<bool>, duration: Option<u64>) -> Result<bool> {
        let head =
            self.source.peek(body.start, (body.end - body.start).min(BlockHeader::MAX_HEAD) as usize)?;
        let Some(block) = BlockHeader::parse(head, body) else { return Ok(false) };
        if let Some(track) = self.tracks.iter_mut().find(|track| track.number() == block.track) {
            self.source.claim_samples(block.frames.len() as u64)?;
            let nanos =
                |units: i128| i64::try_from(units.saturating_mul(self.unit.into())).unwrap_or(i64::MAX);
            let time = nanos(i128::from(self.cluster_time) + i128::from(block.time));
            track.add(
                &block.frames,
                time,
                duration.map(|units| nanos(units.into())),
                key.unwrap_or(block.key),
            );
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;
    use std::sync::Arc;

    use super::ebml::*;
    use crate::hls::{Clip, Presentation};

    #[test]
    fn laced_frames_get_their_own_times_and_their_stripped_header_back() {
        // MP3 at 32 kbit/s and 48 kHz: 96 bytes and 1152 sound samples to a frame.
        let frame = [&[0xff, 0xfb, 0x14, 0][..], &[7; 92]].concat();
        let stripping =
            [element(COMPRESSION_ALGORITHM, &[&[3]]), element(COMPRESSION_SETTINGS, &[&frame[..2]])];
        let encoding = element(CONTENT_ENCODING, &[&element(CONTENT_COMPRESSION, &[&stripping.concat()])]);
        let entry = [
            element(TRACK_NUMBER, &[&[1]]),
            element(TRACK_TYPE, &[&[2]]),
            element(CODEC_ID, &[b"A_MPEG/L3"]),
            element(AUDIO, &[&element(SAMPLING_FREQUENCY, &[&48_000f32.to_be_bytes()])]),
            element(CONTENT_ENCODINGS, &[&encoding]),
        ];
        let tracks = element(TRACKS, &[&element(TRACK_ENTRY, &[&entry.concat()])]);
        let block = element(SIMPLE_BLOCK, &[&[0x81, 0, 0, 0x84, 2], &frame[2..].repeat(3)]);
        let file = [element(EBML, &[]), element(SEGMENT, &[&tracks, &element(CLUSTER, &[&block])])].concat();

        let index = crate::inspect(&mut Cursor::new(&file), None).unwrap().index.unwrap();
        let times: Vec<_> = index.tracks[0].samples.iter().map(|sample| sample.presentation).collect();
        assert_eq!(times, [0, 1152, 2304]);
        let segment = Presentation::new(Arc::new(index), Clip::default()).unwrap().resource("main-0.m4s", "");
        assert!(segment.unwrap().recipe.assemble(0, &file).unwrap().ends_with(&frame.repeat(3)));
    }
}
