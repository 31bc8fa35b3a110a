//! Writes the boxes that describe a movie and its tracks.

use cadmus_protocol::index::{Codec, Track, TrackKind};

use super::boxes::{boxed, words};

/// The matrix that leaves a picture as it is.
pub(super) const IDENTITY: [u32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];

/// The ticks in a second of the movie header and of edit durations.
pub(crate) const MOVIE_TIMESCALE: u32 = 1000;

/// The `ftyp` box.
pub(crate) fn file_type() -> Vec<u8> {
    boxed(b"ftyp", &[b"iso6", &[0; 4], b"iso6isommp41"])
}

/// A `moov` box that lasts `duration` and holds `contents` after its header.
pub(crate) fn movie(duration: u32, contents: &[u8]) -> Vec<u8> {
    let fields = words(&[0, 0, 0, MOVIE_TIMESCALE, duration, 0x1_0000, 0x0100_0000, 0, 0]);
    boxed(b"moov", &[&boxed(b"mvhd", &[&fields, &words(&IDENTITY), &[0; 24], &[0xff; 4]]), contents])
}

/// What a `trak` box holds besides the facts in a [`Track`].
pub(crate) struct TrackBox<'a> {
    pub(crate) number: u32,
    pub(crate) enabled: bool,
    /// In the track's ticks; zero if fragments follow.
    pub(crate) duration: u64,
    pub(crate) sample_entry: &'a [u8],
    pub(crate) edits: &'a [u8],
    pub(crate) tables: &'a [u8],
}

impl TrackBox<'_> {
    pub(crate) fn write(&self, track: &Track) -> Vec<u8> {
        let (handler, media_header, volume, size) = match track.kind {
            TrackKind::Video { width, height } => {
                (b"vide", boxed(b"vmhd", &[&words(&[1, 0, 0])]), 0, [width, height])
            }
            TrackKind::Audio { .. } => (b"soun", boxed(b"smhd", &[&[0; 8]]), 0x0100_0000, [0, 0]),
            TrackKind::Subtitle => (b"sbtl", boxed(b"nmhd", &[&[0; 4]]), 0, [0, 0]),
        };
        let movie_ticks = self.duration * u64::from(MOVIE_TIMESCALE) / u64::from(track.timescale);
        let fields =
            words(&[2 | u32::from(self.enabled), 0, 0, self.number, 0, movie_ticks as u32, 0, 0, 0, volume]);
        let size = words(&size.map(|pixels| u32::from(pixels) << 16));
        let header = boxed(b"tkhd", &[&fields, &words(&track.matrix.unwrap_or(IDENTITY)), &size]);

        let code = track.language.as_deref().filter(|code| code.len() == 3).unwrap_or("und");
        let language = code.bytes().fold(0, |packed, letter| packed << 5 | u32::from(letter & 0x1f));
        let [high, low] = [(self.duration >> 32) as u32, self.duration as u32];
        let clock =
            boxed(b"mdhd", &[&words(&[1 << 24, 0, 0, 0, 0, track.timescale, high, low, language << 16])]);

        let in_this_file = boxed(b"dref", &[&words(&[0, 1]), &boxed(b"url ", &[&words(&[1])])]);
        let tables = boxed(b"stbl", &[&boxed(b"stsd", &[&words(&[0, 1]), self.sample_entry]), self.tables]);
        let information = boxed(b"minf", &[&media_header, &boxed(b"dinf", &[&in_this_file]), &tables]);
        let media = boxed(b"mdia", &[&clock, &boxed(b"hdlr", &[&[0; 8], handler, &[0; 13]]), &information]);
        boxed(b"trak", &[&header, self.edits, &media])
    }
}

/// A sample entry made from the track's codec and configuration, if MP4 has one for them.
pub(crate) fn sample_entry(track: &Track) -> Option<Vec<u8>> {
    let record = |kind| (!track.config.is_empty()).then(|| boxed(kind, &[&track.config]));
    let (format, extension) = match track.codec {
        Codec::H264 => (b"avc1", record(b"avcC")?),
        // A record with no parameter sets leaves them to the samples.
        Codec::Hevc if track.config.get(22) == Some(&0) => (b"hev1", record(b"hvcC")?),
        Codec::Hevc => (b"hvc1", record(b"hvcC")?),
        Codec::Av1 => (b"av01", record(b"av1C")?),
        Codec::Vp9 => (b"vp09", record(b"vpcC")?),
        Codec::Aac if !track.config.is_empty() => (b"mp4a", elementary_stream(0x40, &track.config)),
        Codec::Mp3 => (b"mp4a", elementary_stream(0x6b, &[])),
        Codec::Ac3 => (b"ac-3", record(b"dac3")?),
        Codec::Eac3 => (b"ec-3", record(b"dec3")?),
        Codec::Opus => (b"Opus", record(b"dOps")?),
        Codec::Flac => (b"fLaC", record(b"dfLa")?),
        _ => return None,
    };
    let fields = match track.kind {
        TrackKind::Video { width, height } => {
            let size = u32::from(width) << 16 | u32::from(height);
            let head = words(&[0, 1, 0, 0, 0, 0, size, 72 << 16, 72 << 16, 0]);
            [&head[..], &[0, 1], &[0; 32], &[0, 24, 0xff, 0xff]].concat()
        }
        TrackKind::Audio { sample_rate, channels } => {
            // Browsers require a FLAC entry's sample size to match its STREAMINFO.
            let bits = match (&track.codec, track.config.get(20..22)) {
                (Codec::Flac, Some(&[high, low])) => u32::from((high & 1) << 4 | low >> 4) + 1,
                _ => 16,
            };
            let rate = u16::try_from(sample_rate).map_or(0, u32::from);
            words(&[0, 1, 0, 0, u32::from(channels) << 16 | bits, 0, rate << 16])
        }
        TrackKind::Subtitle => return None,
    };
    Some(boxed(format, &[&fields, &extension]))
}

fn elementary_stream(object_type: u8, config: &[u8]) -> Vec<u8> {
    let descriptor = |tag: u8, parts: &[&[u8]]| {
        let body = parts.concat();
        let length =
            [21, 14, 7, 0].map(|shift| (body.len() >> shift) as u8 & 0x7f | u8::from(shift > 0) << 7);
        [&[tag][..], &length, &body].concat()
    };
    let specific = if config.is_empty() { Vec::new() } else { descriptor(5, &[config]) };
    let decoder = descriptor(4, &[&[object_type, 0x15], &[0; 11], &specific]);
    boxed(b"esds", &[&[0; 4], &descriptor(3, &[&[0; 3], &decoder, &descriptor(6, &[&[2]])])])
}
