use std::sync::Arc;

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::{
    BlockList, BlockSize, ByteSize, Copies, CycleLength, Layout, ObjectId, Pacing, Route, Speed, Stop,
    StoredFile, StreamId, StreamPlan, StripedObject,
};

use super::*;

const BLOCKS: u32 = 60;
const BLOCK: u64 = 4096;
const READ_AHEAD: Delivery = Delivery::ReadAhead(ServerId::new(2, 1));

fn at(millis: u64) -> ClusterTime {
    ClusterTime::default() + Duration::from_millis(millis)
}

fn block(number: u32) -> Block {
    Block::new(BlockNo(number), vec![number as u8; BLOCK as usize].into())
}

/// A stream of one block a second on four nodes, admitted at 100.6 s. Blocks 0 to 4 are its opening; block 5 is read
/// in cycle 101 and sent in cycle 102.
fn buffer(absent: &[u32], read_ahead: bool) -> ReceiveBuffer {
    let layout = Layout::declustered((0..4).map(|node| ServerId::new(node, 1)).collect(), 3, 1).unwrap();
    let block_size = BlockSize::try_from(ByteSize(BLOCK)).unwrap();
    let object = StripedObject {
        id: ObjectId(1),
        size: ByteSize(BLOCK * u64::from(BLOCKS)),
        block_size,
        layout,
        missing: Vec::new(),
    };
    let plan = StreamPlan {
        pacing: Pacing {
            cycle: CycleLength::default(),
            copies: Copies::Two,
            relayed: false,
            mid_block: false,
        },
        start: Cycle(96),
        opening: Cycle(101),
        from: Step(0),
        displayed: vec![1; BLOCKS as usize],
        read: vec![1; BLOCKS as usize],
        absent: absent.iter().map(|node| ServerId::new(*node, 1)).collect(),
    };
    let mut buffer = ReceiveBuffer::new(
        BlockOrder::onward(object, Speed::NORMAL),
        DeliverySchedule::new(Attempt(0), plan, None),
        0,
        read_ahead,
    );
    buffer.started(&[], at(100_600));
    buffer
}

/// The stream with its opening in at 100.7 s, which makes that its origin.
fn opened(read_ahead: bool) -> ReceiveBuffer {
    let mut buffer = buffer(&[], read_ahead);
    (0..5).for_each(|number| buffer.arrive(block(number), Delivery::Primary, at(100_700)));
    assert_eq!(buffer.poll(at(100_700)).0, []);
    buffer
}

fn read(buffer: &mut ReceiveBuffer, number: u32, millis: u64) -> Option<Result<Chunk>> {
    buffer.want(u64::from(number) * BLOCK);
    buffer.take(at(millis))
}

#[test]
fn play_begins_when_the_first_two_cycles_have_come() {
    let mut buffer = buffer(&[], false);
    buffer.arrive(block(0), Delivery::Primary, at(100_610));
    assert!(read(&mut buffer, 0, 100_610).is_none());
    buffer.arrive(block(1), Delivery::Primary, at(100_620));
    assert_eq!(read(&mut buffer, 0, 100_620).unwrap().unwrap().data, block(0).data);
}

#[test]
fn a_missing_block_is_asked_of_its_backup_and_then_of_any_copy() {
    let mut buffer = opened(false);
    assert_eq!(buffer.poll(at(103_000)), (vec![], at(103_100)));
    // Block 5 lies on node 1, and in the second round its backup is two nodes on.
    assert_eq!(buffer.poll(at(103_100)).0, [Need::Backup(ServerId::new(3, 1), BlockNo(5))]);
    (6..8).for_each(|number| buffer.arrive(block(number), Delivery::Primary, at(104_000)));
    assert_eq!(buffer.poll(at(105_100)).0, [Need::Fetch(BlockNo(5))]);
    buffer.arrive(block(5), Delivery::Fetched, at(105_700));
    assert_eq!(buffer.errors.late, 0);
}

#[test]
fn a_block_that_comes_after_it_is_due_is_counted_once() {
    let mut buffer = opened(false);
    buffer.poll(at(105_701));
    buffer.arrive(block(5), Delivery::Backup, at(105_800));
    assert_eq!(buffer.errors, ErrorCounts { late: 1, from_backup: 1, corrupt: 0 });
}

