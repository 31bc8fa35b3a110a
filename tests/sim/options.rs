//! Each disk order, layout and other option: a cluster that has it, at its admitted limit, losing a node.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use cadmus::PutOptions;
use cadmus::config::NodeConfig;
use cadmus::protocol::messages::repair::Restripe;
use cadmus::protocol::{Arrangement, BitRate, ByteSize, Copies, Striping};
use cadmus_planner::{Content, NodeModel, Plan, Zoning};
use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, LogicalZones, NodeResources, Reserves};
use tokio::time::sleep;

use crate::crowd::{Crowd, Title, scarce, seconds};
use crate::harness::{Builder, Cluster, Visitor, assert_same, content, wait_for};

const MODEL: DiskModel = DiskModel::St12550n;
const CYCLE: &str = "500ms";
/// The smallest block in each cycle, so that seeks fill the disks and few bytes need be moved.
const RATE: BitRate = BitRate(2 * 16 * 8192);
const LENGTH: Duration = seconds(12);
const TITLES: u32 = 6;

/// Three nodes of one slow disk each.
fn plan() -> Plan {
    let node = NodeModel {
        resources: NodeResources {
            cycle: CYCLE.parse().unwrap(),
            link: None,
            cpu: CpuProfile::default(),
            cores: 0.9,
            reserves: Reserves::default(),
            gateway_buffer: ByteSize::mib(512),
            order: DiskOrder::Scan,
        },
        disks: 1,
        disk: MODEL.profile(),
        k_buffer: ByteSize::mib(256),
    };
    Plan { titles: Some(TITLES), ..Plan::new(3, node, Content::constant(RATE, LENGTH)) }
}

/// The cluster that `plan` describes.
fn build(plan: &Plan) -> Builder {
    let node = plan.node.clone();
    let zones = plan.zoning.zones();
    Cluster::of(plan.nodes).disks(node.disks).emulate(MODEL).configure(move |config: &mut NodeConfig| {
        (config.cycle, config.disk_order) = (node.resources.cycle, node.resources.order);
        for disk in &mut config.disks {
            (disk.zones, disk.buffer, disk.capacity) = (zones, node.k_buffer, None);
        }
    })
}

async fn put(
    client: &Visitor,
    name: &str,
    rate: BitRate,
    length: Duration,
    arrangement: Arrangement,
) -> Title {
    let bytes = content(client.runtime().random(), rate.size_in(length).0 as usize);
    let options =
        PutOptions { rate: Some(rate), copies: Some(Copies::Two), arrangement, ..PutOptions::default() };
    let entry = client.put_with(name, &bytes, options).await;
    assert_eq!(entry.file.as_ref().unwrap().data.layout.striping(), arrangement.striping);
    Title { entry, rate, bytes: Rc::new(bytes) }
}

/// Fills the cluster, compares the count with the planner's, and kills a node once every stream is being read.
fn holds_at_its_limit(plan: &Plan, length: Duration, cluster: Builder) {
    let planned = plan.capacity().unwrap();
    let rate = plan.contents[0].rates().mean;
    cluster.run(1, async |cluster| {
        let client = cluster.client().await;
        let mut titles = Vec::new();
        for number in 0..plan.titles.unwrap() {
            titles.push(put(&client, &format!("/{number}"), rate, length, plan.arrangement).await);
        }
        let zones = u64::from(plan.zoning.zones().0.get());
        let data = &titles[0].entry.file.as_ref().unwrap().data;
        let server = data.layout.servers()[0];
        let piece = cluster.volume(server.node.0, server.disk.0.into()).piece(data.id).await.unwrap();
        let used =
            piece.blocks().map(|(_, location)| (location.offset + (1 << 20)) * zones / MODEL.capacity().0);
        assert_eq!(used.collect::<BTreeSet<_>>(), (0..zones).collect());

        let crowd = Crowd::full(&client, &titles).await;
        let admitted = crowd.admitted();
        let planned_streams = planned.streams as usize;
        assert!(
            admitted.abs_diff(planned_streams) * 20 <= admitted,
            "{admitted} admitted, {planned_streams} planned"
        );
        assert_eq!(scarce(&crowd.refusals), [planned.bottleneck]);
        sleep(seconds(5)).await;
        cluster.kill(2);
        assert!(crowd.finish_without_a_stall().await > admitted as u64, "few backups were needed");
    });
}

fn holds_with(change: impl FnOnce(&mut Plan)) {
    let mut plan = plan();
    change(&mut plan);
    holds_at_its_limit(&plan, LENGTH, build(&plan));
}

#[test]
fn scan_with_a_cyclic_layout_holds_at_its_limit() {
    holds_with(|_| ());
}

#[test]
fn cscan_holds_at_its_limit() {
    holds_with(|plan| plan.node.resources.order = DiskOrder::Cscan);
}

#[test]
fn edf_holds_at_its_limit() {
    holds_with(|plan| plan.node.resources.order = DiskOrder::Edf);
}

