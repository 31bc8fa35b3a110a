//! The tables of Gemmell's thesis. Most are for sixteen streams on a Wren 6, or on twenty of them in lock step.

use super::*;

/// Seeks in each read, sets, and then for four sizes of read the rate in KB/s, the buffer in KB and the gap in s.
type Row = (u32, u32, [f64; 4], [f64; 4], [f64; 4]);

/// Two misprinted rates are corrected.
const ONE_DISK: [Row; 10] = [
    (1, 1, [8.2, 18.7, 32.7, 59.1], [11.8, 29.4, 58.8, 147.0], [0.94, 1.04, 1.19, 1.64]),
    (1, 2, [7.9, 18.0, 31.5, 57.5], [9.8, 24.4, 48.8, 122.0], [0.74, 0.80, 0.92, 1.25]),
    (1, 4, [7.2, 16.6, 29.4, 54.6], [8.8, 22.0, 43.9, 109.7], [0.67, 0.72, 0.81, 1.09]),
    (1, 8, [6.2, 14.4, 25.8, 49.7], [8.3, 20.8, 41.6, 103.7], [0.70, 0.75, 0.83, 1.08]),
    (2, 1, [4.4, 10.4, 19.2, 39.1], [7.8, 19.4, 38.8, 96.9], [1.78, 1.87, 2.02, 2.48]),
    (2, 2, [4.3, 10.1, 18.7, 38.4], [5.8, 14.4, 28.8, 72.0], [1.36, 1.42, 1.54, 1.87]),
    (2, 4, [4.0, 9.7, 18.0, 37.1], [4.8, 11.9, 23.9, 59.6], [1.18, 1.23, 1.33, 1.61]),
    (2, 8, [3.7, 8.9, 16.6, 34.8], [4.3, 10.7, 21.4, 53.5], [1.16, 1.21, 1.29, 1.54]),
    (1, 16, [4.8, 11.4, 20.9, 42.0], [8.1, 20.3, 40.5, 101.0], [0.85, 0.90, 0.98, 1.21]),
    (2, 16, [3.2, 7.6, 14.4, 30.8], [4.1, 10.2, 20.3, 50.7], [1.29, 1.33, 1.41, 1.65]),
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
    (1, 16, [227., 327., 418., 502.], [405., 607., 809., 1011.], [0.90, 0.94, 0.98, 1.02]),
    (2, 16, [152., 222., 288., 350.], [203., 305., 406., 508.], [1.33, 1.37, 1.41, 1.45]),
];

const WREN_6: &str = "track-seek=5ms,full-seek=28ms,tracks=1260,rotation=17ms";

fn wren_6(disks: u64) -> DataSheet {
    format!("{WREN_6},rate={}bit", disks * 2048 * 8192).parse().unwrap()
}

fn sixteen_streams(disks: u64, sets: u32, read_kib: f64) -> SortingSets {
    SortingSets {
        disk: wren_6(disks),
        streams: 16,
        sets,
        block: ByteSize((read_kib * 1024.0) as u64),
        seeks: 1,
    }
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
                let sets = SortingSets { seeks, ..sixteen_streams(disks, count, read) };
                let rate = sets.rate().0 as f64 / 8192.0;
                // For sets of one stream the thesis adds the stroke of a sweep that has no reads.
                let idle_sweep = if count == 16 { 0.02302 } else { 0.0 };
                check(rate, rates[column], last_digit);
                check(kib(sets.buffer()) + rate * idle_sweep, buffers[column], last_digit);
                check(sets.gap().as_secs_f64() + idle_sweep, gaps[column], 0.01);
            }
        }
    }
}

#[test]
fn a_stream_that_has_a_set_to_itself_waits_one_period_and_needs_two_blocks_or_one() {
    for (seeks, blocks) in [(1, 2.0), (2, 1.0)] {
        let sets = SortingSets { seeks, ..sixteen_streams(1, 16, 50.0) };
        assert_eq!(sets.gap(), sets.period());
        assert!((kib(sets.buffer()) - blocks * 50.0).abs() < 0.01);
    }
}

#[test]
fn four_sets_need_the_least_buffer_at_512_kb_a_second_as_the_rule_of_thumb_says() {
    let smallest_read = |count| sixteen_streams(20, count, 0.0).at_rate(BitRate(512 * 8192)).unwrap();
    let best = [1, 2, 4, 8, 16].map(smallest_read).into_iter().min_by_key(SortingSets::buffer).unwrap();
    let figures = format!("{:.1} {:.1} {:.3}", kib(best.block), kib(best.buffer()), best.gap().as_secs_f64());
    assert_eq!((best.sets, figures.as_str()), (4, "335.2 736.2 0.783"));
    assert_eq!(format!("{:.1}", best.disk.sets_for(16).unwrap()), "3.7");
    assert!(best.at_rate(BitRate(2560 * 8192)).is_err());
}

/// The printed 26,804 + 6,166 / h follows from neither reading of "2 MB/s", so these two are recomputed.
#[test]
fn the_clusters_and_buffers_of_audition_are_those_of_table_17() {
    for (megabyte, fixed, shared) in [(1_000_000, 26_682.0, 6207.0), (1 << 20, 26_191.0, 6093.0)] {
        // Each read also crosses a cylinder, in 6 ms.
        let disk = format!("{WREN_6},margin=11ms,rate={}bit", 16 * megabyte).parse().unwrap();
        for clusters in 1..=8 {
            let sets = SortingSets { disk, streams: 3, sets: 1, block: ByteSize(0), seeks: clusters };
            let sets = sets.at_rate(BitRate(192_000 * 8)).unwrap();
            let clusters = f64::from(clusters);
            assert!((sets.block.0 as f64 / clusters - (fixed + shared / clusters)).abs() < 2.0);
            let to_printed = sets.shared_memory().0 as f64 / (160_824.0 * clusters + 36_996.0);
            assert!((0.975..1.0).contains(&to_printed), "{to_printed}");
        }
    }
}

#[test]
fn allocation_tables_have_the_sizes_of_table_13() {
    for cluster in [16, 32, 64] {
        let size =
            |step: u64| kib(allocation_table(ByteSize::mib(64 * cluster * step), ByteSize::kib(cluster)));
        assert_eq!([1, 2, 4, 8].map(size), [128.0, 384.0, 768.0, 1536.0]);
    }
}

/// The thesis prints 5 for 80%, which is what floating point makes of 0.8 / 0.2.
#[test]
fn a_paste_reads_the_clusters_of_table_16() {
    assert_eq!([50, 60, 70, 80, 90, 95].map(paste_reads), [1, 2, 3, 4, 9, 19].map(Some));
    assert_eq!(paste_reads(100), None);
}

#[test]
fn admission_takes_sixteen_streams_in_four_sets_at_the_rate_of_table_6_and_no_more() {
    // Reads of 52 KB, the nearest block, take a period of 930 ms by the thesis's formula.
    for (cycle, streams) in [(233.0, 16), (232.0, 12)] {
        let rate = BitRate::of(ByteSize::kib(52), millis(4.0 * cycle));
        let mut node = node(wren_6(1).profile());
        node.resources.cycle = millis(cycle).try_into().unwrap();
        node.resources.reserves = NO_RESERVES;
        let mut plan = Plan::new(1, node, Content::constant(BitRate(rate.0 - 1), SHORT));
        (plan.arrangement.sets, plan.node.resources.order) = (4, DiskOrder::SortingSets);
        assert_eq!(plan.capacity().unwrap().streams, streams);
    }
}
