//! Writes a scan's key frames as a silent stream whose times are those of the scan.

use cadmus_protocol::Result;
use cadmus_protocol::index::{Container, Sample, TitleTime, Track, VideoIndex};

use super::key_frames::{ScanFrame, scanned_track};
use crate::codec::idr::IdrRewriter;
use crate::transport::mux::{self as transport, Packetizer};
use crate::{matroska, mp4};

const TIMESCALE: u32 = 90_000;

/// Makes fragmented MP4 of MP4 and MOV, Matroska of Matroska, and MPEG-TS of transport streams.
#[derive(Clone, Debug)]
pub struct ScanMuxer {
    container: Container,
    /// The title's video, with the scan's clock and no samples.
    track: Track,
    written: u32,
    idr_rewriter: Option<IdrRewriter>,
    packetizer: Packetizer,
}

impl ScanMuxer {
    /// The muxer for a title, or why it cannot be scanned.
    pub fn new(index: &VideoIndex) -> Result<Self> {
        let source = scanned_track(index)?;
        let track = Track {
            config: source.config.clone(),
            description: source.description.clone(),
            matrix: source.matrix,
            stripped: source.stripped.clone(),
            ..Track::new(source.id, source.kind, source.codec.clone(), TIMESCALE)
        };
        let idr_rewriter = IdrRewriter::new(&track, index.container.is_transport());
        Ok(Self {
            container: index.container,
            track,
            written: 0,
            idr_rewriter,
            packetizer: Packetizer::default(),
        })
    }

    /// The next part of the stream, given the bytes at [`ScanFrame::stored`]. The first includes the header.
    pub fn write(&mut self, key_frame: &ScanFrame, stored: &[u8]) -> Vec<u8> {
        self.written += 1;
        let ticks = |time| TitleTime::from(time).ticks(TIMESCALE);
        let time = ticks(key_frame.shown.start);
        let end = ticks(key_frame.shown.end);
        let frame = self.frame(key_frame, stored);
        if self.container.is_transport() {
            return self.packetizer.key_frame(&self.track.codec, time, &frame);
        }
        let sample = Sample::whole(0, frame.len() as u32, time, (end - time).min(i32::MAX.into()) as u32);
        let tracks = &[&self.track];
        let selected = &[(0, sample)];
        let is_matroska = self.container.is_matroska();
        let mut output = match self.written {
            1 if is_matroska => matroska::mux::header(self.container, tracks),
            1 => mp4::mux::header(self.container, tracks),
            _ => Vec::new(),
        };
        let body = match is_matroska {
            true => matroska::mux::cluster(TitleTime::ZERO, tracks, selected),
            false => mp4::mux::fragment(self.written, TitleTime::ZERO, tracks, selected),
        };
        output.extend(body.assemble(0, &frame).unwrap_or_default());
        output
    }

    /// The coded frame, without what its container put around it.
    fn frame(&mut self, key_frame: &ScanFrame, stored: &[u8]) -> Vec<u8> {
        let frame = match self.container.is_transport() {
            true => transport::payload(self.container, self.track.id, stored),
            false => stored[stored.len().saturating_sub(key_frame.size as usize)..].to_vec(),
        };
        self.idr_rewriter.as_mut().and_then(|idr_rewriter| idr_rewriter.rewrite(&frame)).unwrap_or(frame)
    }
}
