//! Sections 3 and 4 of Reddy's chapter.

use std::sync::Arc;

use cadmus_protocol::{
    BlockNo, Layout, NodeId, ObjectId, ServerId, StartSet, StreamId, StripedObject, Timetable,
};
use cadmus_storage::planning::BlockLocations;
use cadmus_stream::PlannedItinerary;

use super::*;
use crate::cluster::{PlannedCluster, StreamRequest};

#[test]
fn cscan_and_scan_edf_carry_more_than_edf_and_scan_edf_answers_others_sooner() {
    // Table 1, with split access and so no wait for the rotation. A third of the stroke is the mean seek.
    let disk =
        DiskProfile::uniform(millis(1.0), millis(3.0 * 8.4), BitRate::of(ByteSize(84 * 512), millis(11.1)));
    let mut node = node(disk);
    node.resources.cycle = "560ms".parse().unwrap();
    let plan = Plan::new(1, node, Content::constant(BitRate(150 * 8192), SHORT));
    let outcomes = plan.compare(Choice::Order).unwrap();
    let of =
        |order| &outcomes.iter().find(|outcome| outcome.plan.node.resources.order == order).unwrap().capacity;
    let [cscan, edf, scan_edf] = [DiskOrder::Cscan, DiskOrder::Edf, DiskOrder::ScanEdf].map(of);
    assert!(cscan.streams.abs_diff(scan_edf.streams) <= 1 && edf.streams + 5 < cscan.streams);
    assert!(scan_edf.response * 3 < cscan.response, "{:?} against {:?}", scan_edf.response, cscan.response);
}

/// A cycle is one of his slots, in which a link carries one block, and three sorting sets make a frame.
#[test]
fn the_titles_of_figure_10_start_in_slots_0_1_1_and_2() {
    let block = ByteSize::kib(300);
    let rate = BitRate(100 * 8192);
    let mut plan = on_st12550n(8, 100);
    plan.node.resources.link = Some(BitRate(rate.0 * 4));
    let mut cluster = PlannedCluster::new(&plan);
    let first_slot = plan.node.resources.cycle.cycle_at(cluster.now) + 1;
    let e = [2, 1, 0, 3];
    let c = [2, 0, 3, 1];
    let b = [1, 3, 0, 2];
    let mut starts = Vec::new();
    for (receiver, order) in (0..).zip([e, c, b, e]) {
        let layout = Layout::single(order.map(|node| ServerId::new(node + 1, 1)).to_vec()).unwrap();
        let size = ByteSize(12 * block.0);
        let block_size = block.try_into().unwrap();
        let object = StripedObject { id: ObjectId(1), size, block_size, layout, missing: Vec::new() };
        let timetable = Timetable::constant(rate, size, block_size).unwrap();
        let request = StreamRequest {
            stream: StreamId(receiver.into()),
            itinerary: &PlannedItinerary::new(
                &object,
                &timetable,
                BlockNo(0),
                plan.node.resources.cycle,
                true,
            )
            .unwrap(),
            places: &BlockLocations(Arc::new(move |_| (0, block))),
            nodes: [1, 2, 3, 4, 5 + receiver].map(NodeId).to_vec(),
            starts: (first_slot, StartSet::consecutive(first_slot, 3)),
            gateway: Some(NodeId(5 + receiver)),
        };
        starts.push(cluster.admit(&request).unwrap());
    }
    assert_eq!(Vec::from_iter(starts.iter().map(|start| start.0 - first_slot.0)), [0, 1, 1, 2]);
}
