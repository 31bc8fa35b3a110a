//! What a node takes of a machine.

use std::thread::sleep;

use cadmus_protocol::ByteSize;

use crate::common::meter::{CpuMeter, peak_resident, resident};
use crate::common::node::{self, unshared};
use crate::common::seconds;
use crate::common::table::Table;
use crate::common::title::Title;
use crate::common::viewers::{Crowd, Site};
use crate::contest::RATE;

/// Offers more viewers than the buffers have room for.
pub(crate) fn memory(table: &mut Table) {
    const DISK: ByteSize = ByteSize::mib(64);
    const GATEWAY: ByteSize = ByteSize::mib(512);
    let limit = |config: String, section: &str, size: ByteSize| {
        config.replace(section, &format!("{section}\nbuffer = {}", size.0))
    };
    let mut cluster =
        node::start(1, &[], |config| limit(limit(unshared(config), "[[disk]]", DISK), "[gateway]", GATEWAY));
    let titles = Title::stock(&cluster, "films", 10, RATE, seconds(40));
    let crowd = Crowd::arrive(&Site::gateway(node::gateway(&cluster)), &titles, 300, seconds(6));
    sleep(seconds(18));
    let tally = crowd.leave();
    let peak = peak_resident(cluster.node(1).id());
    let streams = tally.arrived - tally.refused;
    let buffers = (2 * DISK.0 + GATEWAY.0) as f64 / 1e6;
    let allowed = buffers + 64.0 + 0.064 * streams as f64;
    table.judge(
        format!("Most resident memory with {buffers:.0} MB of buffers, which admit {streams} viewers"),
        format!("{peak:.0} MB"),
        format!("at most {allowed:.0} MB"),
        peak <= allowed,
    );
}

pub(crate) fn idle(table: &mut Table) {
    const WINDOW: u64 = 15;
    for nodes in [1, 3] {
        let mut cluster = node::start(nodes, &[], |config| config);
        Title::stock(&cluster, "films", 1, RATE, seconds(10));
        let processes = Vec::from_iter((1..=nodes).map(|node| cluster.node(node).id()));
        let meters = Vec::from_iter(processes.iter().copied().map(CpuMeter::start));
        sleep(seconds(WINDOW));
        let share = meters.iter().map(|meter| meter.read().server / WINDOW as f64).fold(0.0, f64::max);
        let memory = processes.into_iter().map(resident).fold(0.0, f64::max);
        let result = format!("{:.2}% of a core, {memory:.0} MB", share * 100.0);
        table.judge(
            format!("The busiest node of an idle cluster of {nodes}"),
            result,
            "under 1%",
            share < 0.01,
        );
    }
}
