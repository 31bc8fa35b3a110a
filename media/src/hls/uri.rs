//! Puts what a request gave into the URIs of a playlist.

/// `query` as the end of a URI.
pub(super) fn query_suffix(query: &str) -> String {
    match query.trim_start_matches('?') {
        "" => String::new(),
        query => format!("?{}", escaped(query)),
    }
}

/// A part of a URI, with all that could break out of a playlist's line or quotes escaped.
pub(super) fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'!'..=b'~' if byte != b'"' && byte != b'#' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}
