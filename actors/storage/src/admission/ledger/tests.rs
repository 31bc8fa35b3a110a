mod repricing;
mod takeover;

use cadmus_protocol::messages::admission::{Prepare, Relay};
use cadmus_protocol::{
    BitRate, BlockNo, ByteSize, ClientId, Copies, CycleLength, DiskNo, Error, FailureDomain, Pacing, Read,
    ReadTable, Refusal, Result,
};

use super::super::cost::{DiskWorkload, Extents};
use super::*;
use crate::schedule::DiskCosts;
use crate::{CpuProfile, DiskProfile, Reserves};

const NOW: ClusterTime = ClusterTime(1_000_000_000_000);
const OPENING: Cycle = Cycle(1001);
const CLIENT: Peer = Peer::Client(ClientId(1));
const BLOCK: ByteSize = ByteSize::kib(132);
const DISK: DiskNo = DiskNo(1);
const AMPLE: ByteSize = ByteSize::mib(1024);

/// The paper's megabit is 2^20 bits.
fn paper_rate(mbps: f64) -> BitRate {
    BitRate((mbps * 1_048_576.0) as u64)
}

/// The storage node of the paper's section 8.4 and Table 8.2.
fn paper_node(k_buffer: ByteSize) -> CostModel {
    let per_gb = |mbps| paper_rate(mbps).time_for(ByteSize(1_000_000_000));
    let profile = DiskProfile::uniform(
        Duration::from_micros(6588 + 8334),
        Duration::from_micros(13_911),
        paper_rate(27.84),
    );
    CostModel {
        cycle: CycleLength::default(),
        link: Some(paper_rate(36.42 / 0.91)),
        cpu: CpuProfile {
            read_per_gb: per_gb(27.84),
            send_per_gb: per_gb(36.42),
            per_block: Duration::ZERO,
            ..CpuProfile::default()
        },
        cores: 1.0,
        reserves: Reserves { boundary: 0.02, disk: 0.05, cpu: 0.13, network: 0.06, _may_grow: () },
        gateway_buffer: ByteSize::mib(10),
        cache: ByteSize(0),
        disks: [(DISK, DiskCosts { device: DISK, profile, k_buffer, share: 1.0 })].into(),
    }
}

struct Contiguous;

impl Extents for Contiguous {
    fn extent(&self, block: BlockNo) -> Option<(u64, ByteSize)> {
        Some((u64::from(block.0) * BLOCK.0, BLOCK))
    }
}

/// One block from `disk` in each of 60 cycles.
fn workload(disk: DiskNo) -> Workload {
    let primary = (0..60).map(|slot| Read { slot, block: BlockNo(slot) }).collect();
    let table = Arc::new(ReadTable { primary, ..ReadTable::default() });
    Workload {
        pacing: Pacing {
            cycle: CycleLength::default(),
            copies: Copies::One,
            relayed: false,
            mid_block: false,
        },
        disks: vec![DiskWorkload { disk, table, extents: Arc::new(Contiguous), is_added: false }],
        remote: true,
        relay: None,
    }
}

fn ledger(model: CostModel) -> AdmissionLedger<()> {
    AdmissionLedger::new(NodeId(1), Arc::new(model))
}

fn prepare(
    ledger: &mut AdmissionLedger<()>,
    stream: u64,
    attempt: u32,
    workload: Workload,
) -> Result<StartSet> {
    let candidates = StartSet::consecutive(OPENING, 4);
    let request = ReservationRequest {
        stream: StreamId(stream),
        attempt: Attempt(attempt),
        client: CLIENT,
        workload,
        candidates,
        opening: OPENING,
        speed: Speed::NORMAL,
        on_commit: (),
    };
    ledger.prepare(request, NOW, Error::DiskFull)
}

fn admit(ledger: &mut AdmissionLedger<()>, stream: u64, workload: Workload) -> Result<()> {
    prepare(ledger, stream, 0, workload)?;
    ledger.commit(StreamId(stream), Attempt(0), NOW).map(drop)
}

/// Admits streams numbered from 0 until one is refused.
fn fill(ledger: &mut AdmissionLedger<()>, workload: impl Fn(u64) -> Workload) -> (u64, Refusal) {
    let refused = |stream| match admit(ledger, stream, workload(stream)) {
        Err(Error::Refused(refusal)) => Some((stream, refusal)),
        other => other.map(|()| None).unwrap(),
    };
    (0..1000).find_map(refused).expect("the node never filled")
}

fn full_node() -> AdmissionLedger<()> {
    let mut ledger = ledger(paper_node(ByteSize::kib(1056)));
    fill(&mut ledger, |_| workload(DISK));
    ledger
}