#[test]
fn scan_edf_holds_at_its_limit() {
    holds_with(|plan| plan.node.resources.order = DiskOrder::ScanEdf);
}

#[test]
fn scan_edf_holds_at_the_limit_of_memory_which_it_divides_in_three() {
    holds_with(|plan| {
        plan.node.k_buffer = ByteSize::kib(9 * 16);
        let with_scan = plan.capacity().unwrap().streams;
        plan.node.resources.order = DiskOrder::ScanEdf;
        assert_eq!(plan.capacity().unwrap().streams * 3, with_scan * 2);
    });
}

#[test]
fn sorting_sets_hold_at_their_limit() {
    holds_with(|plan| (plan.node.resources.order, plan.arrangement.sets) = (DiskOrder::SortingSets, 2));
}

#[test]
fn a_staggered_layout_holds_at_its_limit() {
    holds_with(|plan| plan.arrangement.striping = Striping::Staggered);
}

#[test]
fn a_strided_layout_holds_at_its_limit() {
    holds_with(|plan| {
        plan.arrangement.striping = Striping::Strided { width: 2, stride: 1 };
        plan.contents = vec![Content::constant(BitRate(2 * RATE.0), LENGTH)];
    });
}

#[test]
fn zones_hold_at_their_limit() {
    holds_with(|plan| plan.zoning = Zoning::Fixed(LogicalZones(7.try_into().unwrap())));
}

#[test]
#[ignore = "needs half a minute"]
fn long_more_disks_than_one_striping_group_hold_at_their_limit() {
    // Four titles for each disk, as the planner assumes, and long enough that it need not repeat them.
    let length = seconds(24);
    let mut plan = Plan { titles: Some(48), contents: vec![Content::constant(RATE, length)], ..plan() };
    (plan.node.disks, plan.node.resources.order) = (4, DiskOrder::Edf);
    holds_at_its_limit(&plan, length, build(&plan));
}

fn in_slots(cluster: Builder, slots: u8) -> Builder {
    cluster.configure(move |config| config.send_slots = slots.try_into().unwrap())
}

#[test]
fn sending_in_slots_holds_at_the_limit_of_the_links() {
    let mut plan = plan();
    plan.node.resources.link = Some(BitRate::mbit(4));
    holds_at_its_limit(&plan, LENGTH, in_slots(build(&plan), 3).link(BitRate::mbit(4)));
}

#[test]
fn in_slots_four_nodes_take_turns_to_send_to_one_receiver() {
    let most_at_once = |slots| {
        in_slots(Cluster::of(4), slots).run(2, async |cluster| {
            let client = cluster.client().await;
            let split = Arrangement { striping: Striping::Strided { width: 4, stride: 1 }, sets: 1 };
            let crowd = Crowd::of(
                &client,
                &[put(&client, "/film", BitRate(2 * RATE.0), seconds(12), split).await],
                1,
            )
            .await;
            sleep(seconds(2)).await;
            let mut sent = Vec::new();
            for _ in 0..16 {
                let usage = client.status().await.unwrap().usage;
                sent.push(usage.values().map(|node| node.counters.sent_blocks).sum::<u64>());
                sleep(Duration::from_millis(125)).await;
            }
            assert_eq!(crowd.finish_without_a_stall().await, 0);
            sent.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
        })
    };
    assert_eq!([1, 4].map(most_at_once), [4, 1]);
}

#[test]
fn a_title_at_twice_one_disks_rate_plays_from_eight_disks_and_outlives_a_node() {
    let rate = BitRate(2 * MODEL.profile().zones[0].rate.0);
    Cluster::of(8).emulate(MODEL).cycle("250ms").run(3, async |cluster| {
        let client = cluster.client().await;
        let split = Arrangement { striping: Striping::Strided { width: 8, stride: 1 }, sets: 1 };
        let crowd = Crowd::of(&client, &[put(&client, "/master", rate, seconds(3), split).await], 1).await;
        assert_eq!(crowd.admitted(), 1, "{:?}", crowd.refusals);
        sleep(seconds(1)).await;
        cluster.kill(7);
        assert!(crowd.finish_without_a_stall().await > 0);
    });
}

#[test]
fn a_title_that_is_placed_anew_keeps_its_layout() {
    Cluster::of(3).run(4, async |cluster| {
        let client = cluster.client().await;
        let staggered = Arrangement { striping: Striping::Staggered, sets: 1 };
        let Title { entry, bytes, .. } = put(&client, "/film", RATE, LENGTH, staggered).await;
        client.ask_catalog(Restripe { path: entry.path.clone() }).await.unwrap();
        let before = entry.file.unwrap().data.id;
        let data = async || Some(client.stat(&entry.path).await.ok()?.file?.data);
        let moved = wait_for("the move", async || data().await.filter(|data| data.id != before)).await;
        assert_eq!(moved.layout.striping(), Striping::Staggered);
        assert_same(&client.get("/film").await.unwrap(), &bytes, "the moved bytes");
    });
}
