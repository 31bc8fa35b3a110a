//! One request and one reply of each message.

use cadmus_protocol::messages::cluster_admission::*;
use cadmus_protocol::messages::{
    admission::*, directory::*, files::*, link::*, names::*, recording::*, repair::*, storage::*, stream::*,
};
use cadmus_protocol::messages::{gateway::*, takeover::*};
use cadmus_protocol::*;

use crate::Listing;
use crate::values::*;

pub(crate) fn list(listing: &mut Listing) {
    for family in [names, directory, files, storage, admission, stream, recording, repair, takeover] {
        family(listing);
    }
    cluster_admission(listing);
}

fn draft() -> Draft {
    Draft { data: data(), index: index() }
}

fn names(listing: &mut Listing) {
    listing.message(Heartbeat { node: node(), cycle: cycle() }, map());
    listing.message(GetClusterMap, map());
    listing.message(GetClusterVersion, ClusterVersion(2));
    listing.message(RaiseClusterVersion { to: ClusterVersion(2) }, ());
}

fn takeover(listing: &mut Listing) {
    let id = ViewingId(0x0abc_def0_1234);
    let viewer = AnonymousViewer { address: Some([192, 0, 2, 7].into()), player: 5, title: 6 };
    let announce = Announce {
        incarnation: 3,
        sequence: 4,
        url: Some("http://b".into()),
        room: Room::Open(7),
        is_whole: false,
        listed: vec![ListedViewing { id, since: ClusterTime(9), viewer: Some(viewer) }],
        ended: vec![ViewingId(8)],
    };
    listing.message(Vacate { gateway: NODE, viewings: vec![id] }, ());
    listing.message(Standby { reserve: 0.5, limit: Some(0.25) }, 0.125);
    listing.message(announce, true);
    listing.message(FindIdle { viewer, offset: 7 }, Some(id));
    listing.variants("Room", [Room::Open(7), Room::Full, Room::Leaving]);
}

fn directory(listing: &mut Listing) {
    let directory = Entry { file: None, ..entry() };
    listing.message(Lookup { path: path() }, entry());
    listing.message(
        List { path: path(), after: Some("b".into()) },
        Page { entries: vec![directory], more: true },
    );
    listing.message(MakeDirectory { request: REQUEST, path: path() }, ());
    listing.message(Rename { request: REQUEST, from: path(), to: ObjectPath::root() }, ());
    listing.message(Remove { request: REQUEST, path: path(), recursive: true }, ());
    listing.message(Search { text: "b".into() }, Page { entries: Vec::new(), more: false });
    listing.message(Summarise, LibrarySummary { files: 3, size: SIZE, degraded: 2, unavailable: 1 });
}

fn files(listing: &mut Listing) {
    let create = CreateFile {
        draft: DRAFT,
        path: path(),
        replace: false,
        size: Some(SIZE),
        block_size: block_size(),
        copies: Some(Copies::One),
        striping: Striping::Staggered,
    };
    listing.message(create, draft());
    listing.message(OpenForWriting { draft: DRAFT, path: path() }, file());
    listing.message(KeepDraft { draft: DRAFT }, ());
    listing.message(Publish { draft: DRAFT, file: file() }, entry());
    listing.message(Abandon { draft: DRAFT }, ());
}

fn storage(listing: &mut Listing) {
    let piece = PieceSummary { object: OBJECT, blocks: 4, size: SIZE, label: vec![1, 255] };
    listing.message(OpenPiece { object: OBJECT, block_size: block_size(), expected: SIZE }, ());
    listing.message(WriteBlock { object: OBJECT, block: block() }, ());
    listing.message(SyncPiece { object: OBJECT, label: Some(vec![1, 255]) }, 4);
    listing.message(ReadBlock { object: OBJECT, block: BLOCK, urgency: Urgency::Prompt }, block());
    listing.message(ErasePiece { object: OBJECT }, ());
    listing.message(ListPieces { after: Some(OBJECT) }, vec![piece]);
    listing
        .message(InspectPiece { object: OBJECT, after: Some(BlockNo(5)) }, vec![(BLOCK, block().checksum)]);
    listing.message(VerifyBlock { object: OBJECT, block: BLOCK }, ());
    listing.message(SendBackups { stream: STREAM, blocks: vec![BLOCK] }, ());
    listing.message(AwaitLink { size: SIZE, claim: Claim::Early(CYCLE), user: CLIENT }, ());
}

