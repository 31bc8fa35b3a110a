//! Recognises a file by its first bytes.

use cadmus_protocol::index::Container;

use crate::{elementary, transport};

/// How much of a file is looked at.
pub(crate) const HEAD: usize = 16 << 10;

/// The media container that `head` begins, if any.
pub(crate) fn container(head: &[u8]) -> Option<Container> {
    if signature(head).is_some() {
        return None;
    }
    let at = |offset: usize, magic: &[u8]| has(head, offset, magic);
    // Text can spell a box's name, but its first four letters would make that box over 160 MB long.
    let first_box = |kind: &[u8]| at(4, kind) && !is_text(head);
    if first_box(b"ftyp") {
        Some(if at(8, b"qt  ") { Container::QuickTime } else { Container::Mp4 })
    } else if [b"styp", b"moof", b"sidx"].iter().any(|kind| first_box(*kind)) {
        Some(Container::Mp4)
    } else if [b"moov", b"mdat", b"wide", b"free", b"skip", b"pnot"].iter().any(|kind| first_box(*kind)) {
        Some(Container::QuickTime)
    } else if is_text(head) {
        None
    } else if at(0, b"\x1a\x45\xdf\xa3") {
        let is_webm = head.windows(4).take(64).any(|name| name == b"webm");
        Some(if is_webm { Container::WebM } else { Container::Matroska })
    } else if at(0, b"fLaC") {
        Some(Container::Flac)
    } else if at(0, b"OggS") {
        Some(Container::Ogg)
    } else if (at(0, b"RIFF") || at(0, b"RF64")) && at(8, b"WAVE") {
        Some(Container::Wave)
    } else if at(0, b"RIFF") && at(8, b"AVI ") {
        Some(Container::Avi)
    } else if at(0, b"FLV\x01") {
        Some(Container::Flv)
    } else if at(0, b"\0\0\x01\xba") {
        Some(Container::Program)
    } else {
        transport::recognise(head).or_else(|| elementary::recognise(head).then_some(Container::Elementary))
    }
}

/// The media type of a file in `container`.
pub(crate) fn media_type(container: Container, has_video: bool) -> &'static str {
    match (container, has_video) {
        (Container::Mp4, true) => "video/mp4",
        (Container::Mp4, false) => "audio/mp4",
        (Container::QuickTime, _) => "video/quicktime",
        (Container::Transport | Container::TimedTransport, _) => "video/mp2t",
        (Container::Matroska, true) => "video/x-matroska",
        (Container::Matroska, false) => "audio/x-matroska",
        (Container::WebM, true) => "video/webm",
        (Container::WebM, false) => "audio/webm",
        (Container::Elementary, _) => "audio/mpeg",
        (Container::Flac, _) => "audio/flac",
        (Container::Ogg, true) => "video/ogg",
        (Container::Ogg, false) => "audio/ogg",
        (Container::Wave, _) => "audio/wav",
        (Container::Avi, _) => "video/x-msvideo",
        (Container::Flv, _) => "video/x-flv",
        (Container::Program, _) => "video/mpeg",
        _ => "application/octet-stream",
    }
}

/// The media type of a file that is no title.
///
/// HTML and SVG count as plain text, so that no stored file is served as something that runs script.
pub(crate) fn plain_type(head: &[u8]) -> &'static str {
    match signature(head) {
        Some(content_type) => content_type,
        None if is_text(head) => "text/plain; charset=utf-8",
        None => "application/octet-stream",
    }
}

fn signature(head: &[u8]) -> Option<&'static str> {
    const SIGNATURES: &[(usize, &[u8], &str)] = &[
        (0, b"\x89PNG\r\n\x1a\n", "image/png"),
        (0, b"\xff\xd8\xff", "image/jpeg"),
        (0, b"GIF87a", "image/gif"),
        (0, b"GIF89a", "image/gif"),
        (8, b"WEBPVP8", "image/webp"),
        (0, b"II*\0", "image/tiff"),
        (0, b"MM\0*", "image/tiff"),
        (4, b"ftypavif", "image/avif"),
        (4, b"ftypheic", "image/heic"),
        (4, b"ftypmif1", "image/heif"),
        (0, b"%PDF-", "application/pdf"),
        (0, b"PK\x03\x04", "application/zip"),
        (0, b"\x1f\x8b\x08", "application/gzip"),
        (257, b"ustar", "application/x-tar"),
        (0, b"WEBVTT", "text/vtt; charset=utf-8"),
        (0, b"\xef\xbb\xbfWEBVTT", "text/vtt; charset=utf-8"),
    ];
    SIGNATURES.iter().find(|(offset, magic, _)| has(head, *offset, magic)).map(|(.., name)| *name)
}

fn has(head: &[u8], offset: usize, magic: &[u8]) -> bool {
    head.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

fn is_text(head: &[u8]) -> bool {
    // The head may end in the middle of a character.
    let unicode = str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none());
    !head.is_empty() && unicode && head.iter().all(|byte| *byte >= b' ' || b"\t\n\x0c\r\x1b".contains(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_files_are_named_by_their_content() {
        let cases: [(&[u8], &str); 7] = [
            (b"\x89PNG\r\n\x1a\n\0\0", "image/png"),
            (b"\0\0\0\x1cftypavif", "image/avif"),
            (b"%PDF-1.7\n", "application/pdf"),
            ("The free café\n".as_bytes(), "text/plain; charset=utf-8"),
            (b"<svg><script>alert(1)</script></svg>", "text/plain; charset=utf-8"),
            (b"\0\x01\x02", "application/octet-stream"),
            (b"", "application/octet-stream"),
        ];
        for (head, expected) in cases {
            assert_eq!((container(head), plain_type(head)), (None, expected));
        }
    }
}
