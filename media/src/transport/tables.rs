//! Reads the tables (PAT and PMT) that say which streams make up a program.

use cadmus_protocol::index::{Codec, Track, TrackKind};
use crc_fast::CrcAlgorithm;

use super::clock::TIMESCALE;
use super::packet::{PACKET, TsPacket};
use crate::cursor::{Cursor, label};

/// One table section as it arrives.
#[derive(Default)]
struct Section {
    bytes: Vec<u8>,
    packets: Vec<u8>,
}

impl Section {
    /// The most packets that are kept for one section, which has at most 1024 bytes.
    const MAX_PACKETS: usize = 16;

    /// Takes a packet, and gives the body of the section once it is whole, intact and of `table`.
    fn read(&mut self, packet: &TsPacket, table: u8) -> Option<Cursor<'_>> {
        let mut payload = Cursor(packet.payload);
        if packet.starts {
            *self = Self::default();
            let pointer = payload.u8()?;
            payload.skip(pointer.into())?;
        } else if self.packets.is_empty() || self.packets.len() >= Self::MAX_PACKETS * PACKET {
            return None;
        }
        self.bytes.extend_from_slice(payload.0);
        self.packets.extend_from_slice(packet.bytes);
        let length = Cursor(&self.bytes).skip(1)?.u16()? & 0xfff;
        let section = self.bytes.get(..3 + usize::from(length))?;
        let body = section.get(8..section.len().checked_sub(4)?)?;
        (section[0] == table && checksum(section) == 0).then_some(Cursor(body))
    }
}

/// CRC-32/MPEG-2, which is zero over a section that ends with its own.
pub(super) fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Mpeg2, bytes) as u32
}

/// Follows the tables of the first program.
#[derive(Default)]
pub(super) struct ProgramTables {
    association: Section,
    map: Section,
    /// The program number and the PID of its PMT.
    program: Option<(u16, u16)>,
    preamble: Vec<u8>,
}

impl ProgramTables {
    /// Takes any packet, and returns the video and audio streams if it completes the program's PMT.
    pub(super) fn read(&mut self, packet: &TsPacket) -> Vec<Track> {
        if packet.pid == 0
            && let Some(mut body) = self.association.read(packet, 0)
        {
            let mut programs = std::iter::from_fn(|| Some((body.u16()?, body.u16()? & 0x1fff)));
            self.program = programs.find(|(number, _)| *number != 0);
        }
        let Some((number, _)) = self.program.filter(|(_, pid)| *pid == packet.pid) else { return Vec::new() };
        let tracks = self.map.read(packet, 2).and_then(streams).unwrap_or_default();
        // Several programs may send their PMTs on one PID.
        if self.map.bytes.get(3..5) != Some(&number.to_be_bytes()) {
            return Vec::new();
        }
        if self.preamble.is_empty() && !tracks.is_empty() {
            self.preamble = [&self.association.packets[..], &self.map.packets].concat();
        }
        tracks
    }

    /// The packets of the first complete pair of tables.
    pub(super) fn preamble(&self) -> &[u8] {
        &self.preamble
    }
}

fn streams(mut body: Cursor) -> Option<Vec<Track>> {
    let program_information = body.skip(2)?.u16()? & 0xfff;
    body.skip(program_information.into())?;
    let mut tracks = Vec::new();
    while let Some(stream_type) = body.u8() {
        let pid = body.u16()? & 0x1fff;
        let length = body.u16()? & 0xfff;
        tracks.extend(stream(stream_type, pid, body.take(length.into())?));
    }
    Some(tracks)
}

fn stream(stream_type: u8, pid: u16, descriptors: &[u8]) -> Option<Track> {
    const VIDEO: TrackKind = TrackKind::Video { width: 0, height: 0 };
    const AUDIO: TrackKind = TrackKind::Audio { sample_rate: 0, channels: 0 };
    let descriptor = |wanted: u8| {
        let mut cursor = Cursor(descriptors);
        let mut all =
            std::iter::from_fn(|| Some((cursor.u8()?, cursor.u8().and_then(|n| cursor.take(n.into()))?)));
        all.find(|(tag, _)| *tag == wanted).map(|(_, body)| body)
    };
    let registered = |name: &[u8]| descriptor(0x05).is_some_and(|body| body.starts_with(name));
    let other = |name: &str| Codec::Other(name.to_owned());
    let (kind, codec) = match stream_type {
        0x01 | 0x02 => (VIDEO, Codec::Mpeg2Video),
        0x1b => (VIDEO, Codec::H264),
        0x24 => (VIDEO, Codec::Hevc),
        0x10 => (VIDEO, other("MPEG-4 video")),
        0xea => (VIDEO, other("VC-1")),
        0x03 | 0x04 => (AUDIO, Codec::Mp2),
        0x0f => (AUDIO, Codec::Aac),
        0x11 => (AUDIO, other("AAC in LATM")),
        0x81 => (AUDIO, Codec::Ac3),
        0x87 => (AUDIO, Codec::Eac3),
        0x82 | 0x85 => (AUDIO, other("DTS")),
        0x06 if descriptor(0x6a).is_some() || registered(b"AC-3") => (AUDIO, Codec::Ac3),
        0x06 if descriptor(0x7a).is_some() || registered(b"EAC3") => (AUDIO, Codec::Eac3),
        0x06 if registered(b"Opus") => (AUDIO, other("Opus in MPEG-TS")),
        _ => return None,
    };
    let language = descriptor(0x0a).and_then(|body| body.get(..3)).map(label).filter(|code| code != "und");
    Some(Track { language, ..Track::new(pid.into(), kind, codec, TIMESCALE) })
}
