//! The decisions and the messages on their own: `cargo bench --bench micro [-- FILTER]`.

#[path = "../media/tests/media/broadcast.rs"]
mod broadcast;

use std::cell::LazyCell;
use std::hint::black_box;
use std::io::Cursor;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, Context, Handler};
use bytes::Bytes;
use cadmus_media::hls::{Extent, LivePlan};
use cadmus_media::journal::Indexer;
use cadmus_media::synthetic::{self, Frame};
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{
    ActorId, ActorRef, BitRate, BlockNo, BlockSize, ByteSize, Checksum, Cycle, CycleLength, Layout, NodeId,
    ObjectId, ReadTable, Result, ServerId, Speed, StreamId, StripedObject, Timetable, codec, component,
    message,
};
use cadmus_runtime::{Authority, Call, Host, Place, Runtime, RuntimeConfig};
use cadmus_storage::planning::{BlockLocations, NodeModel, PlannedNode, PlannedStream, response_time};
use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, NodeResources, Reserves};
use cadmus_stream::{PlannedItinerary, Smoothing};
use criterion::{BatchSize, Criterion};
use serde::{Deserialize, Serialize};

use self::broadcast::{SECOND, Writer};

const NODE: NodeId = NodeId(1);

/// Two hours at 25 frames a second, in scenes of 1 to 3 times the least rate.
fn film(least: BitRate) -> Vec<Frame> {
    let mut frames = synthetic::steady(least, Duration::from_secs(7200));
    for (number, frame) in frames.iter_mut().enumerate() {
        frame.size *= [1, 2, 1, 3, 2][number / 173 % 5];
    }
    frames
}

/// That film at a mean of 3.6 Mbit/s, with two copies on four nodes.
fn title() -> (StripedObject, Timetable) {
    let mut size = ByteSize(0);
    let runs = Vec::from_iter(film(BitRate::mbit(2)).into_iter().map(|frame| {
        let run = cadmus_protocol::TimedBytes {
            offset: size.0,
            size: ByteSize(frame.size.into()),
            due: frame.decode,
        };
        size += run.size;
        run
    }));
    let block_size = BlockSize::try_from(ByteSize::kib(512)).unwrap();
    let layout =
        Layout::declustered(Vec::from_iter((1..=4).map(|node| ServerId::new(node, 1))), 3, 1).unwrap();
    let object = StripedObject { id: ObjectId(1), size, block_size, layout, missing: Vec::new() };
    (object, Timetable::from_runs(runs, size, block_size).unwrap())
}

fn node() -> NodeModel {
    NodeModel {
        resources: NodeResources {
            cycle: CycleLength::default(),
            link: Some(BitRate::mbit(1000)),
            cpu: CpuProfile::default(),
            cores: 0.9,
            reserves: Reserves::default(),
            gateway_buffer: ByteSize::mib(1024),
            order: DiskOrder::default(),
        },
        disks: 1,
        disk: DiskModel::Hdd.profile(),
        k_buffer: ByteSize::mib(1024),
    }
}

fn planning(criterion: &mut Criterion) {
    let (object, timetable) = title();
    let node = node();
    let displayed = timetable.displayed_set(BlockNo(0), Speed::NORMAL, node.resources.cycle).unwrap();
    criterion.bench_function("smoothing/two hours", |bencher| {
        bencher.iter(|| Smoothing::for_displayed(black_box(&displayed)).read_set(&displayed).unwrap());
    });
    let plan = || {
        PlannedItinerary::new(&object, black_box(&timetable), BlockNo(0), node.resources.cycle, false)
            .unwrap()
    };
    criterion.bench_function("schedule/read tables of two hours", |bencher| bencher.iter(plan));
    criterion.bench_function("schedule/200 disk cycles of 50 reads", |bencher| {
        bencher.iter(|| response_time(black_box(&node), 50.0, object.block_size.size()));
    });

    let itinerary = plan();
    let mut ledger = PlannedNode::new(NODE, &node);
    let now = node.resources.cycle.start_of(Cycle(100));
    let size = object.block_size.size();
    let (opening, starts) = itinerary.starts(now, cadmus_stream::StartLimit::default());
    let request = |number| PlannedStream {
        stream: StreamId(number),
        pacing: itinerary.pacing(),
        tables: itinerary.tables_of(NODE),
        places: BlockLocations(Arc::new(move |block| (u64::from(block.0) * size.0, size))),
        relay: None,
        opening,
    };
    for number in 1..=30 {
        ledger.prepare(request(number), starts, now).unwrap();
        ledger.commit(StreamId(number), now).unwrap();
    }
    criterion.bench_function("admission/prepare and abort two hours beside 30", |bencher| {
        let admit = |request| {
            ledger.prepare(request, starts, now).unwrap();
            ledger.abort(StreamId(0));
        };
        bencher.iter_batched(|| request(0), admit, BatchSize::SmallInput);
    });
}

