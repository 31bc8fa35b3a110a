//! Reads text as editors and spreadsheets save it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use cadmus_protocol::ByteSize;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::ConfigError;

/// How much of a file is looked at before the rest is read.
const HEAD: u64 = 64 << 10;

/// Reads a UTF-8 or UTF-16 file of at most `limit`, with or without a byte-order mark.
///
/// Every line of the result ends in `\n`, whatever the file used. A legacy code page is never guessed at.
pub fn read_text(path: &Path, limit: ByteSize) -> Result<String, ConfigError> {
    let unreadable = |error| ConfigError::in_file(path, format!("cannot be read: {error}"));
    let too_long = || ConfigError::in_file(path, format!("is longer than the limit of {limit}"));
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.len() > limit.0 {
        return Err(too_long());
    }
    let mut rest = file.take(limit.0.saturating_add(1));
    let mut bytes = Vec::new();
    rest.by_ref().take(HEAD).read_to_end(&mut bytes).map_err(unreadable)?;
    // A device or a pipe has no length, so what is plainly no text is refused by its head.
    if could_begin_text(&bytes) {
        // A buffer that doubled as it filled would take over twice the limit. Room that is never written costs nothing.
        let most = if metadata.is_file() { metadata.len() } else { limit.0 };
        let _ = bytes.try_reserve_exact(usize::try_from(most).unwrap_or(usize::MAX));
        rest.read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if bytes.len() as u64 > limit.0 {
        return Err(too_long());
    }
    decode(&bytes).map_err(|line| {
        ConfigError::at_line(path, line, "this is not UTF-8 or UTF-16 text; save the file as UTF-8")
    })
}

/// The head may end within a character, which has up to four bytes.
fn could_begin_text(head: &[u8]) -> bool {
    (0..4).any(|cut| decode(&head[..head.len().saturating_sub(cut)]).is_ok())
}

/// The text, or the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // Some editors add a second mark, and DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(line_at(&text, offset)),
        None => Ok(text),
    }
}

/// The line, counted from 1, that holds the byte at `offset`.
pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let plain = "name = \"café 🎬\"\nid = 1\n";
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", plain.replace('\n', ending));
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode(bytes).as_deref(), Ok(plain), "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn a_code_page_or_binary_data_is_reported_by_line() {
        assert_eq!(decode(b"id = 1\r\nname = \"caf\xe9\"\r\n"), Err(2));
        assert_eq!(decode(b"\0\0\0\x20ftypisom"), Err(1));
    }

    #[test]
    fn a_file_past_the_limit_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "12345").unwrap();
        assert_eq!(read_text(file.path(), ByteSize(5)).unwrap(), "12345");
        assert!(read_text(file.path(), ByteSize(4)).unwrap_err().to_string().contains("limit of 4 B"));
    }

    #[test]
    fn a_character_may_lie_across_the_end_of_the_head() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for before in 1..4 {
            let text = "a".repeat(HEAD as usize - before) + "🎬 and more";
            std::fs::write(&file, &text).unwrap();
            assert_eq!(read_text(file.path(), ByteSize::mib(1)).unwrap(), text);
        }
    }

    #[test]
    fn a_mutated_text_is_refused_by_line_or_has_plain_line_ends() {
        let text = "\u{feff}a = \"é 🎬\"\r\nb\r\u{1a}";
        let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        cadmus_fuzz::bytes(1000, &[text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)], |bytes| {
            let decoded = decode(bytes).inspect(|text| assert!(!text.contains(['\r', '\0'])));
            decoded.inspect_err(|line| assert!((1..=bytes.len()).contains(line))).is_ok()
        });
    }
}