fn admission(listing: &mut Listing) {
    let table = ReadTable {
        primary: vec![Read { slot: 1, block: BLOCK }],
        backups: [(FailureDomain::Node(NODE), vec![Read { slot: 2, block: BLOCK.next() }])].into(),
        absent: [FailureDomain::Disk(SERVER)].into(),
    };
    let prepare = Prepare {
        stream: STREAM,
        attempt: ATTEMPT,
        sink: ActorRef::new(CLIENT, STREAM.into()),
        object: OBJECT,
        pacing: pacing(),
        tables: vec![(DISK, table.clone())],
        relay: Some(Relay { read: vec![1, 0, 2], block_size: block_size(), buffer: SIZE }),
        candidates: StartSet::consecutive(CYCLE, 3),
        opening: Cycle(5),
        speed: Speed::NORMAL,
    };
    let Prepare { stream, attempt, sink, object, pacing, opening, .. } = prepare;
    listing.message(prepare, StartSet::consecutive(CYCLE, 2).narrow(|_| Some(0.5)).urgent());
    listing.message(MoveStart { stream: STREAM, attempt: ATTEMPT, start: CYCLE }, ());
    listing.message(Commit { stream: STREAM, attempt: ATTEMPT }, ());
    listing.message(
        AddDisk { stream, attempt, sink, object, pacing, disk: DISK, table, start: CYCLE, opening },
        (),
    );
    listing.message(Abort { client: CLIENT, stream: STREAM, attempt: ATTEMPT }, ());
    listing.message(Hold { client: CLIENT, stream: STREAM, attempt: ATTEMPT }, ());
    listing.message(Release { stream: STREAM }, ());
    listing.message(ReleaseFor { client: CLIENT, stream: STREAM }, ());
    let lease = Lease { stream: STREAM, attempt: ATTEMPT, needs: BLOCK };
    listing.message(RenewLeases { leases: vec![lease] }, vec![STREAM]);
    listing.message(ReportLate { blocks: 4 }, ());

    let counters = Counters {
        admitted: 1,
        refused: 2,
        sent_blocks: 3,
        sent: SIZE,
        backup_blocks: 4,
        late_blocks: 5,
        overloaded_cycles: 6,
    };
    let cpu = ResourceUsage {
        resource: Resource::Cpu,
        reserved: vec![0.5],
        fault_reserve: vec![0.25],
        measured: Some(1.0),
    };
    let usage = NodeUsage { streams: vec![STREAM], cycles: Cycle(5)..CYCLE, resources: vec![cpu], counters };
    listing.message(GetUsage, usage);
    listing.message(GetBudgets, vec![(Resource::Cpu, 0.5)]);
}

fn stream(listing: &mut Listing) {
    let plan = StreamPlan {
        pacing: pacing(),
        start: CYCLE,
        opening: Cycle(5),
        from: Step(4),
        displayed: vec![0, 2],
        read: vec![1, 1],
        absent: vec![SERVER],
    };
    listing.message(OpenStream { stream: STREAM, title: file(), relayed: true }, ActorRef::on(NODE));
    listing.message(Admit { attempt: ATTEMPT, route: route(), origin: Some(ClusterTime(1 << 60)) }, plan);
    listing.message(Start { attempt: ATTEMPT }, vec![NODE]);
    listing.message(Pause { attempt: ATTEMPT }, ());
    let rejoined = Rejoined { from_slot: 4, absent: vec![SERVER] };
    listing.message(Rejoin { attempt: ATTEMPT, route: route(), start: CYCLE, node: NODE }, rejoined);
    listing.message(RejoinServer { attempt: ATTEMPT, route: route(), start: CYCLE, server: SERVER }, Some(4));
    listing.message(Close, ());
    listing.message(Deliver { stream: STREAM, attempt: ATTEMPT, block: block(), backup: true }, ());
}

