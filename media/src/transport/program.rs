//! The state of the program that is being indexed.

use std::collections::BTreeMap;

use cadmus_protocol::index::VideoIndex;

use super::clock::ProgramClock;
use super::packet::TsPacket;
use super::stream::ElementaryStream;
use super::tables::ProgramTables;
use crate::source::{Result, broken};

/// What is known of the program so far. It takes one packet at a time and never looks back.
#[derive(Default)]
pub(super) struct Program {
    pub(super) tables: ProgramTables,
    pub(super) streams: BTreeMap<u16, ElementaryStream>,
    pub(super) clock: ProgramClock,
    lost: usize,
    samples: usize,
}

impl Program {
    /// What was wrong with a stream in which `skipped` bytes lay outside packets.
    pub(super) fn warnings(&self, skipped: u64, prefix: usize) -> Vec<String> {
        let lost = self.lost;
        let jumps = self.clock.jumps().len();
        let mut warnings = Vec::new();
        if skipped > prefix as u64 || lost > jumps * self.streams.len() {
            warnings.push(format!("the stream is damaged: {skipped} bytes lie outside packets, and {lost} runs of packets are missing"));
        }
        if jumps > 0 {
            warnings
                .push(format!("the stream's clock jumps in {jumps} places; the title plays on across them"));
        }
        warnings
    }

    pub(super) fn read_tables(&mut self, packet: &TsPacket, stride: usize) {
        for track in self.tables.read(packet) {
            if self.streams.len() < VideoIndex::MAX_TRACKS {
                self.streams.entry(track.id as u16).or_insert_with(|| ElementaryStream::new(track, stride));
            }
        }
    }

    pub(super) fn read_samples(&mut self, offset: u64, packet: &TsPacket) -> Result<()> {
        let Some(stream) = self.streams.get_mut(&packet.pid) else { return Ok(()) };
        let before = stream.sample_count();
        self.lost += usize::from(!stream.follows(packet));
        stream.read(offset, packet, &mut self.clock);
        self.samples += stream.sample_count() - before;
        if self.samples > VideoIndex::MAX_SAMPLES {
            return Err(broken(format!("it has more than {} samples", VideoIndex::MAX_SAMPLES)));
        }
        Ok(())
    }
}
