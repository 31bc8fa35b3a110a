//! MPEG transport streams.

mod clock;
mod incremental;
pub(crate) mod mux;
mod stream;
mod tables;

use std::collections::BTreeMap;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Container, VideoIndex};

use self::clock::ProgramClock;
pub(crate) use self::incremental::IncrementalParser;
use self::stream::ElementaryStream;
pub(crate) use self::stream::finalize_times;
use self::tables::ProgramTables;
use crate::source::{Result, Source, broken};

/// The length of a packet.
pub(crate) const PACKET: usize = 188;
const SYNC: u8 = 0x47;
/// How many sync bytes in step show that a packet really starts here.
const SYNC_RUN: usize = 5;

/// The bytes before each packet in `container`.
pub(crate) fn prefix(container: Container) -> usize {
    if container == Container::TimedTransport { 4 } else { 0 }
}

/// The kind of transport stream in `head`, which may begin in the middle of a packet.
pub(crate) fn recognise(head: &[u8]) -> Option<Container> {
    [Container::Transport, Container::TimedTransport].into_iter().find(|container| {
        let stride = PACKET + prefix(*container);
        head.windows((SYNC_RUN - 1) * stride + 1).any(|window| is_in_sync(window, stride))
    })
}

fn is_in_sync(bytes: &[u8], stride: usize) -> bool {
    bytes.iter().step_by(stride).all(|byte| *byte == SYNC)
}

/// Indexes the first program of a stream.
pub(crate) fn index(source: &mut Source, container: Container) -> Result<VideoIndex> {
    let (prefix, stride) = (prefix(container), PACKET + prefix(container));
    let mut program = Program::default();
    // A capture may begin with samples whose tables come later, so the tables are found first.
    scan(source, container, |_, packet| {
        program.read_tables(packet, stride);
        Ok(program.streams.is_empty())
    })?;
    if program.streams.is_empty() {
        return Err(broken("it has no program table (PAT and PMT) that lists video or audio"));
    }
    let skipped = scan(source, container, |offset, packet| {
        program.read_tables(packet, stride);
        program.read_samples(offset, packet)?;
        Ok(true)
    })?;

    program.warnings(skipped, prefix).into_iter().for_each(|warning| source.warn(warning));
    let Program { tables, streams, clock, .. } = program;
    let tracks = streams.into_values().map(ElementaryStream::finish).collect();
    Ok(VideoIndex {
        preamble: tables.preamble().to_vec(),
        discontinuities: clock.jumps().to_vec(),
        ..VideoIndex::new(container, ByteSize(source.size()), tracks)
    })
}

/// Hands each packet and its offset to `visit` until that says false. Returns the number of bytes skipped to
/// find the packets.
fn scan(
    source: &mut Source,
    container: Container,
    mut visit: impl FnMut(u64, &TsPacket) -> Result<bool>,
) -> Result<u64> {
    let (prefix, stride) = (prefix(container), PACKET + prefix(container));
    let (mut offset, mut skipped, mut locked) = (0, 0, false);
    loop {
        let ahead = source.peek(offset + prefix as u64, SYNC_RUN * stride)?;
        let Some(bytes) = ahead.first_chunk() else { return Ok(skipped) };
        locked = if locked { bytes[0] == SYNC } else { is_in_sync(ahead, stride) };
        if !locked {
            let step = ahead.iter().skip(1).position(|byte| *byte == SYNC).map_or(ahead.len(), |at| at + 1);
            offset += step as u64;
            skipped += step as u64;
            continue;
        }
        if let Some(packet) = TsPacket::parse(bytes)
            && !visit(offset, &packet)?
        {
            return Ok(skipped);
        }
        offset += stride as u64;
    }
}

/// A packet that has a readable payload.
struct TsPacket<'a> {
    bytes: &'a [u8; PACKET],
    pid: u16,
    /// A section or a PES packet starts in it.
    starts: bool,
    counter: u8,
    /// The counter may jump here.
    restarts: bool,
    random_access: bool,
    payload: &'a [u8],
}

impl<'a> TsPacket<'a> {
    fn parse(bytes: &'a [u8; PACKET]) -> Option<Self> {
        let (damaged, scrambled, has_payload) =
            (bytes[1] & 0x80 != 0, bytes[3] & 0xc0 != 0, bytes[3] & 0x10 != 0);
        if damaged || scrambled || !has_payload {
            return None;
        }
        let adaptation = if bytes[3] & 0x20 != 0 { 1 + usize::from(bytes[4]) } else { 0 };
        let flags = if adaptation > 1 { bytes[5] } else { 0 };
        Some(Self {
            bytes,
            pid: u16::from_be_bytes([bytes[1], bytes[2]]) & 0x1fff,
            starts: bytes[1] & 0x40 != 0,
            counter: bytes[3] & 0xf,
            restarts: flags & 0x80 != 0,
            random_access: flags & 0x40 != 0,
            payload: bytes.get(4 + adaptation..)?,
        })
    }
}

/// What is known of the program so far. It takes one packet at a time and never looks back.
#[derive(Default)]
struct Program {
    tables: ProgramTables,
    streams: BTreeMap<u16, ElementaryStream>,
    clock: ProgramClock,
    lost: usize,
    samples: usize,
}

impl Program {
    /// What was wrong with a stream in which `skipped` bytes lay outside packets.
    fn warnings(&self, skipped: u64, prefix: usize) -> Vec<String> {
        let (lost, jumps, mut warnings) = (self.lost, self.clock.jumps().len(), Vec::new());
        if skipped > prefix as u64 || lost > jumps * self.streams.len() {
            warnings.push(format!("the stream is damaged: {skipped} bytes lie outside packets, and {lost} runs of packets are missing"));
        }
        if jumps > 0 {
            warnings
                .push(format!("the stream's clock jumps in {jumps} places; the title plays on across them"));
        }
        warnings
    }

    fn read_tables(&mut self, packet: &TsPacket, stride: usize) {
        for track in self.tables.read(packet) {
            if self.streams.len() < VideoIndex::MAX_TRACKS {
                self.streams.entry(track.id as u16).or_insert_with(|| ElementaryStream::new(track, stride));
            }
        }
    }

    fn read_samples(&mut self, offset: u64, packet: &TsPacket) -> Result<()> {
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
