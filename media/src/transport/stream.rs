//! Finds the frames of one elementary stream in its transport packets.
//!
//! Frames and PES packets need not line up, so frames are found from their own headers. A *position* counts
//! the bytes of the elementary stream; an *offset* is in the file.

use std::collections::VecDeque;

use cadmus_protocol::index::{Codec, Sample, Track};

use super::clock::{ProgramClock, TIMESCALE, distance};
use super::packet::{PACKET, TsPacket};
use crate::codec::audio::AudioFrame;
use crate::codec::video::{self, NalUnit};
use crate::cursor::Cursor;
use crate::growing::GrowingTrack;

/// How much of a video unit is read to classify it.
const UNIT_HEAD: usize = 256;
/// How many bytes are gathered before they are searched.
const BATCH: usize = 4096;
/// The longest PES header.
const MAX_HEADER: usize = 9 + 255;

/// The DTS and PTS that a PES header gives to the first frame that starts at or after `position`.
#[derive(Clone, Copy)]
struct PesTimestamps {
    position: u64,
    decode: i64,
    presentation: i64,
}

/// A frame whose end has not been seen.
struct OpenFrame {
    position: u64,
    offset: u64,
    stamp: Option<PesTimestamps>,
    key: bool,
    has_picture: bool,
}

pub(super) struct ElementaryStream {
    track: Track,
    stride: u64,
    last_packet: Option<[u8; PACKET]>,
    /// The offset of the PES packet whose header is being gathered, and its bytes so far.
    header: Option<(u64, Vec<u8>)>,
    /// Bytes that have not been searched, the first of which is at `position`.
    pending: Vec<u8>,
    position: u64,
    /// The position and offset of each packet that holds pending bytes.
    packets: VecDeque<(u64, u64)>,
    stamps: VecDeque<PesTimestamps>,
    open: Option<OpenFrame>,
    /// The first audio frame, which later ones must match.
    format: Option<AudioFrame>,
    /// The last audio PTS, and the number of audio samples since.
    sound: Option<(i64, i64)>,
    /// The numbers of the video frames that had no timestamp.
    unstamped: Vec<usize>,
}

impl ElementaryStream {
    pub(super) fn new(track: Track, stride: usize) -> Self {
        Self {
            track,
            stride: stride as u64,
            last_packet: None,
            header: None,
            pending: Vec::new(),
            position: 0,
            packets: VecDeque::new(),
            stamps: VecDeque::new(),
            open: None,
            format: None,
            sound: None,
            unstamped: Vec::new(),
        }
    }

    pub(super) fn sample_count(&self) -> usize {
        self.track.samples.len()
    }

    /// Whether no packet is missing before `packet`.
    pub(super) fn follows(&self, packet: &TsPacket) -> bool {
        packet.restarts || self.last_packet.is_none_or(|last| packet.counter.wrapping_sub(last[3]) & 0xf <= 1)
    }

    pub(super) fn read(&mut self, offset: u64, packet: &TsPacket, clock: &mut ProgramClock) {
        let repeated = self.last_packet.as_ref() == Some(packet.bytes);
        if repeated || self.last_packet.is_none() && !packet.starts {
            return;
        }
        self.last_packet = Some(*packet.bytes);
        if packet.starts {
            self.header = Some((offset, Vec::with_capacity(MAX_HEADER)));
        }
        let position = self.position + self.pending.len() as u64;
        let mut payload = packet.payload;
        if let Some((start, mut header)) = self.header.take() {
            header.extend_from_slice(payload);
            let length = header.get(8).map(|extra| 9 + usize::from(*extra));
            let Some(body) = length.and_then(|length| header.get(length..)) else {
                self.header = Some((start, header));
                return;
            };
            payload = &payload[payload.len() - body.len()..];
            if let Some((stamp, shown)) = stamps(&header) {
                let decode = clock.time(self.track.id, stamp, start);
                let delay = Some(distance(stamp, shown))
                    .filter(|delay| (0..10 * i64::from(TIMESCALE)).contains(delay));
                self.stamps.push_back(PesTimestamps {
                    position,
                    decode,
                    presentation: decode + delay.unwrap_or(0),
                });
            }
            self.packets.push_back((position, start));
            if matches!(self.track.codec, Codec::Other(_)) {
                // Its frames cannot be told apart, so each PES packet stands for one.
                self.begin(position, position);
                let key = packet.random_access || !self.track.is_video();
                self.open.iter_mut().for_each(|open| open.key = key);
            }
        } else if !payload.is_empty() {
            self.packets.push_back((position, offset));
        }
        self.pending.extend_from_slice(payload);
        if self.pending.len() >= BATCH {
            self.search(false);
        }
    }

