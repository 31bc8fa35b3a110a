//! The figures of the papers, reached through the planner and so through the server's own code.

mod gemmell;
mod mitra;
mod reddy;

use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize, Copies, CycleLength, TimedBytes};
use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, DiskProfile, NodeResources, Reserves};

use crate::*;

const SHORT: Duration = Duration::from_secs(32);
const NO_RESERVES: Reserves = Reserves { boundary: 0.0, disk: 0.0, cpu: 0.0, network: 0.0, _may_grow: () };

fn millis(count: f64) -> Duration {
    Duration::from_secs_f64(count / 1000.0)
}

/// The papers' megabit is 2^20 bits.
fn paper_rate(mbps: f64) -> BitRate {
    BitRate((mbps * 1_048_576.0) as u64)
}

/// A node that only its one disk limits.
fn node(disk: DiskProfile) -> NodeModel {
    NodeModel {
        resources: NodeResources {
            cycle: CycleLength::default(),
            link: None,
            cpu: CpuProfile::default(),
            cores: 1.0,
            reserves: Reserves::default(),
            gateway_buffer: ByteSize::mib(1024),
            order: DiskOrder::Scan,
        },
        disks: 1,
        disk,
        k_buffer: ByteSize::mib(1024),
    }
}

fn on_st12550n(nodes: u32, kib_a_second: u64) -> Plan {
    Plan::new(
        nodes,
        node(DiskModel::St12550n.profile()),
        Content::constant(BitRate(kib_a_second * 8192), SHORT),
    )
}

#[test]
fn two_nodes_of_the_prototype_carry_16_for_buffer_or_26_for_cpu() {
    for (k_buffer, expected) in [(ByteSize::kib(1056), (16, "buffer")), (ByteSize::mib(64), (26, "cpu"))] {
        let per_gb = |mbps| paper_rate(mbps).time_for(ByteSize(1_000_000_000));
        let mut plan = Plan { copies: Some(Copies::One), depth: 1.0, ..on_st12550n(2, 132) };
        (plan.node.resources.cpu.read_per_gb, plan.node.resources.cpu.send_per_gb) =
            (per_gb(27.84), per_gb(36.42));
        (plan.node.resources.cpu.per_block, plan.node.k_buffer) = (Duration::ZERO, k_buffer);
        let capacity = plan.capacity().unwrap();
        assert_eq!((capacity.streams, capacity.bottleneck), expected);
        let double_buffered = 2.0 * 132.0 * 1024.0 * f64::from(expected.0 / 2);
        assert!((capacity.node_memory.0 as f64 / double_buffered - 1.0).abs() < 0.001);
    }
}

#[test]
fn a_title_too_fast_for_the_link_gets_no_stream_and_names_it() {
    let mut plan = on_st12550n(1, 512);
    plan.node.resources.link = Some(BitRate::mbit(2));
    let capacity = plan.capacity().unwrap();
    assert_eq!((capacity.streams, capacity.bottleneck), (0, "network"));
}

#[test]
fn a_gateway_that_passes_streams_on_can_run_out_of_memory() {
    let mut plan = Plan { relayed: true, ..on_st12550n(1, 128) };
    plan.node.resources.gateway_buffer = ByteSize(3 * plan.capacity().unwrap().client_buffer.0);
    let capacity = plan.capacity().unwrap();
    assert_eq!((capacity.streams, capacity.bottleneck), (3, "buffer"));
    assert!(
        capacity.uses["gateway_buffer"].reserved > 0.99
            && capacity.node_memory > plan.node.resources.gateway_buffer
    );
}

#[test]
fn each_of_three_gateways_keeps_room_for_half_of_anothers_viewers_unless_that_is_traded() {
    let streams = |takeover_reserve| {
        let mut plan = Plan { relayed: true, takeover_reserve, ..on_st12550n(3, 128) };
        plan.node.resources.gateway_buffer = ByteSize(3 * plan.capacity().unwrap().client_buffer.0 + 4096);
        plan.capacity().unwrap().streams
    };
    assert_eq!([1.0, 0.0].map(streams), [6, 9]);
}

#[test]
fn a_short_clip_counts_only_the_streams_that_play_together() {
    let frames = (0..50).map(|frame| TimedBytes {
        offset: frame * 5000,
        size: ByteSize(5000),
        due: millis(40.0 * frame as f64),
    });
    let contents = vec![Content::recorded(frames.collect(), ByteSize(250_000), millis(2000.0))];
    let mut plan = Plan { contents, ..on_st12550n(1, 1) };
    plan.node.resources.link = Some(BitRate::mbit(10));
    let streams = plan.capacity().unwrap().streams;
    assert!((7..10).contains(&streams), "{streams} streams of 1 Mbit/s on a link of 10");
}

#[test]
fn the_recommended_cycle_is_longer_the_longer_viewers_will_wait() {
    let outcomes = on_st12550n(1, 128).compare(Choice::Cycle).unwrap();
    let [soon, late] = [3, 15].map(|seconds| recommend(&outcomes, Duration::from_secs(seconds)).unwrap());
    assert!(soon.capacity.wait(1.0).as_secs_f64() <= 3.0 && soon.plan.arrangement.sets > 1);
    assert!(
        soon.plan.node.resources.cycle < late.plan.node.resources.cycle
            && soon.capacity.streams < late.capacity.streams
    );
    assert!(recommend(&outcomes, Duration::ZERO).is_none());
}

#[test]
fn streams_grow_in_step_with_the_nodes_and_an_admission_asks_only_its_group() {
    let [small, large] = [4, 256].map(|nodes| on_st12550n(nodes, 512).capacity().unwrap());
    for (small, large) in [(small.streams, large.streams), (small.before_refusal, large.before_refusal)] {
        assert!(large * 10 >= small * 64 * 9, "{large} against {small}");
    }
    assert_eq!((small.nodes_asked, large.nodes_asked), (4, 8));
}
