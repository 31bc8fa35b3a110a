//! The error of a file that people write.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

/// What is wrong with a text file, and where. It prints as one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    cause: String,
}

impl ConfigError {
    /// A fault in one line of `file`, counted from 1.
    pub fn at_line(file: &Path, line: usize, cause: impl Display) -> Self {
        Self { line: Some(line), ..Self::in_file(file, cause) }
    }

    /// A fault of `file` as a whole.
    pub fn in_file(file: &Path, cause: impl Display) -> Self {
        Self { file: Some(file.to_owned()), ..Self::without_file(cause) }
    }

    pub(super) fn without_file(cause: impl Display) -> Self {
        Self { file: None, line: None, cause: cause.to_string() }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, _) => {}
        }
        // The cause quotes the file, which may hold anything.
        self.cause.chars().try_for_each(|c| if c.is_control() { c.escape_default().fmt(f) } else { c.fmt(f) })
    }
}