    /// Finds the frames in the pending bytes. With `at_end`, the open frame is completed too.
    pub(super) fn flush(&mut self, at_end: bool) {
        self.search(at_end);
        if at_end {
            self.close(self.position);
        }
    }

    pub(super) fn finish(mut self) -> Track {
        self.flush(true);
        finalize_times(&mut self.track.samples, &self.unstamped, self.format.is_none());
        self.track
    }

    pub(super) fn growing(&mut self) -> GrowingTrack<'_> {
        let key = self.track.id;
        let timed_by_gaps = self.format.is_none();
        // The last audio sample stays open, because a dependent frame may still be added to it.
        GrowingTrack {
            key,
            track: &mut self.track,
            unstamped: Some(&mut self.unstamped),
            timed_by_gaps,
            is_open: !timed_by_gaps,
        }
    }

    fn search(&mut self, at_end: bool) {
        let mut pending = std::mem::take(&mut self.pending);
        let searched = match self.track.codec {
            Codec::Other(_) => pending.len(),
            _ if self.track.is_video() => self.search_video(&pending, at_end),
            _ => self.search_audio(&pending),
        };
        pending.drain(..searched);
        self.pending = pending;
        self.position += searched as u64;
        // The byte before the pending ones may yet turn out to end a frame.
        while self.packets.get(1).is_some_and(|(position, _)| *position < self.position) {
            self.packets.pop_front();
        }
        while self.stamps.get(1).is_some_and(|stamp| stamp.position <= self.position) {
            self.stamps.pop_front();
        }
    }

    /// Handles each start code that has enough bytes after it, and returns how many bytes are done with.
    fn search_video(&mut self, bytes: &[u8], at_end: bool) -> usize {
        let limit = if at_end { bytes.len() } else { bytes.len().saturating_sub(UNIT_HEAD) };
        // `at` is where the 1 of a start code would be.
        let mut at = 2;
        while at < limit {
            if bytes[at] == 1 && bytes[at - 1] == 0 && bytes[at - 2] == 0 {
                let is_long = self.track.codec != Codec::Mpeg2Video && at > 2 && bytes[at - 3] == 0;
                let head = &bytes[at + 1..bytes.len().min(at + UNIT_HEAD)];
                self.read_unit(self.position + at as u64 - 2, is_long, head);
            }
            at += if bytes[at] == 0 { 1 } else { 3 };
        }
        if at_end { bytes.len() } else { at.saturating_sub(3) }
    }

    fn read_unit(&mut self, position: u64, is_long: bool, head: &[u8]) {
        let unit = NalUnit::parse(&self.track.codec, head);
        if unit.opens && self.open.as_ref().is_none_or(|open| open.has_picture) {
            self.begin(position - u64::from(is_long), position);
        }
        if let Some(open) = &mut self.open {
            // A second field does not make a key frame of the first.
            open.key |= unit.key && !open.has_picture;
            open.has_picture |= unit.slice;
        }
        if unit.sequence && self.track.config.is_empty() {
            video::describe(&mut self.track, head);
        }
    }

    /// Handles each whole frame, and returns how many bytes are done with.
    fn search_audio(&mut self, bytes: &[u8]) -> usize {
        let mut at = 0;
        while at + AudioFrame::HEADER <= bytes.len() {
            let Some(frame) = AudioFrame::parse(&bytes[at..]) else {
                at += 1;
                continue;
            };
            let Some(after) = bytes.get(at + frame.size..) else { break };
            // Chance bytes can look like a header, so a new format needs a second frame to agree.
            let known = self.format.as_ref().is_some_and(|format| format.matches(&frame));
            if known || AudioFrame::parse(after).is_some_and(|next| frame.matches(&next)) {
                self.add_sound(self.position + at as u64, &frame);
                at += frame.size;
            } else if after.len() < AudioFrame::HEADER {
                break;
            } else {
                at += 1;
            }
        }
        at
    }

    fn add_sound(&mut self, position: u64, frame: &AudioFrame) {
        if self.format.is_none() {
            frame.describe(&mut self.track);
            self.format = Some(frame.clone());
        }
        let offset = self.offset_of(position);
        let end = self.end_of(position + frame.size as u64);
        let span = |offset: u64| u32::try_from(end - offset).unwrap_or(u32::MAX);
        if frame.length == 0 {
            if let Some(last) = self.track.samples.last_mut() {
                (last.size, last.span) = (last.size.saturating_add(frame.size as u32), span(last.offset));
            }
            return;
        }
        self.sound = self.take_stamp(position).map(|stamp| (stamp.presentation, 0)).or(self.sound);
        let Some((stamped, since)) = &mut self.sound else { return };
        let ticks = |count: i64| count * i64::from(TIMESCALE) / i64::from(frame.sample_rate);
        let sample = Sample::whole(
            offset,
            frame.size as u32,
            *stamped + ticks(*since),
            ticks(frame.length.into()) as u32,
        );
        self.track.samples.push(Sample { span: span(offset), ..sample });
        *since += i64::from(frame.length);
    }

    /// Starts a frame at `position`, whose start code proper is at `code`.
    fn begin(&mut self, position: u64, code: u64) {
        self.close(position);
        let offset = self.offset_of(position);
        let stamp = self.take_stamp(code);
        self.open = Some(OpenFrame { position, offset, stamp, key: false, has_picture: false });
    }

    fn close(&mut self, end: u64) {
        let Some(open) = self.open.take().filter(|open| open.position < end) else { return };
        let (decode, presentation) = match open.stamp {
            Some(stamp) => (stamp.decode, stamp.presentation),
            None if self.track.samples.is_empty() => return,
            None => {
                self.unstamped.push(self.track.samples.len());
                (0, 0)
            }
        };
        let size = u32::try_from(end - open.position).unwrap_or(u32::MAX);
        let span = u32::try_from(self.end_of(end) - open.offset).unwrap_or(u32::MAX);
        let sample =
            Sample { offset: open.offset, size, span, decode, presentation, duration: 0, key: open.key };
        self.track.samples.push(sample);
    }

    fn take_stamp(&mut self, position: u64) -> Option<PesTimestamps> {
        std::iter::from_fn(|| self.stamps.pop_front_if(|stamp| stamp.position <= position)).last()
    }

    /// The offset of the packet that holds the byte at `position`.
    fn offset_of(&self, position: u64) -> u64 {
        let after = self.packets.partition_point(|(first, _)| *first <= position);
        self.packets.get(after.saturating_sub(1)).map_or(0, |(_, offset)| *offset)
    }

    /// The end of the packet that holds the byte before `position`.
    fn end_of(&self, position: u64) -> u64 {
        self.offset_of(position - 1) + self.stride
    }
}

