//! The values that messages carry. Neighbouring fields differ, so that a change of their order shows.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::DraftId;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::recording::Flow;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::*;

use crate::Listing;

pub(crate) const ATTEMPT: Attempt = Attempt(6);
pub(crate) const BLOCK: BlockNo = BlockNo(300);
pub(crate) const CLIENT: Peer = Peer::Client(ClientId(0xc1c2_c3c4_c5c6_c7c8));
pub(crate) const CYCLE: Cycle = Cycle(1_800_000_000);
pub(crate) const DISK: DiskNo = DiskNo(3);
pub(crate) const DRAFT: DraftId = DraftId(0xd1d2);
pub(crate) const MODIFIED: UnixTime = UnixTime(867_715_200);
pub(crate) const NODE: NodeId = NodeId(2);
pub(crate) const OBJECT: ObjectId = ObjectId(0x0b_0000_0007);
pub(crate) const REQUEST: RequestId = RequestId(0xe1e2);
pub(crate) const SERVER: ServerId = ServerId::new(2, 3);
pub(crate) const SIZE: ByteSize = ByteSize(1_000_000);
pub(crate) const STREAM: StreamId = StreamId(0x5152_5354);

pub(crate) fn path() -> ObjectPath {
    "/caf\u{e9}/a".parse().unwrap()
}

pub(crate) fn cycle() -> CycleLength {
    "250ms".parse().unwrap()
}

pub(crate) fn block_size() -> BlockSize {
    ByteSize::kib(132).try_into().unwrap()
}

pub(crate) fn block() -> Block {
    Block::new(BLOCK, Bytes::from_static(b"123456789"))
}

pub(crate) fn data() -> StripedObject {
    let layout = Layout::declustered(vec![ServerId::new(1, 4), SERVER, ServerId::new(5, 6)], 2, 1).unwrap();
    StripedObject { id: OBJECT, size: SIZE, block_size: block_size(), layout, missing: vec![SERVER] }
}

pub(crate) fn index() -> StripedObject {
    let id = ObjectId(8);
    let layout = Layout::single(vec![SERVER]).unwrap();
    StripedObject { id, size: ByteSize(900), block_size: block_size(), layout, missing: Vec::new() }
}

pub(crate) fn file() -> StoredFile {
    let media = Media {
        duration: Duration::from_millis(7_500),
        rates: RateProfile { mean: BitRate(1_000), peak: BitRate(2_000) },
        timing: Timing::Indexed { index: index(), timetable_size: ByteSize(12) },
    };
    StoredFile { data: data(), content_type: "video/mp4".to_owned(), media: Some(media), revision: 9 }
}

pub(crate) fn entry() -> Entry {
    Entry { path: path(), file: Some(file()), modified: MODIFIED, health: Health::Degraded }
}

pub(crate) fn node() -> NodeInfo {
    let disk = DiskInfo {
        number: DISK,
        volume: Some(VolumeId(4)),
        state: DiskState::Slow,
        used: SIZE,
        free: ByteSize(5),
    };
    NodeInfo {
        id: NODE,
        name: "two".to_owned(),
        address: "192.0.2.1:7400".parse().unwrap(),
        state: NodeState::Down,
        services: Services { names: true, files: false, streams: true, gateway: false },
        disks: vec![disk],
    }
}

pub(crate) fn map() -> ClusterMap {
    let draining = [SERVER].into();
    let revoked = [77].into();
    ClusterMap { cycle: cycle(), nodes: vec![node()], leader: Some(NODE), draining, revoked }
}

pub(crate) fn pacing() -> Pacing {
    Pacing { cycle: cycle(), copies: Copies::Two, relayed: false, mid_block: true }
}

pub(crate) fn route() -> Route {
    Route::Onward { offset: 70_000, speed: "1.5".parse().unwrap() }
}

pub(crate) fn list(listing: &mut Listing) {
    use Resource::*;

    listing.variants("Error", errors().map(Err::<(), Error>));
    listing.variants("Resource", [Disk(DISK), Buffer(DISK), Cpu, Network, NetworkIn, GatewayBuffer, Cache]);
    listing.variants("Role", [Role::Viewer, Role::Writer, Role::Admin, Role::Node]);
    listing.variants("Health", [Health::Ok, Health::Degraded, Health::Unavailable]);
    listing.variants("DiskState", [DiskState::Ok, DiskState::Slow, DiskState::Failed]);
    listing.variants("Flow", [Flow::Record, Flow::Follow]);
    listing.variants("Timing", [Timing::Constant(BitRate(1_000)), Timing::Growing { journal: index() }]);
    let stripings = [Striping::Cyclic, Striping::Staggered, Striping::Strided { width: 2, stride: 1 }];
    listing.variants("Layout", stripings.map(|striping| data().layout.striped(striping)));
    let list = Arc::new(BlockList { in_index: true, stops: vec![Stop { block: BLOCK, due_millis: 40 }] });
    listing.variants("Route", [route(), Route::Listed { list, from: Step(2) }]);
    listing.variants(
        "Claim",
        [
            Claim::Reserved(CYCLE),
            Claim::Early(CYCLE),
            Claim::Opening { cycle: CYCLE, slot: 1 },
            Claim::Backup(CYCLE),
            Claim::Slack(Urgency::Bulk),
        ],
    );
}

fn errors() -> impl Iterator<Item = Error> {
    let text = || "why".to_owned();
    let retry_after = Some(Duration::from_secs(5));
    [
        Error::NotFound(path()),
        Error::AlreadyExists(path()),
        Error::NotADirectory(path()),
        Error::IsADirectory(path()),
        Error::NotEmpty(path()),
        Error::Conflict(path()),
        Error::Invalid(text()),
        Error::Refused(Refusal { node: NODE, resource: Resource::Network, retry_after, contended: true }),
        Error::NotPlayable(text()),
        Error::UnknownStream(STREAM),
        Error::DiskFull(SERVER),
        Error::Disk { server: SERVER, cause: text() },
        Error::MissingPiece { server: SERVER, object: OBJECT },
        Error::CorruptBlock { server: SERVER, block: BLOCK },
        Error::InUse(OBJECT),
        Error::Unavailable(text()),
        Error::NewerFormat { what: text(), found: 2, known: 1 },
        Error::Forbidden { role: Role::Writer, message: text() },
        Error::Unreachable { peer: CLIENT, cause: text() },
        Error::TimedOut { peer: CLIENT, message: text() },
        Error::Overloaded(Peer::Node(NODE)),
        Error::NoSuchActor { peer: CLIENT, message: text() },
        Error::Malformed(text()),
        Error::Io(text()),
        Error::LinkFull(text()),
        Error::LinkTooSlow { link: text(), needed: BitRate(9), budget: BitRate(8) },
        Error::QueueFull,
    ]
    .into_iter()
}