#[test]
fn streams_in_a_cycle_are_those_of_section_8_4() {
    let model = paper_node(ByteSize::kib(1056));
    let budgets = model.budgets();
    let demand = model.demand(&workload(DISK)).unwrap();
    let expected = [
        (Resource::Network, 32.5),
        (Resource::Disk(DISK), 17.63),
        (Resource::Cpu, 13.0),
        (Resource::Buffer(DISK), 8.0),
    ];
    for (resource, streams) in expected {
        let found = f64::from(budgets[&resource]) / f64::from(demand.0[&resource].normal[30]);
        assert!((found - streams).abs() < 0.011, "{resource}: {found}");
    }
}

#[test]
fn refusal_names_the_resource_that_ran_out() {
    for (k_buffer, streams, resource) in
        [(ByteSize::kib(1056), 8, Resource::Buffer(DISK)), (AMPLE, 13, Resource::Cpu)]
    {
        let (admitted, refusal) = fill(&mut ledger(paper_node(k_buffer)), |_| workload(DISK));
        assert_eq!((admitted, refusal.resource, refusal.contended), (streams, resource, false));
        assert!(refusal.retry_after.is_some());
    }
}

#[test]
fn a_title_too_fast_for_an_idle_node_is_not_told_to_try_again() {
    let (admitted, refusal) = fill(&mut ledger(paper_node(ByteSize::kib(100))), |_| workload(DISK));
    assert_eq!((admitted, refusal.resource, refusal.retry_after), (0, Resource::Buffer(DISK), None));
}

#[test]
fn two_folders_on_one_device_share_its_time() {
    for (device, streams) in [(DISK, 17), (DiskNo(2), 34)] {
        let mut model = CostModel { cores: 100.0, link: None, ..paper_node(AMPLE) };
        model.disks.insert(DiskNo(2), DiskCosts { device, ..model.disks[&DISK].clone() });
        assert_eq!(fill(&mut ledger(model), |stream| workload(DiskNo(1 + stream as u16 % 2))).0, streams);
    }
}

#[test]
fn a_disk_at_half_speed_admits_half_as_many() {
    let mut ledger = ledger(CostModel { cores: 100.0, ..paper_node(AMPLE) });
    ledger.scale_budgets(|resource| if resource == Resource::Disk(DISK) { 0.5 } else { 1.0 });
    assert_eq!(fill(&mut ledger, |_| workload(DISK)).0, 8);
}

#[test]
fn a_gateway_admits_its_own_link_and_memory() {
    let relayed = |buffer| Workload {
        disks: Vec::new(),
        relay: Some(Relay { read: vec![1; 60], block_size: BLOCK.try_into().unwrap(), buffer }),
        ..workload(DISK)
    };
    let (admitted, refusal) = fill(&mut ledger(paper_node(AMPLE)), |_| relayed(ByteSize::mib(2)));
    assert_eq!((admitted, refusal.resource), (5, Resource::GatewayBuffer));
    let (admitted, refusal) = fill(&mut ledger(paper_node(AMPLE)), |_| relayed(BLOCK));
    assert_eq!((admitted, refusal.resource.kind()), (32, "network"));
}

#[test]
fn a_prepared_reservation_holds_the_last_slot_until_it_is_aborted_or_expires() {
    let mut ledger = full_node();
    ledger.release(StreamId(0));
    prepare(&mut ledger, 100, 0, workload(DISK)).unwrap();
    assert!(matches!(
        prepare(&mut ledger, 101, 0, workload(DISK)),
        Err(Error::Refused(Refusal { contended: true, .. }))
    ));
    ledger.abort(StreamId(100), Attempt(0));
    prepare(&mut ledger, 101, 0, workload(DISK)).unwrap();

    assert_eq!(ledger.expire(NOW + Prepare::EXPIRY), []);
    assert_eq!(
        ledger.commit(StreamId(101), Attempt(0), NOW).unwrap_err(),
        Error::UnknownStream(StreamId(101))
    );
    admit(&mut ledger, 102, workload(DISK)).unwrap();
}

#[test]
fn a_lease_that_is_not_renewed_frees_its_slot() {
    let mut ledger = full_node();
    let lease = |stream| Lease { stream: StreamId(stream), attempt: Attempt(0), needs: BlockNo(0) };
    assert!((1..8).all(|stream| ledger.renew(lease(stream), CLIENT, NOW + Lease::RENEWAL)));
    assert!(!ledger.renew(lease(0), Peer::Client(ClientId(2)), NOW + Lease::RENEWAL));
    assert_eq!(ledger.expire(NOW + Lease::TERM), [StreamId(0)]);
    admit(&mut ledger, 100, workload(DISK)).unwrap();
}

