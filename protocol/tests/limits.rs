//! The limits of `docs/limits.md` that this crate enforces: the largest value passes, and the next is refused.

use std::time::Duration;

use cadmus_protocol::{
    BitRate, BlockNo, BlockSize, ByteSize, CycleLength, Layout, ObjectPath, Result, ServerId, Speed,
    Timetable, codec,
};

#[track_caller]
fn assert_limit<T>(limit: usize, stated_as: &str, make: impl Fn(usize) -> Result<T>) {
    assert_eq!(make(limit).err(), None);
    let refusal = make(limit + 1).err().expect("a value past the limit was accepted").to_string();
    assert!(refusal.contains(stated_as), "{refusal}");
}

fn smallest_block() -> BlockSize {
    ByteSize(4096).try_into().unwrap()
}

#[test]
fn a_path_has_4096_bytes_and_64_names_of_1024() {
    let parse = |text: String| text.parse::<ObjectPath>();
    let directory = format!("/{}", "d".repeat(999)).repeat(4);
    assert_limit(4096, "4096", |bytes| parse(format!("{directory}/{}", "f".repeat(bytes - 4001))));
    assert_limit(1024, "1024", |bytes| parse("f".repeat(bytes)));
    assert_limit(64, "64", |names| parse("/d".repeat(names)));
}

#[test]
fn a_title_lasts_10_days_and_has_4_194_304_blocks() {
    let title = |rate: u64, blocks: usize| {
        Timetable::constant(BitRate(rate), ByteSize(blocks as u64 * 4096), smallest_block())
    };
    // At 8 bits a second a block plays for 4096 s, and 210.9 of them fill ten days.
    assert_limit(211, "10 days", |blocks| title(8, blocks));
    let untimed = |size| Timetable::from_runs([], ByteSize(size as u64), smallest_block());
    assert_limit(4096 << 22, "4194304 blocks", untimed);
    assert!(title(1_000_000, 1 << 50).is_err());
}

#[test]
fn a_stream_lasts_4_194_304_cycles() {
    let cycle = CycleLength::try_from(Duration::from_millis(100)).unwrap();
    // A block plays for 2^15 s, and 12.8 of them fill 2^22 cycles.
    assert_limit(13, "4194304 cycles", |blocks| {
        let title = Timetable::constant(BitRate(1), ByteSize(blocks as u64 * 4096), smallest_block())?;
        title.displayed_set(BlockNo(0), Speed::NORMAL, cycle)
    });
}

#[test]
fn an_object_lies_on_64_servers_in_blocks_of_2_mib() {
    assert_limit(64, "64", |count| {
        Layout::single((1..=count as u32).map(|node| ServerId::new(node, 1)).collect())
    });
    assert_limit(512, "up to 2", |pages| BlockSize::try_from(ByteSize(pages as u64 * 4096)));
}

#[test]
fn an_encoded_value_has_32_mib() {
    // The length of such a string takes five bytes.
    assert_limit(32 << 20, "33554432", |bytes| codec::encode(&"x".repeat(bytes - 5)));
}
