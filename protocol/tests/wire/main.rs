//! The bytes of the wire format, pinned in `golden.txt`.
//!
//! A new message or a new last variant adds a line there. Changing or removing a line breaks clusters that mix
//! releases, so it goes with a new `WIRE_VERSION`.

mod messages;
mod values;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use cadmus_protocol::messages::storage::{ReadBlock, Urgency};
use cadmus_protocol::{BlockNo, Message, ObjectId, Result, Role, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

const GOLDEN: &str = include_str!("golden.txt");

/// The lines of `golden.txt` as this build makes them.
#[derive(Default)]
struct Listing(Vec<String>);

impl Listing {
    /// Adds the tag, the name, the least role that may send it, the request and the reply.
    fn message<M: Message>(&mut self, request: M, reply: M::Reply) {
        let roles = [Role::Viewer, Role::Writer, Role::Admin, Role::Node];
        let least = roles.into_iter().find(|role| M::SENDERS.contains(*role)).unwrap();
        let reply: Result<M::Reply> = Ok(reply);
        self.0.push(format!("{} {} {least} {} {}", M::TAG, M::NAME, hex(&request), hex(&reply)));
    }

    /// Adds each variant of an enum.
    fn variants<T: Serialize + DeserializeOwned>(&mut self, kind: &str, all: impl IntoIterator<Item = T>) {
        self.0.extend(all.into_iter().map(|variant| format!("{kind} {}", hex(&variant))));
    }
}

/// The encoding of `value`, which must also decode to something that encodes alike.
fn hex<T: Serialize + DeserializeOwned>(value: &T) -> String {
    let bytes = codec::encode(value).unwrap();
    assert_eq!(codec::encode(&codec::decode::<T>(&bytes).unwrap()).unwrap(), bytes);
    if bytes.is_empty() { "-".to_owned() } else { bytes.iter().map(|byte| format!("{byte:02x}")).collect() }
}

#[test]
fn every_message_and_variant_keeps_its_bytes() {
    let mut listing = Listing(vec![format!("version {}", codec::WIRE_VERSION)]);
    messages::list(&mut listing);
    values::list(&mut listing);
    let now = Path::new(env!("CARGO_TARGET_TMPDIR")).join("golden.txt");
    fs::write(&now, listing.0.join("\n") + "\n").unwrap();

    let (made, pinned) = (listing.0.iter().map(String::as_str).collect(), GOLDEN.lines().collect());
    let differing: Vec<_> = BTreeSet::<&str>::symmetric_difference(&made, &pinned).collect();
    assert!(differing.is_empty(), "{} differs from golden.txt in {differing:#?}", now.display());
}

#[test]
fn integers_and_variants_are_encoded_as_bincode_specifies() {
    // A number below 251 is one byte. The markers 251, 252 and 253 announce two, four and eight, lowest first.
    let request =
        ReadBlock { object: ObjectId(0x01_0203_0405), block: BlockNo(0x0607), urgency: Urgency::Prompt };
    assert_eq!(codec::encode(&request).unwrap(), [253, 5, 4, 3, 2, 1, 0, 0, 0, 251, 7, 6, 1]);
}
