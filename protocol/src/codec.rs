//! The one place that knows the serialisation format (bincode 2, variable-length integers, little-endian).

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The version of the wire format, which both ends must share.
pub const WIRE_VERSION: u32 = 1;

/// The most bytes in one encoded value.
pub const MAX_ENCODED: usize = 32 << 20;

/// Bounds what decoding may allocate. bincode counts each integer at its full width, so this exceeds
/// [`MAX_ENCODED`]. Without it a few bytes could claim a string that aborts the process.
const DECODE_LIMIT: usize = 4 * MAX_ENCODED;

/// Encodes `value`.
pub fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    let bytes = bincode::serde::encode_to_vec(value, bincode::config::standard())
        .map_err(|error| Error::Malformed(error.to_string()))?;
    check_length(&bytes)?;
    Ok(bytes)
}

/// Decodes a value that fills `bytes` exactly.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    check_length(bytes)?;
    // Borrowing checks each claimed length against the input before anything is allocated for it.
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
    match bincode::serde::borrow_decode_from_slice(bytes, config) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(Error::Malformed(format!("{} bytes follow the value", bytes.len() - used))),
        Err(error) => Err(Error::Malformed(error.to_string())),
    }
}

fn check_length(bytes: &[u8]) -> Result<()> {
    if bytes.len() > MAX_ENCODED {
        return Err(Error::Malformed(format!(
            "a value of {} bytes passes the limit of {MAX_ENCODED}",
            bytes.len()
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_huge_claimed_length_is_an_error() {
        let claim = [253, 255, 255, 255, 255, 255, 255, 255, 127];
        assert!(decode::<String>(&claim).is_err());
        assert!(decode::<Vec<u64>>(&claim).is_err());
    }

    #[test]
    fn trailing_bytes_are_an_error() {
        assert_eq!(decode::<u8>(&[7]), Ok(7));
        assert!(decode::<u8>(&[7, 0]).is_err());
    }
}
