use cadmus_protocol::ViewingId;
use cadmus_protocol::messages::takeover::{Standby, Vacate};

use super::*;

const OLD: NodeId = NodeId(2);
const NEW: NodeId = NodeId(3);

/// Admits a viewer of `gateway`, whose node this is if the workload has a relay.
fn admit_viewer(
    ledger: &mut AdmissionLedger<()>,
    gateway: NodeId,
    viewing: u64,
    relay: Option<Relay>,
) -> Result<()> {
    let stream = ViewingId(viewing).stream(gateway.0.into());
    let mut workload = Workload { relay, ..workload(DISK) };
    workload.pacing.relayed = true;
    let request = ReservationRequest {
        stream,
        attempt: Attempt(0),
        client: Peer::Node(gateway),
        workload,
        candidates: StartSet::consecutive(OPENING, 4),
        opening: OPENING,
        speed: Speed::NORMAL,
        on_commit: (),
    };
    ledger.prepare(request, NOW, Error::DiskFull)?;
    ledger.commit(stream, Attempt(0), NOW).map(drop)
}

/// A storage node that is full with the viewers of [`OLD`], numbered from 0, and how many those are.
fn full_of_viewers() -> (AdmissionLedger<()>, u64) {
    let mut ledger = ledger(paper_node(AMPLE));
    let admitted = (0..).take_while(|viewing| admit_viewer(&mut ledger, OLD, *viewing, None).is_ok()).count();
    (ledger, admitted as u64)
}

#[test]
fn the_room_of_a_viewer_who_moves_is_kept_for_it_and_its_old_gateway_cannot_have_it_back() {
    let (mut ledger, admitted) = full_of_viewers();
    assert_eq!(ledger.vacate(NEW, ViewingId(4), NOW), [], "only the gateway that is named loses a stream");
    assert_eq!(ledger.vacate(OLD, ViewingId(5), NOW), [ViewingId(5).stream(2)]);
    assert!(matches!(admit_viewer(&mut ledger, NEW, admitted, None), Err(Error::Refused(_))));
    assert!(matches!(admit_viewer(&mut ledger, OLD, 5, None), Err(Error::Invalid(_))));
    admit_viewer(&mut ledger, NEW, 5, None).unwrap();
    assert_eq!(ledger.streams().len() as u64, admitted);
}

#[test]
fn the_room_of_a_dead_gateways_viewers_is_kept_for_a_term_after_their_leases() {
    let (mut ledger, admitted) = full_of_viewers();
    let lapsed = NOW + Lease::TERM;
    assert_eq!(ledger.expire(lapsed).len() as u64, admitted);
    let reserved = |ledger: &AdmissionLedger<()>| ledger.reserved_soon(Resource::Cpu, lapsed);
    ledger.expire(lapsed + (Vacate::TERM - Duration::from_secs(1)));
    assert!(reserved(&ledger) > 0.85, "{}", reserved(&ledger));
    ledger.expire(lapsed + Vacate::TERM);
    assert!(reserved(&ledger) < f64::EPSILON);
}

#[test]
fn a_gateway_of_three_keeps_half_as_much_again_and_gives_it_only_to_viewers_who_move() {
    let relay =
        || Some(Relay { read: vec![1; 60], block_size: BLOCK.try_into().unwrap(), buffer: ByteSize::mib(1) });
    let mut ledger = ledger(CostModel { gateway_buffer: ByteSize::mib(6), ..paper_node(AMPLE) });
    ledger.set_standby(Standby::among(3, 1.0));
    assert_eq!(
        (0..).take_while(|viewing| admit_viewer(&mut ledger, NEW, *viewing, relay()).is_ok()).count(),
        4
    );
    let adopted = (10..14).take_while(|viewing| {
        ledger.vacate(OLD, ViewingId(*viewing), NOW);
        admit_viewer(&mut ledger, NEW, *viewing, relay()).is_ok()
    });
    assert_eq!(adopted.count(), 2);
}
