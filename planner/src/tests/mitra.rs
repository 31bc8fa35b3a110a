//! Section 3 of the Mitra paper.

use super::*;

fn sheet() -> DataSheet {
    format!("track-seek=0,full-seek=17ms,rotation=8.33ms,margin=0,rate={}bit", paper_rate(68.6).0)
        .parse()
        .unwrap()
}

#[test]
fn a_full_seek_for_each_read_gives_the_streams_of_equation_3() {
    let rate = paper_rate(1.5);
    let admitted = |kib| {
        // A timetable counts whole milliseconds.
        let cycle = millis(rate.time_for(ByteSize::kib(kib)).as_millis() as f64).try_into().unwrap();
        let mut node = node(sheet().profile());
        node.resources =
            NodeResources { cycle, reserves: NO_RESERVES, order: DiskOrder::Edf, ..node.resources };
        let capacity = Plan::new(1, node, Content::constant(rate, millis(1000.0))).capacity().unwrap();
        assert_eq!(capacity.block_size.size(), ByteSize::kib(kib));
        capacity.streams
    };
    assert_eq!([16, 32, 64, 128, 256, 512, 1024].map(admitted), [3, 5, 10, 16, 24, 31, 37]);
    // 8 KB play for less than the shortest cycle.
    let read = DiskOrder::Edf.price(&sheet().profile()).read_time(0, ByteSize::kib(8));
    assert_eq!(rate.time_for(ByteSize::kib(8)).div_duration_f64(read) as u32, 1);
}

#[test]
fn memory_and_the_worst_start_are_those_of_equations_6_and_7() {
    let figure_3 = SortingSets { disk: sheet(), streams: 4, sets: 2, block: ByteSize::kib(64), seeks: 1 };
    assert_eq!(figure_3.shared_memory(), ByteSize::kib(6 * 64));
    assert_eq!(figure_3.worst_start(), figure_3.period() * 3 / 2);
    let table_3 = SortingSets { sets: 1, streams: 37, block: ByteSize::kib(256), ..figure_3 };
    assert_eq!(table_3.shared_memory(), ByteSize::kib(18_944));
}

#[test]
fn sorting_sets_take_less_memory_and_start_sooner_with_the_same_blocks() {
    let one = on_st12550n(1, 128);
    let mut four = on_st12550n(1, 128);
    (four.node.resources.cycle, four.arrangement.sets) = ("250ms".parse().unwrap(), 4);
    let [one, four] = [one, four].map(|plan| plan.capacity().unwrap());
    assert_eq!(one.block_size, four.block_size);
    assert!(four.node_memory.0 * 3 < one.node_memory.0 && four.wait(1.0) < one.wait(1.0));
    assert!(four.streams * 10 >= one.streams * 8, "{} of {}", four.streams, one.streams);
}

#[test]
fn on_full_disks_zones_carry_more_than_the_innermost_rate_and_less_than_the_outermost() {
    let plan = Plan { copies: Some(Copies::One), ..on_st12550n(4, 512) };
    let outermost = plan.capacity().unwrap().streams;
    let outcomes = plan.compare(Choice::Zones).unwrap();
    let innermost = outcomes[0].capacity.streams;
    let zoned = &outcomes[3..];
    for Variant { name, capacity, .. } in zoned {
        assert!(innermost < capacity.streams && capacity.streams < outermost, "{name}: {}", capacity.streams);
    }
}
