//! A stored sequence of values behind a format version, for what may pass the limit on one encoded value.
//!
//! The version and the length of each record are 32-bit little-endian numbers.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::stored::Versioned;
pub use crate::stored::check_version;
use crate::{Error, Result, codec};

/// Encodes `records` under `version`.
pub fn encode<T: Serialize>(version: u32, records: impl IntoIterator<Item = T>) -> Result<Vec<u8>> {
    let mut bytes = version.to_le_bytes().to_vec();
    for record in records {
        let encoded = codec::encode(&record)?;
        bytes.extend((encoded.len() as u32).to_le_bytes());
        bytes.extend(encoded);
    }
    Ok(bytes)
}

/// Decodes the records of a `what` whose version is at most `known`.
pub fn decode<T: DeserializeOwned>(what: &str, known: u32, bytes: &[u8]) -> Result<Vec<T>> {
    decode_each(what, known, bytes, |_, record| codec::decode(record))
}

/// Decodes records of `T`'s version or an earlier one, and brings them up to `T`.
pub fn migrate<T: Versioned>(bytes: &[u8]) -> Result<Vec<T>> {
    decode_each(T::NAME, T::VERSION, bytes, T::migrate)
}

fn decode_each<T>(
    what: &str,
    known: u32,
    bytes: &[u8],
    decode: fn(u32, &[u8]) -> Result<T>,
) -> Result<Vec<T>> {
    let cut_short = || Error::Malformed(format!("the {what} is cut short"));
    let (version, mut rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    let version = u32::from_le_bytes(*version);
    check_version(what, version, known)?;
    let mut records = Vec::new();
    while !rest.is_empty() {
        let (length, body) = rest.split_first_chunk().ok_or_else(cut_short)?;
        let (record, after) =
            body.split_at_checked(u32::from_le_bytes(*length) as usize).ok_or_else(cut_short)?;
        records.push(decode(version, record)?);
        rest = after;
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_or_cut_sequence_is_refused_by_name() {
        let bytes = [2, 0, 0, 0, 1, 0, 0, 0, 7, 1, 0, 0, 0, 9];
        assert_eq!(encode(2, [7u8, 9]).unwrap(), bytes);
        assert_eq!(decode::<u8>("list", 2, &bytes), Ok(vec![7, 9]));
        let failure = |known, bytes| decode::<u8>("list", known, bytes).unwrap_err().to_string();
        assert_eq!(
            failure(1, &bytes),
            "the list has format version 2, and this release reads up to version 1"
        );
        assert_eq!(failure(2, &bytes[..13]), "malformed data: the list is cut short");
    }
}