/// Interpolates missing timestamps and makes DTS monotonic. With `timed_by_gaps`, also sets each duration to the gap to
/// the next sample.
pub(crate) fn finalize_times(samples: &mut [Sample], unstamped: &[usize], timed_by_gaps: bool) {
    spread(samples, unstamped);
    order_times(samples, timed_by_gaps);
}

/// As [`finalize_times`], for the tail of a track. It starts with a stamped sample, which has become `first`.
pub(crate) fn finalize_tail(samples: &mut [Sample], unstamped: &[usize], timed_by_gaps: bool, first: Sample) {
    spread(samples, unstamped);
    samples[0] = first;
    order_times(samples, timed_by_gaps);
}

fn order_times(samples: &mut [Sample], timed_by_gaps: bool) {
    for number in 1..samples.len() {
        let before = samples[number - 1];
        let sample = &mut samples[number];
        sample.decode = sample.decode.max(before.decode);
        sample.presentation = sample.presentation.max(sample.decode);
        if timed_by_gaps {
            sample.duration = u32::try_from(sample.decode - before.decode).unwrap_or(0);
            samples[number - 1].duration = samples[number].duration;
        }
    }
}

/// Spaces frames that had no timestamp evenly between those that had. After the last timestamp, the last frame interval
/// continues.
fn spread(samples: &mut [Sample], unstamped: &[usize]) {
    for run in unstamped.chunk_by(|one, next| one + 1 == *next) {
        let before = run[0] - 1;
        let count = run.len() as i64 + 1;
        let base = samples[before];
        let whole = match samples.get(before + run.len() + 1) {
            Some(after) => after.decode - base.decode,
            None => (base.decode - samples[before.saturating_sub(1)].decode).min(TIMESCALE.into()) * count,
        };
        for (step, number) in (1..).zip(run) {
            let later = (i128::from(whole) * step / i128::from(count)) as i64;
            (samples[*number].decode, samples[*number].presentation) =
                (base.decode + later, base.presentation + later);
        }
    }
}

/// The DTS and PTS in a PES header.
fn stamps(header: &[u8]) -> Option<(i64, i64)> {
    let [0, 0, 1, _, _, _, _, flags @ 0x80..=0xff, _, fields @ ..] = header else { return None };
    let mut fields = Cursor(fields);
    let mut stamp = || {
        let high = fields.u8()?;
        let middle = fields.u16()?;
        let low = fields.u16()?;
        Some(i64::from(high >> 1 & 7) << 30 | i64::from(middle >> 1) << 15 | i64::from(low >> 1))
    };
    let presentation = stamp()?;
    Some((if flags & 0x40 != 0 { stamp()? } else { presentation }, presentation))
}
