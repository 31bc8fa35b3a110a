//! Takes single video frames out of a transport stream, and writes them as a new one.

use cadmus_protocol::index::{Codec, Container};

use super::clock::TIMESCALE;
use super::packet::{PACKET, SYNC, TsPacket, prefix};
use super::tables::checksum;

const MAP_PID: u16 = 0x1000;
const VIDEO_PID: u16 = 0x100;
/// What a packet holds after its header.
const ROOM: usize = PACKET - 4;
/// How long after it arrives a frame is shown.
const DELAY: i64 = TIMESCALE as i64 / 10;

/// The PMT stream type of `codec`, if its frames can be delimited.
pub(crate) fn stream_type(codec: &Codec) -> Option<u8> {
    match codec {
        Codec::Mpeg2Video => Some(0x02),
        Codec::H264 => Some(0x1b),
        Codec::Hevc => Some(0x24),
        _ => None,
    }
}

/// The elementary stream that the packets of `pid` among `stored` carry.
pub(crate) fn payload(container: Container, pid: u32, stored: &[u8]) -> Vec<u8> {
    let packets = stored.chunks_exact(prefix(container) + PACKET).filter_map(<[u8]>::last_chunk);
    let own = packets.filter(|bytes| bytes[0] == SYNC).filter_map(TsPacket::parse);
    let mut own: Vec<TsPacket> = own.filter(|packet| u32::from(packet.pid) == pid).collect();
    own.dedup_by_key(|packet| packet.bytes);
    let mut stream = Vec::new();
    for unit in own.chunk_by(|_, next| !next.starts) {
        let bytes: Vec<u8> = unit.iter().flat_map(|packet| packet.payload).copied().collect();
        let header = bytes.get(8).filter(|_| unit[0].starts).map_or(0, |extra| 9 + usize::from(*extra));
        stream.extend_from_slice(bytes.get(header..).unwrap_or_default());
    }
    stream
}

/// Writes a program of one video stream.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packetizer {
    /// The continuity counter of both tables, and that of the video.
    counters: (u8, u8),
}

impl Packetizer {
    /// The PAT and PMT, so that a decoder can start here, and then `frame` with its PCR at `time`.
    pub(crate) fn key_frame(&mut self, codec: &Codec, time: i64, frame: &[u8]) -> Vec<u8> {
        let pid = |pid: u16| (0xe000 | pid).to_be_bytes();
        let no_descriptors = [0xf0, 0];
        let kind = [stream_type(codec).unwrap_or_default()];
        let association = section(0, &[[0, 1], pid(MAP_PID)].concat());
        let map = section(
            2,
            &[&pid(VIDEO_PID)[..], &no_descriptors, &kind, &pid(VIDEO_PID), &no_descriptors].concat(),
        );
        let mut output = Vec::new();
        for (pid, table) in [(0, association), (MAP_PID, map)] {
            write_packet(&mut output, pid, true, self.counters.0, &[], &table);
        }
        self.counters.0 = self.counters.0.wrapping_add(1);

        const RANDOM_ACCESS_AND_CLOCK: u8 = 0x50;
        let clock = ((time as u64) << 15 | 0x7e00).to_be_bytes();
        let mut fields = [&[RANDOM_ACCESS_AND_CLOCK][..], &clock[2..]].concat();
        let unit = [&[0, 0, 1, 0xe0, 0, 0, 0x84, 0x80, 5][..], &stamp(time + DELAY), frame].concat();
        let mut rest = &unit[..];
        while !rest.is_empty() {
            let starts = rest.len() == unit.len();
            let taken = write_packet(&mut output, VIDEO_PID, starts, self.counters.1, &fields, rest);
            (rest, self.counters.1) = (&rest[taken..], self.counters.1.wrapping_add(1));
            fields.clear();
        }
        output
    }
}

/// A packet's worth of payload that holds one section of program 1.
fn section(table: u8, body: &[u8]) -> Vec<u8> {
    let section = [&[table, 0xb0, body.len() as u8 + 9, 0, 1, 0xc1, 0, 0][..], body].concat();
    let mut payload = [&[0][..], &section, &checksum(&section).to_be_bytes()].concat();
    payload.resize(ROOM, 0xff);
    payload
}

/// The PTS field of a PES header.
fn stamp(time: i64) -> [u8; 5] {
    let part = |shift: u32| (time >> shift) as u8;
    [0x21 | part(29) & 0xe, part(22), part(14) | 1, part(7), part(0) << 1 | 1]
}

/// Appends a packet with the adaptation `fields` and as much of `payload` as fits. Returns how much that is.
fn write_packet(
    output: &mut Vec<u8>,
    pid: u16,
    starts: bool,
    counter: u8,
    fields: &[u8],
    payload: &[u8],
) -> usize {
    let taken = payload.len().min(ROOM - fields.len() - usize::from(!fields.is_empty()));
    let [high, low] = (u16::from(starts) << 14 | pid).to_be_bytes();
    output.extend([SYNC, high, low, if taken < ROOM { 0x30 } else { 0x10 } | counter & 0xf]);
    if let Some(length) = (ROOM - taken).checked_sub(1) {
        let fields = if fields.is_empty() { &[0] } else { fields };
        output.push(length as u8);
        output.extend(fields.iter().chain(std::iter::repeat(&0xff)).take(length));
    }
    output.extend_from_slice(&payload[..taken]);
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_of_any_length_comes_back_from_whole_packets() {
        let mut packetizer = Packetizer::default();
        for length in 1..600 {
            let frame: Vec<u8> = (0..length).map(|byte| (byte * 7) as u8).collect();
            let packets = packetizer.key_frame(&Codec::H264, 90_000, &frame);
            assert_eq!(packets.len() % PACKET, 0);
            assert_eq!(payload(Container::Transport, VIDEO_PID.into(), &packets), frame);
        }
    }
}