fn formats(criterion: &mut Criterion) {
    let file = synthetic::mp4(&film(BitRate(16_000)), 1);
    let inspect = || cadmus_media::inspect(&mut Cursor::new(black_box(&file)), None).unwrap().index.unwrap();
    criterion.bench_function("indexing/two-hour MP4", |bencher| bencher.iter(inspect));
    let stored = inspect().encode().unwrap();
    criterion.bench_function("indexing/load the stored index", |bencher| {
        bencher.iter(|| VideoIndex::decode(black_box(&stored)).unwrap());
    });

    let (object, _) = title();
    let table = ReadTable::split(&[1; 7200], BlockNo(0), &object.layout).into_values().next().unwrap();
    let wire = codec::encode(&table).unwrap();
    criterion.bench_function("codec/encode a two-hour read table", |bencher| {
        bencher.iter(|| codec::encode(black_box(&table)).unwrap());
    });
    criterion.bench_function("codec/decode it", |bencher| {
        bencher.iter(|| codec::decode::<ReadTable>(black_box(&wire)).unwrap());
    });
    criterion.bench_function("codec/checksum of 512 KiB", |bencher| {
        bencher.iter(|| Checksum::of(black_box(&file[..512 << 10])));
    });
}

/// The plan of an MPEG-TS recording that has grown for `seconds`. It prints what one of the last 40 took to add.
fn recording(seconds: u64) -> LivePlan {
    const TIMED: u64 = 40;
    let mut writer = Writer::new();
    let mut indexer = Indexer::default();
    let mut plan = LivePlan::default();
    let mut times = Vec::new();
    for second in 0..seconds {
        writer = writer.play(second * SECOND, 1);
        let journal = indexer.push(&std::mem::take(&mut writer.bytes));
        let began = Instant::now();
        plan.push(&journal).unwrap();
        if second + TIMED >= seconds {
            plan.update(false).unwrap();
            times.push(began.elapsed());
        }
    }
    times.sort();
    println!("planning one more second after {seconds} s: {:?} at the median", times[times.len() / 2]);
    plan
}

fn live_playlists(criterion: &mut Criterion) {
    let delta = Extent { window: None, is_delta: true };
    let window = Extent { window: Some(Duration::from_secs(30)), is_delta: false };
    for (age, seconds) in [("a minute", 60), ("30 hours", 30 * 3600)] {
        let plan = LazyCell::new(|| recording(seconds));
        for (kind, extent) in [("delta update", delta), ("window", window), ("whole", Extent::default())] {
            criterion.bench_function(&format!("live playlist/{kind} after {age}"), |bencher| {
                let presentation = plan.presentation().unwrap();
                let query = "v=0123456789abcdef&live=0123456789abcdef";
                bencher.iter(|| presentation.resource_within("main.m3u8", query, black_box(extent)).unwrap());
            });
        }
    }
}

component!(Scales);

#[derive(Serialize, Deserialize)]
struct Weigh(#[serde(skip)] Bytes);
message!(90: Weigh => Scales, usize, NODES {
    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.0)
    }
});

struct Weigher;

impl Actor for Weigher {
    type Context = Context<Self>;
}

impl Handler<Call<Weigh>> for Weigher {
    type Result = Result<usize>;

    fn handle(&mut self, call: Call<Weigh>, _: &mut Context<Self>) -> Result<usize> {
        Ok(call.message.0.len())
    }
}

fn round_trips(criterion: &mut Criterion) {
    let system = actix_rt::System::new();
    let authority = Authority::generate().unwrap();
    let [here, there] = [NODE, NodeId(2)].map(|node| {
        let credentials = authority.issue_node(node).unwrap();
        let listen = Some((Ipv4Addr::LOCALHOST, 0).into());
        system
            .block_on(Runtime::start(RuntimeConfig::new(credentials, listen, Vec::new()), Host::real()))
            .unwrap()
    });
    there.learn(NODE, here.local_addr().unwrap());
    let weigher = here.start_actor(Place::Data, |_| Weigher);
    let _exposed = here.expose::<Scales, _>(ActorId::SOLE, &weigher).takes::<Weigh>().register().unwrap();
    for (name, sender, size) in
        [("between threads", &here, 0), ("over QUIC", &there, 0), ("512 KiB over QUIC", &there, 512 << 10)]
    {
        let scales = sender.address(ActorRef::<Scales>::on(NODE));
        let payload = Bytes::from(vec![7; size]);
        criterion.bench_function(&format!("round trip/{name}"), |bencher| {
            bencher.iter(|| {
                assert_eq!(
                    system.block_on(async { scales.send(Weigh(payload.clone())).await }).unwrap(),
                    size
                )
            });
        });
    }
}

fn main() {
    let brief = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    let mut criterion = brief.sample_size(30).configure_from_args();
    planning(&mut criterion);
    formats(&mut criterion);
    live_playlists(&mut criterion);
    round_trips(&mut criterion);
    criterion.final_summary();
}
