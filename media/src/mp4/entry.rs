//! Reads the sample entry that says how an MP4 track is coded.

use cadmus_protocol::index::{Codec, Track, TrackKind};

use super::boxes::{FourCc, boxed, children, find};
use crate::cursor::{Cursor, label};

/// The length of a visual sample entry's fields, before its boxes.
const VISUAL_FIELDS: usize = 78;

/// The track that the first sample entry in `descriptions` describes, with no id or timescale yet.
pub(super) fn read(handler: &FourCc, descriptions: &[u8]) -> Option<Track> {
    let (format, body) = children(descriptions).next()?;
    let mut track = Track::new(0, TrackKind::Subtitle, Codec::Other(label(&format)), 0);
    track.description = boxed(&format, &[body]);
    match (handler, &format) {
        (b"vide", _) => read_video(&format, body, &mut track)?,
        (b"soun", _) => read_audio(&format, body, &mut track)?,
        (_, b"tx3g" | b"text") => track.codec = Codec::TimedText,
        (_, b"wvtt") => track.codec = Codec::BoxedWebVtt,
        _ => {}
    }
    Some(track)
}

fn read_video(format: &FourCc, body: &[u8], track: &mut Track) -> Option<()> {
    let (fields, extensions) = body.split_at_checked(VISUAL_FIELDS)?;
    let mut cursor = Cursor(fields);
    track.kind = TrackKind::Video { width: cursor.skip(24)?.u16()?, height: cursor.u16()? };
    // QuickTime may end the boxes with four zero bytes, which browsers refuse.
    let tidy: Vec<u8> = children(extensions).flat_map(|(kind, body)| boxed(&kind, &[body])).collect();
    track.description = boxed(format, &[fields, &tidy]);
    let (codec, record) = match format {
        b"avc1" | b"avc3" => (Codec::H264, b"avcC"),
        b"hvc1" | b"hev1" => (Codec::Hevc, b"hvcC"),
        b"av01" => (Codec::Av1, b"av1C"),
        b"vp09" => (Codec::Vp9, b"vpcC"),
        _ => return Some(()),
    };
    track.codec = codec;
    track.config = find(extensions, &[record]).unwrap_or_default().to_vec();
    Some(())
}

fn read_audio(format: &FourCc, body: &[u8], track: &mut Track) -> Option<()> {
    let mut cursor = Cursor(body);
    let version = cursor.skip(8)?.u16()?;
    let mut channels = cursor.skip(6)?.u16()?;
    let mut sample_rate = cursor.skip(6)?.u32()? >> 16;
    match version {
        // ISO's version 1 has no more fields, and QuickTime's has four, the first two of them small numbers.
        1 if cursor.0.get(4) == Some(&0) => _ = cursor.skip(16)?,
        2 => {
            sample_rate = f64::from_bits(cursor.skip(4)?.u64()?) as u32;
            channels = cursor.u32()? as u16;
            cursor.skip(20)?;
        }
        _ => {}
    }
    track.kind = TrackKind::Audio { sample_rate, channels };
    let record =
        |kind| find(cursor.0, &[kind]).or_else(|| find(cursor.0, &[b"wave", kind])).unwrap_or_default();
    let (codec, config) = match format {
        b"mp4a" => match elementary_stream(record(b"esds")) {
            Some((0x40 | 0x66..=0x68, config)) => (Codec::Aac, config),
            Some((0x69 | 0x6b, _)) => (Codec::Mp3, &[][..]),
            _ => return Some(()),
        },
        b".mp3" => (Codec::Mp3, &[][..]),
        b"ac-3" => (Codec::Ac3, record(b"dac3")),
        b"ec-3" => (Codec::Eac3, record(b"dec3")),
        b"Opus" => (Codec::Opus, record(b"dOps")),
        b"fLaC" => (Codec::Flac, record(b"dfLa")),
        b"sowt" | b"twos" | b"lpcm" | b"ipcm" | b"fpcm" | b"raw " | b"in24" | b"in32" | b"fl32" | b"fl64" => {
            (Codec::Pcm, &[][..])
        }
        _ => return Some(()),
    };
    (track.codec, track.config) = (codec, config.to_vec());
    Some(())
}

/// The size of one PCM frame. Old QuickTime `stsz` tables say 1 whatever it is.
pub(super) fn pcm_frame_size(track: &Track) -> Option<u32> {
    let field = |offset| Cursor(&track.description).skip(offset)?.u16().map(u32::from);
    match field(16)? {
        0 => Some(field(24)? * field(26)? / 8),
        1 => field(46),
        _ => field(66),
    }
}

/// The object type and the decoder's configuration in an `esds` box.
fn elementary_stream(esds: &[u8]) -> Option<(u8, &[u8])> {
    let mut stream = descriptor(Cursor(esds).skip(4)?, 3)?;
    let flags = stream.skip(2)?.u8()?;
    stream.skip(if flags & 0x80 != 0 { 2 } else { 0 })?;
    let url_length = if flags & 0x40 != 0 { stream.u8()? } else { 0 };
    stream.skip(usize::from(url_length) + if flags & 0x20 != 0 { 2 } else { 0 })?;
    let mut decoder = descriptor(&mut stream, 4)?;
    let object_type = decoder.u8()?;
    Some((object_type, descriptor(decoder.skip(12)?, 5).map_or(&[], |config| config.0)))
}

fn descriptor<'a>(cursor: &mut Cursor<'a>, tag: u8) -> Option<Cursor<'a>> {
    cursor.u8().filter(|found| *found == tag)?;
    let mut length = 0;
    for _ in 0..4 {
        let byte = cursor.u8()?;
        length = length << 7 | usize::from(byte & 0x7f);
        if byte < 0x80 {
            break;
        }
    }
    cursor.take(length.min(cursor.0.len())).map(Cursor)
}
