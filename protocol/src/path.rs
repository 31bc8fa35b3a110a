//! Names in the directory tree.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::{Error, Result};

/// An absolute path in the library, such as `/films/Metropolis.mp4`.
///
/// It is kept in composed form (NFC), with no empty, `.` or `..` name, so equal paths have equal text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ObjectPath(String);

impl ObjectPath {
    /// The most bytes in a path.
    pub const MAX_LENGTH: usize = 4096;
    /// The most bytes in one name.
    pub const MAX_NAME: usize = 1024;
    /// The most names in a path.
    pub const MAX_DEPTH: usize = 64;

    /// The top directory, `/`.
    pub fn root() -> Self {
        Self("/".to_owned())
    }

    /// Whether this is the top directory.
    pub fn is_root(&self) -> bool {
        self.0 == "/"
    }

    /// The exact text. [`Display`](fmt::Display) escapes control characters; this does not.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The names from the top down.
    pub fn names(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.0.split('/').filter(|name| !name.is_empty())
    }

    /// The last name, which the top directory does not have.
    pub fn name(&self) -> Option<&str> {
        self.names().next_back()
    }

    /// The directory that holds this path.
    pub fn parent(&self) -> Option<Self> {
        let cut = self.0.len() - self.name()?.len() - 1;
        Some(Self(self.0[..cut.max(1)].to_owned()))
    }

    /// The path of `relative` below this one.
    pub fn join(&self, relative: &str) -> Result<Self> {
        format!("{}/{relative}", self.0).parse()
    }

    /// Whether this path is `ancestor` or lies below it.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        let mut names = self.names();
        ancestor.names().all(|name| names.next() == Some(name))
    }
}

impl FromStr for ObjectPath {
    type Err = Error;

    /// Reads a path. The leading slash may be left out.
    fn from_str(text: &str) -> Result<Self> {
        let too_long = || Error::Invalid(format!("a path has at most {} bytes", Self::MAX_LENGTH));
        // Composing shortens text by a factor of three at most, so longer input need not be looked at.
        if text.len() > 4 * Self::MAX_LENGTH {
            return Err(too_long());
        }
        let composed: String = text.nfc().collect();
        let names: Vec<&str> = composed.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
        let path = format!("/{}", names.join("/"));
        if path.len() > Self::MAX_LENGTH {
            Err(too_long())
        } else if names.contains(&"..") || path.contains('\0') {
            Err(Error::Invalid(format!("the path {path:?} may not contain `..` or a null character")))
        } else if names.len() > Self::MAX_DEPTH {
            Err(Error::Invalid(format!("a path has at most {} names", Self::MAX_DEPTH)))
        } else if names.iter().any(|name| name.len() > Self::MAX_NAME) {
            Err(Error::Invalid(format!("a name has at most {} bytes", Self::MAX_NAME)))
        } else {
            Ok(Self(path))
        }
    }
}

impl TryFrom<String> for ObjectPath {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<ObjectPath> for String {
    fn from(path: ObjectPath) -> Self {
        path.0
    }
}

/// Escapes control characters, so that a name cannot break a log line or drive a terminal.
impl fmt::Display for ObjectPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = String::with_capacity(self.0.len());
        for c in self.0.chars() {
            if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
        }
        f.pad(&shown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> ObjectPath {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_path_are_equal() {
        assert_eq!(path("films//./cafe\u{301}.mp4/").as_str(), "/films/caf\u{e9}.mp4");
        assert!(path("").is_root());
    }

    #[test]
    fn a_path_cannot_leave_its_directory_or_pass_a_limit() {
        for text in ["/a/../b".to_owned(), "a\0".to_owned(), "a/".repeat(65), "a".repeat(1025)] {
            assert!(text.parse::<ObjectPath>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn ancestry_goes_by_whole_names() {
        assert_eq!(path("/a/b").parent(), Some(path("/a")));
        assert_eq!(path("/a").parent(), Some(ObjectPath::root()));
        assert_eq!(ObjectPath::root().parent(), None);
        assert!(path("/a/b").starts_with(&path("/a")));
        assert!(!path("/ab").starts_with(&path("/a")));
    }

    #[test]
    fn control_characters_are_shown_escaped() {
        assert_eq!(path("a\nb\u{1b}[0m").to_string(), r"/a\nb\u{1b}[0m");
    }

    #[test]
    fn a_mutated_path_is_refused_or_has_one_spelling() {
        let deep = "a/".repeat(63);
        let long = "e\u{301}".repeat(510);
        cadmus_fuzz::text(
            1000,
            &["/films/./cafe\u{301}.mp4", "a/../\u{1112}\u{1161}\u{11ab}", &deep, &long],
            |text| {
                let Ok(read) = text.parse::<ObjectPath>() else { return false };
                assert_eq!(path(read.as_str()), read);
                if let Some((parent, name)) = read.parent().zip(read.name()) {
                    assert_eq!(parent.join(name).as_ref(), Ok(&read));
                }
                true
            },
        );
    }
}
