//! Ogg files of Opus, Vorbis, FLAC or Theora.
//!
//! A page's granule position gives only the end time of its last complete packet. Vorbis packets are spread evenly over
//! their page. The other codecs' packets state their own durations.

use std::collections::BTreeMap;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind, VideoIndex};

use crate::codec::opus;
use crate::cursor::Cursor;
use crate::flac;
use crate::source::{REMUX_HINT, Result, Source, broken};

const FIXED_HEADER: usize = 27;
const MAX_PAGE: usize = FIXED_HEADER + 255 + 255 * 255;
/// The most header bytes that are kept for starting in the middle. Header packets can hold cover art.
const MAX_PREAMBLE: u64 = 16 << 20;

struct OggPage<'a> {
    offset: u64,
    /// Its first packet began on an earlier page.
    continues: bool,
    opens_stream: bool,
    /// Negative if no packet ends on it.
    granule: i64,
    serial: u32,
    lacing: &'a [u8],
    body: &'a [u8],
}

impl<'a> OggPage<'a> {
    fn parse(bytes: &'a [u8], offset: u64) -> Option<Self> {
        let mut cursor = Cursor(bytes.strip_prefix(b"OggS\0")?);
        let flags = cursor.u8()?;
        let granule = i64::from_le_bytes(cursor.array()?);
        let serial = cursor.u32_le()?;
        let count = cursor.skip(8)?.u8()?;
        let lacing = cursor.take(count.into())?;
        let body = cursor.take(lacing.iter().map(|size| usize::from(*size)).sum())?;
        Some(Self {
            offset,
            continues: flags & 1 != 0,
            opens_stream: flags & 2 != 0,
            granule,
            serial,
            lacing,
            body,
        })
    }

    fn body_offset(&self) -> u64 {
        self.offset + (FIXED_HEADER + self.lacing.len()) as u64
    }

    fn end(&self) -> u64 {
        self.body_offset() + self.body.len() as u64
    }
}

pub(crate) fn index(source: &mut Source, start: u64) -> Result<VideoIndex> {
    let mut streams = BTreeMap::<u32, LogicalStream>::new();
    let mut offset = start;
    let mut headers_end = None;
    let mut damaged = false;
    while offset < source.size() {
        let bytes = source.peek(offset, MAX_PAGE)?;
        let Some(page) = OggPage::parse(bytes, offset) else {
            offset += bytes.iter().skip(1).take_while(|byte| **byte != b'O').count() as u64 + 1;
            damaged = true;
            continue;
        };
        if page.opens_stream && headers_end.is_some() {
            return Err(broken(format!(
                "it is several streams joined end to end; {REMUX_HINT} makes one of them"
            )));
        }
        if page.opens_stream && streams.len() < VideoIndex::MAX_TRACKS {
            streams.extend(
                LogicalStream::new(&page, streams.len() as u32 + 1).map(|stream| (page.serial, stream)),
            );
        }
        let mut added = 0;
        if let Some(stream) = streams.get_mut(&page.serial) {
            added = stream.read(&page);
            headers_end = headers_end.or((added > 0 || stream.open.is_some()).then_some(offset));
        }
        offset = page.end();
        source.claim_samples(added as u64)?;
    }
    if damaged {
        source.warn(
            "the file is damaged or cut short; the pages that cannot be read are left out of the index",
        );
    }
    let headers = headers_end.ok_or_else(|| broken("it has no Opus, Vorbis, FLAC or Theora data"))? - start;
    if headers > MAX_PREAMBLE {
        return Err(broken(format!("its headers are larger than {}", ByteSize(MAX_PREAMBLE))));
    }
    let mut tracks: Vec<Track> = streams.into_values().map(|stream| stream.track).collect();
    tracks.sort_by_key(|track| track.id);
    let preamble = source.load(start, headers, "its headers")?;
    Ok(VideoIndex { preamble, ..VideoIndex::new(Container::Ogg, ByteSize(source.size()), tracks) })
}

struct LogicalStream {
    track: Track,
    /// For Theora, the bits of a granule that count frames since a key frame, and the ticks in a frame.
    pictures: Option<(u32, u32)>,
    /// Until the first packet of data, packets are headers.
    in_headers: bool,
    /// A packet of data that goes on in the next page.
    open: Option<Sample>,
    /// Where its last page ended.
    page_end: u64,
}

