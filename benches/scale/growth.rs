//! Each cost at the usual size and at ten times that.

use std::ops::Range;
use std::thread::sleep;

use bytes::Bytes;
use cadmus::PutOptions;
use cadmus_protocol::BitRate;
use futures_util::{StreamExt, stream};

use crate::common::harness::Cluster;
use crate::common::meter::{CpuMeter, resident, timed};
use crate::common::node::{self, Load, admission_times, figure, unshared, with_client};
use crate::common::seconds;
use crate::common::table::{Sample, Table};
use crate::common::title::{Title, write_film};

/// Ten times the work may cost ten times as much, and a fifth more for noise.
const LINEAR: f64 = 12.0;
/// For what should not depend on the size.
const CONSTANT: f64 = 2.0;

/// Adds a row for each of `measures`, which are a name, a unit and the most that it may grow by.
fn compare<const N: usize>(
    table: &mut Table,
    sizes: &str,
    measures: [(&str, &str, f64); N],
    [usual, large]: [[f64; N]; 2],
) {
    for (((measure, unit, most), usual), large) in measures.into_iter().zip(usual).zip(large) {
        let digits = if usual < 10.0 { 2 } else { 0 };
        let result = format!("{usual:.digits$} and {large:.digits$} {unit}: {:.1} ×", large / usual);
        table.judge(
            format!("{measure}, {sizes}"),
            result,
            format!("at most {most} ×"),
            large <= most * usual,
        );
    }
}

pub(crate) fn streams(table: &mut Table) {
    let mut cluster = node::start(1, &[], unshared);
    Title::stock(&cluster, "films", 20, BitRate(256_000), seconds(120));
    let mut late = 0.0;
    let figures = [200, 2000].map(|streams| {
        cluster.restart_all();
        let process = cluster.node(1).id();
        let load = Load::settled(&cluster, &["/films", "--random-start"], streams, seconds(6), seconds(10));
        let meter = CpuMeter::start(process);
        sleep(seconds(5));
        let figures =
            [meter.read().server * 20.0, resident(process), admission_times(&cluster, "/films/0").median()];
        let load = load.finish();
        assert_eq!(load["admitted"], streams);
        late += figure(&load["late_blocks"]);
        figures
    });
    let measures =
        [("CPU", "% of a core", LINEAR), ("Memory", "MB", LINEAR), ("One more admission", "ms", CONSTANT)];
    compare(table, "200 and 2,000 streams of 256 kbit/s", measures, figures);
    table.judge("Late blocks among them", late, "none", late == 0.0);
}

pub(crate) fn title_length(table: &mut Table) {
    let figures = [2, 20].map(|hours| {
        let mut cluster = node::start(1, &[], unshared);
        write_film(&cluster, "film.mp4", BitRate(128_000), seconds(hours * 3600));
        let import = timed(|| cluster.run(&["put", "film.mp4"]).ok());
        cluster.restart_all();
        // An MP4's header is due at once, and that of 20 hours fills the next cycle at 20 starts a second.
        let load = Load::settled(&cluster, &["/film.mp4"], 100, seconds(12), seconds(2));
        let memory = resident(cluster.node(1).id());
        assert_eq!(load.finish()["admitted"], 100);
        [import, admission_times(&cluster, "/film.mp4").median(), memory]
    });
    let measures =
        [("Import", "s", LINEAR), ("Admission", "ms", LINEAR), ("Memory with 100 streams", "MB", LINEAR)];
    compare(table, "MP4s of 2 and 20 hours", measures, figures);
}

/// All the titles are in one directory, which is the worst case for both the catalog and a directory.
pub(crate) fn titles(table: &mut Table) {
    let mut cluster = node::start(1, &[], |config| config);
    let mut import = 0.0;
    let figures = [0..10_000, 10_000..100_000].map(|numbers| {
        let count = numbers.end;
        import += timed(|| import_tiny(&cluster, numbers));
        let restart = timed(|| cluster.restart_all());
        let memory = resident(cluster.node(1).id());
        let list = timed(|| assert!(cluster.run(&["ls", "/all"]).text().lines().count() >= count));
        let stat = with_client(&cluster, async |client| {
            let mut times = Vec::new();
            for number in (0..count).step_by(count / 200) {
                let asked = std::time::Instant::now();
                client.stat(&format!("/all/{number}").parse().unwrap()).await.unwrap();
                times.push(asked.elapsed().as_secs_f64() * 1e3);
            }
            Sample::from_iter(times)
        });
        [import, restart, memory, list, stat.median(), admission_times(&cluster, "/all/7").median()]
    });
    let measures = [
        ("Import", "s", LINEAR),
        ("Restart", "s", LINEAR),
        ("Memory", "MB", LINEAR),
        ("`ls`", "s", LINEAR),
        ("Look-up", "ms", CONSTANT),
        ("Admission", "ms", CONSTANT),
    ];
    compare(table, "10,000 and 100,000 titles in one directory", measures, figures);
}

fn import_tiny(cluster: &Cluster, numbers: Range<usize>) {
    with_client(cluster, async |client| {
        let import = async |number| {
            let options = PutOptions { rate: Some(BitRate(32_000)), ..PutOptions::default() };
            let path = format!("/all/{number}").parse().unwrap();
            client.put_bytes(Bytes::from_static(&[7; 4000]), &path, options).await.unwrap();
        };
        stream::iter(numbers).for_each_concurrent(16, import).await;
    });
}
