//! Transport packets, and finding where they start.

use cadmus_protocol::index::Container;

/// The length of a packet.
pub(crate) const PACKET: usize = 188;
pub(super) const SYNC: u8 = 0x47;
/// How many consecutive sync bytes, one packet apart, confirm a packet boundary.
pub(super) const SYNC_RUN: usize = 5;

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

pub(super) fn is_in_sync(bytes: &[u8], stride: usize) -> bool {
    bytes.iter().step_by(stride).all(|byte| *byte == SYNC)
}

/// A packet that has a readable payload.
pub(super) struct TsPacket<'a> {
    pub(super) bytes: &'a [u8; PACKET],
    pub(super) pid: u16,
    /// A section or a PES packet starts in it.
    pub(super) starts: bool,
    pub(super) counter: u8,
    /// The discontinuity indicator: the continuity counter may jump here.
    pub(super) restarts: bool,
    pub(super) random_access: bool,
    pub(super) payload: &'a [u8],
}

impl<'a> TsPacket<'a> {
    pub(super) fn parse(bytes: &'a [u8; PACKET]) -> Option<Self> {
        let damaged = bytes[1] & 0x80 != 0;
        let scrambled = bytes[3] & 0xc0 != 0;
        let has_payload = bytes[3] & 0x10 != 0;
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

/// How many bytes to skip to reach the next sync byte after the first byte of `bytes`, or their end.
pub(super) fn distance_to_sync(bytes: &[u8]) -> usize {
    bytes.iter().skip(1).position(|byte| *byte == SYNC).map_or(bytes.len(), |at| at + 1)
}
