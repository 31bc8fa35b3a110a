//! Parses a transport stream as it arrives.

use cadmus_protocol::index::Container;

use super::packet::{PACKET, SYNC, SYNC_RUN, TsPacket, distance_to_sync, is_in_sync, prefix};
use super::program::Program;
use crate::growing::GrowingTrack;
use crate::source::Result;

/// Unlike the indexer for files it cannot look ahead, so samples that precede the PAT and PMT are left out.
pub(crate) struct IncrementalParser {
    prefix: usize,
    program: Program,
    /// Bytes that are too few to parse a packet or to confirm sync. `offset` is that of the first.
    pending: Vec<u8>,
    offset: u64,
    locked: bool,
    skipped: u64,
}

impl IncrementalParser {
    pub(crate) fn new(container: Container) -> Self {
        Self {
            prefix: prefix(container),
            program: Default::default(),
            pending: Default::default(),
            offset: 0,
            locked: false,
            skipped: 0,
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8], at_end: bool, warnings: &mut Vec<String>) -> Result<()> {
        self.pending.extend_from_slice(bytes);
        let stride = PACKET + self.prefix;
        let mut at = 0;
        while let Some(ahead) = self.pending.get(at + self.prefix..)
            && let Some(bytes) = ahead.first_chunk()
        {
            let ahead = &ahead[..ahead.len().min(SYNC_RUN * stride)];
            if !self.locked && ahead.len() < SYNC_RUN * stride && !at_end {
                break;
            }
            self.locked = if self.locked { bytes[0] == SYNC } else { is_in_sync(ahead, stride) };
            if !self.locked {
                let step = distance_to_sync(ahead);
                at += step;
                self.skipped += step as u64;
                continue;
            }
            if let Some(packet) = TsPacket::parse(bytes) {
                self.program.read_tables(&packet, stride);
                self.program.read_samples(self.offset + at as u64, &packet)?;
            }
            at += stride;
        }
        self.pending.drain(..at);
        self.offset += at as u64;
        self.program.streams.values_mut().for_each(|stream| stream.flush(at_end));
        if at_end {
            warnings.extend(self.program.warnings(self.skipped, self.prefix));
        }
        Ok(())
    }

    pub(crate) fn tracks(&mut self) -> Vec<GrowingTrack<'_>> {
        self.program.streams.values_mut().map(|stream| stream.growing()).collect()
    }

    pub(crate) fn preamble(&self) -> &[u8] {
        self.program.tables.preamble()
    }

    pub(crate) fn jumps(&self) -> &[u64] {
        self.program.clock.jumps()
    }
}
