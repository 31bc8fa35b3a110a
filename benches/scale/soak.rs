//! Three nodes with two copies, while viewers come, seek and go, and files are imported and erased.

use std::thread::sleep;
use std::time::{Duration, Instant};

use cadmus_protocol::{BitRate, TimeSpan};

use crate::common::meter::resident;
use crate::common::node::{self, Load, figure};
use crate::common::seconds;
use crate::common::table::{Sample, Table};
use crate::common::title::Title;
use crate::common::viewers::{Crowd, Site};

const NODES: usize = 3;
/// The viewers of a wave arrive during the first half of it.
const HALF_WAVE: Duration = seconds(6);

pub(crate) fn run(length: Duration, table: &mut Table) {
    let mut cluster = node::start(NODES, &[], |config| config);
    let processes = Vec::from_iter((1..=NODES).map(|node| cluster.node(node).id()));
    let titles = Title::stock(&cluster, "films", 12, BitRate::mbit(1), seconds(120));
    let site = Site::gateway(node::gateway(&cluster));

    let began = Instant::now();
    let mut memory = Vec::new();
    let mut streams = 0.0;
    let mut seeks = 0.0;
    let mut blocks = 0.0;
    let mut late = 0.0;
    let mut stalled = 0;
    while began.elapsed() < length {
        let loads = [
            Load::start(&cluster, &["/films", "--random-start"], 40, HALF_WAVE, HALF_WAVE),
            Load::start(&cluster, &["/films", "--seek-every", "2s"], 10, HALF_WAVE, HALF_WAVE),
        ];
        let crowd = Crowd::arrive(&site, &titles, 30, HALF_WAVE);
        sleep(HALF_WAVE);
        cluster.run(&["put", "films/0", "/passing"]).ok();
        cluster.run(&["rm", "/passing"]).ok();
        memory.push(processes.iter().copied().map(resident).sum::<f64>());
        for load in loads.map(Load::finish) {
            streams += figure(&load["admitted"]);
            seeks += figure(&load["seeks"]);
            blocks += figure(&load["blocks"]);
            late += figure(&load["late_blocks"]);
        }
        let tally = crowd.leave();
        streams += (tally.arrived - tally.refused) as f64;
        stalled += tally.stalled;
    }

    table.judge(
        format!(
            "{} on three nodes: {streams} streams, {seeks} seeks, {} imports",
            TimeSpan(length),
            memory.len()
        ),
        format!("{late} of {blocks} QUIC blocks late, {stalled} HTTP viewers stalled"),
        "none",
        late == 0.0 && stalled == 0,
    );
    let quarters = [0, 1, 2, 3].map(|quarter| {
        let waves = &memory[quarter * memory.len() / 4..(quarter + 1) * memory.len() / 4];
        Sample::from_iter(waves.iter().copied()).median()
    });
    table.judge(
        "Resident memory of the three, in each quarter of that time",
        format!("{} MB", quarters.map(|megabytes| format!("{megabytes:.0}")).join(", ")),
        "the last within a tenth of the second",
        quarters[3] <= 1.1 * quarters[1],
    );
}