#[test]
fn a_seek_on_a_full_node_is_judged_without_the_reservation_that_it_replaces() {
    let mut ledger = full_node();
    prepare(&mut ledger, 3, 1, workload(DISK)).unwrap();
    ledger.commit(StreamId(3), Attempt(1), NOW).unwrap();
    assert!(admit(&mut ledger, 100, workload(DISK)).is_err());
    (0..8).for_each(|stream| ledger.release(StreamId(stream)));
    assert_eq!(fill(&mut ledger, |_| workload(DISK)).0, 8);
}

#[test]
fn a_paused_stream_holds_its_slot_until_the_time_out() {
    let mut ledger = full_node();
    let until = NOW + Duration::from_secs(1);
    assert!(ledger.hold(StreamId(0), Attempt(0), NOW, Duration::from_secs(1)));
    assert!(admit(&mut ledger, 100, workload(DISK)).is_err());
    ledger.expire(until);
    admit(&mut ledger, 100, workload(DISK)).unwrap();
}

/// A node with a cache, and a title that all its streams play.
fn sharing_node(cache: ByteSize) -> (AdmissionLedger<()>, Workload) {
    (
        ledger(CostModel { cache, cores: 1000.0, link: Some(BitRate::mbit(200)), ..paper_node(AMPLE) }),
        workload(DISK),
    )
}

fn reserved(ledger: &AdmissionLedger<()>, resource: Resource) -> Amount {
    ledger.accounts[&resource].table.normal(OPENING + 30)
}

#[test]
fn viewers_of_one_title_reserve_two_reads_between_them_until_the_link_is_full() {
    let (mut ledger, title) = sharing_node(AMPLE);
    admit(&mut ledger, 1000, title.clone()).unwrap();
    let one_read = reserved(&ledger, Resource::Disk(DISK));
    let (admitted, refusal) = fill(&mut ledger, |_| title.clone());
    assert_eq!((admitted > 150, refusal.resource), (true, Resource::Network));
    assert_eq!(reserved(&ledger, Resource::Disk(DISK)), 2 * one_read);
}

#[test]
fn viewers_who_are_all_prepared_before_any_is_committed_share_one_feed_and_one_fault_reserve() {
    let (mut ledger, mut title) = sharing_node(AMPLE);
    let table = Arc::make_mut(&mut title.disks[0].table);
    table.backups.insert(FailureDomain::Node(NodeId(2)), table.primary.clone());
    // The disk has time for 17 reads in a cycle.
    assert!((0..40).all(|stream| prepare(&mut ledger, stream, 0, title.clone()).is_ok()));
    assert_eq!(ledger.shares.len(), 2);
    // The founder's other nodes may want another cycle, or refuse it.
    ledger.move_start(StreamId(1), Attempt(0), OPENING + 2, NOW).unwrap();
    ledger.abort(StreamId(2), Attempt(0));
    let mut feed_start = |stream| {
        ledger.commit(StreamId(stream), Attempt(0), NOW).unwrap();
        ledger.feed_of(StreamId(stream)).map(|feed| feed.start)
    };
    assert_eq!([0, 1, 39].map(&mut feed_start), [None, Some(OPENING), Some(OPENING)]);
    ledger.expire(NOW + Lease::TERM);
    assert!(ledger.shares.is_empty() && reserved(&ledger, Resource::Disk(DISK)) == 0);
    assert_eq!(ledger.take_ended_feeds().len(), 1);
}

#[test]
fn nobody_joins_a_feed_that_has_room_only_if_its_founders_seek_goes_through() {
    let (mut ledger, title) = sharing_node(AMPLE);
    admit(&mut ledger, 100, title.clone()).unwrap();
    fill(&mut ledger, |_| workload(DISK));
    prepare(&mut ledger, 0, 1, title.clone()).unwrap();
    assert!(ledger.prepared[&StreamId(0)].feed.is_some());
    assert!(prepare(&mut ledger, 101, 0, title.clone()).is_err());
    ledger.commit(StreamId(0), Attempt(1), NOW).unwrap();
    admit(&mut ledger, 101, title).unwrap();
}