impl LogicalStream {
    /// The stream that `page` opens, if we know its codec.
    fn new(page: &OggPage, id: u32) -> Option<Self> {
        let audio = |codec, sample_rate, channels| {
            Track::new(id, TrackKind::Audio { sample_rate, channels }, codec, sample_rate)
        };
        let mut pictures = None;
        let track = if let Some(head) = opus::OpusHead::parse(page.body) {
            let edit_offset = -i64::from(head.pre_skip);
            Track { config: head.config, edit_offset, ..audio(Codec::Opus, opus::RATE, head.channels) }
        } else if let Some(fields) = page.body.strip_prefix(b"\x01vorbis") {
            let mut cursor = Cursor(fields);
            let channels = cursor.skip(4)?.u8()?;
            audio(Codec::Vorbis, cursor.u32_le()?, channels.into())
        } else if let Some(fields) = page.body.strip_prefix(b"\x7fFLAC") {
            let information = flac::StreamInfo::parse(fields.get(4..)?)?;
            let config = flac::config(fields.get(4..)?)?;
            Track { config, ..audio(Codec::Flac, information.sample_rate, information.channels) }
        } else {
            let mut cursor = Cursor(page.body.strip_prefix(b"\x80theora")?);
            let kind = TrackKind::Video { width: cursor.skip(8)?.u16()?, height: cursor.skip(1)?.u16()? };
            let timescale = cursor.skip(2)?.u32()?;
            let frame_ticks = cursor.u32()?;
            pictures = Some((u32::from(cursor.skip(10)?.u16()? >> 5 & 0x1f), frame_ticks));
            Track::new(id, kind, Codec::Other("Theora".to_owned()), timescale)
        };
        Some(Self { track, pictures, in_headers: true, open: None, page_end: page.offset })
    }

    fn is_header(&self, packet: &[u8]) -> bool {
        match self.track.codec {
            Codec::Opus => packet.starts_with(b"Opus"),
            Codec::Vorbis => packet.first().is_some_and(|first| first & 1 == 1),
            Codec::Flac => packet.first() != Some(&0xff),
            _ => packet.first().is_some_and(|first| *first >= 0x80),
        }
    }

    /// Adds the packets that end on `page`, and says how many there are.
    fn read(&mut self, page: &OggPage) -> usize {
        self.track.gaps.extend((self.page_end < page.offset).then_some(self.page_end..page.offset));
        self.track.gaps.push(page.offset..page.body_offset());
        self.page_end = page.end();
        let before = self.track.samples.len();
        let mut body = Cursor(page.body);
        let mut offset = page.body_offset();
        let mut first_to_begin = true;
        for (number, sizes) in page.lacing.split_inclusive(|size| *size < 255).enumerate() {
            let data = body.take(sizes.iter().map(|size| usize::from(*size)).sum()).unwrap_or_default();
            if number > 0 || !page.continues {
                self.in_headers = self.in_headers && self.is_header(data);
                self.open =
                    (!self.in_headers).then(|| self.begin(data, offset, std::mem::take(&mut first_to_begin)));
            }
            offset += data.len() as u64;
            if let Some(open) = &mut self.open {
                open.size = open.size.saturating_add(data.len() as u32);
                open.span = u32::try_from(offset - open.offset).unwrap_or(u32::MAX);
            }
            // An empty packet repeats the last picture in Theora, and is dropped in audio.
            let ended = self.open.take_if(|_| sizes.last() != Some(&255));
            self.track.samples.extend(ended.filter(|packet| packet.size > 0 || self.pictures.is_some()));
        }
        self.set_times(before, page.granule);
        self.track.samples.len() - before
    }

    fn begin(&self, data: &[u8], offset: u64, first_on_page: bool) -> Sample {
        // An audio decoder can start only at a page boundary.
        let (key, duration) = match (self.pictures, &self.track.codec) {
            (Some((_, frame_ticks)), _) => (data.first().is_some_and(|first| first & 0x40 == 0), frame_ticks),
            (None, Codec::Opus) => (first_on_page, opus::packet_length(data).unwrap_or(0)),
            (None, Codec::Flac) => {
                (first_on_page, flac::frame_header(data, 0).map_or(0, |(_, length)| length))
            }
            (None, _) => (first_on_page, 0),
        };
        Sample { key, ..Sample::whole(offset, 0, 0, duration) }
    }

    /// Times the samples from number `first` on, the last of which ends at `granule`.
    fn set_times(&mut self, first: usize, granule: i64) {
        let (earlier, samples) = self.track.samples.split_at_mut(first);
        let reached = earlier.last().map(Sample::end);
        let granule = granule.clamp(0, 1 << 58);
        let end = self.pictures.map_or(granule, |(shift, frame_ticks)| {
            ((granule >> shift) + (granule & ((1 << shift) - 1)))
                .saturating_mul(frame_ticks.into())
                .min(1 << 58)
        });
        let count = samples.len() as i64;
        let stated = samples.iter().map(|s| i64::from(s.duration)).sum::<i64>();
        let mut time = match (stated, reached) {
            (0, Some(reached)) => reached,
            // A capture of a broadcast starts at any granule. Such a start shows as packets longer than any real one.
            (0, None) if end > count << 16 => end,
            (0, None) => 0,
            // The last page ends early, to trim the last packet.
            _ => (end - stated).max(reached.unwrap_or(0)),
        };
        for (left, sample) in (1..=count).rev().zip(samples) {
            if stated == 0 {
                sample.duration = u32::try_from((end - time) / left).unwrap_or(0);
            }
            (sample.decode, sample.presentation) = (time, time);
            time += i64::from(sample.duration);
        }
    }
}
