//! Work with no deadline on an idle cluster.

use std::fs;

use cadmus_protocol::BitRate;
use cadmus_storage::DiskModel;

use crate::bottleneck::Bottleneck;
use crate::common::harness::wait_for;
use crate::common::meter::timed;
use crate::common::node::{self, figure, status};
use crate::common::seconds;
use crate::common::table::{Table, percent};
use crate::common::title::Title;

fn judge(table: &mut Table, measure: String, speed: f64, full_speed: f64) {
    let result =
        format!("{:.1} MB/s, {} of {:.1}", speed / 1e6, percent(speed / full_speed), full_speed / 1e6);
    table.judge(measure, result, "70%", speed >= 0.7 * full_speed);
}

pub(crate) fn put_and_get(table: &mut Table) {
    let nodes =
        [|| Bottleneck::disk(DiskModel::St12550n), || Bottleneck::disk(DiskModel::Hdd), Bottleneck::link];
    for node in nodes.into_iter().map(|start| start()) {
        let cluster = node.cluster();
        let file = Title::many("bulk", 1, BitRate(node.speed() as u64 * 8), seconds(6)).remove(0);
        file.write(&cluster.path("bulk"));
        let put = timed(|| cluster.run(&["put", "bulk"]).ok());
        let get = timed(|| cluster.run(&["get", "/bulk", "copy"]).ok());
        let copy = cluster.read("copy");
        assert!(copy.len() as u64 == file.size && file.has(0, &copy));
        for (command, time) in [("put", put), ("get", get)] {
            let measure = format!("`{command}` of {} MB, {node}", file.size / 1_000_000);
            judge(table, measure, file.size as f64 / time, node.speed());
        }
    }
}

pub(crate) fn rebuild(table: &mut Table) {
    const FILES: u64 = 4;
    for model in [DiskModel::St12550n, DiskModel::Hdd] {
        let mut cluster = node::start(4, &["--emulate-disk", &model.to_string()], |config| config);
        // Each disk holds half of every file, which is ten seconds' writing in all.
        let rate = model.profile().zones[0].rate;
        for file in Title::many("files", FILES, rate, seconds(5)) {
            file.write(&cluster.path("file"));
            cluster.run(&["put", "file", &file.path]).ok();
        }
        cluster.kill(4);
        fs::remove_dir_all(cluster.disk_of(4)).unwrap();
        fs::create_dir(cluster.disk_of(4)).unwrap();
        let time = timed(|| {
            cluster.start_node(4, &["--adopt-empty-disks"]);
            wait_for("the rebuild", || {
                std::thread::sleep(seconds(1) / 5);
                (status(&cluster)["repair"]["repaired_files"] == FILES).then_some(())
            });
        });
        let written = figure(&status(&cluster)["repair"]["written"]);
        let measure = format!(
            "Rebuild of {:.0} MB on four nodes, from the node's start, emulated `{model}`",
            written / 1e6
        );
        judge(table, measure, written / time, rate.0 as f64 / 8.0);
    }
}
