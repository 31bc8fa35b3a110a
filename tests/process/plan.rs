//! `plan`, which needs no cluster.

use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Output, Sandbox, wait_for};

fn set(report: &Value, name: &str) -> Vec<u64> {
    serde_json::from_value(report[name].clone()).unwrap()
}

#[test]
fn smooth_reproduces_the_worked_example_from_a_spreadsheets_trace() {
    let displayed = [1, 3, 0, 1, 0, 0, 2, 4, 1, 0, 1, 1];
    let rows =
        displayed.iter().enumerate().map(|(second, blocks)| format!("{second}000,0;{}\r\n", blocks * 4096));
    let text = format!("\u{feff}time_ms;bytes\r\n{}", rows.collect::<String>());
    let sandbox = Sandbox::default();
    sandbox.write("trace.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let line = "plan smooth --trace trace.csv --block 4KiB --factor 2 --look-ahead 2 --buffer 6 --json";
    let report = sandbox.run(&Vec::from_iter(line.split(' '))).json();
    assert_eq!(report["displayed"], json!(displayed));
    assert_eq!(set(&report, "read"), [2, 2, 2, 0, 0, 2, 2, 1, 2, 1, 0, 0]);
    assert!(sandbox.run(&Vec::from_iter(line.replace("6", "3").split(' '))).fails(1).contains("buffer"));
}

#[test]
fn smooth_reads_each_block_of_a_file_once_and_says_why_it_cannot() {
    let sandbox = Sandbox::default();
    let clip = cadmus_media::sample_clip();
    sandbox.write("clip.mp4", clip);
    let report =
        sandbox.run(&["plan", "smooth", "clip.mp4", "--block", "16KiB", "--cycle", "3s", "--json"]).json();
    for name in ["displayed", "read"] {
        let set = set(&report, name);
        assert_eq!((set.len(), set.iter().sum()), (6, clip.len().div_ceil(16 << 10) as u64));
    }
    sandbox.write("bad.csv", "0,100\n40,many\n");
    assert!(sandbox.run(&["plan", "smooth", "--trace", "bad.csv"]).fails(1).contains("bad.csv, line 2"));
    assert!(sandbox.run(&["plan", "smooth", "bad.csv"]).fails(1).contains("--trace"));
}

fn plan(sandbox: &Sandbox, line: &str) -> Output {
    sandbox.run(&Vec::from_iter(["plan"].into_iter().chain(line.split(' '))))
}

#[test]
fn capacity_gives_one_count_in_words_in_json_and_in_a_plot() {
    // A link of 10 Mbit/s has 8.6 for streams, and each block is 124 KiB.
    let sandbox = Sandbox::default();
    let line = "capacity --disk hdd --rate 1Mbit --link-rate 10Mbit";
    let report = plan(&sandbox, &format!("{line} --json --svg plan.svg")).json();
    assert_eq!([&report["streams"], &report["bottleneck"]], [&json!(8), &json!("network")]);
    assert!(String::from_utf8(sandbox.read("plan.svg")).unwrap().contains("8 streams, limited by network"));
    for more in ["", " --compare Orders"] {
        let text = plan(&sandbox, &format!("{line}{more}")).text();
        assert!(text.contains("  8") && text.contains("network") && text.contains("not counted"), "{text}");
    }
    assert!(plan(&sandbox, &format!("{line} --memory 8MiB")).fails(1).contains("at least 48 MiB"));
}

#[test]
fn what_is_too_large_to_plan_is_refused_before_it_takes_the_memory() {
    let sandbox = Sandbox::default();
    std::fs::File::create(sandbox.path("huge.csv")).unwrap().set_len(1 << 30).unwrap();
    for (line, cause) in [
        ("smooth --trace /dev/zero", "not UTF-8"),
        ("smooth --trace /dev/urandom", "not UTF-8"),
        ("smooth --trace huge.csv", "limit of 256"),
        ("capacity --disk hdd --rate 1bit --nodes 256", "more than 50000 streams"),
        ("capacity --disk hdd --rate 8kbit --nodes 4096 --compare nodes", "more than 50000 streams"),
        ("capacity --disk hdd --rate 4Mbit --nodes 4096 --disks 64", "more than 25000 disks"),
    ] {
        let mut planner = sandbox.spawn(&Vec::from_iter(["plan"].into_iter().chain(line.split(' '))));
        let status = format!("/proc/{}/status", planner.id());
        wait_for("the refusal", || {
            let status = std::fs::read_to_string(&status).unwrap_or_default();
            let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
            let peak_kib: u64 = peak.map_or(0, |peak| peak.parse().unwrap());
            assert!(peak_kib < 150 << 10, "{line} has taken {peak_kib} KiB");
            (!planner.is_running()).then_some(())
        });
        let refusal = planner.finish().fails(1);
        assert!(refusal.contains(cause), "{line}: {refusal}");
    }
}

#[test]
fn capacity_takes_a_disk_from_its_data_sheet() {
    // Of each second 930 ms are for streams. A stroke takes 20, and a block of 128 KiB takes 15 and 10.
    let disk = "track-seek=2ms,full-seek=22ms,rotation=8ms,rate=104857600bit";
    let report =
        plan(&Sandbox::default(), &format!("capacity --disk {disk} --rate 1048576bit --json")).json();
    assert_eq!(report["streams"], (930 - 20) / (15 + 10));
}

#[test]
fn bounds_reproduces_gemmells_sixteen_streams_in_four_sets() {
    let wren_6 = "track-seek=5ms,full-seek=28ms,tracks=1260,rotation=17ms,rate=16777216bit";
    let sandbox = Sandbox::default();
    let line = format!("bounds --disk {wren_6} --streams 16");
    let four = &plan(&sandbox, &format!("{line} --block 50KiB --json")).json()["compared"][2];
    let figure = |name: &str, unit: f64| format!("{:.2}", four[name].as_f64().unwrap() / unit);
    let figures = [figure("rate_bps", 8192.0), figure("stream_buffer", 1024.0), figure("gap_ms", 1000.0)];
    assert_eq!(figures, ["54.68", "109.69", "1.09"]);
    let text = plan(&sandbox, &format!("{line} --block 16KiB --capacity 2GiB --fill 90")).text();
    assert!(
        ["4 sets", "3.7 sets", "384 KiB", "reads 9 blocks"].iter().all(|part| text.contains(part)),
        "{text}"
    );
    assert!(plan(&sandbox, &format!("{line} --rate 44100x16x2")).fails(1).contains("no time to seek"));
}

#[test]
#[ignore = "needs ../shared"]
fn smooth_reproduces_the_figures_of_four_real_traces() {
    for (name, block, look_ahead, buffer, bytes, displayed, read) in [
        ("mr-bean", "100KiB", "4", "6", 259_526_501, [100, 2330, 1136], [29, 2474, 1063]),
        ("star-wars-iv", "48KiB", "3", "6", 123_874_370, [75, 2368, 1157], [24, 2472, 1104]),
        ("silence-of-the-lambs", "112KiB", "4", "8", 258_865_550, [194, 1829, 1577], [126, 1966, 1508]),
        ("soccer", "164KiB", "2", "4", 497_955_403, [142, 2682, 776], [21, 2924, 655]),
    ] {
        let trace = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../shared/traces/{name}.csv"));
        let options = ["--block", block, "--look-ahead", look_ahead, "--buffer", buffer, "--json"];
        let args = [&["plan", "smooth", "--trace", trace.to_str().unwrap()], &options[..]].concat();
        let report = Sandbox::default().run(&args).json();
        let census = |name| {
            [2, 1, 0].map(|blocks| set(&report, name).iter().filter(|n| (**n).min(2) == blocks).count())
        };
        assert_eq!((census("displayed"), census("read")), (displayed, read), "{name}");
        assert_eq!(report["bytes"], bytes);
    }
}
