//! Library paths and parameters in a request's target.

use std::fmt::Display;
use std::str::FromStr;

use actix_web::web;
use cadmus_protocol::ObjectPath;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::failure::{Failure, Outcome};

/// All but the unreserved characters of RFC 3986, so that a link survives shells, playlists and headers.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// `path` as it is written in a URL, with its leading slash.
pub(crate) fn encode_path(path: &ObjectPath) -> String {
    path.names().map(|name| format!("/{}", utf8_percent_encode(name, ESCAPED))).collect()
}

/// The path that a part of a URL spells.
pub(crate) fn decode_path(encoded: &str) -> Outcome<ObjectPath> {
    let text = percent_decode_str(encoded).decode_utf8();
    Ok(text.map_err(|_| Failure::bad_request("the path is not UTF-8"))?.parse()?)
}

/// Whether a path in a URL is spelt as a directory's, which [`decode_path`] does not keep.
pub(crate) fn ends_in_slash(encoded: &str) -> bool {
    let text = percent_decode_str(encoded).decode_utf8_lossy();
    text.ends_with('/') || text.ends_with("/.")
}

/// The parameters after the `?`.
#[derive(Debug, Default)]
pub(crate) struct Query(Vec<(String, String)>);

impl Query {
    pub(crate) fn parse(text: &str) -> Self {
        web::Query::from_query(text).map(|web::Query(pairs)| Self(pairs)).unwrap_or_default()
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// Every value that is given for `name`.
    pub(crate) fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// A parameter that may be absent, but must be well formed if it is there.
    pub(crate) fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Outcome<Option<T>> {
        let value = self.text(name).map(str::parse).transpose();
        value.map_err(|error: T::Err| {
            Failure::bad_request(format!("bad `{name}`: {}", error.to_string().escape_debug()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_names_are_escaped_as_rfc_3986_says_and_come_back() {
        let path: ObjectPath = "/a b/[1],100%+#?é\n\".mp4".parse().unwrap();
        let encoded = "/a%20b/%5B1%5D%2C100%25%2B%23%3F%C3%A9%0A%22.mp4";
        assert_eq!(encode_path(&path), encoded);
        assert_eq!(decode_path(encoded).unwrap(), path);
    }

    #[test]
    fn a_plus_in_a_path_is_a_plus_and_escapes_are_undone_once() {
        assert_eq!(decode_path("/a+b%2520").unwrap().as_str(), "/a+b%20");
    }

    #[test]
    fn no_spelling_of_dot_dot_leaves_a_directory() {
        for encoded in ["/a/../b", "/a/%2e%2E/b", "/a%2f..%2fb", "/%ff", "/a%00"] {
            assert_eq!(decode_path(encoded).unwrap_err().status, 400, "{encoded}");
        }
    }
}