#[test]
fn a_feed_outlives_its_founder_and_goes_with_its_last_member() {
    let (mut ledger, title) = sharing_node(AMPLE);
    (0..3).for_each(|stream| admit(&mut ledger, stream, title.clone()).unwrap());
    prepare(&mut ledger, 3, 0, title).unwrap();
    (0..3).for_each(|stream| ledger.release(StreamId(stream)));
    assert!(reserved(&ledger, Resource::Disk(DISK)) > 0, "the stream that is prepared counts on the feed");
    ledger.commit(StreamId(3), Attempt(0), NOW).unwrap();
    assert!(ledger.feed_of(StreamId(3)).is_some());
    ledger.release(StreamId(3));
    assert!(
        ledger.accounts.keys().all(|resource| reserved(&ledger, *resource) == 0) && ledger.shares.is_empty()
    );
}

#[test]
fn with_too_small_a_cache_each_viewer_reads_for_itself() {
    let (mut ledger, title) = sharing_node(ByteSize::mib(1));
    let (admitted, refusal) = fill(&mut ledger, |_| title.clone());
    assert_eq!((admitted, refusal.resource), (17, Resource::Disk(DISK)));
}

#[test]
fn a_commit_well_into_its_first_cycle_is_turned_away_only_on_a_busy_node() {
    let late = CycleLength::default().start_of(OPENING) + Duration::from_millis(600);
    for (others, accepted) in [(1, true), (7, false)] {
        let mut ledger = ledger(paper_node(ByteSize::kib(1056)));
        (0..others).for_each(|stream| admit(&mut ledger, stream, workload(DISK)).unwrap());
        prepare(&mut ledger, 100, 0, workload(DISK)).unwrap();
        assert_eq!(ledger.commit(StreamId(100), Attempt(0), late).is_ok(), accepted);
    }
}

#[test]
fn backups_of_an_absent_node_are_reserved_as_normal_reads() {
    let streams = |absent: bool| {
        let with_backups = |stream| {
            let mut workload = workload(DISK);
            let domain = FailureDomain::Node(NodeId(2 + stream as u32 % 2));
            let backups = [(domain, workload.disks[0].table.primary.clone())].into();
            workload.disks[0].table = Arc::new(ReadTable {
                primary: Vec::new(),
                backups,
                absent: absent.then_some(domain).into_iter().collect(),
            });
            workload
        };
        fill(&mut ledger(paper_node(ByteSize::kib(1056))), with_backups).0
    };
    assert_eq!((streams(false), streams(true)), (16, 8));
}

#[test]
fn a_stream_past_32_768_is_turned_away_even_if_it_reserves_nothing() {
    let mut ledger = ledger(paper_node(AMPLE));
    let nothing = || Workload { disks: Vec::new(), ..workload(DISK) };
    (0..32_768).for_each(|stream| admit(&mut ledger, stream, nothing()).unwrap());
    assert_eq!(admit(&mut ledger, 32_768, nothing()), Err(Error::Overloaded(Peer::Node(NodeId(1)))));
}

#[test]
fn a_returning_disk_is_added_once_if_it_fits_and_a_refusal_changes_nothing() {
    let other = DiskNo(2);
    let mut model = paper_node(ByteSize::kib(1056));
    model.disks.insert(other, DiskCosts { device: other, ..model.disks[&DISK].clone() });
    let mut ledger = ledger(model);
    admit(&mut ledger, 1000, workload(other)).unwrap();
    let at = ledger.committed[&StreamId(1000)].at;
    let add = |ledger: &mut AdmissionLedger<()>, attempt| {
        let work = DiskWorkload { is_added: true, ..workload(DISK).disks.remove(0) };
        ledger.add_disk(StreamId(1000), Attempt(attempt), work, at, NOW, Error::DiskFull)
    };
    let reserved = |ledger: &AdmissionLedger<()>| ledger.usage(OPENING, 70, |_| None);

    let (count, _) = fill(&mut ledger, |_| workload(DISK));
    let full = reserved(&ledger);
    assert!(matches!(add(&mut ledger, 0), Err(Error::Refused(_))));
    assert_eq!(reserved(&ledger), full);

    (0..count).for_each(|stream| ledger.release(StreamId(stream)));
    assert_eq!(add(&mut ledger, 1), Err(Error::UnknownStream(StreamId(1000))));
    assert_eq!([add(&mut ledger, 0), add(&mut ledger, 0)], [Ok(true), Ok(false)]);
    // The stream reads alike on both disks.
    let shares =
        |resource| reserved(&ledger).into_iter().find(|usage| usage.resource == resource).unwrap().reserved;
    assert_eq!(shares(Resource::Disk(DISK)), shares(Resource::Disk(other)));
    ledger.release(StreamId(1000));
    assert!(reserved(&ledger).iter().flat_map(|usage| &usage.reserved).all(|share| *share == 0.0));
}
