use cadmus_protocol::ObjectId;
use cadmus_protocol::messages::recording::{Flow, ReserveRate};

use super::*;

/// A node with a reservation of each kind: alone, in a feed, paused, steady and prepared.
fn busy_node(model: CostModel) -> AdmissionLedger<()> {
    let mut ledger = ledger(model);
    let title = workload(DISK);
    (0..4).for_each(|stream| admit(&mut ledger, stream, title.clone()).unwrap());
    assert!(ledger.feed_of(StreamId(2)).is_some());
    assert!(ledger.hold(StreamId(3), Attempt(0), NOW, Duration::from_secs(60)));
    let recording = ReserveRate {
        stream: StreamId(4),
        flow: Flow::Record,
        object: ObjectId(1),
        block_size: BLOCK.try_into().unwrap(),
        cycle: CycleLength::default(),
        disks: vec![(DISK, 1)],
        relay: None,
    };
    ledger.reserve_steady(recording, CLIENT, NOW).unwrap();
    prepare(&mut ledger, 5, 0, workload(DISK)).unwrap();
    ledger
}

#[test]
fn a_node_that_is_repriced_is_as_one_that_had_those_prices_all_along() {
    let model = |access_millis, cores| {
        let mut model = CostModel { cache: AMPLE, cores, link: None, ..paper_node(AMPLE) };
        model.disks.get_mut(&DISK).unwrap().profile.access = Duration::from_millis(access_millis);
        model.cpu.per_block = Duration::from_millis(access_millis);
        model
    };
    let usage = |ledger: &AdmissionLedger<()>| ledger.usage(OPENING, 70, |_| None);
    let mut ledger = busy_node(model(8, 4.0));
    assert_ne!(usage(&ledger), usage(&busy_node(model(1, 8.0))));
    ledger.reprice(Arc::new(model(1, 8.0)));
    assert_eq!(usage(&ledger), usage(&busy_node(model(1, 8.0))));

    ledger.commit(StreamId(5), Attempt(0), NOW).unwrap();
    (0..6).for_each(|stream| ledger.release(StreamId(stream)));
    assert!(usage(&ledger).iter().flat_map(|usage| &usage.reserved).all(|share| *share == 0.0));
}
