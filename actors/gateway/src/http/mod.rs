//! The parts of HTTP that need no cluster: targets, ranges, conditions and failures.

pub(crate) mod conditions;
pub(crate) mod failure;
pub(crate) mod range;
pub(crate) mod target;

use actix_web::http::header::{AsHeaderName, HeaderMap, HeaderName};

/// Unless it says `no`, nginx reads up to 1 GiB ahead into a file and then stops reading, which ends the viewing.
pub(crate) const X_ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

/// The first value of a header, if it is text.
pub(crate) fn header(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The lines of `text` that are header fields.
#[cfg(test)]
pub(crate) fn fields(text: &str) -> HeaderMap {
    let pairs = text.lines().filter_map(|line| line.split_once(": "));
    pairs.filter_map(|(name, value)| name.parse().ok().zip(value.parse().ok())).collect()
}

#[cfg(test)]
pub(crate) fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}
