//! Ten times the usual size, and a soak: `cargo bench --bench scale [-- SCENARIO... TIME]`.
//!
//! A time, such as `30m`, is the length of the soak.

#[path = "../common/mod.rs"]
pub mod common;

mod growth;
mod soak;

use cadmus_protocol::TimeSpan;

use self::common::{seconds, table};

fn main() {
    let mut names = table::arguments();
    let times = names.extract_if(.., |word| word.parse::<TimeSpan>().is_ok());
    let length = times.last().map_or(seconds(120), |word| word.parse::<TimeSpan>().unwrap().0);
    table::run(
        &names,
        length,
        &[
            ("streams", |_, table| growth::streams(table)),
            ("length", |_, table| growth::title_length(table)),
            ("titles", |_, table| growth::titles(table)),
            ("soak", |length, table| soak::run(*length, table)),
        ],
    );
}
