//! The names that `CODECS` gives to the codecs that HLS carries (RFC 6381).

use cadmus_protocol::index::{Codec, Container, Track};

use crate::cursor::{Bits, Cursor};
use crate::mp4::mux;

/// The name of a track's codec, or nothing if HLS cannot carry it.
pub(super) fn name(container: Container, track: &Track) -> Option<String> {
    let entry = mux::sample_entry(container, track)?;
    let in_band = matches!(entry.get(4..8), Some(b"avc3" | b"hev1"));
    let config = &track.config[..];
    Some(match track.codec {
        Codec::H264 => {
            let [profile, constraints, level] = Cursor(config).skip(1)?.array()?;
            format!("{}.{profile:02x}{constraints:02x}{level:02x}", if in_band { "avc3" } else { "avc1" })
        }
        Codec::Hevc => format!("{}.{}", if in_band { "hev1" } else { "hvc1" }, hevc(config)?),
        Codec::Av1 => {
            let mut bits = Bits::new(config);
            let profile = bits.skip(8).take(3)?;
            let level = bits.take(5)?;
            let tier = if bits.flag()? { 'H' } else { 'M' };
            format!("av01.{profile}.{level:02}{tier}.{:02}", 8 + 2 * bits.take(2)?.count_ones())
        }
        Codec::Vp9 => {
            let [profile, level, format] = Cursor(config).skip(4)?.array()?;
            format!("vp09.{profile:02}.{:02}.{:02}", level.max(10), format >> 4)
        }
        Codec::Aac => {
            let mut bits = Bits::new(config);
            let object_type = bits.take(5)?;
            format!("mp4a.40.{}", if object_type == 31 { 32 + bits.take(6)? } else { object_type })
        }
        Codec::Mp3 => "mp4a.40.34".to_owned(),
        Codec::Ac3 => "ac-3".to_owned(),
        Codec::Eac3 => "ec-3".to_owned(),
        Codec::Opus => "opus".to_owned(),
        Codec::Flac => "fLaC".to_owned(),
        _ => return None,
    })
}

/// Profile, compatibility, tier, level and constraints, as annex E of ISO/IEC 14496-15 writes them.
fn hevc(config: &[u8]) -> Option<String> {
    let mut cursor = Cursor(config);
    let profile = cursor.skip(1)?.u8()?;
    let compatibility = cursor.u32()?.reverse_bits();
    let constraints = cursor.take(6)?;
    let level = cursor.u8()?;
    let space = ["", "A", "B", "C"][usize::from(profile >> 6)];
    let tier = if profile & 0x20 != 0 { 'H' } else { 'L' };
    let used = constraints.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let constraints: String = constraints[..used].iter().map(|byte| format!(".{byte:02X}")).collect();
    Some(format!("{space}{}.{compatibility:X}.{tier}{level}{constraints}", profile & 0x1f))
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::index::TrackKind;

    use super::*;

    #[test]
    fn names_are_those_of_each_codecs_mp4_binding() {
        let cases: [(Codec, &[u8], &str); 5] = [
            (Codec::H264, &[1, 100, 0, 31], "avc1.64001f"),
            (Codec::Hevc, &[1, 1, 0x60, 0, 0, 0, 0xb0, 0, 0, 0, 0, 0, 93], "hvc1.1.6.L93.B0"),
            (Codec::Av1, &[0x81, 4, 0x4c, 0], "av01.0.04M.10"),
            (Codec::Vp9, &[1, 0, 0, 0, 2, 10, 0xa2], "vp09.02.10.10"),
            (Codec::Aac, &[0x2b, 0x92, 0x08, 0], "mp4a.40.5"),
        ];
        for (codec, config, expected) in cases {
            let kind = TrackKind::Video { width: 16, height: 16 };
            let track = Track { config: config.to_vec(), ..Track::new(1, kind, codec, 1) };
            assert_eq!(name(Container::Matroska, &track).unwrap(), expected);
        }
    }
}
