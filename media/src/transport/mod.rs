//! MPEG transport streams.

mod clock;
mod incremental;
pub(crate) mod mux;
mod packet;
mod program;
mod stream;
mod tables;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Container, VideoIndex};

pub(crate) use self::incremental::IncrementalParser;
pub(crate) use self::packet::{PACKET, prefix, recognise};
use self::packet::{SYNC, SYNC_RUN, TsPacket, distance_to_sync, is_in_sync};
use self::program::Program;
use self::stream::ElementaryStream;
pub(crate) use self::stream::{finalize_tail, finalize_times};
use crate::source::{Result, Source, broken};

/// Indexes the first program of a stream.
pub(crate) fn index(source: &mut Source, container: Container) -> Result<VideoIndex> {
    let prefix = prefix(container);
    let stride = PACKET + prefix;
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

/// Calls `visit` with each packet and its offset until it returns false. Returns the number of bytes skipped to regain
/// sync.
fn scan(
    source: &mut Source,
    container: Container,
    mut visit: impl FnMut(u64, &TsPacket) -> Result<bool>,
) -> Result<u64> {
    let prefix = prefix(container);
    let stride = PACKET + prefix;
    let mut offset = 0;
    let mut skipped = 0;
    let mut locked = false;
    loop {
        let ahead = source.peek(offset + prefix as u64, SYNC_RUN * stride)?;
        let Some(bytes) = ahead.first_chunk() else { return Ok(skipped) };
        locked = if locked { bytes[0] == SYNC } else { is_in_sync(ahead, stride) };
        if !locked {
            let step = distance_to_sync(ahead);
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
