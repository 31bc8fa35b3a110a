//! The one place that knows the serialisation format (bincode 2, variable-length integers, little-endian).

use bincode::BorrowDecode;
use bincode::de::read::{Reader, SliceReader};
use bincode::de::{Decoder, DecoderImpl};
use bincode::serde::BorrowCompat;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The version of the wire format, which both ends must share.
pub const WIRE_VERSION: u32 = 1;

/// The most bytes in one encoded value.
pub const MAX_ENCODED: usize = 32 << 20;

/// Bounds what decoding may allocate. bincode counts each integer at its full width, so this exceeds
/// [`MAX_ENCODED`].
const DECODE_LIMIT: usize = 4 * MAX_ENCODED;

/// The most that one byte of input counts as.
const WIDEST_INTEGER: usize = size_of::<u128>();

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
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
    let mut decoder = DecoderImpl::new(SliceReader::new(bytes), config, ());
    // bincode allocates what a string claims before it reads it. Its limit is fixed at compile time, so the part
    // that this input cannot need is used up beforehand.
    let decoded = decoder
        .claim_bytes_read(DECODE_LIMIT.saturating_sub(WIDEST_INTEGER * (bytes.len() + 1)))
        .and_then(|()| BorrowCompat::borrow_decode(&mut decoder));
    match decoded {
        Ok(_) if decoder.reader().peek_read(1).is_some() => {
            Err(Error::Malformed("bytes follow the value".into()))
        }
        Ok(BorrowCompat(value)) => Ok(value),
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
    fn a_string_gets_no_memory_for_bytes_that_are_not_there() {
        let (decoded, held) = cadmus_fuzz::with_peak_memory(|| decode::<String>(&[252, 0, 0, 0, 4, b'a']));
        assert!(decoded.is_err() && held < 1024, "{held} bytes were held");
    }

    #[test]
    fn the_smallest_encodings_of_the_widest_integers_are_within_the_limit() {
        let zeros = vec![0u128; 1000];
        assert_eq!(decode(&encode(&zeros).unwrap()), Ok(zeros));
    }

    #[test]
    fn trailing_bytes_are_an_error() {
        assert_eq!(decode::<u8>(&[7]), Ok(7));
        assert!(decode::<u8>(&[7, 0]).is_err());
    }
}
