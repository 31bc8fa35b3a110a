//! How soon a busy node on the real disk answers.

use cadmus_protocol::BitRate;
use serde_json::Value;

use crate::common::node::{self, Load, admission_times, figure, status, unshared, wait_until_idle};
use crate::common::seconds;
use crate::common::table::{Table, percent};
use crate::common::title::{Title, write_film};

pub(crate) fn start_and_seek(table: &mut Table) {
    const SAMPLE: usize = 50;
    let cluster = node::start(1, &[], unshared);
    Title::stock(&cluster, "films", 16, BitRate::mbit(4), seconds(90));
    let titles = ["/films", "--random-start"];
    let reserved = || 1.0 - figure(&status(&cluster)["headroom"]);

    let sample = Load::settled(&cluster, &titles, SAMPLE, seconds(2), seconds(1));
    let half = (SAMPLE as f64 * 0.5 / reserved()) as usize;
    sample.finish();
    wait_until_idle(&cluster);

    // The viewers that are timed are the last tenth of that half.
    let timed = half / 10;
    let others = half - half / 10;
    let background = Load::settled(&cluster, &titles, others, seconds(8), seconds(30));
    let starts = Vec::from_iter(
        (0..6).map(|_| Load::start(&cluster, &titles, timed, seconds(2), seconds(1) / 5).finish()),
    );
    let seeking = Load::settled(&cluster, &["/films", "--seek-every", "1s"], timed, seconds(2), seconds(8));
    let reserved = reserved();
    let seeking = seeking.finish();
    let background = background.finish();

    let late: f64 =
        starts.iter().chain([&seeking, &background]).map(|load| figure(&load["late_blocks"])).sum();
    let refused: f64 = starts.iter().map(|load| figure(&load["refused"])).sum();
    table.judge(
        format!("{half} streams of 4 Mbit/s on the real disk"),
        format!("{} reserved, {late} late blocks, {refused} starts refused", percent(reserved)),
        "none",
        late + refused == 0.0,
    );
    let worst = starts
        .iter()
        .map(|load| &load["startup_ms"])
        .max_by(|a, b| figure(&a["p99"]).total_cmp(&figure(&b["p99"])));
    let worst = worst.unwrap();
    let measure = format!("First bytes at that load, in the worst of six groups of {timed} starts");
    table.judge(measure, percentiles(worst), "150 ms at 99%", figure(&worst["p99"]) <= 150.0);
    for (control, times) in [("seeks", "seek_ms"), ("resumes", "resume_ms")] {
        let measure = format!("Next bytes after each of {} {control}", seeking[control]);
        let times = &seeking[times];
        table.judge(measure, percentiles(times), "200 ms at 99%", figure(&times["p99"]) <= 200.0);
    }
}

fn percentiles(times: &Value) -> String {
    format!("{:.1} ms median, {:.1} ms at 99%", figure(&times["p50"]), figure(&times["p99"]))
}

pub(crate) fn admission(table: &mut Table) {
    let cluster = node::start(1, &[], unshared);
    write_film(&cluster, "film.mp4", BitRate(256_000), seconds(2 * 3600));
    cluster.run(&["put", "film.mp4"]).ok();
    let load = Load::settled(&cluster, &["/film.mp4", "--random-start"], 1000, seconds(8), seconds(6));
    let times = admission_times(&cluster, "/film.mp4");
    let overloaded = status(&cluster)["nodes"][0]["counters"]["overloaded_cycles"].take();
    let load = load.finish();
    table.judge(
        format!("Admitting a two-hour MP4 beside {} streams of it, timed at the client", load["admitted"]),
        format!(
            "{:.1} ms median, {:.1} ms at 99%; {overloaded} overloaded cycles, {} late blocks",
            times.median(),
            times.percentile(99),
            load["late_blocks"]
        ),
        "5 ms, none",
        times.median() < 5.0 && overloaded == 0 && load["late_blocks"] == 0,
    );
}
