//! Files of bare audio frames: MP3, AAC in ADTS, and AC-3.

use std::io;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind, VideoIndex};

use crate::codec::audio::AudioFrame;
use crate::source::{Result, Source};

/// How far into a file the first frame may be.
const MAX_JUNK: usize = 4096;
/// Enough bytes for three of the longest frames.
const LOOK_AHEAD: usize = 3 * 8192;

/// The offset after the ID3v2 tags at the start of a file, which can hold large pictures.
pub(crate) fn after_tags(source: &mut Source) -> io::Result<u64> {
    let mut offset = 0;
    while let [b'I', b'D', b'3', 2..=4, _, flags, size @ ..] = source.peek(offset, 10)? {
        let size = size.iter().fold(0, |size, byte| size << 7 | u64::from(byte & 0x7f));
        offset += size + if flags & 0x10 != 0 { 20 } else { 10 };
    }
    Ok(offset)
}

/// Whether `head` has enough consecutive frames near its start to rule out a chance match.
pub(crate) fn recognise(head: &[u8]) -> bool {
    (0..head.len().min(MAX_JUNK)).any(|at| starts_run(&head[at..], if at == 0 { 3 } else { 5 }))
}

/// Whether `bytes` start with the headers of `count` matching frames.
fn starts_run(bytes: &[u8], count: usize) -> bool {
    let Some(first) = AudioFrame::parse(bytes) else { return false };
    let next = |at: usize, _| {
        let frame = AudioFrame::parse(bytes.get(at..)?)?;
        first.matches(&frame).then_some(at + frame.size)
    };
    (1..count).try_fold(first.size, next).is_some()
}

pub(crate) fn index(source: &mut Source, mut offset: u64) -> Result<VideoIndex> {
    let mut track = Track::new(1, TrackKind::Subtitle, Codec::Mp3, 0);
    let mut last = None::<AudioFrame>;
    let mut is_in_sync = false;
    let mut time = 0;
    while offset < source.size() {
        let bytes = source.peek(offset, LOOK_AHEAD)?;
        let follows =
            |frame: &AudioFrame| is_in_sync && last.as_ref().is_some_and(|last| last.matches(frame));
        let frame = AudioFrame::parse(bytes)
            .filter(|f| f.size <= bytes.len() && (follows(f) || starts_run(bytes, 3)));
        is_in_sync = frame.is_some();
        let Some(frame) = frame else {
            offset += bytes.iter().skip(1).take_while(|byte| !matches!(byte, 0xff | 0x0b)).count() as u64 + 1;
            continue;
        };
        let is_summary = last.is_none() && is_summary(&bytes[..frame.size]);
        if last.is_none() {
            frame.describe(&mut track);
            track.timescale = frame.sample_rate;
        }
        let size = (frame.size - frame.wrapper) as u32;
        let span = frame.size as u32;
        match track.samples.last_mut() {
            Some(main) if frame.length == 0 && main.range().end == offset => {
                (main.size, main.span) = (main.size.saturating_add(size), main.span.saturating_add(span));
            }
            _ if is_summary => {}
            _ => {
                source.claim_samples(1)?;
                let duration = frame.length * track.timescale / frame.sample_rate;
                track.samples.push(Sample { span, ..Sample::whole(offset, size, time, duration) });
                time += i64::from(duration);
            }
        }
        offset += u64::from(span);
        last = Some(frame);
    }
    Ok(VideoIndex::new(Container::Elementary, ByteSize(source.size()), vec![track]))
}

/// Whether an MP3's first frame is a Xing, Info or VBRI header, which holds no audio.
fn is_summary(frame: &[u8]) -> bool {
    [13, 21, 36].iter().any(|at| matches!(frame.get(*at..at + 4), Some(b"Xing" | b"Info" | b"VBRI")))
}
