//! The small JSON files of the state folder, each with a version and a checksum.

pub(super) mod v1;

use cadmus_protocol::{Checksum, Error};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Opens the last field, whose value is the CRC-32C of the text before this. Releases that do not know it ignore it.
const CHECKSUM_KEY: &str = ",\n  \"checksum\": ";

/// A small JSON file in the state folder.
pub(super) trait Record: Serialize + DeserializeOwned {
    const FILE: &'static str;
    const VERSION: u32;
    /// Whether the node can make it anew with no loss, as it can a measurement.
    const IS_DISPOSABLE: bool = true;
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    record: T,
}

/// Why a file gives no record.
pub(super) enum Unreadable {
    Damaged(String),
    Newer(Error),
}

pub(super) fn encode<T: Record>(record: &T) -> serde_json::Result<String> {
    let text = serde_json::to_string_pretty(&Versioned { version: T::VERSION, record })?;
    let fields = text.strip_suffix("\n}").unwrap_or(&text);
    Ok(format!("{fields}{}", ending(fields)))
}

fn ending(fields: &str) -> String {
    format!("{CHECKSUM_KEY}\"{:08x}\"\n}}", Checksum::of(fields.as_bytes()).0)
}

/// Also tells whether the file has a checksum, which those of the first release lack.
pub(super) fn decode<T: Record>(bytes: &[u8]) -> Result<(T, bool), Unreadable> {
    let text = String::from_utf8_lossy(bytes);
    let checked = text.rfind(CHECKSUM_KEY).map(|place| text.split_at(place));
    if checked.is_some_and(|(fields, rest)| rest.trim_end() != ending(fields)) {
        return Err(Unreadable::Damaged("it does not match its checksum".to_owned()));
    }
    let damaged = |cause: serde_json::Error| Unreadable::Damaged(cause.to_string());
    let Versioned { version, record: () } = serde_json::from_slice(bytes).map_err(damaged)?;
    if version > T::VERSION {
        return Err(Unreadable::Newer(Error::NewerFormat {
            what: "file".to_owned(),
            found: version,
            known: T::VERSION,
        }));
    }
    Ok((serde_json::from_slice(bytes).map_err(damaged)?, checked.is_some()))
}