#[test]
fn a_damaged_block_never_reaches_the_reader_and_its_backup_is_asked_for_at_once() {
    let mut buffer = opened(false);
    buffer.arrive(Block { data: block(6).data, ..block(5) }, Delivery::Primary, at(102_100));
    assert!(read(&mut buffer, 5, 102_100).is_none());
    assert_eq!(buffer.poll(at(102_100)).0, [Need::Backup(ServerId::new(3, 1), BlockNo(5))]);
    assert_eq!(buffer.errors.corrupt, 1);
}

#[test]
fn blocks_of_an_absent_server_are_asked_for_without_waiting() {
    let needs = buffer(&[0], false).poll(at(100_600)).0;
    assert_eq!(
        needs,
        [Need::Backup(ServerId::new(1, 1), BlockNo(0)), Need::Backup(ServerId::new(2, 1), BlockNo(4))]
    );
}

#[test]
fn an_absent_server_whose_primary_comes_is_waited_for_again() {
    let mut buffer = buffer(&[0], false);
    (0..8).for_each(|number| buffer.arrive(block(number), Delivery::Primary, at(100_700)));
    // Block 8 lies on node 0, and is read in cycle 104.
    assert_eq!(buffer.poll(at(104_000)).0, []);
}

#[test]
fn a_listed_route_is_read_in_its_order_and_chased_on_the_servers_of_its_blocks() {
    let mut buffer = buffer(&[], false);
    let data = buffer.order.object.clone();
    let title = StoredFile { data, content_type: String::new(), media: None, revision: 0 };
    let stops = (0..20).map(|step| Stop { block: BlockNo(59 - 3 * step), due_millis: step * 1000 }).collect();
    let route = Route::Listed { list: Arc::new(BlockList { in_index: false, stops }), from: Step(0) };
    buffer.order = BlockOrder::of(route, &title).unwrap().0;
    for number in [47, 50, 53, 56, 58, 59] {
        buffer.arrive(block(number), Delivery::Primary, at(100_700));
    }
    assert_eq!(buffer.level().blocks, 5);
    let given = [0, 1, 2].map(|step| read(&mut buffer, step, 100_700).unwrap().unwrap().data[0]);
    assert_eq!(given, [59, 56, 53]);
    // Step 5 is block 44, which lies on node 0 and in the twelfth round has its backup three nodes on.
    assert_eq!(buffer.poll(at(103_100)).0, [Need::Backup(ServerId::new(3, 1), BlockNo(44))]);
}

#[test]
fn a_block_with_no_copy_in_reach_ends_in_an_error_at_its_place() {
    let mut buffer = opened(false);
    buffer.poll(at(105_100));
    let lost = || Error::Unavailable("lost".to_owned());
    buffer.fetch_failed(BlockNo(5), lost(), at(105_100));
    assert!(read(&mut buffer, 4, 105_100).unwrap().is_ok());
    buffer.fetch_failed(BlockNo(5), lost(), at(111_100));
    assert!(read(&mut buffer, 4, 111_100).unwrap().is_ok());
    assert_eq!(read(&mut buffer, 5, 111_100).unwrap().unwrap_err(), lost());
}

/// Delivers each block as its cycle begins, to a reader that takes block `n` at `pace(n)`. Returns what was needed.
fn play(buffer: &mut ReceiveBuffer, until: u32, pace: impl Fn(u32) -> u64) -> Vec<(u64, Need)> {
    let mut needs = Vec::new();
    let mut taken = 0;
    for millis in (101_000..(u64::from(until) + 97) * 1000).step_by(100) {
        if millis % 1000 == 0 && buffer.is_playing() {
            buffer.arrive(block((millis / 1000 - 97) as u32), Delivery::Primary, at(millis));
        }
        while pace(taken) <= millis && read(buffer, taken, millis).is_some() {
            taken += 1;
        }
        needs.extend(buffer.poll(at(millis)).0.into_iter().map(|need| (millis, need)));
    }
    needs
}

#[test]
fn a_reader_that_keeps_pace_is_never_paused() {
    let mut buffer = opened(false);
    assert_eq!(play(&mut buffer, BLOCKS, |block| 100_700 + u64::from(block) * 1000), []);
    assert_eq!(buffer.errors, ErrorCounts::default());
}