fn recording(listing: &mut Listing) {
    let reserve = ReserveRate {
        stream: STREAM,
        flow: Flow::Follow,
        object: OBJECT,
        block_size: block_size(),
        cycle: cycle(),
        disks: vec![(DISK, 4)],
        relay: Some(SteadyRelay { http: SIZE, blocks: 5, buffer: ByteSize(6) }),
    };
    listing.message(reserve.clone(), ());
    listing.message(ReserveGatewayRead(reserve), ());
    listing.message(OpenRecording { stream: STREAM, object: OBJECT, block_size: block_size() }, ());
    listing.message(RecordBlock { stream: STREAM, object: OBJECT, block: block() }, ());
    listing.message(SyncRecording { stream: STREAM, object: OBJECT, label: vec![1, 255] }, 4);
    listing.message(FollowBlock { stream: STREAM, block: BLOCK }, block());
    listing.message(Extend { draft: DRAFT, file: file() }, ());
}

fn repair(listing: &mut Listing) {
    let status = RepairStatus {
        pending_files: 1,
        pending: SIZE,
        repaired_files: 2,
        written: ByteSize(3),
        scrubbed_blocks: 4,
        rewritten_blocks: 5,
        collected_pieces: 6,
        foreign_pieces: 7,
        obstacle: Some("why".into()),
    };
    let kept = KeptFile { stored: file(), generation: 4, writer: Some(DRAFT), torn: true, restripe: false };
    let record = Record { id: FileId(5), path: path(), modified: MODIFIED, file: Some(kept) };
    let strays = Strays { garbage: vec![OBJECT], foreign: Vec::new() };
    listing.message(GetRepairStatus, status);
    listing.message(ReportBadBlock { object: OBJECT, server: SERVER, block: BLOCK }, ());
    listing.message(ListRecords { after: Some(FileId(5)), needing_repair: true }, vec![record]);
    listing.message(FindOwner { object: OBJECT }, None);
    listing.message(FindStrays { objects: vec![OBJECT] }, strays);
    listing.message(MarkMissing { object: OBJECT, server: SERVER }, ());
    listing.message(MarkRefilled { object: OBJECT, server: SERVER, generation: 4 }, ());
    listing.message(BeginMove { draft: DRAFT, object: OBJECT, generation: 4 }, draft());
    listing.message(HoldFile { draft: DRAFT, object: OBJECT }, file());
    listing.message(MarkSettled { draft: DRAFT }, ());
    listing.message(GetEdits, Edits { made: 5, checkpointed: 4 });
    listing.message(BeginCheckpoint { draft: DRAFT, size: SIZE }, draft());
    listing.message(Adopt { path: path(), file: file(), modified: MODIFIED, torn: true }, ());
    listing.message(Discard { object: OBJECT, servers: vec![SERVER] }, ());
    listing.message(Drain { node: NODE, disk: Some(DISK), cancel: false }, ());
    listing.message(Forget { request: REQUEST, node: NODE }, ());
    listing.message(Restripe { path: path() }, 4);
    listing.message(Revoke { serial: 77 }, ());
    listing.message(ListRevoked, vec![77]);
}

fn cluster_admission(listing: &mut Listing) {
    let link = NamedLink { name: "site".to_owned(), rate: BitRate::mbit(20) };
    let loads = vec![LinkLoad { link: link.clone(), reserved: BitRate(7), viewings: 2, gateways: 3 }];
    let viewing = ViewingId(5);
    let rate = BitRate(6);
    let claim = ClaimShare {
        incarnation: 3,
        number: 4,
        viewing,
        rate,
        links: vec![link.clone()],
        is_to_leader: true,
    };
    let report =
        ReportShares { incarnation: 3, sequence: 4, settled: 8, links: vec![(link, vec![(viewing, rate)])] };
    let ticket = QueueTicket { arrival: ClusterTime(9), random: 10 };
    listing.message(claim, loads.clone());
    listing.message(report, loads.clone());
    listing.message(
        AwaitTurn { ticket, address: Some([192, 0, 2, 7].into()), links: vec!["site".to_owned()] },
        2,
    );
    listing.message(LeaveQueue { ticket }, ());
    listing.message(GetClusterLoad, ClusterLoad { links: loads, waiting: 4 });
}
