//! The promise, measured on the real binary: `cargo bench --bench guarantees [-- SCENARIO...]`.
//!
//! The scenarios with a shaped link need root and iproute2, and `cpu` needs root.

#[path = "../common/mod.rs"]
pub mod common;

mod bottleneck;
mod latency;
mod memory;
mod overload;
mod transfers;

use cadmus_storage::DiskModel::{Hdd, St12550n};

use self::bottleneck::Bottleneck;
use self::common::table;

fn main() {
    table::run(
        &table::arguments(),
        (),
        &[
            ("st12550n", |(), table| overload::twice_capacity(&Bottleneck::disk(St12550n), table)),
            ("hdd", |(), table| overload::twice_capacity(&Bottleneck::disk(Hdd), table)),
            ("link", |(), table| overload::twice_capacity(&Bottleneck::link(), table)),
            ("cpu", |(), table| overload::processor(table)),
            ("bulk-disk", |(), table| overload::bulk_work(&Bottleneck::disk(St12550n), table)),
            ("bulk-link", |(), table| overload::bulk_work(&Bottleneck::link(), table)),
            ("idle", |(), table| transfers::put_and_get(table)),
            ("rebuild", |(), table| transfers::rebuild(table)),
            ("start", |(), table| latency::start_and_seek(table)),
            ("admit", |(), table| latency::admission(table)),
            ("memory", |(), table| memory::title_size_and_churn(table)),
        ],
    );
}
