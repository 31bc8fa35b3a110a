//! `cadmus calibrate`: measures a stopped node again.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use cadmus::config::{CpuOverrides, DiskOverrides, NodeConfig};
use cadmus::node::{self, Calibration};
use serde_json::{Value, json};

use super::ending::Stop;
use super::output::{Format, fields, note};
use super::signals::Signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config file of a node that is not running
    #[arg(value_name = "CONFIG")]
    file: PathBuf,
}

pub(super) async fn run(args: Args, format: Format) -> Result<()> {
    let config = NodeConfig::load(&args.file)?;
    let mut signals = Signals::catch()?;
    let mut signal = 0;
    let calibration = node::calibrate(&config, async { signal = signals.next().await }).await?;
    let calibration = calibration.ok_or(Stop::Signal(signal))?;
    if config.cpu != CpuOverrides::default()
        || config.disks.iter().any(|disk| disk.overrides != DiskOverrides::default())
    {
        note(format_args!("{} overrides some of these figures", args.file.display()));
    }
    format.print(&report(&calibration), || text(&calibration))
}

/// Each cost under the name of the key that overrides it.
fn cpu_costs(Calibration { cpu, .. }: &Calibration) -> [(&'static str, Duration); 5] {
    [
        ("read_per_gb", cpu.read_per_gb),
        ("send_per_gb", cpu.send_per_gb),
        ("receive_per_gb", cpu.receive_per_gb),
        ("http_per_gb", cpu.http_per_gb),
        ("per_block", cpu.per_block),
    ]
}

fn text(calibration: &Calibration) -> String {
    let mut text =
        format!("cpu\n{}", fields(cpu_costs(calibration).map(|(name, cost)| (name, format!("{cost:.1?}")))));
    for (number, disk) in &calibration.disks {
        let rates: Vec<String> = disk.zones.iter().map(|zone| zone.rate.to_string()).collect();
        let figures = fields([
            ("access_time", format!("{:.1?}", disk.access)),
            ("stroke_time", format!("{:.1?}", disk.stroke)),
            ("transfer_rate", rates.join(", ")),
            ("write_factor", format!("{:.2}", disk.write_factor)),
            ("queue_depth", disk.queue_depth.to_string()),
        ]);
        text += &format!("\n{number}\n{figures}");
    }
    text
}

pub(super) fn report(calibration: &Calibration) -> Value {
    let cpu = cpu_costs(calibration).map(|(name, cost)| (format!("{name}_s"), json!(cost.as_secs_f64())));
    let disks = calibration.disks.iter().map(|(number, disk)| {
        let zones = disk.zones.iter().map(|zone| {
            let switches =
                Vec::from_iter(zone.switches.iter().map(|(size, time)| (size, time.as_secs_f64())));
            json!({ "end": zone.end, "transfer_rate_bps": zone.rate, "switches": switches })
        });
        json!({
            "number": number,
            "access_time_s": disk.access.as_secs_f64(),
            "stroke_time_s": disk.stroke.as_secs_f64(),
            "zones": Vec::from_iter(zones),
            "write_factor": disk.write_factor,
            "queue_depth": disk.queue_depth,
        })
    });
    json!({ "cpu": serde_json::Map::from_iter(cpu), "disks": Vec::from_iter(disks) })
}
