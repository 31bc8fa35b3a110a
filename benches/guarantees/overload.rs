//! Admitted streams on a node that is asked for more than it has.

use std::thread::sleep;
use std::time::Duration;

use cadmus::Client;
use cadmus_protocol::messages::admission::GetUsage;
use cadmus_protocol::messages::storage::{ReadBlock, Urgency};
use cadmus_protocol::{ActorRef, BitRate, BlockNo, NodeId, ServerId};
use cadmus_storage::Reserves;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use crate::bottleneck::Bottleneck;
use crate::common::harness::content;
use crate::common::node::{self, Load, figure, status, unshared, wait_until_idle, with_client};
use crate::common::quota::HalfCore;
use crate::common::seconds;
use crate::common::table::{Sample, Table, percent};
use crate::common::title::Title;
use crate::common::viewers::{Crowd, Site};

const RAMP: Duration = seconds(6);
const HOLD: Duration = seconds(15);

fn stock(node: &Bottleneck) -> (Vec<Title>, usize) {
    (Title::stock(node.cluster(), "films", 5, node.title_rate(), seconds(45)), (2.0 * node.bound()) as usize)
}

pub(crate) fn twice_capacity(node: &Bottleneck, table: &mut Table) {
    let cluster = node.cluster();
    let (titles, offered) = stock(node);
    let (bound, least) = match node {
        Bottleneck::Disk(..) => ("the bound", 0.85),
        Bottleneck::Link(_) => ("the link", 0.8),
    };
    let mut report = |way: &str, admitted: f64, late: f64, kind: &str, busy: String| {
        let filled = admitted / node.bound();
        table.judge(
            format!("{offered} {way} of {}, {node}", node.title_rate()),
            format!("{admitted} admitted, {} of {bound}{busy}; {late} {kind}", percent(filled)),
            format!("{}, none", percent(least)),
            filled >= least && late == 0.0,
        );
    };

    let load = Load::settled(cluster, &["/films"], offered, RAMP, HOLD);
    let busy = hold(node);
    let load = load.finish();
    report("QUIC streams", figure(&load["admitted"]), figure(&load["late_blocks"]), "late blocks", busy);

    wait_until_idle(cluster);
    let crowd = Crowd::arrive(&Site::gateway(node.gateway()), &titles, offered, RAMP);
    sleep(RAMP + seconds(3));
    let busy = hold(node);
    let tally = crowd.leave();
    report("`/media` viewers", (tally.arrived - tally.refused) as f64, tally.stalled as f64, "stalled", busy);
}

/// The real disk and loopback are far faster than half a core, so the processor is what runs out.
pub(crate) fn processor(table: &mut Table) {
    const OFFERED: usize = 1600;
    let mut cluster = node::start(1, &[], |config| format!("{}{}", HalfCore::CONFIG, unshared(config)));
    let titles = Title::stock(&cluster, "films", 100, BitRate::mbit(4), seconds(45));
    let _limit = HalfCore::limit(cluster.node(1).id());
    let mut report = |way: &str, admitted: f64, late: f64, kind: &str| {
        let measure = format!("{OFFERED} {way} of 4 Mbit/s, on half a core");
        table.judge(measure, format!("{admitted} admitted; {late} {kind}"), "none", late == 0.0);
    };
    let load = Load::start(&cluster, &["/films"], OFFERED, 2 * RAMP, HOLD).finish();
    report("QUIC streams", figure(&load["admitted"]), figure(&load["late_blocks"]), "late blocks");

    wait_until_idle(&cluster);
    let crowd = Crowd::arrive(&Site::gateway(node::gateway(&cluster)), &titles, OFFERED, 2 * RAMP);
    sleep(2 * RAMP + HOLD);
    let tally = crowd.leave();
    report("`/media` viewers", (tally.arrived - tally.refused) as f64, tally.stalled as f64, "stalled");
}

/// Waits for most of [`HOLD`], and says for how much of that time a disk was busy.
fn hold(node: &Bottleneck) -> String {
    let Bottleneck::Disk(model, cluster) = node else {
        sleep(HOLD);
        return String::new();
    };
    // `status` gives shares of what admission may give out.
    let reserves = Reserves::default();
    let budget = 1.0 - reserves.boundary - reserves.disk - model.profile().stroke.as_secs_f64();
    let busy = Sample::from_iter((2..HOLD.as_secs()).map(|_| {
        sleep(seconds(1));
        let status = status(cluster);
        let mut resources = status["nodes"][0]["resources"].as_array().unwrap().iter();
        figure(&resources.find(|resource| resource["kind"] == "disk").unwrap()["measured"]) * budget
    }));
    format!(", disk {} busy", percent(busy.median()))
}

pub(crate) fn bulk_work(node: &Bottleneck, table: &mut Table) {
    let cluster = node.cluster();
    let (_, offered) = stock(node);
    // More than the slack can move while the streams play.
    cluster.write("bulk", content(1, (node.speed() * 8.0) as usize));
    cluster.run(&["put", "bulk"]).ok();

    let load = Load::settled(cluster, &["/films"], offered, RAMP, HOLD);
    let mut transfers = [cluster.spawn(&["put", "bulk", "/more"]), cluster.spawn(&["get", "/bulk", "-"])];
    let answered = with_client(cluster, async |client| flood(client, Instant::now() + HOLD).await);
    assert!(transfers.iter_mut().all(|transfer| transfer.is_running()), "a transfer ended early");
    let got = transfers[1].stdout().len() as f64 / 1e6;
    let load = load.finish();
    for transfer in transfers {
        transfer.finish().ok();
    }
    table.judge(
        format!("A `put`, a `get` and a flood beside {} streams, {node}", load["admitted"]),
        format!(
            "{} late blocks; the `get` moved {got:.1} MB and the flood had {answered} answers",
            load["late_blocks"]
        ),
        "none late",
        load["late_blocks"] == 0,
    );
}

/// Sends urgent reads and small questions as fast as they are answered, and counts the answers.
async fn flood(client: &Client, end: Instant) -> u64 {
    let object = client.stat(&"/bulk".parse().unwrap()).await.unwrap().file.unwrap().data.id;
    let server = client.runtime().address(ServerId::new(1, 1));
    let node = ActorRef::on(NodeId(1));
    let lane = async |number: u32| {
        let mut answered = 0;
        while Instant::now() < end {
            let read = ReadBlock { object, block: BlockNo(number), urgency: Urgency::Prompt };
            answered += u64::from(match number % 2 {
                0 => matches!(timeout_at(end, server.send(read)).await, Ok(Ok(_))),
                _ => client.runtime().address(node).send(GetUsage).await.is_ok(),
            });
        }
        answered
    };
    join_all((0..48).map(lane)).await.into_iter().sum()
}
