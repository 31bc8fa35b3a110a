//! Tables 6 to 11 of Gemmell's thesis: sixteen streams on a Wren 6, and on twenty of them in lock step.

use super::*;

/// Seeks in each read, sets, and then for four sizes of read the rate in KB/s, the buffer in KB and the gap in s.
type Row = (u32, u32, [f64; 4], [f64; 4], [f64; 4]);

/// Two misprinted rates are corrected. The last rows' buffers and gaps count a sweep of no reads, and are left out.
const ONE_DISK: [Row; 10] = [
    (1, 1, [8.2, 18.7, 32.7, 59.1], [11.8, 29.4, 58.8, 147.0], [0.94, 1.04, 1.19, 1.64]),
    (1, 2, [7.9, 18.0, 31.5, 57.5], [9.8, 24.4, 48.8, 122.0], [0.74, 0.80, 0.92, 1.25]),
    (1, 4, [7.2, 16.6, 29.4, 54.6], [8.8, 22.0, 43.9, 109.7], [0.67, 0.72, 0.81, 1.09]),
    (1, 8, [6.2, 14.4, 25.8, 49.7], [8.3, 20.8, 41.6, 103.7], [0.70, 0.75, 0.83, 1.08]),
    (2, 1, [4.4, 10.4, 19.2, 39.1], [7.8, 19.4, 38.8, 96.9], [1.78, 1.87, 2.02, 2.48]),
    (2, 2, [4.3, 10.1, 18.7, 38.4], [5.8, 14.4, 28.8, 72.0], [1.36, 1.42, 1.54, 1.87]),
    (2, 4, [4.0, 9.7, 18.0, 37.1], [4.8, 11.9, 23.9, 59.6], [1.18, 1.23, 1.33, 1.61]),
    (2, 8, [3.7, 8.9, 16.6, 34.8], [4.3, 10.7, 21.4, 53.5], [1.16, 1.21, 1.29, 1.54]),
    (1, 16, [4.8, 11.4, 20.9, 42.0], [0.0; 4], [0.0; 4]),
    (2, 16, [3.2, 7.6, 14.4, 30.8], [0.0; 4], [0.0; 4]),
];

/// Two misprinted buffers are corrected.
const TWENTY_DISKS: [Row; 10] = [
    (1, 1, [374., 523., 653., 768.], [588., 882., 1175., 1470.], [1.04, 1.11, 1.19, 1.26]),
    (1, 2, [359., 503., 630., 742.], [488., 732., 976., 1220.], [0.80, 0.86, 0.92, 0.97]),
    (1, 4, [331., 467., 587., 694.], [439., 658., 878., 1097.], [0.72, 0.77, 0.81, 0.86]),
    (1, 8, [288., 409., 517., 616.], [415., 623., 830., 1038.], [0.75, 0.79, 0.83, 0.87]),
    (2, 1, [207., 298., 383., 461.], [387., 581., 775., 969.], [1.87, 1.95, 2.02, 2.10]),
    (2, 2, [202., 291., 374., 452.], [288., 432., 576., 720.], [1.42, 1.48, 1.54, 1.59]),
    (2, 4, [193., 279., 359., 434.], [238., 357., 477., 596.], [1.23, 1.28, 1.33, 1.37]),
    (2, 8, [177., 257., 331., 401.], [214., 321., 428., 535.], [1.21, 1.25, 1.29, 1.33]),
    (1, 16, [227., 327., 418., 502.], [0.0; 4], [0.0; 4]),
    (2, 16, [152., 222., 288., 350.], [0.0; 4], [0.0; 4]),
];

fn wren_6(disks: u64, seeks: u32) -> DiskProfile {
    let fixed_seek = 5.0 - (28.0 - 5.0) / 1259.0;
    DiskProfile::uniform(
        millis(fixed_seek + 17.0 + 5.0) * seeks,
        millis(28.0 - fixed_seek),
        BitRate(disks * 2048 * 8192),
    )
}

fn sixteen_streams(disk: &DiskProfile, sets: u32, read_kib: f64) -> SortingSets<'_> {
    SortingSets { disk, sets, streams_in_set: 16 / sets, block: ByteSize((read_kib * 1024.0) as u64) }
}

fn kib(size: ByteSize) -> f64 {
    size.0 as f64 / 1024.0
}

#[test]
fn rates_buffers_and_gaps_are_those_of_tables_6_to_11() {
    let tables = [(1, [4., 10., 20., 50.], 0.1, ONE_DISK), (20, [200., 300., 400., 500.], 1.0, TWENTY_DISKS)];
    for (disks, reads, last_digit, rows) in tables {
        for (seeks, count, rates, buffers, gaps) in rows {
            for (column, read) in reads.into_iter().enumerate() {
                let check = |found: f64, printed: f64, digit: f64| {
                    let is_close = (found - printed).abs() <= digit.max(printed * 0.005);
                    assert!(is_close, "{found} for {printed}: {seeks} seeks, {count} sets, {read} KB");
                };
                let disk = wren_6(disks, seeks);
                let sets = sixteen_streams(&disk, count, read);
                check(sets.rate().0 as f64 / 8192.0, rates[column], last_digit);
                if count == 16 {
                    assert_eq!(sets.gap(), sets.period());
                    continue;
                }
                // A read that may straddle two clusters can be clipped to the free space, which saves a block.
                check(kib(sets.buffer()) - if seeks == 2 { read } else { 0.0 }, buffers[column], last_digit);
                check(sets.gap().as_secs_f64(), gaps[column], 0.01);
            }
        }
    }
}

#[test]
fn four_sets_need_the_least_buffer_at_512_kb_a_second() {
    let disk = wren_6(20, 1);
    let smallest_read = |count| {
        let mut reads = (2000..8000).map(|tenths| sixteen_streams(&disk, count, f64::from(tenths) / 10.0));
        reads.find(|sets| sets.rate() >= BitRate(512 * 8192)).unwrap()
    };
    let best = [1, 2, 4, 8, 16].map(smallest_read).into_iter().min_by_key(SortingSets::buffer).unwrap();
    assert_eq!(best.sets, 4);
    assert!((kib(best.block) - 335.2).abs() < 0.2 && (kib(best.buffer()) - 736.2).abs() < 0.5);
    assert_eq!(best.gap().as_millis().abs_diff(783) / 2, 0);
}

#[test]
fn admission_takes_sixteen_streams_in_four_sets_at_the_rate_of_table_6_and_no_more() {
    // Reads of 52 KB, the nearest block, take a period of 930 ms by the thesis's formula.
    for (cycle, streams) in [(233.0, 16), (232.0, 12)] {
        let rate = BitRate::of(ByteSize::kib(52), millis(4.0 * cycle));
        let node = NodeModel {
            cycle: millis(cycle).try_into().unwrap(),
            reserves: NO_RESERVES,
            ..node(wren_6(1, 1))
        };
        let mut plan = Plan::new(1, node, Content::constant(BitRate(rate.0 - 1), SHORT));
        (plan.arrangement.sets, plan.node.order) = (4, DiskOrder::SortingSets);
        assert_eq!(plan.capacity().unwrap().streams, streams);
    }
}