#[test]
fn a_reader_that_stops_pauses_the_stream_with_a_full_buffer_and_resumes_it_by_reading() {
    let mut buffer = opened(false);
    let needs = play(&mut buffer, 40, |block| 125_000 + u64::from(block) * 1000);
    assert_eq!(needs[0], (107_000, Need::Pause(Attempt(0))));
    assert_eq!(needs[1], (128_000, Need::Resume(Attempt(0))));
    assert_eq!(buffer.errors, ErrorCounts::default());
}

#[test]
fn only_a_reader_that_asked_to_is_fed_ahead_of_the_schedule() {
    for (read_ahead, expected) in [(false, 0), (true, MAX_FETCHES)] {
        let mut buffer = opened(read_ahead);
        (0..=5).for_each(|number| drop(read(&mut buffer, number, 100_700)));
        let needs = buffer.poll(at(100_700)).0;
        assert_eq!(
            needs,
            (5..).take(expected).map(|number| Need::ReadAhead(BlockNo(number))).collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_viewer_that_lags_cannot_spend_its_unused_turns_at_once() {
    let mut buffer = opened(false);
    let claims: Vec<Claim> =
        (1..4).map(|number| read(&mut buffer, number, 104_000).unwrap().unwrap().claim).collect();
    assert_eq!(claims, [Claim::Early(Cycle(104)), Claim::Early(Cycle(105)), Claim::Early(Cycle(105))]);
}

/// A reader that has taken blocks up to 5 at once, so that it is five seconds ahead of play.
fn ahead() -> ReceiveBuffer {
    let mut buffer = opened(true);
    buffer.arrive(block(5), READ_AHEAD, at(100_700));
    (0..=5).for_each(|number| assert!(read(&mut buffer, number, 100_700).is_some()));
    buffer
}

#[test]
fn a_reader_that_leads_is_supplied_at_the_start_of_a_cycle_and_one_that_keeps_pace_is_not() {
    let mut leading = ahead();
    assert_eq!(leading.poll(at(101_000)).0, [6, 7].map(|number| Need::ReadAhead(BlockNo(number))));
    assert_eq!(leading.poll(at(101_500)).0, []);

    let mut paced = opened(true);
    (0..=1).for_each(|number| assert!(read(&mut paced, number, 101_700).is_some()));
    assert_eq!(paced.poll(at(102_000)).0, []);
}

#[test]
fn a_reader_that_leads_is_supplied_on_its_beat_and_sleeps_through_the_start_of_a_cycle() {
    let mut leading = ahead().in_phase_of(StreamId(3));
    assert_eq!(leading.poll(at(100_700)).0.len(), 2);
    (6..=7).for_each(|number| leading.arrive(block(number), READ_AHEAD, at(100_700)));
    (6..=7).for_each(|number| assert!(read(&mut leading, number, 100_700).is_some()));
    assert_eq!(leading.poll(at(100_700)), (vec![], at(101_375)));
    let wanted = [8, 9].map(|number| Need::ReadAhead(BlockNo(number)));
    assert_eq!(leading.poll(at(101_375)), (wanted.into(), at(102_375)));
    // The schedule reads block 7 in cycle 103.
    assert_eq!(leading.poll(at(102_375)).1, at(103_000));
    assert_eq!(leading.poll(at(103_000)).1, at(103_375));
}

#[test]
fn a_damaged_block_that_was_read_ahead_is_never_given_and_its_reserved_backup_is_asked_for() {
    let damaged = || Block { data: vec![9; BLOCK as usize].into(), ..block(6) };
    let asks_backup = |buffer: &mut ReceiveBuffer, millis| {
        buffer.poll(at(millis)).0.iter().any(|need| matches!(need, Need::Backup(_, BlockNo(6))))
    };
    let mut taken = ahead();
    taken.arrive(damaged(), READ_AHEAD, at(101_000));
    assert!(read(&mut taken, 6, 101_100).is_none() && asks_backup(&mut taken, 101_100));
    taken.arrive(block(6), Delivery::Backup, at(104_200));
    assert_eq!(read(&mut taken, 6, 104_200).unwrap().unwrap().data, block(6).data);

    // Its backup is reserved in cycle 104.
    let mut left = ahead();
    left.arrive(damaged(), READ_AHEAD, at(101_000));
    assert!(!asks_backup(&mut left, 102_000) && asks_backup(&mut left, 103_000));
    assert_eq!([taken.errors.corrupt, left.errors.corrupt], [1, 1]);
    assert_eq!([taken.damaged, left.damaged], [[(ServerId::new(2, 1), BlockNo(6))]; 2]);
}
