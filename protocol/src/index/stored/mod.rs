//! The stored form of an index, which opens with its version in one byte.

mod v1;

use super::VideoIndex;
use crate::{Error, Result};

const VERSION: u8 = 1;

impl VideoIndex {
    /// The stored form.
    pub fn encode(&self) -> Result<Vec<u8>> {
        self.check()?;
        v1::encode(self, vec![VERSION])
    }

    /// Reads the stored form.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let index = match bytes {
            [] | [0, ..] => return Err(v1::damaged()),
            [1, rest @ ..] => v1::decode(rest)?,
            [newer, ..] => {
                let what = "video index".to_owned();
                return Err(Error::NewerFormat { what, found: (*newer).into(), known: VERSION.into() });
            }
        };
        index.check().map_err(|cause| Error::Malformed(format!("the video index is damaged: {cause}")))?;
        Ok(index)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::ten_seconds;
    use super::*;

    #[test]
    fn stored_form_comes_back_at_under_four_bytes_a_sample() {
        let stored = ten_seconds().encode().unwrap();
        assert!(stored.len() < 400, "{} bytes", stored.len());
        assert_eq!(VideoIndex::decode(&stored).unwrap(), ten_seconds());
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let error = VideoIndex::decode(&[2, 0]).unwrap_err();
        assert!(error.to_string().contains("video index has format version 2"));
    }

    #[test]
    fn every_truncation_is_an_error() {
        let stored = ten_seconds().encode().unwrap();
        assert!((0..stored.len()).all(|length| VideoIndex::decode(&stored[..length]).is_err()));
    }
}
