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
use cadmus_protocol::{BlockNo, Entry, Health, Message, ObjectId, Result, Role, codec};
use serde::Serialize;
use serde::de::DeserializeOwned;

const GOLDEN: &str = include_str!("golden.txt");

/// Tells whether bytes are a value of one type.
type Decoder = fn(&[u8]) -> bool;

struct Listing {
    /// The lines of `golden.txt` as this build makes them.
    lines: Vec<String>,
    /// Each value that the lines hold.
    samples: Vec<(Vec<u8>, Decoder)>,
}

impl Listing {
    fn of_everything() -> Self {
        let mut listing =
            Self { lines: vec![format!("version {}", codec::WIRE_VERSION)], samples: Vec::new() };
        messages::list(&mut listing);
        values::list(&mut listing);
        listing
    }

    /// Adds the tag, the name, the least role that may send it, the request and the reply.
    fn message<M: Message>(&mut self, request: M, reply: M::Reply) {
        let roles = [Role::Viewer, Role::Writer, Role::Admin, Role::Node];
        let least = roles.into_iter().find(|role| M::SENDERS.contains(*role)).unwrap();
        let reply: Result<M::Reply> = Ok(reply);
        let request = self.sample(&request);
        let reply = self.sample(&reply);
        self.lines.push(format!("{} {} {least} {request} {reply}", M::TAG, M::NAME));
    }

    /// Adds each variant of an enum.
    fn variants<T: Serialize + DeserializeOwned>(&mut self, kind: &str, all: impl IntoIterator<Item = T>) {
        for variant in all {
            let hex = self.sample(&variant);
            self.lines.push(format!("{kind} {hex}"));
        }
    }

    /// Keeps the encoding of `value`, which must also decode to something that encodes alike, and gives it in hex.
    fn sample<T: Serialize + DeserializeOwned>(&mut self, value: &T) -> String {
        let bytes = codec::encode(value).unwrap();
        assert_eq!(reencoded::<T>(&bytes).as_ref(), Some(&bytes));
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.samples.push((bytes, decodes::<T>));
        if hex.is_empty() { "-".to_owned() } else { hex }
    }
}

fn reencoded<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<Vec<u8>> {
    Some(codec::encode(&codec::decode::<T>(bytes).ok()?).unwrap())
}

/// Whether `bytes` are a `T`, which must then pass from node to node unchanged.
fn decodes<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    reencoded::<T>(bytes)
        .inspect(|sent_on| assert_eq!(reencoded::<T>(sent_on).as_ref(), Some(sent_on)))
        .is_some()
}

#[test]
fn every_message_and_variant_keeps_its_bytes() {
    let listing = Listing::of_everything();
    let now = Path::new(env!("CARGO_TARGET_TMPDIR")).join("golden.txt");
    fs::write(&now, listing.lines.join("\n") + "\n").unwrap();

    let made = listing.lines.iter().map(String::as_str).collect();
    let pinned = GOLDEN.lines().collect();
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

#[test]
fn a_mutated_message_is_refused_or_passes_on_unchanged() {
    let samples = Listing::of_everything().samples;
    // The first byte of an input says which type it is read as.
    let seeds: Vec<_> =
        (0..=u8::MAX).zip(&samples).map(|(kind, (bytes, _))| [&[kind], &bytes[..]].concat()).collect();
    assert_eq!(seeds.len(), samples.len());
    cadmus_fuzz::bytes(10_000, &seeds, |input| {
        input.split_first().is_some_and(|(kind, bytes)| samples[usize::from(*kind) % samples.len()].1(bytes))
    });
}

#[test]
fn a_mutated_entry_is_refused_or_places_its_blocks_within_its_group() {
    cadmus_fuzz::bytes(2000, &[codec::encode(&values::entry()).unwrap()], |bytes| {
        let Ok(Entry { file: Some(file), .. }) = codec::decode(bytes) else { return false };
        for object in file.objects() {
            for block in [0, object.block_count().saturating_sub(1), u32::MAX].map(BlockNo) {
                assert!(object.layout.holders(block).all(|server| object.layout.servers().contains(&server)));
                assert!(object.size_of(block) <= object.block_size.size());
            }
        }
        assert_eq!(file.health(|_| false) == Health::Ok, file.objects().all(|object| object.size.0 == 0));
        true
    });
}
